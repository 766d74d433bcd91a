"""Scores of quantile forecasts."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS
from solarnets.metrics.grouped import GroupedMetric, ratio

_LEVEL_DIGITS = 6  # a computed level is rounded to so many, so that it equals the listed one


def _pinball(quantiles: Tensor, observed: Tensor, levels: Tensor) -> Tensor:
    """The pinball loss of quantiles ``(..., level)`` at these levels, against what was observed ``(...)``."""
    excess = observed[..., None] - quantiles
    return torch.maximum(levels * excess, (levels - 1) * excess)


class _CrpsTerms(NamedTuple):
    """What each row adds to the sums of :class:`Crps`, or those sums."""

    rows: Tensor
    crps: Tensor
    reference_crps: Tensor


class Crps(GroupedMetric):
    """The continuous ranked probability score, and its skill over a point reference, whose CRPS is its MAE.

    It is twice the pinball loss, integrated with each level standing for the probabilities nearest to it.

    Args:
        groups: How many groups of rows are scored apart, such as one for each horizon.
        levels: The probabilities of the quantiles, ascending.
    """

    levels: Tensor
    weights: Tensor

    def __init__(self, groups: int, levels: Sequence[float] = QUANTILE_LEVELS) -> None:
        super().__init__(groups, len(_CrpsTerms._fields))
        nodes = torch.tensor(levels, dtype=torch.float64)
        midpoints = (nodes[1:] + nodes[:-1]) / 2
        edges = torch.cat([nodes.new_zeros(1), midpoints, nodes.new_ones(1)])
        self.register_buffer("levels", nodes, persistent=False)
        self.register_buffer("weights", edges.diff(), persistent=False)

    def update(self, quantiles: Tensor, observed: Tensor, reference: Tensor, group: Tensor) -> None:
        """Add rows.

        Args:
            quantiles: The forecast, ``(n, level)``.
            observed: What happened, in the same unit, ``(n,)``. Rows with NaN are not scored.
            reference: The point forecast over which skill is measured, ``(n,)``.
            group: The number of each row's group, ``(n,)``.
        """
        crps = 2 * _pinball(quantiles, observed, self.levels) @ self.weights
        reference_crps = (reference - observed).abs()
        terms = _CrpsTerms(torch.ones_like(crps), crps, reference_crps)
        self.accumulate(torch.stack(terms, 1), group, observed)

    def compute(self) -> dict[str, Tensor]:
        """``crps`` in the target's unit and ``crps_skill`` as a fraction, each ``(group,)``."""
        sums = _CrpsTerms(*self.sums.T)
        crps = ratio(sums.crps, sums.rows)
        skill = 1 - ratio(sums.crps, sums.reference_crps)
        return {"crps": crps, "crps_skill": skill}


def _level_position(levels: Sequence[float], percent: float) -> int:
    """Where the quantile of so many percent stands among ``levels``."""
    return levels.index(round(percent / 100, _LEVEL_DIGITS))


class IntervalScores(GroupedMetric):
    """Coverage (``picp_95``) and normalised mean width (``pinaw_95``) of central intervals, as fractions.

    Args:
        groups: How many groups of rows are scored apart, such as one for each horizon.
        scale: What widths are divided by, in the target's unit.
        coverages: The intervals' nominal coverages, in percent. Both ends of each must be among ``levels``.
        levels: The probabilities of the quantiles, ascending.
    """

    def __init__(
        self,
        groups: int,
        scale: float = 1000.0,
        coverages: Sequence[int] = (50, 80, 95),
        levels: Sequence[float] = QUANTILE_LEVELS,
    ) -> None:
        # The terms are a count of the rows, then whether each interval covers, then the width of each.
        super().__init__(groups, 1 + 2 * len(coverages))
        self.scale = scale
        self.coverages = coverages
        self.lower = [_level_position(levels, 50 - coverage / 2) for coverage in coverages]
        self.upper = [_level_position(levels, 50 + coverage / 2) for coverage in coverages]

    def update(self, quantiles: Tensor, observed: Tensor, group: Tensor) -> None:
        """Add rows.

        Args:
            quantiles: The forecast, ``(n, level)``.
            observed: What happened, in the same unit, ``(n,)``. Rows with NaN are not scored.
            group: The number of each row's group, ``(n,)``.
        """
        lower = quantiles[:, self.lower]  # (n, interval)
        upper = quantiles[:, self.upper]
        value = observed[:, None]
        covered = (lower <= value) & (value <= upper)
        width = (upper - lower) / self.scale
        terms = torch.cat([torch.ones_like(value), covered, width], 1)
        self.accumulate(terms, group, observed)

    def compute(self) -> dict[str, Tensor]:
        """``picp_`` and ``pinaw_`` of each coverage, each ``(group,)``."""
        rows = self.sums[:, :1]
        means = ratio(self.sums[:, 1:], rows)
        names = [f"picp_{coverage}" for coverage in self.coverages]
        names += [f"pinaw_{coverage}" for coverage in self.coverages]
        return dict(zip(names, means.T, strict=True))


class PitHistogram(GroupedMetric):
    """The share of observations below, between and above the quantiles (the probability integral transform).

    For a calibrated forecast each share is the gap between its two levels. An observation that equals several
    quantiles, as 0 does, is spread over their bins by those gaps.

    Args:
        groups: How many groups of rows are scored apart, such as one for each horizon.
        levels: The probabilities of the quantiles, ascending.
    """

    gaps: Tensor

    def __init__(self, groups: int, levels: Sequence[float] = QUANTILE_LEVELS) -> None:
        super().__init__(groups, len(levels) + 1)
        edges = torch.tensor([0.0, *levels, 1.0], dtype=torch.float64)
        self.register_buffer("gaps", edges.diff(), persistent=False)

    def update(self, quantiles: Tensor, observed: Tensor, group: Tensor) -> None:
        """Add rows.

        Args:
            quantiles: The forecast, ``(n, level)``.
            observed: What happened, in the same unit, ``(n,)``. Rows with NaN are not scored.
            group: The number of each row's group, ``(n,)``.
        """
        value = observed[:, None]
        open_end = torch.ones_like(value, dtype=torch.bool)  # the first bin has no bottom, and the last no top
        above_bottom = torch.cat([open_end, quantiles <= value], 1)  # (n, bin)
        below_top = torch.cat([value <= quantiles, open_end], 1)
        weight = torch.where(above_bottom & below_top, self.gaps, 0.0)
        share = weight / weight.sum(1, keepdim=True)
        self.accumulate(share, group, observed)

    def compute(self) -> dict[str, Tensor]:
        """The shares, ``pit``, as ``(group, level + 1)``."""
        rows = self.sums.sum(1, keepdim=True)
        return {"pit": ratio(self.sums, rows)}
