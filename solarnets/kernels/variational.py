"""The sparse variational multi-task GP (Hensman, Fusi and Lawrence 2013), for data of any length."""

import gpytorch
import torch
from gpytorch.variational import CholeskyVariationalDistribution, LMCVariationalStrategy, VariationalStrategy
from torch import Tensor

from solarnets.kernels.covariance import KernelSpec
from solarnets.kernels.gp import task_patterns
from solarnets.kernels.gpytorch_kernels import from_gpytorch, to_gpytorch
from solarnets.kernels.regressor import Expansion, Posterior

JITTER = 1e-4


class VariationalGP(gpytorch.models.ApproximateGP):
    """Tasks are mixtures of latent functions that share one kernel and one set of inducing points.

    Its parameters are float64. Train it by minimising :meth:`loss` on minibatches.

    Args:
        inducing: Where the inducing points start, ``(m, features)``.
        tasks: How many there are.
        kernel: The covariance of the inputs.
        latents: The most latent functions.
    """

    def __init__(self, inducing: Tensor, tasks: int, kernel: KernelSpec, latents: int = 3) -> None:
        latents = min(latents, tasks)
        distribution = CholeskyVariationalDistribution(len(inducing), torch.Size([latents]), mean_init_std=0.0)
        whitened = VariationalStrategy(self, inducing, distribution, jitter_val=JITTER)
        super().__init__(LMCVariationalStrategy(whitened, tasks, latents, jitter_val=0.0))
        self.spec = kernel
        self.covar_module = to_gpytorch(kernel, inducing.shape[1])
        self.likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(tasks, has_global_noise=False)
        self.to(inducing.device, torch.float64)
        patterns = task_patterns(tasks, inducing.device)
        self.variational_strategy.lmc_coefficients.data = 0.5 * patterns[:, :latents].T.contiguous()

    @property
    def inducing(self) -> Tensor:
        """The inducing points, a parameter."""
        return self.variational_strategy.base_variational_strategy.inducing_points

    @torch.no_grad()
    def place_inducing(self, inputs: Tensor) -> None:
        """Start the inducing points at evenly spaced rows, nudged so that no two are equal."""
        rows = torch.arange(len(self.inducing), device=inputs.device) * len(inputs) // len(self.inducing)
        nudge = torch.arange(self.inducing.numel(), device=inputs.device).view_as(self.inducing).sin()
        self.inducing.copy_(inputs[rows] + 0.01 * nudge)

    def forward(self, inputs: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(inputs[..., 0]), self.covar_module(inputs))

    def loss(self, inputs: Tensor, targets: Tensor, rows: float) -> Tensor:
        """Minus the evidence lower bound per row, for a minibatch out of ``rows`` independent ones."""
        with torch.autocast(inputs.device.type, enabled=False):
            return -gpytorch.mlls.VariationalELBO(self.likelihood, self, rows)(self(inputs.double()), targets.double())

    @torch.no_grad()
    def expansion(self) -> Expansion:
        """The posterior, as tensors that export."""
        kernel, mix = from_gpytorch(self.spec, self.covar_module), self.variational_strategy.lmc_coefficients
        latent = self.variational_strategy.base_variational_strategy._variational_distribution
        identity = torch.ones_like(self.inducing[:, 0]).diag()
        factor = torch.linalg.cholesky(kernel(self.inducing, self.inducing) + JITTER * identity)
        whiten = torch.linalg.solve_triangular(factor, identity, upper=False).T
        basis = torch.cat([whiten, *(whiten @ latent.chol_variational_covar.tril())], 1)
        prior = mix.square().sum(0)
        gain = torch.cat([-prior[None], mix.square()]).repeat_interleave(len(identity), 0)
        noise = self.likelihood.task_noises + JITTER * prior
        posterior = Posterior(prior, noise, basis, torch.zeros_like(basis[0]), gain)
        weights = whiten @ latent.variational_mean.T @ mix
        return Expansion(kernel, self.inducing, weights, torch.zeros_like(prior), posterior)
