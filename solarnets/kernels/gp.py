"""The exact multi-task Gaussian process (Bonilla, Chai and Williams 2008)."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from torch import Tensor

from solarnets.kernels._composite import Composite
from solarnets.kernels._multitask import KroneckerMultitaskKernel
from solarnets.kernels.covariance import Kernel
from solarnets.kernels.gpytorch_kernels import AnyKernel, from_gpytorch, to_gpytorch
from solarnets.kernels.kronecker import condition, log_density, mean_misfit
from solarnets.kernels.learner import Learner, _is_linear
from solarnets.kernels.local_noise import relative_noise
from solarnets.kernels.regressor import Expansion

MIN_BLOCK = 16  # the fewest rows that dependence may leave in a block of the likelihood
MAX_BLOCKS = 32  # bounds the cost of a step, however many rows there are
_LEAST_PROGRESS = 1e-6  # change of the loss or of the parameters at which L-BFGS stops
_LEAST_VARIANCE_FACTOR = 1e-2  # keeps the variance of a constant target above 0

# Where the search starts. Targets are standardised, so signal and noise each get a part of a variance of 1.
_START_TASK_FACTOR = 0.5
_START_TASK_VARIANCE = 0.05
_START_NOISE = 0.5
_START_SHARED_NOISE_FACTOR = 0.6
_START_UNSHARED_NOISE = 0.1  # beside a shared part


def task_patterns(tasks: int, device: torch.device) -> Tensor:
    """Smooth patterns over the tasks, ``(task, pattern)``. They suit horizons as a start, and need no seed.

    They are the cosines of the discrete cosine transform, the faster ones weaker.
    """
    frequency = torch.arange(tasks, dtype=torch.float64, device=device)
    task_centre = frequency[:, None] + 0.5
    cosines = torch.cos(torch.pi * frequency * task_centre / tasks)
    return cosines / (1 + frequency)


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

    def __init__(self, inputs: Tensor, targets: Tensor, kernel: AnyKernel, rank: int = 1, noise_rank: int = 0) -> None:
        tasks = targets.shape[-1]
        rank = min(rank, tasks)
        noise_rank = min(noise_rank, tasks)
        likelihood = MultitaskGaussianLikelihood(tasks, rank=noise_rank, has_global_noise=noise_rank > 0)
        super().__init__(inputs, targets, likelihood)
        self.spec = kernel
        self._variance_factor = 1.0
        self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), tasks)
        input_kernel = to_gpytorch(kernel, inputs.shape[-1])
        self.covar_module = KroneckerMultitaskKernel(input_kernel, tasks, rank)
        self.to(inputs)
        self._start_from(task_patterns(tasks, inputs.device).to(inputs), rank, noise_rank)

    def _start_from(self, patterns: Tensor, rank: int, noise_rank: int) -> None:
        """Replace GPyTorch's random start of the task and noise covariances by the first of these patterns."""
        each_task = patterns.new_ones(len(patterns))
        self.covar_module.task_covar_module.initialize(
            covar_factor=_START_TASK_FACTOR * patterns[:, :rank], var=_START_TASK_VARIANCE * each_task
        )
        if noise_rank:
            shared_factor = _START_SHARED_NOISE_FACTOR * patterns[:, :noise_rank]
            unshared = patterns.new_tensor([_START_UNSHARED_NOISE])
            self.likelihood.initialize(task_noise_covar_factor=shared_factor, noise=unshared)
        else:
            self.likelihood.task_noises = _START_NOISE * each_task

    def forward(self, inputs: Tensor) -> MultitaskMultivariateNormal:
        """The prior of all tasks at these inputs."""
        return MultitaskMultivariateNormal(self.mean_module(inputs), self.covar_module(inputs))

    def _task_covariance(self) -> Tensor:
        """The covariance of the tasks' signals, ``(task, task)``."""
        return self.covar_module.task_covariance()

    def _noise_covariance(self) -> Tensor:
        """The covariance of the tasks' noise, ``(task, task)``."""
        if self.likelihood.rank == 0:
            return self.likelihood.task_noises.diag()
        shared = self.likelihood.task_noise_covar
        unshared = self.likelihood.noise.expand(len(shared))
        return shared + unshared.diag()

    def log_evidence(self, row_noise: Tensor | None = None) -> Tensor:
        """Log marginal likelihood of the training data plus log priors, per target value.

        For one block this is GPyTorch's ``ExactMarginalLogLikelihood``; for several, its mean.

        Args:
            row_noise: A factor on each row's noise covariance, ``(n,)`` or ``(block, n)``; by default 1.
        """
        (inputs,) = self.train_inputs
        gram = self.covar_module.data_covar_module(inputs).to_dense()
        task = self._task_covariance()
        noise = self._noise_covariance()
        residual = self.train_targets - self.mean_module(inputs)
        rows, tasks = residual.shape[-2:]
        if row_noise is None:
            total = log_density(gram, task, noise, residual).mean()
        else:  # dividing each row by its noise's spread gives all rows the same noise again
            weight = row_noise.rsqrt()[..., None]
            density = log_density(gram * (weight * weight.mT), task, noise, weight * residual)
            log_jacobian = tasks * weight.log().sum((-2, -1))
            total = (density + log_jacobian).mean()
        for _name, module, prior, value_of, _setter in self.named_priors():
            total = total + prior.log_prob(value_of(module)).sum()
        return total / (rows * tasks)

    @torch.no_grad()
    def match_variance(self) -> None:
        """Scale the variance of :meth:`expansion` to the training rows' errors, all rows counting alike.

        Signal and noise get the same factor, so the mean stays as it is.
        """
        (inputs,) = self.train_inputs
        gram = self.covar_module.data_covar_module(inputs).to_dense()
        residual = self.train_targets - self.mean_module(inputs)
        misfit = mean_misfit(gram, self._task_covariance(), self._noise_covariance(), residual)
        self._variance_factor = max(float(misfit), _LEAST_VARIANCE_FACTOR)

    def kernel(self) -> Kernel | Composite:
        """The covariance of the inputs, in the form that exports."""
        return from_gpytorch(self.spec, self.covar_module.data_covar_module)

    @torch.no_grad()
    def expansion(self, inputs: Tensor, targets: Tensor, dependence: int = 1) -> Expansion:
        """Condition on rows, which need not be those that set the hyperparameters.

        Args:
            inputs: ``(n, features)``.
            targets: ``(n, task)``.
            dependence: How many consecutive rows share an error, and so count as one.

        Returns:
            The posterior, as tensors that export.
        """
        kernel = self.kernel()
        task = self._variance_factor * self._task_covariance()
        noise = self._variance_factor * self._noise_covariance()
        bias = self.mean_module(inputs[:1])[0]  # the mean is constant, so any row gives it
        residual = targets - bias
        if _is_linear(self.spec):
            # Rotating the rows leaves the posterior alone. This rotation makes all but one for each feature 0.
            rotation, inputs = torch.linalg.qr(inputs)
            residual = rotation.T @ residual
        gram = kernel(inputs, inputs)
        weights, posterior = condition(gram, task, dependence * noise, residual)
        # More noise made each training row count for less. A new observation has the noise of one row.
        posterior = posterior._replace(noise=noise.diagonal())
        return Expansion(kernel, inputs, weights, bias, posterior)


class GPSettings(NamedTuple):
    """A model with its hyperparameters fitted, and how many rows count as one."""

    model: MultitaskGP
    dependence: int


def _interleaved_blocks(count: int, stride: int, device: torch.device) -> Tensor:
    """Positions among ``count`` rows, ``(block, row)``. Each block takes every ``stride``-th row from its own start."""
    rows_per_block = count // stride
    rows = torch.arange(rows_per_block * stride, device=device)
    blocks = rows.view(-1, stride).T
    thinning = math.ceil(stride / MAX_BLOCKS)
    return blocks[::thinning]


def _maximise_evidence(model: MultitaskGP, row_noise: Tensor, steps: int) -> None:
    """Fit the model's hyperparameters by at most ``steps`` iterations of L-BFGS."""
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=steps, tolerance_change=_LEAST_PROGRESS, line_search_fn="strong_wolfe"
    )

    def loss_with_gradient() -> Tensor:
        optimizer.zero_grad()
        loss = -model.log_evidence(row_noise)
        loss.backward()
        return loss.detach()

    optimizer.step(loss_with_gradient)


@dataclass(frozen=True)
class GaussianProcess(Learner[GPSettings]):
    """An exact GP whose hyperparameters maximise the marginal likelihood, by L-BFGS.

    Of a GPyTorch kernel, a copy is fitted, from the values that it has; parameters without ``requires_grad`` stay.

    Overlapping forecasts share their errors, which a GP would take for signal. So the likelihood is that of
    interleaved blocks, whose rows are far enough apart that their errors are independent. The posterior uses all rows.

    The likelihood gives each row the noise of its neighbourhood. The posterior has one noise level, so that its mean
    aims at the least squared error over all rows.

    Attributes:
        rank: The rank of the task covariance, beside its diagonal.
        noise_rank: The rank of the noise that tasks share; 0 for none.
        steps: The most L-BFGS iterations.
        block: The most rows in a block.
    """

    rank: int = 1
    noise_rank: int = 0
    steps: int = 30
    block: int = 400

    probabilistic: ClassVar[bool] = True
    _takes_any_kernel: ClassVar[bool] = True

    @torch.enable_grad()
    def _tune(self, inputs: Tensor, targets: Tensor, dependence: int) -> GPSettings:
        count = len(inputs)
        dependence = max(1, min(dependence, count // MIN_BLOCK))
        stride = max(dependence, math.ceil(count / self.block))
        rows = _interleaved_blocks(count, stride, inputs.device)
        model = MultitaskGP(inputs[rows], targets[rows], self.kernel, self.rank, self.noise_rank)
        if self.steps:
            # Steady skies give many rows that are nearly equal and nearly free of noise. With one noise level, the
            # likelihood gains most by a tiny noise for them, and a short length scale that takes the errors of
            # broken skies for signal. The mean then follows those errors.
            row_noise = relative_noise(inputs, targets, rows)
            _maximise_evidence(model, row_noise, self.steps)
            model.match_variance()
        return GPSettings(model, dependence)

    def _solve(self, inputs: Tensor, targets: Tensor, settings: GPSettings) -> Expansion:
        return settings.model.expansion(inputs, targets, settings.dependence)
