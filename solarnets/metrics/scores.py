"""The shapes of the scores that ``metrics.json`` holds.

Relative scores and skills are fractions, and errors are in the target's unit. A horizon's key is its minutes as text.
"""

from typing import NotRequired, TypedDict

Score = float | None  # None where a score is undefined, since JSON has no NaN


def horizon_key(minutes: float) -> str:
    """The key of a horizon's scores, such as ``"3"`` or ``"0.5"``."""
    return f"{minutes:g}"


class HorizonScores(TypedDict):
    """The scores of one horizon. The class that computes each group of them defines it."""

    # solarnets.metrics.point.PointScores
    rows: int
    mbe: Score
    mae: Score
    rmse: Score
    rmae: Score
    rrmse: Score
    mape: Score
    reference_mae: Score
    reference_rmse: Score
    skill: Score
    mape_skill: Score
    # solarnets.metrics.probabilistic.Crps
    crps: Score
    crps_skill: Score
    # solarnets.metrics.probabilistic.IntervalScores
    picp_50: Score
    picp_80: Score
    picp_95: Score
    pinaw_50: Score
    pinaw_80: Score
    pinaw_95: Score
    # solarnets.metrics.ramps.RampScores
    ramps: int
    ramp_hits: int
    ramp_false_alarms: int
    ramp_hit_rate: Score
    ramp_false_alarm_ratio: Score
    # solarnets.metrics.probabilistic.PitHistogram
    pit: list[Score]
    # solarnets.metrics.point.SkillInterval. The scores of one sky condition do not have it.
    skill_interval: NotRequired[list[Score]]


class Bootstrap(TypedDict):
    """How many blocks of time there are for the skill's interval, how long each is, and whether they are too few."""

    blocks: int
    block_minutes: float
    too_few: NotRequired[bool]


class TableScores(TypedDict):
    """The scores of irradiance or power forecasts.

    Attributes:
        rows: How many forecasts there are, over all horizons.
        rmae: The MAE of all rows over their mean observation.
        rrmse: The RMSE of all rows over their mean observation.
        macro_rmae: The mean of the sky conditions' rMAE, in which a rare sky counts as much as a common one.
        macro_rrmse: The mean of the sky conditions' rRMSE.
        skill: The mean of the horizons' RMSE skill.
        skill_interval: The lower and upper end of its 95 % interval, which are ``None`` if the blocks are too few.
        crps_skill: The mean of the horizons' CRPS skill.
        bootstrap: The blocks behind the intervals.
        horizons: The scores by horizon.
        sky: The scores by sky condition, then by horizon.
    """

    rows: int
    rmae: Score
    rrmse: Score
    macro_rmae: Score
    macro_rrmse: Score
    skill: Score
    skill_interval: list[Score]
    crps_skill: Score
    bootstrap: Bootstrap
    horizons: dict[str, HorizonScores]
    sky: dict[str, dict[str, HorizonScores]]


class ReliabilityBin(TypedDict):
    """Forecasts of similar probability: how many there are, their mean, and the share in which the event came."""

    rows: int
    probability: float
    frequency: float


class DropScores(TypedDict):
    """The scores of the probability of a drop within one horizon.

    Attributes:
        rows: How many forecasts have a known outcome.
        frequency: The share of them in which the drop came.
        probability: Their mean.
        brier: The mean square of the probability minus the outcome, which is 1 or 0.
        reference_brier: That of the climatology of the same sky condition.
        brier_skill: 1 minus the ratio of the two.
        reliability: The bins of probability that have rows.
    """

    rows: int
    frequency: Score
    probability: Score
    brier: Score
    reference_brier: Score
    brier_skill: Score
    reliability: list[ReliabilityBin]


class EnergyScores(TypedDict):
    """The scores of the energy up to one horizon, in the target's unit times hours. ``observed`` is its mean."""

    rows: int
    observed: Score
    mbe: Score
    crps: Score
    crps_skill: Score
    picp_50: Score
    picp_80: Score
    picp_95: Score


class MemberErrors(TypedDict):
    """The rRMSE of one member of a blend, over all horizons and by horizon."""

    all: Score
    horizons: dict[str, Score]


class MemberComparison(TypedDict):
    """The errors by member, and by horizon the name of the member whose error is least."""

    rrmse: dict[str, MemberErrors]
    best: dict[str, str]


class MemberScores(TypedDict):
    """The scores of the forecasts that a blend combines."""

    members: MemberComparison


class MapHorizonScores(TypedDict):
    """The scores of cloud maps at one horizon.

    Attributes:
        rows: How many maps were scored.
        matching_error: The mean share of pixels at which the forecast map is wrong.
        persistence_matching_error: That share for the last map, held.
        skill: 1 minus the ratio of the two.
        cover_correlation: Between the forecast cloud cover and the sensor's observation.
    """

    rows: int
    matching_error: Score
    persistence_matching_error: Score
    skill: Score
    cover_correlation: Score


class MapScores(TypedDict):
    """The scores of cloud maps, by horizon."""

    cloud_maps: dict[str, MapHorizonScores]


class FieldScores(TypedDict):
    """By horizon, the skill of whole fields over the held field, and their RMSE in the field's unit."""

    field_skill: dict[str, Score]
    field_rmse: dict[str, Score]


class ClassScores(TypedDict):
    """The scores of a classifier.

    Attributes:
        accuracy: The share of right answers.
        macro_accuracy: The mean of that share over the classes that occur.
        classes: The names of the classes.
        confusion: Counts, with the true class along the rows and the answer along the columns.
    """

    accuracy: float
    macro_accuracy: float
    classes: list[str]
    confusion: list[list[int]]
