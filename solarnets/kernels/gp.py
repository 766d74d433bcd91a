"""The exact multi-task Gaussian process (Bonilla, Chai and Williams 2008)."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import gpytorch
import torch
from torch import Tensor

from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.gpytorch_kernels import from_gpytorch, to_gpytorch
from solarnets.kernels.kronecker import condition, log_density
from solarnets.kernels.learner import Learner
from solarnets.kernels.regressor import Expansion

MIN_BLOCK = 16  # rows in each block of the likelihood
MAX_BLOCKS = 32


def task_patterns(tasks: int, device: torch.device) -> Tensor:
    """Smooth patterns over the tasks, one a column. They suit horizons as a start, and need no seed."""
    order = torch.arange(tasks, dtype=torch.float64, device=device)
    return torch.cos(torch.pi * order * (order[:, None] + 0.5) / tasks) / (1 + order)


class MultitaskGP(gpytorch.models.ExactGP):
    """GPyTorch's Kronecker multi-task model, with a likelihood and a posterior that use the structure.

    Calling it gives GPyTorch's own distributions. :meth:`log_evidence` and :meth:`expansion` give the same
    numbers faster.

    Args:
        inputs: ``(n, features)``, or several blocks of them, ``(block, n, features)``.
        targets: ``(n, task)`` or ``(block, n, task)``.
        kernel: The covariance of the inputs.
        rank: The task covariance is a matrix of this rank plus a diagonal.
        noise_rank: 0 gives each task its own noise. Above 0 the noise has a shared part of this rank.
    """

    def __init__(self, inputs: Tensor, targets: Tensor, kernel: KernelSpec, rank: int = 1, noise_rank: int = 0) -> None:
        tasks = targets.shape[-1]
        rank, noise_rank = min(rank, tasks), min(noise_rank, tasks)
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(
            tasks, rank=noise_rank, has_global_noise=noise_rank > 0
        )
        super().__init__(inputs, targets, likelihood)
        self.spec = kernel
        self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), tasks)
        self.covar_module = gpytorch.kernels.MultitaskKernel(to_gpytorch(kernel, inputs.shape[-1]), tasks, rank)
        self.to(inputs)

        patterns = task_patterns(tasks, inputs.device).to(inputs)
        ones = torch.ones_like(patterns[0])
        self.covar_module.task_covar_module.initialize(covar_factor=0.5 * patterns[:, :rank], var=0.05 * ones)
        if noise_rank:
            likelihood.initialize(task_noise_covar_factor=0.6 * patterns[:, :noise_rank], noise=0.1 * ones[:1])
        else:
            likelihood.task_noises = 0.5 * ones

    def forward(self, inputs: Tensor) -> gpytorch.distributions.MultitaskMultivariateNormal:
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(inputs), self.covar_module(inputs))

    def _task_and_noise(self) -> tuple[Tensor, Tensor]:
        task, likelihood = self.covar_module.task_covar_module.covar_matrix.to_dense(), self.likelihood
        if likelihood.rank == 0:
            return task, likelihood.task_noises.diag()
        return task, likelihood.task_noise_covar + likelihood.noise.expand(len(task)).diag()

    def log_evidence(self) -> Tensor:
        """Log marginal likelihood of the training data plus log priors, per target value.

        For one block this is GPyTorch's ``ExactMarginalLogLikelihood``; for several, its mean.
        """
        inputs, targets = self.train_inputs[0], self.train_targets
        gram = self.covar_module.data_covar_module(inputs).to_dense()
        total = log_density(gram, *self._task_and_noise(), targets - self.mean_module(inputs)).mean()
        for _, module, prior, value, _ in self.named_priors():
            total = total + prior.log_prob(value(module)).sum()
        return total / (targets.shape[-2] * targets.shape[-1])

    def kernel(self) -> Kernel:
        """The covariance of the inputs, in the form that exports."""
        return from_gpytorch(self.spec, self.covar_module.data_covar_module)

    @torch.no_grad()
    def expansion(self, inputs: Tensor, targets: Tensor, dependence: int = 1) -> Expansion:
        """The posterior given these rows, of which every ``dependence`` count as one."""
        kernel, (task, noise), bias = self.kernel(), self._task_and_noise(), self.mean_module(inputs[:1])[0]
        residual = targets - bias
        if self.spec.name == "linear":  # turning the rows leaves the posterior alone, and all but a few of them 0
            turn, inputs = torch.linalg.qr(inputs)
            residual = turn.T @ residual
        weights, posterior = condition(kernel(inputs, inputs), task, dependence * noise, residual)
        return Expansion(kernel, inputs, weights, bias, posterior._replace(noise=noise.diagonal()))


class GPSettings(NamedTuple):
    """A model with its hyperparameters fitted, and how many rows count as one."""

    model: MultitaskGP
    dependence: int


@dataclass(frozen=True)
class GaussianProcess(Learner[GPSettings]):
    """An exact GP whose hyperparameters maximise the marginal likelihood, by L-BFGS.

    The likelihood is that of interleaved blocks of rows: far enough apart that their errors are independent,
    and at most ``block`` long. The posterior uses all rows.

    Attributes:
        rank: Of the task covariance, beside its diagonal.
        noise_rank: Of the noise that tasks share; 0 for none.
        steps: The most L-BFGS iterations.
        block: The most rows in a block.
    """

    rank: int = 1
    noise_rank: int = 0
    steps: int = 30
    block: int = 400

    probabilistic: ClassVar[bool] = True

    @torch.enable_grad()
    def _tune(self, inputs: Tensor, targets: Tensor, dependence: int) -> GPSettings:
        count = len(inputs)
        dependence = max(1, min(dependence, count // MIN_BLOCK))
        stride = max(dependence, -(-count // self.block))
        rows = torch.arange(count // stride * stride, device=inputs.device).view(-1, stride).T
        rows = rows[:: -(-stride // MAX_BLOCKS)]
        model = MultitaskGP(inputs[rows], targets[rows], self.kernel, self.rank, self.noise_rank)
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        optimizer = torch.optim.LBFGS(
            parameters, max_iter=self.steps, tolerance_change=1e-6, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            value = -model.log_evidence()
            value.backward()
            return value.detach()

        if self.steps:
            optimizer.step(loss)
        return GPSettings(model, dependence)

    def _solve(self, inputs: Tensor, targets: Tensor, settings: GPSettings) -> Expansion:
        return settings.model.expansion(inputs, targets, settings.dependence)
