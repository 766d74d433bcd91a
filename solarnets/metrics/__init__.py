"""Scores as torchmetrics, for any grouping of forecasts: by horizon, by sky condition, or both."""

from typing import TYPE_CHECKING

from solarnets._lazy import lazy_names

if TYPE_CHECKING:
    from solarnets.metrics.point import PointScores, SkillInterval
    from solarnets.metrics.probabilistic import Crps, IntervalScores, PitHistogram
    from solarnets.metrics.ramps import RampScores

__all__ = ["Crps", "IntervalScores", "PitHistogram", "PointScores", "RampScores", "SkillInterval"]

__getattr__ = lazy_names(
    __name__,
    {
        "point": ["PointScores", "SkillInterval"],
        "probabilistic": ["Crps", "IntervalScores", "PitHistogram"],
        "ramps": ["RampScores"],
    },
)
