"""Epsilon support vector regression by ADMM (Boyd et al. 2011).

All problems of a grid are solved together. Their dual variables are ``(n, matrix, cost, task, column)``, with a column
for each epsilon and copy of the targets.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels.gram import Gram
from solarnets.kernels.search import Duals, GridLearner

RELAXATION = 1.7  # over-relaxation, which speeds ADMM up; it must lie between 0 and 2
CHECK_EVERY = 10  # iterations between two tests of convergence
STEP = 0.5  # ADMM's penalty, in units of the targets' spread over C
_LEAST_SPREAD = 1e-12  # keeps the penalty above 0 for constant targets


def _mix_tasks(matrices: Tensor, values: Tensor) -> Tensor:
    """Multiply the task axis of ``(n, matrix, cost, task, column)`` by ``(matrix, task, task)``."""
    if matrices.shape[-1] == 1:  # the matrix of a single task is 1
        return values
    return torch.einsum("mts,nmksc->nmktc", matrices, values)


class _RidgeStep:
    """Solves ``(task (x) gram + penalty * I) duals + bias = right``, with duals that sum to 0 in each task.

    That constraint for each task, where the usual SVR has one in all, gives each task its own bias.

    Args:
        gram: The covariance of the rows.
        matrices: The covariances of the tasks, ``(matrix, task, task)``.
        penalty: ADMM's, for each cost, ``(cost,)``.
        rows: How many there are.
    """

    def __init__(self, gram: Gram, matrices: Tensor, penalty: Tensor, rows: int) -> None:
        # In a task matrix's eigenbasis, each task has a system of its own.
        self.scale, self.rotation = torch.linalg.eigh(matrices)
        shifts = penalty[:, None] / self.scale[:, None]  # (matrix, cost, task)
        self.solver = gram.solver(shifts.flatten(), repeated=True)
        self.response_to_bias = self._solve_rotated(shifts.new_ones(rows, *shifts.shape, 1))

    def _solve_rotated(self, right: Tensor) -> Tensor:
        solutions = self.solver(right.flatten(1, 3)).view(right.shape)
        return solutions / self.scale[:, None, :, None]

    def solve(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """The duals, of the shape of ``right``, and the bias in the eigenbasis, which :meth:`task_bias` takes."""
        duals = self._solve_rotated(_mix_tasks(self.rotation.mT, right))
        rotated_bias = duals.sum(0) / self.response_to_bias.sum(0)
        duals.addcmul_(self.response_to_bias, rotated_bias, value=-1)
        return _mix_tasks(self.rotation, duals), rotated_bias

    def task_bias(self, rotated_bias: Tensor) -> Tensor:
        """The bias of the tasks themselves, ``(matrix, cost, task, column)``."""
        return _mix_tasks(self.rotation, rotated_bias[None])[0]


def _shrink_into_box(duals: Tensor, shrinkage: Tensor, box: Tensor) -> Tensor:
    """Move the duals towards 0 by at most ``shrinkage``, as the tube asks, and keep them within the cost."""
    shrunk = duals - duals.clamp(-shrinkage, shrinkage)
    return shrunk.clamp_(-box, box)


def _misfit(free: Tensor, boxed: Tensor, earlier_boxed: Tensor) -> Tensor:
    """The RMS over the rows of ADMM's two residuals: how far its two solutions differ, and how far one still moves."""
    squares = (free - boxed).square() + (boxed - earlier_boxed).square()
    return squares.mean(0).sqrt()


def _by_option(values: Tensor, copies: int) -> Tensor:
    """From ``(..., cost, task, column)`` to ``(..., option, task, copy)``, with an option for each cost and epsilon."""
    values = values.unflatten(-1, (-1, copies))  # (..., cost, task, epsilon, copy)
    return values.transpose(-2, -3).flatten(-4, -3)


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

    ADMM keeps two versions of the duals and drives them together. The free one solves a ridge system, and the boxed
    one obeys the tube and the cost. A cost's factorisation serves all iterations, epsilons and copies.

    Args:
        gram: The covariance of the rows.
        targets: ``(n, task, copy)``. Copies are separate problems on the same rows.
        matrices: The covariances of the tasks, ``(matrix, task, task)``.
        costs: Values of C.
        epsilons: Half widths of the tube.
        tolerance: RMS misfit of the optimality conditions at which to stop, over the targets' spread.
        iterations: The most steps of ADMM.
        importance: Each row's share of the cost, ``(n,)``.

    Returns:
        The solutions, with an option for each cost and epsilon. The epsilons vary fastest.
    """
    if iterations < 1:
        raise InputError(f"iterations={iterations} cannot be used. Give 1 or more.")
    rows, tasks, copies = targets.shape
    spread = targets.std(0, correction=0).mean().clamp(min=_LEAST_SPREAD)
    cost = targets.new_tensor(costs)[:, None, None]
    penalty = STEP * spread / cost
    tube = targets.new_tensor(epsilons).repeat_interleave(copies)  # (column,)
    shrinkage = tube / penalty
    box = cost if importance is None else cost * importance[:, None, None, None, None]
    target_mean = targets.mean(0).repeat(1, len(epsilons))  # (task, column)
    centred = targets.repeat(1, 1, len(epsilons))[:, None, None] - target_mean

    ridge = _RidgeStep(gram, matrices, penalty.flatten(), rows)
    boxed = targets.new_zeros(rows, len(matrices), len(costs), tasks, len(tube))
    drift = torch.zeros_like(boxed)  # the running sum of the two versions' difference: ADMM's scaled multiplier
    for iteration in range(1, iterations + 1):
        free, rotated_bias = ridge.solve(torch.addcmul(centred, boxed - drift, penalty))
        earlier_boxed = boxed
        proposed = torch.lerp(boxed, free, RELAXATION).add_(drift)
        boxed = _shrink_into_box(proposed, shrinkage, box)
        drift = proposed.sub_(boxed)
        if iteration % CHECK_EVERY == 0:
            misfit = penalty * _misfit(free, boxed, earlier_boxed)  # in the targets' unit
            if misfit.max() < tolerance * spread:
                break

    weights = _mix_tasks(matrices, free)
    bias = ridge.task_bias(rotated_bias) + target_mean
    return Duals(_by_option(weights, copies), _by_option(bias, copies))


@dataclass(frozen=True)
class SupportVectors(GridLearner):
    """Epsilon support vector regression, which ignores errors within a tube and weighs the others by their size.

    Attributes:
        costs: The values to try for C, the cost of an error beyond the tube.
        epsilons: The values to try for the tube's half width.
        tolerance: RMS misfit of the optimality conditions at which the solver stops, over the targets' spread.
        iterations: The most steps of the solver.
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
        costs, epsilons = axes
        return solve_svr(gram, targets, matrices, costs, epsilons, self.tolerance, self.iterations)
