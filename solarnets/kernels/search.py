"""Learners whose hyperparameters come from a grid, scored on time-ordered folds.

Targets here are ``(n, task, copy)``. Tasks are fitted together, joined by a task matrix. Copies are separate problems
on the same inputs, which share only the work.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import NamedTuple, cast

import torch
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels._composite import Composite
from solarnets.kernels._multitask import _task_matrix
from solarnets.kernels.covariance import Kernel, KernelSpec
from solarnets.kernels.gp import GaussianProcess
from solarnets.kernels.gram import Gram, SearchGram, gram_of
from solarnets.kernels.learner import Learner
from solarnets.kernels.regressor import Expansion
from solarnets.tensors import evenly_spaced

_KERNELS_WITH_A_SHAPE = ("polynomial", "rq")
_FOLD_LENGTHS_PER_GAP = 4  # a gap takes at most a quarter of a fold's length, so that rows are left to fit


def task_matrix(tasks: int, length: Tensor) -> Tensor:
    """The correlation of the tasks, ``exp(-|i - j| / (tasks * length))``, as ``(length, task, task)``.

    This is eq. 33 of Terren-Serrano and Martinez-Ramon 2021, scaled to a unit diagonal as in their code.
    """
    return _task_matrix(tasks, length)


def _is_grid_axis(values: object) -> bool:
    """Whether this is a list of one or more numbers above 0."""
    if not isinstance(values, Sequence) or not values:
        return False
    return all(isinstance(value, int | float) and value > 0 for value in values)


class Choice(NamedTuple):
    """A point of the grid.

    Attributes:
        kernel: With its length scale and shape.
        task_length: The length of :func:`task_matrix`.
        options: The learner's own hyperparameters.
        dependence: How many consecutive rows share an error.
    """

    kernel: Kernel | Composite
    task_length: float
    options: tuple[float, ...]
    dependence: int = 1


class Duals(NamedTuple):
    """Solutions for every task matrix and combination of options.

    Attributes:
        weights: Of the kernel at each row, ``(n, matrix, option, task, copy)``.
        bias: Added to the kernels' sum, ``(matrix, option, task, copy)``.
    """

    weights: Tensor
    bias: Tensor


@dataclass(frozen=True)
class GridLearner(Learner[Choice]):
    """Takes the grid point with the least squared error on contiguous folds.

    Distances are computed once, and each Gram matrix serves all tasks and options. With one length scale per
    input, their ratios come from a GP's marginal likelihood, and the grid scales them together.

    Attributes:
        lengthscales: Those to try, in units of the square root of the number of inputs.
            The linear kernel takes 1 alone.
        shapes: The values to try for the polynomial's offset, or for the rational quadratic's alpha.
        task_lengths: The lengths of :func:`task_matrix` to try, for ``multitask``.
        folds: Into how many stretches of time the rows are cut. Each is held out in turn.
        search_samples: The most rows that the search uses, evenly spaced; ``None`` for all.
    """

    lengthscales: Sequence[float] = (0.5, 1.5, 4.5)
    shapes: Sequence[float] = (0.5, 5.0)
    task_lengths: Sequence[float] = (0.2, 5.0)
    folds: int = 3
    search_samples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for field in fields(self):
            values = getattr(self, field.name)
            if isinstance(field.default, tuple) and not _is_grid_axis(values):
                raise InputError(f"{field.name}={values} cannot be used. Give a list of numbers above 0.")
        if self.folds < 2:
            raise InputError(f"folds={self.folds} cannot be used. Give 2 or more.")

    @abstractmethod
    def _axes(self) -> list[Sequence[float]]:
        """The values of each of the learner's own options."""

    @abstractmethod
    def _duals(
        self, gram: Gram, targets: Tensor, matrices: Tensor, axes: list[Sequence[float]], dependence: int
    ) -> Duals:
        """Fit targets ``(n, task, copy)`` with each task matrix and each combination of the options in ``axes``."""

    def _likeliest(self, inputs: Tensor, targets: Tensor, dependence: int) -> Kernel | Composite:
        """The kernel with the hyperparameters that maximise a GP's marginal likelihood."""
        process = GaussianProcess(self.kernel, noise_rank=targets.shape[1])
        (settings,) = process.tune(inputs, targets, None, dependence)
        return settings.model.kernel()

    def _unit_lengthscale(self, inputs: Tensor, targets: Tensor, dependence: int) -> Tensor:
        """What the grid's length scales multiply: one number, or with ``ard`` one for each input."""
        usual_distance = inputs.new_tensor([math.sqrt(inputs.shape[1])])
        if not self.kernel.ard:
            return usual_distance
        ratios = cast(Kernel, self._likeliest(inputs, targets, dependence)).lengthscale
        # This factor leaves the mean squared distance of standardised inputs as it is with one length scale.
        normaliser = ratios.pow(-2).mean().sqrt()
        return usual_distance * ratios * normaliser

    def _search_precision(self, eigenvalue_bound: Tensor) -> torch.dtype:
        """The type in which to rank the grid, given a bound on the eigenvalues of ``task (x) gram``."""
        return torch.float64

    def _grams(
        self, inputs: Tensor, targets: Tensor, matrices: Tensor, dependence: int
    ) -> Iterator[tuple[Kernel | Composite, Gram]]:
        """Each kernel of the grid with its Gram matrix, one at a time, for targets ``(n, task)``."""
        if not isinstance(self.kernel, KernelSpec):
            fitted = self._likeliest(inputs, targets, dependence)
            yield fitted, gram_of(fitted, inputs)
            return
        unit = self._unit_lengthscale(inputs, targets, dependence)
        unit_kernel = Kernel(self.kernel, unit)
        if self.kernel.name == "linear":
            yield unit_kernel, gram_of(unit_kernel, inputs)
            return
        pairwise = unit_kernel.pairwise(inputs, inputs)
        shapes = self.shapes if self.kernel.name in _KERNELS_WITH_A_SHAPE else [1.0]
        task_eigenvalue_bound = matrices.sum(2).max()
        for scale, shape in product(self.lengthscales, shapes):
            kernel = Kernel(self.kernel, unit * scale, shape)
            gram_trace = kernel.diagonal(inputs).sum()
            precision = self._search_precision(gram_trace * task_eigenvalue_bound)
            scaled = pairwise.to(precision, copy=True).div_(scale**2)
            yield kernel, SearchGram(kernel.profile(scaled))

    def _folds(self, count: int, dependence: int, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
        """The training rows and the held-out rows of each fold. Rows that overlap the held-out ones are in neither."""
        rows = torch.arange(count, device=device)
        overlapping = 2 * (dependence - 1)
        gap = min(overlapping, count // (_FOLD_LENGTHS_PER_GAP * self.folds))
        for held in rows.tensor_split(min(self.folds, count)):
            before = rows < held[0] - gap
            after = rows > held[-1] + gap
            yield rows[before | after], held

    def _errors(self, gram: Gram, targets: Tensor, matrices: Tensor, dependence: int) -> Tensor:
        """Squared errors on the held-out folds, summed over rows and tasks, ``(matrix, option, copy)``."""
        targets = targets.to(gram.dtype)
        matrices = matrices.to(gram.dtype)
        errors = []
        for kept, held in self._folds(len(targets), dependence, targets.device):
            weights, bias = self._duals(gram.subset(kept), targets[kept], matrices, self._axes(), dependence)
            kernel_sums = gram.predict(held, kept, weights.flatten(1))
            predicted = kernel_sums.unflatten(1, bias.shape) + bias  # (held, matrix, option, task, copy)
            error = predicted - targets[held, None, None]
            errors.append(error.square().sum((0, 3)))
        return torch.stack(errors).double().sum(0)

    def _search(self, inputs: Tensor, targets: Tensor, dependence: int) -> list[Choice]:
        """The best choice for each copy of targets ``(n, task, copy)``."""
        rows = evenly_spaced(len(inputs), self.search_samples, inputs.device)
        # Of rows that are further apart, fewer share an error.
        search_dependence = max(1, round(dependence * len(rows) / len(inputs)))
        inputs = inputs[rows]
        targets = targets[rows]
        tasks = targets.shape[1]
        task_lengths = self.task_lengths if tasks > 1 else [1.0]
        matrices = task_matrix(tasks, inputs.new_tensor(task_lengths))

        choices = []
        errors = []
        for kernel, gram in self._grams(inputs, targets.flatten(1), matrices, search_dependence):
            for task_length, options in product(task_lengths, product(*self._axes())):
                choices.append(Choice(kernel, task_length, options, dependence))
            kernel_errors = self._errors(gram, targets, matrices, search_dependence)
            errors.append(kernel_errors.flatten(0, 1))  # (choice, copy), in the order of ``choices``
        best_by_copy = torch.cat(errors).argmin(0)
        return [choices[best] for best in best_by_copy.tolist()]

    def _tune(self, inputs: Tensor, targets: Tensor, dependence: int) -> Choice:
        as_tasks = targets[:, :, None]
        (choice,) = self._search(inputs, as_tasks, dependence)
        return choice

    def _tune_each(self, inputs: Tensor, targets: Tensor, dependence: int) -> list[Choice]:
        as_copies = targets[:, None, :]
        return self._search(inputs, as_copies, dependence)

    def _solve(self, inputs: Tensor, targets: Tensor, settings: Choice) -> Expansion:
        # The fit is that of a grid with one point.
        kernel = settings.kernel
        matrices = task_matrix(targets.shape[1], inputs.new_tensor([settings.task_length]))
        axes: list[Sequence[float]] = [[value] for value in settings.options]
        duals = self._duals(gram_of(kernel, inputs), targets[..., None], matrices, axes, settings.dependence)
        weights = duals.weights.view(targets.shape)
        bias = duals.bias.flatten()

        if (
            isinstance(kernel, Kernel) and kernel.name == "linear"
        ):  # one centre on each input's axis gives the same function
            lengthscales = kernel.lengthscale.expand(inputs.shape[1])
            axis_weights = (inputs / lengthscales).T @ weights
            return Expansion(kernel, lengthscales.diag(), axis_weights, bias)
        used = weights.any(1)
        return Expansion(kernel, inputs[used], weights[used], bias)
