"""Whether large changes are foreseen."""

import torch
from torch import Tensor

from solarnets.metrics.grouped import GroupedMetric, ratio


class RampScores(GroupedMetric):
    """Hits and false alarms on ramps: changes of the clear-sky index by ``threshold`` or more.

    A forecast ramp is a hit if one of the same sign came, and else a false alarm. The hit rate is over the
    observed ramps, and the false alarm ratio over the forecast ones.
    """

    def __init__(self, groups: int, threshold: float = 0.15) -> None:
        super().__init__(groups, 3)
        self.threshold = threshold

    def update(self, forecast: Tensor, observed: Tensor, persistence: Tensor, clear_sky: Tensor, group: Tensor) -> None:
        """All are ``(n,)``, at the valid time."""
        change = (torch.stack([forecast, observed]) - persistence) / clear_sky
        called, came = change.sign() * (change.abs() >= self.threshold)
        hit = (called != 0) & (called == came)
        self.accumulate(torch.stack([came != 0, hit, (called != 0) & ~hit], 1), group, observed)

    def compute(self) -> dict[str, Tensor]:
        ramps, hits, false_alarms = self.sums.T
        return {
            "ramps": ramps.long(),
            "ramp_hits": hits.long(),
            "ramp_false_alarms": false_alarms.long(),
            "ramp_hit_rate": ratio(hits, ramps),
            "ramp_false_alarm_ratio": ratio(false_alarms, hits + false_alarms),
        }
