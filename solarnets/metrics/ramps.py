"""Whether large changes are foreseen."""

from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.metrics.grouped import GroupedMetric, ratio


class _RampTerms(NamedTuple):
    """What each row adds to the sums of :class:`RampScores`, or those sums."""

    ramps: Tensor
    hits: Tensor
    false_alarms: Tensor


class RampScores(GroupedMetric):
    """Hits and false alarms on ramps: large changes of the clear-sky index.

    A forecast ramp is a hit if one of the same sign came, and else a false alarm. The hit rate is over the
    observed ramps, and the false alarm ratio over the forecast ones.

    Args:
        groups: How many groups of rows are scored apart, such as one for each horizon.
        threshold: The least change of the clear-sky index that is a ramp.
    """

    def __init__(self, groups: int, threshold: float = 0.15) -> None:
        super().__init__(groups, len(_RampTerms._fields))
        self.threshold = threshold

    def _direction(self, index_change: Tensor) -> Tensor:
        """1 for a ramp up, -1 for a ramp down, and 0 for a smaller change."""
        is_ramp = index_change.abs() >= self.threshold
        return torch.where(is_ramp, index_change.sign(), 0.0)

    def update(self, forecast: Tensor, observed: Tensor, persistence: Tensor, clear_sky: Tensor, group: Tensor) -> None:
        """Add rows. All values are at the valid time, in the target's unit.

        Args:
            forecast: The mean forecast, ``(n,)``.
            observed: What happened, ``(n,)``. Rows with NaN are not scored.
            persistence: What an unchanged clear-sky index would give, ``(n,)``.
            clear_sky: What a clear sky would give, ``(n,)``.
            group: The number of each row's group, ``(n,)``.
        """
        forecast_ramp = self._direction((forecast - persistence) / clear_sky)
        observed_ramp = self._direction((observed - persistence) / clear_sky)
        alarm = forecast_ramp != 0
        right = forecast_ramp == observed_ramp
        terms = _RampTerms(ramps=observed_ramp != 0, hits=alarm & right, false_alarms=alarm & ~right)
        self.accumulate(torch.stack(terms, 1), group, observed)

    def compute(self) -> dict[str, Tensor]:
        """The counts and the two rates by name, each ``(group,)``."""
        sums = _RampTerms(*self.sums.T)
        alarms = sums.hits + sums.false_alarms
        return {
            "ramps": sums.ramps.long(),
            "ramp_hits": sums.hits.long(),
            "ramp_false_alarms": sums.false_alarms.long(),
            "ramp_hit_rate": ratio(sums.hits, sums.ramps),
            "ramp_false_alarm_ratio": ratio(sums.false_alarms, alarms),
        }
