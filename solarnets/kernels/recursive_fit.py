"""Fitting :class:`solarnets.kernels.recursive.Dynamics`: all components as one GPyTorch batch."""

from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from solarnets.kernels.covariance import MATERN_ORDERS
from solarnets.kernels.recursive import Dynamics
from solarnets.tensors import evenly_spaced


class _Exponential(gpytorch.kernels.Kernel):
    """A product of one-dimensional exponential kernels, which is not Matern 1/2 of the Euclidean distance."""

    has_lengthscale = True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        if diag:
            return (-((x1 - x2).abs() / self.lengthscale).sum(-1)).exp()
        apart = (x1.unsqueeze(-2) - x2.unsqueeze(-3)).abs()
        return (-torch.einsum("...nmd,...d->...nm", apart, 1 / self.lengthscale[:, 0])).exp()


class ComponentGP(gpytorch.models.ExactGP):
    """Constant + linear + stationary + noise, for inputs ``(n, inputs)`` and targets ``(component, n)``."""

    def __init__(self, inputs: Tensor, targets: Tensor, kernel: str) -> None:
        batch, count = torch.Size([len(targets)]), inputs.shape[1]
        likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch, noise_constraint=GreaterThan(1e-3))
        super().__init__(inputs, targets, likelihood)
        start = float(count) if kernel == "exponential" else count**0.5
        prior = LogNormalPrior(inputs.new_tensor(start).log() + 1, 1.0)
        options = {"batch_shape": batch, "ard_num_dims": count, "lengthscale_prior": prior}
        if kernel in MATERN_ORDERS:
            options["nu"] = MATERN_ORDERS[kernel]
        kinds = {"exponential": _Exponential, "rbf": gpytorch.kernels.RBFKernel}
        self.stationary = gpytorch.kernels.ScaleKernel(
            kinds.get(kernel, gpytorch.kernels.MaternKernel)(**options), batch_shape=batch
        )
        self.linear = gpytorch.kernels.LinearKernel(ard_num_dims=count + 1, batch_shape=batch)
        self.to(inputs)
        self.stationary.base_kernel.lengthscale, self.stationary.outputscale, self.linear.variance = start, 0.1, 0.1

    def forward(self, inputs: Tensor) -> gpytorch.distributions.MultivariateNormal:
        with_bias = torch.cat([torch.ones_like(inputs[..., :1]), inputs], -1)
        covariance = self.linear(with_bias).to_dense() + self.stationary(inputs).to_dense()
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(covariance[..., 0]), covariance)


@torch.enable_grad()
def _tuned(inputs: Tensor, targets: Tensor, kernel: str, steps: int) -> ComponentGP:
    model = ComponentGP(inputs, targets, kernel)
    optimizer, evidence = (
        torch.optim.Adam(model.parameters(), 0.15),
        gpytorch.ExactMarginalLogLikelihood(model.likelihood, model),
    )
    for _ in range(steps):
        optimizer.zero_grad()
        (-evidence(model(inputs), targets).sum()).backward()
        optimizer.step()
    return model


@torch.no_grad()
def fit_dynamics(
    dynamics: Dynamics, inputs: Tensor, change: Tensor, exact_rows: int = 300, inducing: int = 32, steps: int = 30
) -> ComponentGP:
    """Fit to inputs ``(n, inputs)`` and their change ``(n, component)``. Returns the GP of the scaled change.

    Up to ``exact_rows`` the GP is exact. Beyond, so many rows set the hyperparameters, and all rows set the posterior
    through ``inducing`` points (FITC; Snelson and Ghahramani 2006).
    """
    inputs, spread = inputs.double(), change.double().square().mean(0).sqrt().clamp(min=1e-6)
    targets, rows = (change / spread).T, evenly_spaced(len(inputs), exact_rows, inputs.device)
    model, exact = _tuned(inputs[rows], targets[:, rows], dynamics.name, steps), len(rows) == len(inputs)
    signal, noise = model.stationary.outputscale[:, None], model.likelihood.noise
    dynamics.centres = inputs[rows if exact else evenly_spaced(len(inputs), inducing, inputs.device)].float()
    dynamics.lengthscale = model.stationary.base_kernel.lengthscale.float()

    # In whitened features the GP is a linear regression with a standard normal prior.
    identity = torch.ones_like(dynamics.centres[:, 0]).diag().double()
    factor = torch.linalg.cholesky(dynamics.correlation(dynamics.centres.double()) + 1e-4 * identity)
    linear, whiten = inputs.shape[1] + 1, torch.linalg.solve_triangular(factor, identity, upper=False).mT
    basis = torch.diag_embed(torch.cat([model.linear.variance[:, 0].sqrt(), 0 * factor[:, 0]], 1))
    basis[:, linear:, linear:] = signal[..., None].sqrt() * whiten
    features = dynamics.features(inputs) @ basis
    unexplained = (signal - features[..., linear:].square().sum(2)).clamp(min=0.0)
    weighted, prior = features / (noise + unexplained)[..., None], torch.ones_like(basis[0, 0]).diag()
    covariance = torch.linalg.inv(weighted.mT @ features + prior)
    weights = covariance @ weighted.mT @ targets[..., None]
    scale = spread[:, None].square()
    if not exact:  # the rows that set the noise were few, and its tails are heavy
        scale = scale * ((targets - (features @ weights)[..., 0]).square() / (noise + unexplained)).mean(
            1, keepdim=True
        )
    prior[:linear] = 0.0
    dynamics.weights = (spread[:, None, None] * basis @ weights).float()
    dynamics.form = (scale[..., None] * basis @ (covariance - prior) @ basis.mT).float()
    dynamics.variance = (scale * (signal + noise)).float()
    return model
