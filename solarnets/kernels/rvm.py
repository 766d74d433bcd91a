"""The relevance vector machine (Tipping 2001), grown from an empty model as in Tipping and Faul 2003.

In their words, a basis function's *sparsity* says how little it overlaps those in the model, and its *quality* how well
it matches what they leave unexplained. Its *precision* is that of the prior on its weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from solarnets.kernels.gram import Gram
from solarnets.kernels.linalg import inverse_root
from solarnets.kernels.regressor import Expansion, Posterior
from solarnets.kernels.search import Choice, Duals, GridLearner, task_matrix

SHORTLIST = 96  # candidates that are looked at closely in a round
ADDED_PER_ROUND = 24  # the most of them that join the model
UPDATES_PER_ROUND = 8  # re-estimates of the precisions and the noise
LEAST_GAIN = 0.05  # of log evidence, for a vector to be added

_FEWEST_INDEPENDENT_ROWS = 16  # that dependence may leave, so that a short record still supports a fit
_LEAST_SPARSITY = 1e-8  # of the noise precision; below it the model spans a candidate already, to rounding
_WELL_DETERMINED = 0.3  # a weight that the data determine to this share carries too much to be dropped at once
_LEAST_NOISE = 1e-6  # of the targets' variance, so that an exact fit keeps a finite precision
# The rounds end when the log evidence changes by less than a constant plus so much for each independent value.
_SETTLED_EVIDENCE = 0.1
_SETTLED_EVIDENCE_PER_VALUE = 1e-4
_MATRICES_IN_A_FIT = 5  # of rows by rows, even with the linear kernel
# These only keep divisors and logarithms away from 0.
_TINY_LENGTH = 1e-9
_TINY_NOISE = 1e-12
_TINY_SHARE = 1e-12
_TINY_SQUARED_WEIGHT = 1e-30


class Relevance(NamedTuple):
    """The basis functions that a fit kept. That of a row and a task is ``matrix[task] (x) gram[row]``.

    Attributes:
        row: The row of each, ``(m,)``.
        task: The task of each, ``(m,)``.
        mean: The posterior mean of their weights, ``(m,)``.
        root: ``root @ root.T`` is the weights' covariance, ``(m, m)``.
        noise: The variance of an observation.
    """

    row: Tensor
    task: Tensor
    mean: Tensor
    root: Tensor
    noise: Tensor


class _Design:
    """The inner products of all basis functions, centred and of unit length. Only those asked for are formed.

    Function number ``row * tasks + task`` is a Kronecker product, so an inner product of two is that of their rows of
    the Gram matrix times that of their rows of the task matrix.
    """

    def __init__(self, gram: Tensor, targets: Tensor, matrix: Tensor) -> None:
        self.tasks = len(matrix)
        centred = gram - gram.mean(1, keepdim=True)
        least_length = _TINY_LENGTH * (1 + float(gram.diagonal().mean()))
        row_length = centred.norm(dim=1).clamp(min=least_length)
        self.length = torch.outer(row_length, matrix.norm(dim=1)).flatten()  # before scaling, (function,)
        self.rows = centred.div_(row_length[:, None])
        task_mixes = torch.nn.functional.normalize(matrix)
        self.task_products = task_mixes @ task_mixes.T
        self.with_targets = (self.rows @ targets @ task_mixes.T).flatten()  # (function,)

    def with_all(self, some: Tensor) -> Tensor:
        """The inner products of the functions with these numbers and all functions, ``(some, function)``."""
        by_row = self.rows[some // self.tasks] @ self.rows.T
        by_task = self.task_products[some % self.tasks]
        return (by_row[:, :, None] * by_task[:, None]).flatten(1)

    def among(self, some: Tensor) -> Tensor:
        """The inner products among the functions with these numbers, ``(some, some)``."""
        rows = self.rows[some // self.tasks]
        task = some % self.tasks
        return (rows @ rows.T) * self.task_products[task][:, task]


def _gain(sparsity: Tensor, quality: Tensor) -> Tensor:
    """The log evidence won by adding a basis function at its best precision; 0 unless quality^2 exceeds sparsity."""
    ratio = (quality.square() / sparsity).clamp(min=1.0)
    return 0.5 * (ratio - 1 - ratio.log())


def _pick(overlap: Tensor, quality: Tensor, least_sparsity: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Take the best of a shortlist, one after another, each time correcting the rest for it.

    Args:
        overlap: The candidates' inner products under the inverse of the model's covariance, ``(candidate,
            candidate)``. Its diagonal is their sparsity.
        quality: ``(candidate,)``.
        least_sparsity: A candidate with no more than this is passed over.

    Returns:
        The positions in the shortlist of those that were taken, and the best precision of each.
    """
    picked = []
    precisions = []
    left = torch.ones_like(quality, dtype=torch.bool)
    for _ in range(ADDED_PER_ROUND):
        sparsity = overlap.diagonal()
        usable = left & (sparsity > least_sparsity)
        gain, best = torch.where(usable, _gain(sparsity, quality), 0.0).max(0)
        if gain < LEAST_GAIN:
            break
        best_sparsity = sparsity[best]
        best_quality = quality[best]
        precision = best_sparsity.square() / (best_quality.square() - best_sparsity)
        picked.append(best)
        precisions.append(precision)
        left[best] = False

        taken_over = overlap[best] / (precision + best_sparsity)  # the share of each candidate that it explains
        quality = quality - taken_over * best_quality
        overlap = overlap - torch.outer(taken_over, overlap[best])
    return picked, precisions


class _SparseModel:
    """The basis functions that are in the model, and the posterior of their weights. It starts empty.

    Attributes:
        active: The numbers of those functions, ``(m,)``.
        precision: Of the prior on each one's weight, ``(m,)``.
        products: Their inner products with all functions, ``(m, function)``.
        noise: The variance of an observation.
        mean: The posterior mean of the weights, ``(m,)``.
        root: ``root @ root.T`` is their posterior covariance, ``(m, m)``.
    """

    def __init__(self, design: _Design, targets: Tensor, dependence: int) -> None:
        self.design = design
        self.dependence = dependence
        self.values = targets.numel()
        self.target_squares = targets.square().sum()
        self.noise = self.target_squares / self.values + _TINY_NOISE
        self.active = targets.new_zeros(0, dtype=torch.int64)
        self.precision = targets.new_zeros(0)
        self.products = targets.new_zeros(0, self.values)
        self.mean = targets.new_zeros(0)
        self.root = targets.new_zeros(0, 0)

    def _noise_precision(self) -> Tensor:
        """How much each value counts. Rows that share an error count as one between them."""
        return 1 / (self.dependence * self.noise)

    def _target_products(self) -> Tensor:
        """The inner products of the active functions with the targets, ``(m,)``."""
        return self.design.with_targets[self.active]

    def grow(self) -> None:
        """Add the functions that raise the evidence most. :meth:`reestimate` must follow, to update the posterior."""
        noise_precision = self._noise_precision()
        least_sparsity = _LEAST_SPARSITY * noise_precision
        spanned = noise_precision * self.root.T @ self.products  # what the model holds of each function, (m, function)
        sparsity = noise_precision - spanned.square().sum(0)
        quality = noise_precision * (self.design.with_targets - self.mean @ self.products)

        gain = torch.where(sparsity > least_sparsity, _gain(sparsity, quality), 0.0)
        gain[self.active] = 0.0
        shortlist = gain.topk(min(SHORTLIST, len(gain))).indices
        shortlist = shortlist[gain[shortlist] >= LEAST_GAIN]
        if len(shortlist) == 0:
            return

        spanned = spanned[:, shortlist]
        overlap = noise_precision * self.design.among(shortlist) - spanned.T @ spanned
        picked, precisions = _pick(overlap, quality[shortlist], least_sparsity)
        if not picked:
            return
        added = shortlist[torch.stack(picked)]
        self.active = torch.cat([self.active, added])
        self.precision = torch.cat([self.precision, torch.stack(precisions)])
        self.products = torch.cat([self.products, self.design.with_all(added)])

    def reestimate(self) -> None:
        """Update the precisions and the noise several times, dropping the functions that no longer help."""
        among = self.products[:, self.active]
        kept = torch.arange(len(self.active), device=among.device)  # ``products`` is large, so it is cut only once
        for _ in range(UPDATES_PER_ROUND):
            self._update_posterior(among)
            useful = self._update_hyperparameters(among)
            self.active = self.active[useful]
            self.precision = self.precision[useful]
            among = among[useful][:, useful]
            kept = kept[useful]
        self.products = self.products[kept]
        self._update_posterior(among)

    def _update_posterior(self, among: Tensor) -> None:
        """Set ``mean`` and ``root``, given the inner products among the active functions."""
        noise_precision = self._noise_precision()
        self.root = inverse_root(noise_precision * among + self.precision.diag())
        self.mean = noise_precision * self.root @ (self.root.T @ self._target_products())

    def _update_hyperparameters(self, among: Tensor) -> Tensor:
        """Set ``noise`` and ``precision`` from the posterior, and say which functions are still useful, ``(m,)``."""
        variance = self.root.square().sum(1)
        # Tipping's gamma: the share to which the data, and not the prior, determine each weight.
        determined = (1 - self.precision * variance).clamp(min=_TINY_SHARE)

        fitted_squares = self.mean @ among @ self.mean
        misfit = self.target_squares - 2 * self.mean @ self._target_products() + fitted_squares
        freedom = (self.values - self.dependence * determined.sum()).clamp(min=1.0)
        least_noise = _LEAST_NOISE * self.target_squares / self.values
        self.noise = (misfit / freedom).clamp(min=least_noise) + _TINY_NOISE

        # Terren-Serrano and Martinez-Ramon 2021, eq. 27, print this without the square.
        squared_weight = self.mean.square()
        self.precision = determined / squared_weight.clamp(min=_TINY_SQUARED_WEIGHT)
        raises_evidence = squared_weight > determined * variance
        return raises_evidence | (determined > _WELL_DETERMINED)

    def log_evidence(self) -> float:
        """The log marginal likelihood, up to a constant."""
        noise_precision = self._noise_precision()
        independent_values = self.values / self.dependence
        log_precisions = independent_values * noise_precision.log() + self.precision.log().sum()
        log_posterior_volume = self.root.diagonal().log().sum()
        unexplained = self.target_squares - self.mean @ self._target_products()
        return float(0.5 * log_precisions + log_posterior_volume - 0.5 * noise_precision * unexplained)

    def relevance(self) -> Relevance:
        """The fit, with the weights of the basis functions at their own length."""
        length = self.design.length[self.active]
        return Relevance(
            row=self.active // self.design.tasks,
            task=self.active % self.design.tasks,
            mean=self.mean / length,
            root=self.root / length[:, None],
            noise=self.noise,
        )


def fit_relevance(gram: Tensor, targets: Tensor, matrix: Tensor, dependence: int = 1, rounds: int = 30) -> Relevance:
    """Maximise the evidence. Each round adds the most promising functions, then re-estimates and prunes the rest.

    The bias has a flat prior, which centres targets and basis functions.

    Args:
        gram: The covariance of the rows, ``(n, n)``.
        targets: ``(n, task)``.
        matrix: The covariance of the tasks, ``(task, task)``.
        dependence: How many consecutive rows share an error, and so count as one.
        rounds: The most rounds.

    Returns:
        The functions that were kept, and the posterior of their weights.
    """
    targets = targets - targets.mean(0)
    dependence = max(1, min(dependence, len(targets) // _FEWEST_INDEPENDENT_ROWS))
    model = _SparseModel(_Design(gram, targets, matrix), targets, dependence)
    settled = _SETTLED_EVIDENCE + _SETTLED_EVIDENCE_PER_VALUE * targets.numel() / dependence
    earlier_evidence = -torch.inf
    for _ in range(rounds):
        model.grow()
        model.reestimate()
        evidence = model.log_evidence()
        if abs(evidence - earlier_evidence) < settled:
            break
        earlier_evidence = evidence
    return model.relevance()


def _posterior(found: Relevance, task_mixes: Tensor, kernel_means: Tensor) -> Posterior:
    """The variance that the uncertain weights and the noise give each task.

    Args:
        found: The fit, of m functions.
        task_mixes: Each function's row of the task matrix, ``(m, task)``.
        kernel_means: Each function's kernel, averaged over the training rows, ``(m,)``.
    """
    functions, tasks = task_mixes.shape
    basis = (task_mixes[:, :, None] * found.root[:, None]).flatten(1)  # (m, task * m)
    # Each task sums the squares of its own m directions.
    each_task = torch.eye(tasks, dtype=basis.dtype, device=basis.device)
    return Posterior(
        prior=basis.new_zeros(tasks),
        noise=found.noise.expand(tasks),
        basis=basis,
        offset=kernel_means @ basis,
        gain=each_task.repeat_interleave(functions, 0),
    )


@dataclass(frozen=True)
class RelevanceVectors(GridLearner):
    """A sparse Bayesian kernel model. Tasks share one noise variance.

    Attributes:
        rounds: The most rounds of adding and pruning basis functions in one fit.
    """

    rounds: int = 30

    probabilistic: ClassVar[bool] = True

    def _matrices_needed(self) -> int:
        return _MATRICES_IN_A_FIT

    def _axes(self) -> list[Sequence[float]]:
        return []  # the evidence sets all of its own hyperparameters

    def _duals(
        self, gram: Gram, targets: Tensor, matrices: Tensor, axes: list[Sequence[float]], dependence: int
    ) -> Duals:
        dense = gram.dense()
        rows, tasks, copies = targets.shape
        weights = targets.new_zeros(rows, len(matrices), 1, tasks, copies)  # the grid has one option
        for number, matrix in enumerate(matrices):
            for copy in range(copies):
                found = fit_relevance(dense, targets[..., copy], matrix, dependence, self.rounds)
                by_task = found.mean[:, None] * matrix[found.task]
                weights[:, number, 0, :, copy].index_add_(0, found.row, by_task)
        mean_of_kernels = torch.tensordot(dense.mean(0), weights, 1)
        return Duals(weights, bias=targets.mean(0) - mean_of_kernels)

    def _solve(self, inputs: Tensor, targets: Tensor, settings: Choice) -> Expansion:
        gram = settings.kernel(inputs, inputs)
        (matrix,) = task_matrix(targets.shape[1], inputs.new_tensor([settings.task_length]))
        found = fit_relevance(gram, targets, matrix, settings.dependence, self.rounds)

        task_mixes = matrix[found.task]
        weights = found.mean[:, None] * task_mixes
        # The fit centred the basis functions. The expansion does not, so its bias makes up for their means.
        kernel_means = gram[found.row].mean(1)
        bias = targets.mean(0) - kernel_means @ weights
        posterior = _posterior(found, task_mixes, kernel_means)
        return Expansion(settings.kernel, inputs[found.row], weights, bias, posterior)
