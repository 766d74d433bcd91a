"""The eigenvalues and eigenvectors of a Gram matrix: all of them, or only those that matter."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_PIVOTS = 0.5  # as a share of the rows; more cost as much as they save
_PIVOTS_PER_CHECK = 32
_ROUNDING = 1e-14  # of the largest variance; a pivot under this would only magnify rounding


class Spectrum(NamedTuple):
    """A matrix's eigenvalues ``(rank,)`` and eigenvectors ``(n, rank)``."""

    values: Tensor
    vectors: Tensor


def whole_spectrum(gram: Tensor) -> Spectrum:
    """The eigendecomposition of a positive semi-definite ``(n, n)``."""
    values, vectors = torch.linalg.eigh(gram)
    return Spectrum(values.clamp(min=0.0), vectors)  # rounding leaves some below 0


def _pivoted_factor(gram: Tensor, allowed_trace: float) -> Tensor | None:
    """A factor ``(rank, n)`` for which ``gram - factor.T @ factor`` has at most this trace, if its rank is low.

    It is Cholesky's method, taking next the row that is explained least (Harbrecht, Peters and Schneider 2012).
    """
    most_pivots = int(_MOST_PIVOTS * len(gram))
    factor = gram.new_empty(most_pivots, len(gram))
    unexplained = gram.diagonal().clone()
    whole_trace = float(unexplained.sum())
    least_variance = _ROUNDING * float(unexplained.max())
    for rank in range(most_pivots):
        variance, pivot = unexplained.max(0)
        if variance <= least_variance:
            return factor[:rank]
        earlier = factor[:rank]
        covariance = torch.addmv(gram[pivot], earlier.T, earlier[:, pivot], alpha=-1)
        factor[rank] = covariance / variance.sqrt()
        unexplained -= factor[rank].square()

        pivots = rank + 1
        if pivots % _PIVOTS_PER_CHECK == 0:
            trace = float(unexplained.sum())
            if trace <= allowed_trace:
                return factor[:pivots]
            # The trace falls ever more slowly, so once it is behind a steady decay to the goal it will not arrive.
            steady_decay = whole_trace * (allowed_trace / whole_trace) ** (pivots / most_pivots)
            if trace > steady_decay:
                break
    return None


def leading_spectrum(gram: Tensor, least_value: float, allowed_trace: float) -> Spectrum | None:
    """The large eigenvalues of a smooth kernel's Gram matrix, for much less than the whole decomposition costs.

    Args:
        gram: Positive semi-definite, ``(n, n)`` in float64.
        least_value: Eigenvalues up to this are left out.
        allowed_trace: The errors of all eigenvalues add up to this at the most.

    Returns:
        The spectrum, or ``None`` if too many eigenvalues are large.
    """
    factor = _pivoted_factor(gram, allowed_trace)
    if factor is None:
        return None
    values, mixtures = whole_spectrum(factor @ factor.T)
    kept = values > max(least_value, _ROUNDING * float(gram.trace()))
    return Spectrum(values[kept], factor.T @ (mixtures[:, kept] / values[kept].sqrt()))
