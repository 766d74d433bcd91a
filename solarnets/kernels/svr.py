"""Epsilon support vector regression by ADMM (Boyd et al. 2011)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from solarnets.kernels.gram import Gram
from solarnets.kernels.search import Duals, GridLearner

RELAXATION = 1.7
CHECK_EVERY = 10  # iterations
STEP = 0.5  # ADMM's penalty, in units of the targets' spread over C


def solve_svr(
    gram: Gram,
    targets: Tensor,
    matrices: Tensor,
    costs: Sequence[float],
    epsilons: Sequence[float],
    tolerance: float = 5e-4,
    iterations: int = 500,
    importance: Tensor | None = None,
) -> Duals:
    """Solve the dual for every task matrix, cost and epsilon at once, with a bias for each task.

    One step solves a ridge system under the constraint that each task's duals sum to 0, and the other applies the
    tube and the box. A cost's factorisation serves all iterations, epsilons and copies.

    Args:
        gram: Of the rows.
        targets: ``(n, task, copy)``.
        matrices: The covariances of the tasks, ``(matrix, task, task)``.
        costs: Values of C.
        epsilons: Half widths of the tube. In the result's option axis they vary fastest.
        tolerance: RMS misfit of the optimality conditions at which to stop, over the targets' spread.
        iterations: The most.
        importance: Each row's share of the cost, ``(n,)``.
    """
    count, tasks, copies = targets.shape
    cost, spread = targets.new_tensor(costs)[:, None, None], targets.std(0, correction=0).mean().clamp(min=1e-12)
    tube = targets.new_tensor(epsilons).repeat_interleave(copies)
    step = STEP * spread / cost
    scale, rotation = torch.linalg.eigh(matrices)
    solver = gram.solver((step[..., 0] / scale[:, None]).flatten(), repeated=True)
    # Iterates are (n, matrix, cost, task, epsilon and copy).
    shape = count, len(matrices), len(costs), tasks, len(tube)
    centre = targets.mean(0).repeat(1, len(epsilons))
    wanted = targets.repeat(1, 1, len(epsilons))[:, None, None] - centre

    def rotate(by: Tensor, values: Tensor) -> Tensor:
        return values if tasks == 1 else torch.einsum("mts,nmksc->nmktc", by, values)

    def solve(values: Tensor) -> Tensor:
        return solver(values.flatten(1, 3)).view(values.shape) / scale[:, None, :, None]

    box = cost if importance is None else cost * importance[:, None, None, None, None]
    of_ones = solve(targets.new_ones(*shape[:4], 1))
    boxed, drift = targets.new_zeros(shape), targets.new_zeros(shape)
    for iteration in range(1, iterations + 1):
        free = solve(rotate(rotation.mT, torch.addcmul(wanted, boxed - drift, step)))
        bias = free.sum(0) / of_ones.sum(0)
        free = rotate(rotation, free.addcmul_(of_ones, bias, value=-1))
        before, pulled = boxed, torch.lerp(boxed, free, RELAXATION).add_(drift)
        boxed = (pulled - pulled.clamp(-tube / step, tube / step)).clamp_(-box, box)
        drift = pulled.sub_(boxed)
        if iteration % CHECK_EVERY == 0:
            misfit = step * ((free - boxed).square() + (boxed - before).square()).mean(0).sqrt()
            if misfit.max() < tolerance * spread:
                break
    bias = rotate(rotation, bias[None])[0] + centre
    weights = rotate(matrices, free)

    def by_option(values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, copies)).transpose(-2, -3).flatten(-4, -3)

    return Duals(by_option(weights), by_option(bias))


@dataclass(frozen=True)
class SupportVectors(GridLearner):
    """Epsilon-SVR.

    Attributes:
        costs: The grid of C.
        epsilons: The grid of the tube's half width.
        tolerance: See :func:`solve_svr`.
        iterations: Likewise.
    """

    costs: Sequence[float] = (0.01, 0.1, 1.0)
    epsilons: Sequence[float] = (0.1, 0.5)
    tolerance: float = 5e-4
    iterations: int = 500

    def _axes(self) -> list[Sequence[float]]:
        return [self.costs, self.epsilons]

    def _duals(
        self, gram: Gram, targets: Tensor, matrices: Tensor, axes: list[Sequence[float]], dependence: int
    ) -> Duals:
        return solve_svr(gram, targets, matrices, axes[0], axes[1], self.tolerance, self.iterations)
