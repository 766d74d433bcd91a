"""Epsilon support vector regression by ADMM (Boyd et al. 2011).

All problems of a grid are solved together. Their dual variables are ``(n, matrix, cost, task, column)``, with a column
for each epsilon and copy of the targets. A cost leaves the batch once all its problems have converged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels.gram import DenseGram, Gram
from solarnets.kernels.linalg import MAX_CONDITION
from solarnets.kernels.search import Duals, GridLearner

RELAXATION = 1.7  # over-relaxation, which speeds ADMM up; it must lie between 0 and 2
CHECK_EVERY = 5  # iterations between two tests of convergence
STEP = 0.5  # ADMM's penalty, in units of the targets' spread over C
_LEAST_SPREAD = 1e-12  # keeps the penalty above 0 for constant targets
_FLOAT32_TOLERANCE = 1e-4  # the tightest that the rounding of float32 lets ADMM reach
_FLOAT32_ERROR = 8e-9  # RMS of a forecast, over the targets' spread, for each unit of the condition number


class _Problems(NamedTuple):
    """The problems of a grid.

    Attributes:
        targets: Less their mean, ``(n, task, column)``.
        matrices: The covariances of the tasks, ``(matrix, task, task)``.
        cost: The values of C, ``(cost,)``.
        penalty: ADMM's, ``(cost,)``.
        tube: The half widths, ``(column,)``.
        importance: Each row's share of the cost, ``(n,)``, or ``(1,)`` if all have the same.
    """

    targets: Tensor
    matrices: Tensor
    cost: Tensor
    penalty: Tensor
    tube: Tensor
    importance: Tensor


class _Progress(NamedTuple):
    """Where ADMM stands.

    Attributes:
        right: The right-hand side of the last ridge system, ``(n, matrix, cost, task, column)``.
        misfit: The worst of each cost's problems, in the targets' unit, ``(cost,)``.
    """

    right: Tensor
    misfit: Tensor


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
        scale, self.rotation = torch.linalg.eigh(matrices)
        self.scale = scale.clamp(min=torch.finfo(scale.dtype).eps)  # tasks that are all but equal leave rounding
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


class _Batch:
    """The state of ADMM for the costs that have not converged.

    Args:
        gram: The covariance of the rows, in whose type it iterates.
        problems: What is to be solved.
    """

    def __init__(self, gram: Gram, problems: _Problems) -> None:
        self.gram = gram
        self.problems = _Problems(*(part.to(gram.dtype) for part in problems))
        rows, tasks, columns = problems.targets.shape
        self.boxed = self.problems.targets.new_zeros(rows, len(problems.matrices), len(problems.cost), tasks, columns)
        self.drift = torch.zeros_like(self.boxed)  # the sum of the two versions' differences: the scaled multiplier
        self.positions = torch.arange(len(problems.cost), device=self.boxed.device)  # among all costs
        self._prepare()

    def _prepare(self) -> None:
        """Set up the steps for the costs at ``positions``."""
        problems = self.problems
        self.penalty = problems.penalty[self.positions, None, None]
        self.shrinkage = problems.tube / self.penalty
        self.box = problems.importance[:, None, None, None, None] * problems.cost[self.positions, None, None]
        self.ridge = _RidgeStep(self.gram, problems.matrices, self.penalty.flatten(), len(self.boxed))

    def advance(self, steps: int) -> _Progress:
        """Take one or more steps."""
        targets = self.problems.targets[:, None, None]
        for _ in range(steps):
            right = torch.addcmul(targets, self.boxed - self.drift, self.penalty)
            free, _ = self.ridge.solve(right)
            earlier_boxed = self.boxed
            proposed = torch.lerp(self.boxed, free, RELAXATION).add_(self.drift)
            self.boxed = _shrink_into_box(proposed, self.shrinkage, self.box)
            self.drift = proposed.sub_(self.boxed)
        misfit = self.penalty * _misfit(free, self.boxed, earlier_boxed)
        return _Progress(right, misfit.amax((0, 2, 3)))

    def keep(self, kept: Tensor) -> None:
        """Go on with the costs that the mask ``kept`` marks."""
        self.positions = self.positions[kept]
        self.boxed = self.boxed[:, :, kept]
        self.drift = self.drift[:, :, kept]
        self._prepare()


def _converge(batch: _Batch, allowed_misfit: Tensor, iterations: int) -> Tensor:
    """Iterate on each cost until its misfit is small enough. Returns each one's last right-hand side."""
    result = batch.advance(min(CHECK_EVERY, iterations))
    for done in range(CHECK_EVERY, iterations, CHECK_EVERY):
        unfinished = result.misfit[batch.positions] >= allowed_misfit
        if not unfinished.any():
            break
        if not unfinished.all():
            batch.keep(unfinished)
        progress = batch.advance(min(CHECK_EVERY, iterations - done))
        result.right[:, :, batch.positions] = progress.right
        result.misfit[batch.positions] = progress.misfit
    return result.right


def _in_working_precision(gram: Gram, problems: _Problems, tolerance: float) -> Gram:
    """A dense Gram matrix in float32, if the rounding of that stays under the tolerance."""
    if not isinstance(gram, DenseGram) or tolerance < _FLOAT32_TOLERANCE:
        return gram
    eigenvalue_bound = gram.matrix.trace() * problems.matrices.sum(2).max()
    condition = eigenvalue_bound / problems.penalty.min()
    if condition < min(MAX_CONDITION, tolerance / _FLOAT32_ERROR):
        return DenseGram(gram.matrix.float())
    return gram


def _ridge_solution(gram: Gram, working: Gram, problems: _Problems, right: Tensor) -> tuple[Tensor, Tensor]:
    """The kernels' weights and the bias that solve the ridge systems, with the digits of ``gram``.

    A forecast magnifies the rounding of float32 duals by the Gram matrix's largest eigenvalue. Solving again for what
    they leave over takes that out.
    """
    matrices = problems.matrices
    ridge = _RidgeStep(working, matrices.to(working.dtype), problems.penalty.to(working.dtype), len(right))
    duals, rotated_bias = ridge.solve(right)
    duals = duals.to(gram.dtype)
    bias = ridge.task_bias(rotated_bias).to(gram.dtype)
    if working.dtype != gram.dtype:
        kernel_sums = gram.dense() @ _mix_tasks(matrices, duals).flatten(1)
        left_over = right - kernel_sums.view(duals.shape) - problems.penalty[:, None, None] * duals - bias
        correction, rotated_bias = ridge.solve(left_over.to(working.dtype))
        duals += correction
        bias += ridge.task_bias(rotated_bias)
    return _mix_tasks(matrices, duals), bias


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
    copies = targets.shape[2]
    spread = targets.std(0, correction=0).mean().clamp(min=_LEAST_SPREAD)
    cost = targets.new_tensor(costs)
    target_mean = targets.mean(0).repeat(1, len(epsilons))  # (task, column)
    problems = _Problems(
        targets=targets.repeat(1, 1, len(epsilons)) - target_mean,
        matrices=matrices,
        cost=cost,
        penalty=STEP * spread / cost,
        tube=targets.new_tensor(epsilons).repeat_interleave(copies),
        importance=targets.new_ones(1) if importance is None else importance,
    )
    working = _in_working_precision(gram, problems, tolerance)
    right = _converge(_Batch(working, problems), tolerance * spread, iterations)
    weights, bias = _ridge_solution(gram, working, problems, right)
    return Duals(_by_option(weights, copies), _by_option(bias + target_mean, copies))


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
