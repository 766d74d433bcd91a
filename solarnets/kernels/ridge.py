"""Kernel ridge regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from solarnets.kernels.gram import Gram
from solarnets.kernels.linalg import search_precision
from solarnets.kernels.search import Duals, GridLearner


@dataclass(frozen=True)
class KernelRidge(GridLearner):
    """Solves ``(task (x) gram + penalty * I) alpha = targets - their mean``, one rotated task at a time.

    A GPyTorch kernel has no grid. A copy of it is fitted by a GP's marginal likelihood, but for parameters without
    ``requires_grad``.

    Attributes:
        penalties: The values of the ridge penalty that the search tries.
    """

    penalties: Sequence[float] = (0.3, 3.0, 30.0, 300.0)

    _takes_any_kernel: ClassVar[bool] = True

    def _axes(self) -> list[Sequence[float]]:
        return [self.penalties]

    def _search_precision(self, eigenvalue_bound: Tensor) -> torch.dtype:
        return search_precision(eigenvalue_bound / min(self.penalties))

    def _duals(
        self, gram: Gram, targets: Tensor, matrices: Tensor, axes: list[Sequence[float]], dependence: int
    ) -> Duals:
        # In a task matrix's eigenbasis, each task solves (gram + penalty / scale * I) weights = targets alone.
        (penalties,) = axes
        scale, rotation = torch.linalg.eigh(matrices)
        shifts = targets.new_tensor(penalties)[:, None] / scale[:, None]  # (matrix, penalty, task)
        solve = gram.solver(shifts.flatten())

        mean = targets.mean(0)
        rotated = rotation.mT @ (targets - mean)[:, None]  # (n, matrix, task, copy)
        right = rotated[:, :, None].expand(-1, *shifts.shape, -1)  # (n, matrix, penalty, task, copy)
        rotated_weights = solve(right.flatten(1, 3)).view(right.shape)
        weights = torch.einsum("mts,nmpsc->nmptc", rotation, rotated_weights)
        return Duals(weights, bias=mean.expand(weights.shape[1:]))
