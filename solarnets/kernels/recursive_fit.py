"""Fitting :class:`solarnets.kernels.recursive.Dynamics`: all components as one GPyTorch batch."""

from typing import NamedTuple

import gpytorch
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from solarnets.kernels.covariance import MATERN_ORDERS
from solarnets.kernels.linalg import identity_like, inverse_root
from solarnets.kernels.recursive import Dynamics
from solarnets.tensors import evenly_spaced

# Variances are those of the change once it is scaled to a mean square of 1.
_LEAST_NOISE = 1e-3  # keeps the covariance well conditioned
_START_VARIANCE = 0.1  # of the stationary part, and of each linear weight
_LEARNING_RATE = 0.15  # large, since Adam takes few steps
_LEAST_SPREAD = 1e-6  # a component that never changes is divided by this instead of 0
_JITTER = 1e-4  # on the centres' correlations, which are singular if two centres coincide


class _Exponential(gpytorch.kernels.Kernel):
    """A product of one-dimensional exponential kernels, which is not Matern 1/2 of the Euclidean distance."""

    has_lengthscale = True

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: object) -> Tensor:
        if diag:
            distance = ((x1 - x2).abs() / self.lengthscale).sum(-1)
        else:
            differences = (x1.unsqueeze(-2) - x2.unsqueeze(-3)).abs()  # (..., n, m, inputs)
            distance = torch.einsum("...nmd,...d->...nm", differences, 1 / self.lengthscale[:, 0])
        return (-distance).exp()


def _stationary_kernel(name: str, **options: object) -> gpytorch.kernels.Kernel:
    if name == "exponential":
        return _Exponential(**options)
    if name == "rbf":
        return gpytorch.kernels.RBFKernel(**options)
    return gpytorch.kernels.MaternKernel(nu=MATERN_ORDERS[name], **options)


class ComponentGP(gpytorch.models.ExactGP):
    """A GP for each component, whose covariance is constant + linear + stationary + noise.

    Args:
        inputs: ``(n, inputs)``, which all components share.
        targets: ``(component, n)``.
        kernel: The stationary part, one of ``DYNAMICS_KERNELS``.
    """

    def __init__(self, inputs: Tensor, targets: Tensor, kernel: str) -> None:
        components = torch.Size([len(targets)])
        width = inputs.shape[1]
        likelihood = GaussianLikelihood(batch_shape=components, noise_constraint=GreaterThan(_LEAST_NOISE))
        super().__init__(inputs, targets, likelihood)

        # Length scales start at the usual distance between standardised inputs, which is also the prior's mode.
        # The exponential kernel sums absolute differences, and the others take the Euclidean distance.
        usual_distance = float(width) if kernel == "exponential" else width**0.5
        prior = LogNormalPrior(inputs.new_tensor(usual_distance).log() + 1, 1.0)
        correlation = _stationary_kernel(kernel, batch_shape=components, ard_num_dims=width, lengthscale_prior=prior)
        self.stationary = gpytorch.kernels.ScaleKernel(correlation, batch_shape=components)
        self.linear = gpytorch.kernels.LinearKernel(ard_num_dims=width + 1, batch_shape=components)
        self.to(inputs)
        self.stationary.base_kernel.lengthscale = usual_distance
        self.stationary.outputscale = _START_VARIANCE
        self.linear.variance = _START_VARIANCE

    def forward(self, inputs: Tensor) -> MultivariateNormal:
        """The prior of each component at these inputs."""
        constant = torch.ones_like(inputs[..., :1])
        with_constant = torch.cat([constant, inputs], -1)
        covariance = self.linear(with_constant).to_dense() + self.stationary(inputs).to_dense()
        return MultivariateNormal(torch.zeros_like(covariance[..., 0]), covariance)


@torch.enable_grad()
def _tuned(inputs: Tensor, targets: Tensor, kernel: str, steps: int) -> ComponentGP:
    """The GP after so many steps of Adam on its marginal likelihood."""
    model = ComponentGP(inputs, targets, kernel)
    optimizer = torch.optim.Adam(model.parameters(), _LEARNING_RATE)
    log_evidence = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = -log_evidence(model(inputs), targets).sum()
        loss.backward()
        optimizer.step()
    return model


def _whitening_basis(dynamics: Dynamics, model: ComponentGP) -> Tensor:
    """Maps the features of ``dynamics`` to ones in which the GP is a linear regression with a standard normal prior.

    It is ``(component, feature, feature)``, with one block for the linear features and one for the centres.
    """
    correlation = dynamics.correlation(dynamics.centres.double())
    whiten = inverse_root(correlation + _JITTER * identity_like(correlation))
    signal_spread = model.stationary.outputscale.sqrt()
    weight_spread = model.linear.variance[:, 0].sqrt()  # (component, 1 + inputs)

    components, linear = weight_spread.shape
    features = linear + len(dynamics.centres)
    basis = whiten.new_zeros(components, features, features)
    basis[:, :linear, :linear] = torch.diag_embed(weight_spread)
    basis[:, linear:, linear:] = signal_spread[:, None, None] * whiten
    return basis


class _Regression(NamedTuple):
    """The posterior of a linear regression for each component.

    Attributes:
        weights: Their mean, ``(component, feature, 1)``.
        covariance: Of the weights, ``(component, feature, feature)``.
        misfit: The mean of the squared residuals over their expected variance, ``(component, 1)``.
    """

    weights: Tensor
    covariance: Tensor
    misfit: Tensor


def _regress(features: Tensor, targets: Tensor, row_noise: Tensor) -> _Regression:
    """Bayesian linear regression with a standard normal prior.

    The features are ``(component, n, feature)``. The targets and their noise variances are ``(component, n)``.
    """
    weighted = features / row_noise[..., None]
    data_precision = weighted.mT @ features
    covariance = torch.linalg.inv(data_precision + identity_like(data_precision))
    weights = covariance @ weighted.mT @ targets[..., None]
    residual = targets - (features @ weights)[..., 0]
    misfit = (residual.square() / row_noise).mean(1, keepdim=True)
    return _Regression(weights, covariance, misfit)


def _set_posterior(
    dynamics: Dynamics, model: ComponentGP, inputs: Tensor, targets: Tensor, spread: Tensor, exact: bool
) -> None:
    """Condition on all rows through the centres of ``dynamics``, and set its weights and variances.

    Args:
        dynamics: Has its centres and length scales already.
        model: Holds the other hyperparameters.
        inputs: ``(n, inputs)``.
        targets: The change over its spread, ``(component, n)``.
        spread: ``(component,)``.
        exact: Whether every row is a centre.
    """
    signal = model.stationary.outputscale[:, None]  # variances, (component, 1)
    noise = model.likelihood.noise
    linear = 1 + inputs.shape[1]  # so many features come before those of the centres
    basis = _whitening_basis(dynamics, model)
    features = dynamics.features(inputs) @ basis

    # FITC: the part of a row's stationary variance that the centres do not explain counts as noise.
    explained = features[..., linear:].square().sum(2)
    unexplained = (signal - explained).clamp(min=0.0)
    posterior = _regress(features, targets, noise + unexplained)

    variance_scale = spread[:, None].square()
    if not exact:  # the rows that set the noise were few, and its tails are heavy
        variance_scale = variance_scale * posterior.misfit
    # A new row's variance is signal + noise, less what the centres explain, plus that of the weights.
    centres_prior = identity_like(basis)
    centres_prior[:linear] = 0.0
    form = variance_scale[..., None] * basis @ (posterior.covariance - centres_prior) @ basis.mT
    weights = spread[:, None, None] * basis @ posterior.weights
    dynamics.weights = weights.float()
    dynamics.form = form.float()
    dynamics.variance = (variance_scale * (signal + noise)).float()


@torch.no_grad()
def fit_dynamics(
    dynamics: Dynamics, inputs: Tensor, change: Tensor, exact_rows: int = 300, inducing: int = 32, steps: int = 30
) -> ComponentGP:
    """Fit ``dynamics`` in place.

    Args:
        dynamics: What is fitted.
        inputs: ``(n, inputs)``.
        change: Of each component over the next step, ``(n, component)``.
        exact_rows: Up to so many rows the GP is exact. Of more, so many set the hyperparameters, and all set the
            posterior through inducing points (FITC; Snelson and Ghahramani 2006).
        inducing: How many evenly spaced rows are then the inducing points.
        steps: Steps of Adam on the hyperparameters.

    Returns:
        The GP that holds the hyperparameters. Its targets are each component's change over its root mean square.
    """
    inputs = inputs.double()
    spread = change.double().square().mean(0).sqrt().clamp(min=_LEAST_SPREAD)
    targets = (change / spread).T  # (component, n)
    tuning_rows = evenly_spaced(len(inputs), exact_rows, inputs.device)
    model = _tuned(inputs[tuning_rows], targets[:, tuning_rows], dynamics.name, steps)

    exact = len(tuning_rows) == len(inputs)
    centre_rows = tuning_rows if exact else evenly_spaced(len(inputs), inducing, inputs.device)
    dynamics.centres = inputs[centre_rows].float()
    dynamics.lengthscale = model.stationary.base_kernel.lengthscale.float()
    _set_posterior(dynamics, model, inputs, targets, spread, exact)
    return model
