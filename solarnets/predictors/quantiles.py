"""From a mean to quantiles."""

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS

ROWS_PER_BIN = 200
MAX_BINS = 8


class Quantiles(nn.Module):
    """Gaussian quantiles of a model's own variance or, once fitted, quantiles of its validation residuals.

    Residuals are binned by the recent variability, since errors under a steady sky are far smaller than under
    broken cloud.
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
        scale = torch.where(self.empirical, 1.0, variance.sqrt())
        return mean[..., None] + scale[..., None] * self.offsets[self._bin(variability)]

    def fit(self, residuals: Tensor, variability: Tensor, rows_per_bin: int = ROWS_PER_BIN) -> None:
        """Take the quantiles from residuals ``(n, horizon)`` that the model was not fitted on. They may hold NaN."""
        bins = min(max(len(residuals) // rows_per_bin, 1), MAX_BINS)
        ordered = variability.sort().values
        edges = ordered[torch.arange(1, bins, device=ordered.device) * len(ordered) // bins].unique()
        self.edges = edges[edges < ordered[-min(len(ordered), ROWS_PER_BIN // 2)]]  # ties must not starve the top bin
        member, levels = self._bin(variability), residuals.new_tensor(QUANTILE_LEVELS)
        pooled = residuals.nanquantile(levels, dim=0).T
        pooled = torch.where(pooled.isnan(), residuals.nanquantile(levels), pooled)
        tables = []
        for own in (residuals[member == number] for number in range(len(self.edges) + 1)):
            enough = own.isfinite().sum(0)[:, None] >= ROWS_PER_BIN // 4
            tables.append(torch.where(enough, own.nanquantile(levels, dim=0).T, pooled))
        self.offsets = torch.stack(tables).cummax(2).values
        self.empirical.fill_(True)
