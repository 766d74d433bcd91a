"""Scores of quantile forecasts. Quantiles are ``(n, level)``; everything else is ``(n,)``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS
from solarnets.metrics.grouped import GroupedMetric, ratio


class Crps(GroupedMetric):
    """The continuous ranked probability score, and its skill over a point reference, whose CRPS is its MAE.

    It is twice the pinball loss, integrated with each level standing for the probabilities nearest to it.
    """

    levels: Tensor
    weights: Tensor

    def __init__(self, groups: int, levels: Sequence[float] = QUANTILE_LEVELS) -> None:
        super().__init__(groups, 3)
        nodes = torch.tensor(levels, dtype=torch.float64)
        edges = torch.cat([nodes.new_zeros(1), (nodes[1:] + nodes[:-1]) / 2, nodes.new_ones(1)])
        self.register_buffer("levels", nodes, persistent=False)
        self.register_buffer("weights", edges.diff(), persistent=False)

    def update(self, quantiles: Tensor, observed: Tensor, reference: Tensor, group: Tensor) -> None:
        miss = (observed[:, None] - quantiles).double()
        crps = 2 * torch.maximum(self.levels * miss, (self.levels - 1) * miss) @ self.weights
        self.accumulate(torch.stack([torch.ones_like(crps), crps, (reference - observed).abs()], 1), group, observed)

    def compute(self) -> dict[str, Tensor]:
        rows, crps, reference = self.sums.T
        return {"crps": ratio(crps, rows), "crps_skill": 1 - ratio(crps, reference)}


class IntervalScores(GroupedMetric):
    """Coverage (``picp_95``) and normalised mean width (``pinaw_95``) of central intervals, as fractions.

    Args:
        groups: How many there are.
        scale: What widths are divided by, in the target's unit.
        coverages: Nominal, in percent. Both ends of each must be among ``levels``.
        levels: Of the quantiles.
    """

    def __init__(
        self,
        groups: int,
        scale: float = 1000.0,
        coverages: Sequence[int] = (50, 80, 95),
        levels: Sequence[float] = QUANTILE_LEVELS,
    ) -> None:
        super().__init__(groups, 1 + 2 * len(coverages))
        self.scale, self.coverages = scale, coverages
        self.lower = [levels.index(round((100 - coverage) / 200, 6)) for coverage in coverages]
        self.upper = [levels.index(round((100 + coverage) / 200, 6)) for coverage in coverages]

    def update(self, quantiles: Tensor, observed: Tensor, group: Tensor) -> None:
        lower, upper, value = quantiles[:, self.lower], quantiles[:, self.upper], observed[:, None]
        terms = [torch.ones_like(value), (lower <= value) & (value <= upper), (upper - lower) / self.scale]
        self.accumulate(torch.cat(terms, 1), group, observed)

    def compute(self) -> dict[str, Tensor]:
        names = [f"{score}_{coverage}" for score in ("picp", "pinaw") for coverage in self.coverages]
        return dict(zip(names, ratio(self.sums[:, 1:], self.sums[:, :1]).T, strict=True))


class PitHistogram(GroupedMetric):
    """The share of observations below, between and above the quantiles, ``pit`` ``(group, level + 1)``.

    For a calibrated forecast each share is the gap between its two levels. An observation that equals several
    quantiles, as 0 does, is spread over their bins by those gaps.
    """

    gaps: Tensor

    def __init__(self, groups: int, levels: Sequence[float] = QUANTILE_LEVELS) -> None:
        super().__init__(groups, len(levels) + 1)
        self.register_buffer("gaps", torch.tensor([0.0, *levels, 1.0], dtype=torch.float64).diff(), persistent=False)

    def update(self, quantiles: Tensor, observed: Tensor, group: Tensor) -> None:
        value = observed[:, None]
        always = torch.ones_like(value, dtype=torch.bool)
        inside = torch.cat([always, quantiles <= value], 1) & torch.cat([value <= quantiles, always], 1)
        weight = inside * self.gaps
        self.accumulate(weight / weight.sum(1, keepdim=True), group, observed)

    def compute(self) -> dict[str, Tensor]:
        return {"pit": ratio(self.sums, self.sums.sum(1, keepdim=True))}
