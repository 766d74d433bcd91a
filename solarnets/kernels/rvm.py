"""The relevance vector machine (Tipping 2001), grown from an empty model as in Tipping and Faul 2003."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from solarnets.kernels.gram import Gram
from solarnets.kernels.regressor import Expansion, Posterior
from solarnets.kernels.search import Choice, Duals, GridLearner, task_matrix

SHORTLIST = 96  # candidates that are looked at closely in a round
ADDED_PER_ROUND = 24
UPDATES_PER_ROUND = 8
LEAST_GAIN = 0.05  # of log evidence, for a vector to be added


class Relevance(NamedTuple):
    """The basis functions that a fit kept. That of a row and a task is ``matrix[task] (x) gram[row]``.

    Attributes:
        row: ``(m,)``.
        task: ``(m,)``.
        mean: Of their weights, ``(m,)``.
        root: ``root @ root.T`` is the weights' covariance, ``(m, m)``.
        noise: The variance of an observation.
    """

    row: Tensor
    task: Tensor
    mean: Tensor
    root: Tensor
    noise: Tensor


class _Design:
    """The inner products of all basis functions, centred and of unit length. Only those asked for are formed."""

    def __init__(self, gram: Tensor, targets: Tensor, matrix: Tensor) -> None:
        self.tasks = len(matrix)
        rows = gram - gram.mean(1, keepdim=True)
        row_length = rows.norm(dim=1).clamp(min=1e-9 * (1 + float(gram.diagonal().mean())))
        self.length = torch.outer(row_length, matrix.norm(dim=1)).flatten()
        self.rows, mixes = rows.div_(row_length[:, None]), torch.nn.functional.normalize(matrix)
        self.task_products = mixes @ mixes.T
        self.with_targets = (self.rows @ targets @ mixes.T).flatten()

    def with_all(self, some: Tensor) -> Tensor:
        """``(some, all)``."""
        by_row = self.rows[some // self.tasks] @ self.rows.T
        return (by_row[:, :, None] * self.task_products[some % self.tasks][:, None]).flatten(1)

    def among(self, some: Tensor) -> Tensor:
        """``(some, some)``."""
        rows, task = self.rows[some // self.tasks], some % self.tasks
        return (rows @ rows.T) * self.task_products[task][:, task]


def _gain(sparsity: Tensor, quality: Tensor) -> Tensor:
    """The log evidence won by adding a basis function at its best precision."""
    ratio = (quality.square() / sparsity).clamp(min=1.0)
    return 0.5 * (ratio - 1 - ratio.log())


def _pick(covariance: Tensor, quality: Tensor, floor: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Add the best of a shortlist, one after another, each time correcting the rest for it."""
    picked, precisions = [], []
    usable = torch.ones_like(quality, dtype=torch.bool)
    for _ in range(ADDED_PER_ROUND):
        sparsity = covariance.diagonal()
        gain, best = torch.where(usable & (sparsity > floor), _gain(sparsity, quality), 0.0).max(0)
        if gain < LEAST_GAIN:
            break
        precision = sparsity[best].square() / (quality[best].square() - sparsity[best])
        share = covariance[best] / (precision + sparsity[best])
        quality, covariance = quality - share * quality[best], covariance - torch.outer(share, covariance[best])
        usable[best] = False
        picked.append(best)
        precisions.append(precision)
    return picked, precisions


def fit_relevance(gram: Tensor, targets: Tensor, matrix: Tensor, dependence: int = 1, rounds: int = 30) -> Relevance:
    """Maximise the evidence. Each round adds the most promising functions, then re-estimates and prunes the rest.

    The bias has a flat prior, which centres targets and basis functions.

    Args:
        gram: ``(n, n)``.
        targets: ``(n, task)``.
        matrix: ``(task, task)``.
        dependence: How many rows count as one.
        rounds: The most.
    """
    targets = targets - targets.mean(0)
    design, total = _Design(gram, targets, matrix), targets.square().sum()
    dependence = max(1, min(dependence, len(targets) // 16))
    noise = total / targets.numel() + 1e-12
    active, precision = torch.zeros(0, dtype=torch.int64, device=gram.device), gram.new_zeros(0)
    products, evidence = gram.new_zeros(0, targets.numel()), -torch.inf

    def posterior(among: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        factor = torch.linalg.cholesky(weight * among + precision.diag())
        root = torch.linalg.solve_triangular(factor, torch.ones_like(precision).diag(), upper=False).T
        return weight * root @ (root.T @ design.with_targets[active]), root

    mean, root = posterior(products[:, active], noise)
    for _ in range(rounds):
        weight = 1 / (dependence * noise)
        seen = weight * root.T @ products
        sparsity, quality = weight - seen.square().sum(0), weight * (design.with_targets - mean @ products)
        gain = torch.where(sparsity > 1e-8 * weight, _gain(sparsity, quality), 0.0).index_fill(0, active, 0.0)
        best = gain.topk(min(SHORTLIST, len(gain))).indices
        best = best[gain[best] >= LEAST_GAIN]
        if len(best):
            covariance = weight * design.among(best) - seen[:, best].T @ seen[:, best]
            picked, precisions = _pick(covariance, quality[best], 1e-8 * weight)
            if picked:
                new = best[torch.stack(picked)]
                active, precision = torch.cat([active, new]), torch.cat([precision, torch.stack(precisions)])
                products = torch.cat([products, design.with_all(new)])

        among, kept = products[:, active], torch.arange(len(active), device=gram.device)
        for _ in range(UPDATES_PER_ROUND):
            mean, root = posterior(among, weight)
            variance = root.square().sum(1)
            determined = (1 - precision * variance).clamp(min=1e-12)
            misfit = total - 2 * mean @ design.with_targets[active] + mean @ among @ mean
            freedom = (targets.numel() - dependence * determined.sum()).clamp(min=1.0)
            noise = (misfit / freedom).clamp(min=1e-6 * total / targets.numel()) + 1e-12
            weight, precision = 1 / (dependence * noise), determined / mean.square().clamp(min=1e-30)
            # Where this fails, the evidence is highest without the function, and little rests on it any more.
            keep = (mean.square() > determined * variance) | (determined > 0.3)
            active, precision, kept, among = active[keep], precision[keep], kept[keep], among[keep][:, keep]
        products = products[kept]
        mean, root = posterior(among, weight)
        earlier, evidence = (
            evidence,
            float(
                0.5 * (targets.numel() / dependence * weight.log() + precision.log().sum())
                + root.diagonal().log().sum()
                - 0.5 * weight * (total - mean @ design.with_targets[active])
            ),
        )
        if abs(evidence - earlier) < 0.1 + 1e-4 * targets.numel() / dependence:
            break
    length = design.length[active]
    return Relevance(active // design.tasks, active % design.tasks, mean / length, root / length[:, None], noise)


@dataclass(frozen=True)
class RelevanceVectors(GridLearner):
    """A sparse Bayesian kernel model. Tasks share one noise variance.

    Attributes:
        rounds: See :func:`fit_relevance`.
    """

    rounds: int = 30

    probabilistic: ClassVar[bool] = True

    def _matrices_needed(self) -> int:
        return 5

    def _axes(self) -> list[Sequence[float]]:
        return []

    def _duals(
        self, gram: Gram, targets: Tensor, matrices: Tensor, axes: list[Sequence[float]], dependence: int
    ) -> Duals:
        dense = gram.dense()
        weights = targets.new_zeros(len(targets), len(matrices), 1, *targets.shape[1:])
        for number, matrix in enumerate(matrices):
            for copy in range(targets.shape[2]):
                found = fit_relevance(dense, targets[..., copy], matrix, dependence, self.rounds)
                weights[:, number, 0, :, copy].index_add_(0, found.row, found.mean[:, None] * matrix[found.task])
        return Duals(weights, targets.mean(0) - torch.tensordot(dense.mean(0), weights, 1))

    def _solve(self, inputs: Tensor, targets: Tensor, settings: Choice) -> Expansion:
        tasks, gram = targets.shape[1], settings.kernel(inputs, inputs)
        matrix = task_matrix(tasks, inputs.new_tensor([settings.task_length]))[0]
        found = fit_relevance(gram, targets, matrix, settings.dependence, self.rounds)
        mix, level = matrix[found.task], gram[found.row].mean(1)
        weights, basis = found.mean[:, None] * mix, (mix[:, :, None] * found.root[:, None]).flatten(1)
        gain = torch.eye(tasks, dtype=gram.dtype, device=gram.device).repeat_interleave(len(found.row), 0)
        posterior = Posterior(gram.new_zeros(tasks), found.noise.expand(tasks), basis, level @ basis, gain)
        return Expansion(settings.kernel, inputs[found.row], weights, targets.mean(0) - level @ weights, posterior)
