"""Learners whose hyperparameters come from a grid, scored on time-ordered folds."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels.covariance import Kernel
from solarnets.kernels.gp import GaussianProcess
from solarnets.kernels.gram import DenseGram, Gram, gram_of
from solarnets.kernels.learner import Learner
from solarnets.kernels.regressor import Expansion
from solarnets.tensors import evenly_spaced


def task_matrix(tasks: int, length: Tensor) -> Tensor:
    """Eq. 33 with a unit diagonal, ``exp(-|i - j| / (tasks * length))``, as ``(length, task, task)``."""
    order = torch.arange(tasks, device=length.device)
    return (-(order[:, None] - order).abs() / (tasks * length[:, None, None])).exp()


class Choice(NamedTuple):
    """A point of the grid.

    Attributes:
        kernel: With its length scale and shape.
        task_length: Of the task matrix.
        options: The learner's own hyperparameters.
        dependence: How many consecutive rows share an error.
    """

    kernel: Kernel
    task_length: float
    options: tuple[float, ...]
    dependence: int = 1


class Duals(NamedTuple):
    """Solutions for every task matrix and combination of options.

    Attributes:
        weights: Of the kernel at each row, ``(n, matrix, option, task, copy)``.
        bias: ``(matrix, option, task, copy)``.
    """

    weights: Tensor
    bias: Tensor


@dataclass(frozen=True)
class GridLearner(Learner[Choice]):
    """Takes the grid point with the least squared error on contiguous folds.

    Distances are computed once, and each Gram matrix serves all tasks and options. With one length scale per
    input, their ratios come from a GP's marginal likelihood, and the grid scales them together.

    Attributes:
        lengthscales: In units of the square root of the number of inputs. The linear kernel takes 1 alone.
        shapes: The polynomial's offset, or the rational quadratic's alpha.
        task_lengths: Of the task matrix, for ``multitask``.
        folds: How many.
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
            if isinstance(field.default, tuple) and not (
                isinstance(values, Sequence) and values and all(isinstance(v, int | float) and v > 0 for v in values)
            ):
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
        """Fit targets ``(n, task, copy)``. Tasks are joined by each of ``matrices``, and copies are not."""

    def _grams(self, inputs: Tensor, targets: Tensor, dependence: int) -> Iterator[tuple[Kernel, Gram]]:
        unit = inputs.new_tensor([math.sqrt(inputs.shape[1])])
        if self.kernel.ard:
            process = GaussianProcess(self.kernel, noise_rank=targets.shape[1])
            ratios = process.tune(inputs, targets, None, dependence)[0].model.kernel().lengthscale
            unit = unit * ratios * ratios.pow(-2).mean().sqrt()
        base = Kernel(self.kernel, unit)
        if self.kernel.name == "linear":
            yield base, gram_of(base, inputs)
            return
        pairwise = base.pairwise(inputs, inputs)
        for scale in self.lengthscales:
            for shape in self.shapes if self.kernel.name in ("polynomial", "rq") else [1.0]:
                kernel = Kernel(self.kernel, unit * scale, shape)
                yield kernel, DenseGram(kernel.profile(pairwise / scale**2))

    def _errors(self, gram: Gram, targets: Tensor, matrices: Tensor, dependence: int) -> Tensor:
        """Squared errors on the held-out folds, ``(matrix, option, copy)``."""
        rows, errors = torch.arange(len(targets), device=targets.device), []
        gap = min(2 * (dependence - 1), len(rows) // (4 * self.folds))  # rows that overlap the held ones
        for held in rows.tensor_split(min(self.folds, len(rows))):
            kept = rows[(rows < held[0] - gap) | (rows > held[-1] + gap)]
            weights, bias = self._duals(gram.subset(kept), targets[kept], matrices, self._axes(), dependence)
            guess = gram.predict(held, kept, weights.flatten(1)).unflatten(1, bias.shape) + bias
            errors.append((guess - targets[held, None, None]).square().sum((0, 3)))
        return torch.stack(errors).sum(0)

    def _search(self, inputs: Tensor, targets: Tensor, dependence: int) -> list[Choice]:
        """The best choice for each copy of targets ``(n, task, copy)``."""
        rows = evenly_spaced(len(inputs), self.search_samples, inputs.device)
        thinned = max(1, round(dependence * len(rows) / len(inputs)))
        inputs, targets = inputs[rows], targets[rows]
        lengths = self.task_lengths if targets.shape[1] > 1 else [1.0]
        matrices = task_matrix(targets.shape[1], inputs.new_tensor(lengths))
        choices, errors = [], []
        for kernel, gram in self._grams(inputs, targets.flatten(1), thinned):
            choices += [Choice(kernel, n, options, dependence) for n in lengths for options in product(*self._axes())]
            errors.append(self._errors(gram, targets, matrices, thinned).flatten(0, 1))
        return [choices[best] for best in torch.cat(errors).argmin(0).tolist()]

    def _tune(self, inputs: Tensor, targets: Tensor, dependence: int) -> Choice:
        return self._search(inputs, targets[:, :, None], dependence)[0]

    def _tune_each(self, inputs: Tensor, targets: Tensor, dependence: int) -> list[Choice]:
        return self._search(inputs, targets[:, None, :], dependence)

    def _solve(self, inputs: Tensor, targets: Tensor, settings: Choice) -> Expansion:
        kernel, matrices = settings.kernel, task_matrix(targets.shape[1], inputs.new_tensor([settings.task_length]))
        axes: list[Sequence[float]] = [[value] for value in settings.options]
        duals = self._duals(gram_of(kernel, inputs), targets[..., None], matrices, axes, settings.dependence)
        weights, bias = duals.weights.view(targets.shape), duals.bias.flatten()
        if kernel.name == "linear":  # one centre for each input gives the same function
            scales = kernel.lengthscale.expand(inputs.shape[1])
            return Expansion(kernel, scales.diag(), (inputs / scales).T @ weights, bias)
        used = weights.any(1)
        return Expansion(kernel, inputs[used], weights[used], bias)
