"""Kernel ridge regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from solarnets.kernels.gram import DenseGram, Gram
from solarnets.kernels.search import Duals, GridLearner

MAX_CONDITION = 3e5


@dataclass(frozen=True)
class KernelRidge(GridLearner):
    """Solves ``(task (x) gram + penalty * I) alpha = targets - their mean``, one rotated task at a time.

    Attributes:
        penalties: The grid of the ridge.
    """

    penalties: Sequence[float] = (0.3, 3.0, 30.0, 300.0)

    def _axes(self) -> list[Sequence[float]]:
        return [self.penalties]

    def _errors(self, gram: Gram, targets: Tensor, matrices: Tensor, dependence: int) -> Tensor:
        # Ranking the grid needs few digits, so float32 serves wherever the systems are well conditioned.
        largest = len(targets) * gram.mean_diagonal() * matrices.sum(2).max()
        if isinstance(gram, DenseGram) and largest < MAX_CONDITION * min(self.penalties):
            gram, targets, matrices = DenseGram(gram.matrix.float()), targets.float(), matrices.float()
        return super()._errors(gram, targets, matrices, dependence).double()

    def _duals(
        self, gram: Gram, targets: Tensor, matrices: Tensor, axes: list[Sequence[float]], dependence: int
    ) -> Duals:
        scale, rotation = torch.linalg.eigh(matrices)
        shifts = targets.new_tensor(axes[0])[:, None] / scale[:, None]
        mean = targets.mean(0)
        rotated = (rotation.mT @ (targets - mean)[:, None])[:, :, None].expand(-1, *shifts.shape, -1)
        solved = gram.solver(shifts.flatten())(rotated.flatten(1, 3)).view(rotated.shape)
        return Duals(torch.einsum("mts,nmosc->nmotc", rotation, solved), mean.expand(rotated.shape[1:]))
