"""From a mean to quantiles."""

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS
from solarnets.tensors import root

ROWS_PER_BIN = 200  # then five residuals lie beyond each end of the 95 % interval
MAX_BINS = 8
_LEAST_IN_TOP_BIN = ROWS_PER_BIN // 2
_LEAST_KNOWN_IN_BIN = ROWS_PER_BIN // 4  # at one horizon; with fewer, the residuals of all bins are taken
_LEAST_LOG_GAP = -9.0  # this and the next keep the gaps between quantiles, and their gradients, finite
_MOST_LOG_GAP = 4.0


def stacked_quantiles(
    gaps: Tensor, log_gaps: Tensor, log_spread: Tensor, least: float = _LEAST_LOG_GAP, most: float = _MOST_LOG_GAP
) -> Tensor:
    """Quantiles around a median of 0, ``(batch, horizon, level)``. They are stacked gaps, so they cannot cross.

    Args:
        gaps: Between neighbouring quantiles before training, ``(..., level - 1)``.
        log_gaps: Widens each gap, ``(batch, horizon, level - 1)``.
        log_spread: Widens all of them, ``(batch, horizon, 1)``. It counts double, since it has the widest range.
        least: The lowest logarithm of a gap's widening.
        most: The highest.
    """
    widened = gaps * (log_gaps + 2 * log_spread).clamp(least, most).exp()
    ladder = nn.functional.pad(widened.cumsum(2), [1, 0])
    return ladder - ladder[..., gaps.shape[-1] // 2, None]


def _bin_edges(variability: Tensor, rows_per_bin: int) -> Tensor:
    """Ascending edges that part the rows into bins of about equal count."""
    rows = len(variability)
    bins = min(max(rows // rows_per_bin, 1), MAX_BINS)
    ordered = variability.sort().values
    edges = ordered[torch.arange(1, bins, device=ordered.device) * rows // bins].unique()
    highest_edge = ordered[-min(rows, _LEAST_IN_TOP_BIN)]  # ties must not starve the top bin
    return edges[edges < highest_edge]


class Quantiles(nn.Module):
    """Gaussian quantiles of a model's own variance or, once fitted, quantiles of its validation residuals.

    Residuals are binned by the recent variability, since errors under a steady sky are far smaller than under
    broken cloud.

    Attributes:
        edges: Of the bins of variability.
        offsets: From the mean to each quantile, ``(bin, horizon, level)``: in standard deviations, or once fitted
            in the mean's unit.
        empirical: Whether it has been fitted.
    """

    edges: Tensor
    offsets: Tensor
    empirical: Tensor

    def __init__(self, horizons: int) -> None:
        super().__init__()
        normal = torch.special.ndtri(torch.tensor(QUANTILE_LEVELS))
        self.register_buffer("edges", torch.zeros(0))
        self.register_buffer("offsets", normal.repeat(1, horizons, 1))
        self.register_buffer("empirical", torch.tensor(False))

    def _bin(self, variability: Tensor) -> Tensor:
        return (variability[:, None] > self.edges).sum(1)

    def forward(self, mean: Tensor, variance: Tensor, variability: Tensor) -> Tensor:
        """``(batch, horizon, level)`` from moments ``(batch, horizon)`` and the variability ``(batch,)``."""
        scale = torch.where(self.empirical, 1.0, root(variance))
        offsets = self.offsets[self._bin(variability)]
        return mean[..., None] + scale[..., None] * offsets

    def fit(self, residuals: Tensor, variability: Tensor, rows_per_bin: int = ROWS_PER_BIN) -> None:
        """Take the quantiles from residuals ``(n, horizon)`` that the model was not fitted on. They may hold NaN."""
        self.edges = _bin_edges(variability, rows_per_bin)
        bin_of_row = self._bin(variability)
        levels = residuals.new_tensor(QUANTILE_LEVELS)
        of_horizon = residuals.nanquantile(levels, dim=0).T  # (horizon, level)
        of_horizon = torch.where(of_horizon.isnan(), residuals.nanquantile(levels), of_horizon)
        tables = []
        for number in range(len(self.edges) + 1):
            in_bin = residuals[bin_of_row == number]
            has_enough = in_bin.isfinite().sum(0) >= _LEAST_KNOWN_IN_BIN
            of_bin = in_bin.nanquantile(levels, dim=0).T
            tables.append(torch.where(has_enough[:, None], of_bin, of_horizon))
        self.offsets = torch.stack(tables).cummax(2).values  # rounding must not let quantiles cross
        self.empirical.fill_(True)
