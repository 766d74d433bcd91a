"""The sparse variational multi-task GP (Hensman, Fusi and Lawrence 2013), for data of any length."""

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.variational import CholeskyVariationalDistribution, LMCVariationalStrategy, VariationalStrategy
from torch import Tensor

from solarnets.kernels.covariance import KernelSpec
from solarnets.kernels.gp import task_patterns
from solarnets.kernels.gpytorch_kernels import from_gpytorch, to_gpytorch
from solarnets.kernels.linalg import identity_like, inverse_root
from solarnets.kernels.regressor import Expansion, Posterior

JITTER = 1e-4  # on the diagonal of the inducing points' covariance, which keeps it positive definite
_START_MIXING = 0.5  # of the task patterns; standardised targets hold noise as well as signal
_NUDGE = 0.01  # standard deviations of the inputs


class VariationalGP(gpytorch.models.ApproximateGP):
    """Tasks are mixtures of latent functions that share one kernel and one set of inducing points.

    Its parameters are float64. Train it by minimising :meth:`loss` on minibatches.

    Args:
        inducing: Where the inducing points start, ``(m, features)``.
        tasks: How many targets there are.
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
        mixing = _START_MIXING * patterns[:, :latents].T.contiguous()  # (latent, task)
        self.variational_strategy.lmc_coefficients.data = mixing

    @property
    def inducing(self) -> Tensor:
        """The inducing points, a parameter of shape ``(m, features)``."""
        return self.variational_strategy.base_variational_strategy.inducing_points

    @torch.no_grad()
    def place_inducing(self, inputs: Tensor) -> None:
        """Start the inducing points at evenly spaced rows of ``(n, features)``, nudged so that no two are equal."""
        points = len(self.inducing)
        rows = torch.arange(points, device=inputs.device) * len(inputs) // points  # they repeat if there are few
        # The sines of whole numbers all differ, and need no seed.
        nudge = torch.arange(self.inducing.numel(), device=inputs.device).sin()
        self.inducing.copy_(inputs[rows] + _NUDGE * nudge.view_as(self.inducing))

    def forward(self, inputs: Tensor) -> MultivariateNormal:
        """The prior of each latent function at these inputs."""
        mean = torch.zeros_like(inputs[..., 0])
        return MultivariateNormal(mean, self.covar_module(inputs))

    def loss(self, inputs: Tensor, targets: Tensor, rows: float) -> Tensor:
        """Minus the evidence lower bound per row.

        Args:
            inputs: Of a minibatch, ``(batch, features)``.
            targets: ``(batch, task)``.
            rows: How many independent rows the whole training set has.

        Returns:
            A scalar in float64, also under mixed precision.
        """
        with torch.autocast(inputs.device.type, enabled=False):
            lower_bound = gpytorch.mlls.VariationalELBO(self.likelihood, self, rows)
            predicted = self(inputs.double())
            return -lower_bound(predicted, targets.double())

    @torch.no_grad()
    def expansion(self) -> Expansion:
        """The posterior, as tensors that export."""
        kernel = from_gpytorch(self.spec, self.covar_module)
        mixing = self.variational_strategy.lmc_coefficients  # (latent, task)
        # GPyTorch's distribution is of the whitened values of each latent function at the inducing points.
        whitened = self.variational_strategy.base_variational_strategy._variational_distribution
        gram = kernel(self.inducing, self.inducing)
        whiten = inverse_root(gram + JITTER * identity_like(gram))

        weights = whiten @ whitened.variational_mean.T @ mixing
        bias = weights.new_zeros(weights.shape[1])
        posterior = self._posterior(whiten, whitened.chol_variational_covar.tril(), mixing)
        return Expansion(kernel, self.inducing, weights, bias, posterior)

    def _posterior(self, whiten: Tensor, latent_roots: Tensor, mixing: Tensor) -> Posterior:
        """Each task's variance: its prior, less what the inducing points explain, plus what is unknown at them.

        Args:
            whiten: The inverse root of the inducing points' covariance, ``(m, m)``.
            latent_roots: The Cholesky factors of the whitened values' covariances, ``(latent, m, m)``.
            mixing: The weight of each latent function in each task, ``(latent, task)``.
        """
        latent_gains = mixing.square()
        prior = latent_gains.sum(0)
        # One block of m directions takes away what is explained, and one for each latent function adds its uncertainty.
        basis = torch.cat([whiten, *(whiten @ latent_roots)], 1)
        block_gains = torch.cat([-prior[None], latent_gains])
        return Posterior(
            prior=prior,
            noise=self.likelihood.task_noises + JITTER * prior,  # GPyTorch adds the jitter to each prediction too
            basis=basis,
            offset=torch.zeros_like(basis[0]),
            gain=block_gains.repeat_interleave(len(whiten), 0),
        )
