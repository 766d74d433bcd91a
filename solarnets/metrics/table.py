"""Every score of a table of predictions, as plain values for ``metrics.json``."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.memory import give_back_freed
from solarnets.metrics.grouped import GroupedMetric
from solarnets.metrics.point import PointScores, SkillInterval
from solarnets.metrics.probabilistic import Crps, IntervalScores, PitHistogram
from solarnets.metrics.ramps import RampScores
from solarnets.metrics.scores import (
    Bootstrap,
    HorizonScores,
    MemberComparison,
    MemberErrors,
    MemberScores,
    Score,
    TableScores,
    horizon_key,
)

FEWEST_BLOCKS = 10  # for a bootstrap; with fewer, its 95 % interval holds the truth under nine times in ten
LONG_RECORD = FEWEST_BLOCKS  # days from which a bootstrap block is whole days
BLOCK_HORIZONS = 4  # a block is at least this many of the longest horizon, so that few forecasts span two
_SLIVER = 0.25  # a block with less than this share of the usual rows does not count towards the fewest
_MOST_CORRELATION = 0.3  # between neighbouring blocks; chance alone often gives nearly as much among a dozen
_SHARE_DECIMALS = 12  # beyond which two shares differ by rounding alone
_SHORTEST_BLOCK_MINUTES = 30.0  # errors stay correlated for a while, however short the horizon
_MINUTES_PER_DAY = 1440.0
_MINUTES_PER_DEGREE = 4  # of longitude, as the Earth turns
_ROWS_AT_ONCE = 20_000  # that pass the metrics, whose work arrays are many times their size
_MEMBER_PREFIX = "_member:"  # of the columns that hold the forecasts of a blend's members


class _Forecasts(NamedTuple):
    """The columns that every score of the mean reads, each ``(n,)`` in the target's unit."""

    forecast: Tensor
    observed: Tensor
    reference: Tensor


class _RelativeErrors(NamedTuple):
    """MAE and RMSE over the mean observation."""

    rmae: Score
    rrmse: Score


class _Blocks(NamedTuple):
    """The blocks of time that the bootstrap resamples.

    Attributes:
        of_row: Each row's, ``(n,)``.
        total: How many there are.
        minutes: Their length.
        enough: Whether they are enough for an interval.
    """

    of_row: Tensor
    total: int
    minutes: float
    enough: bool


def plain(value: object) -> Any:
    """A value that JSON can hold: tensors as numbers or nested lists, and NaN and infinity as ``None``."""
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def score_table(table: pd.DataFrame, width_scale: float = 1000.0, longitude: float = 0.0) -> TableScores:
    """Score forecasts as a whole, by horizon, and by sky condition and horizon.

    Args:
        table: With the columns of ``predictions.csv``.
        width_scale: What the widths of intervals are divided by: 1000 W/m2, or a PV array's capacity.
        longitude: The site's, in degrees east, so that the bootstrap's days are local ones.

    Returns:
        Plain values for ``metrics.json``.
    """
    horizons = np.unique(table["horizon_min"])
    scores = _horizon_scores(_parts(table), horizons, width_scale)
    give_back_freed()
    blocks = _bootstrap_blocks(table, horizons.max(), longitude)
    give_back_freed()
    intervals = _skill_intervals(table, horizons, blocks)
    scores["skill_interval"] = intervals["skill_interval"]

    by_sky = {}
    errors_by_sky = []
    for sky, positions in sorted(table.groupby("sky").indices.items()):
        sky_scores = _horizon_scores(_parts(table, positions), horizons, width_scale)
        by_sky[str(sky)] = _keyed_by_horizon(sky_scores, horizons)
        errors_by_sky.append(_pooled_errors(_parts(table, positions)))

    pooled = _pooled_errors(_parts(table))
    macro = _macro_errors(errors_by_sky)
    return TableScores(
        rows=len(table),
        rmae=pooled.rmae,
        rrmse=pooled.rrmse,
        macro_rmae=macro.rmae,
        macro_rrmse=macro.rrmse,
        skill=plain(scores["skill"].mean()),
        skill_interval=plain(intervals["mean_skill_interval"]),
        crps_skill=plain(scores["crps_skill"].mean()),
        bootstrap=Bootstrap(blocks=blocks.total, block_minutes=blocks.minutes, too_few=not blocks.enough),
        horizons=_keyed_by_horizon(scores, horizons),
        sky=by_sky,
    )


def _parts(table: pd.DataFrame, positions: np.ndarray | None = None) -> Iterator[pd.DataFrame]:
    """The table, or its rows at these positions, a few rows at a time."""
    count = len(table if positions is None else positions)
    for start in range(0, count, _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        yield table.iloc[part if positions is None else positions[part]]


def _computed(metric: GroupedMetric) -> dict[str, Tensor]:
    """From this process's rows alone. Of several ranks, only the first scores a table."""
    metric.distributed_available_fn = lambda: False
    return metric.compute()


def _column(table: pd.DataFrame, name: str | list[str]) -> Tensor:
    """One column as ``(n,)``, or several as ``(n, column)``, in float64."""
    values = table[name].to_numpy(dtype="float64")
    return torch.tensor(np.ascontiguousarray(values))


def _forecasts(table: pd.DataFrame) -> _Forecasts:
    return _Forecasts(
        forecast=_column(table, "forecast"),
        observed=_column(table, "observed"),
        reference=_column(table, "persistence"),
    )


def _horizon_numbers(table: pd.DataFrame, horizons: np.ndarray) -> Tensor:
    """The position of each row's horizon among the ascending ``horizons``."""
    return torch.tensor(np.searchsorted(horizons, table["horizon_min"]))


def _horizon_scores(parts: Iterator[pd.DataFrame], horizons: np.ndarray, width_scale: float) -> dict[str, Tensor]:
    """The scores by name, each with the horizons along its first axis."""
    groups = len(horizons)
    point = PointScores(groups)
    crps = Crps(groups)
    intervals = IntervalScores(groups, width_scale)
    ramps = RampScores(groups)
    histogram = PitHistogram(groups)
    for rows in parts:
        forecast, observed, reference = _forecasts(rows)
        quantiles = _column(rows, list(QUANTILE_COLUMNS))
        group = _horizon_numbers(rows, horizons)
        point.update(forecast, observed, reference, group)
        crps.update(quantiles, observed, reference, group)
        intervals.update(quantiles, observed, group)
        ramps.update(forecast, observed, reference, _column(rows, "clear_sky"), group)
        histogram.update(quantiles, observed, group)

    scores: dict[str, Tensor] = {}
    for metric in (point, crps, intervals, ramps, histogram):
        scores |= _computed(metric)
    # torchmetrics squeezes the axis away if there is only one horizon.
    return {name: torch.atleast_1d(values) for name, values in scores.items()}


def _keyed_by_horizon(scores: dict[str, Tensor], horizons: np.ndarray) -> dict[str, HorizonScores]:
    """The scores of each horizon that has rows, as plain values."""
    keyed = {}
    for number, minutes in enumerate(horizons):
        at_horizon = {name: plain(values[number]) for name, values in scores.items()}
        if at_horizon["rows"]:
            keyed[horizon_key(minutes)] = cast(HorizonScores, at_horizon)
    return keyed


def _pooled_errors(parts: Iterator[pd.DataFrame]) -> _RelativeErrors:
    """The relative errors of all rows together, whatever their horizon."""
    metric = PointScores(1)
    for rows in parts:
        one_group = torch.zeros(len(rows), dtype=torch.int64)
        metric.update(*_forecasts(rows), one_group)
    scores = _computed(metric)
    return _RelativeErrors(rmae=plain(scores["rmae"].item()), rrmse=plain(scores["rrmse"].item()))


def _macro_errors(by_sky: list[_RelativeErrors]) -> _RelativeErrors:
    """The mean of the sky conditions' relative errors, over those conditions at which they are defined."""
    means = pd.DataFrame(by_sky, columns=_RelativeErrors._fields, dtype=float).mean()
    return _RelativeErrors(rmae=plain(float(means["rmae"])), rrmse=plain(float(means["rrmse"])))


def _cut(solar_minutes: np.ndarray, block_minutes: float) -> _Blocks:
    """The issue times in blocks of this length."""
    since_first = (solar_minutes // block_minutes - solar_minutes.min() // block_minutes).astype("int32")
    rows = np.bincount(since_first)
    block_of_row = (np.cumsum(rows > 0) - 1)[since_first]
    rows = rows[rows > 0]
    filled = np.count_nonzero(rows >= _SLIVER * np.median(rows))
    return _Blocks(
        torch.from_numpy(block_of_row), len(rows), float(block_minutes), enough=bool(filled >= FEWEST_BLOCKS)
    )


def _neighbour_correlation(table: pd.DataFrame, blocks: _Blocks) -> float:
    """The correlation between what one block and the next add to the skill. NaN if none adds anything."""
    by_block = torch.zeros(blocks.total, 2, dtype=torch.float64)
    for rows, block in zip(_parts(table), blocks.of_row.split(_ROWS_AT_ONCE), strict=True):
        forecast, observed, reference = _forecasts(rows)
        errors = torch.stack([forecast - observed, reference - observed], 1)
        by_block.index_add_(0, block, errors.square().nan_to_num())
    own_share, reference_share = (by_block / by_block.sum(0)).T
    gain = (reference_share - own_share).round(decimals=_SHARE_DECIMALS)  # its mean is 0
    return float(gain[1:] @ gain[:-1] / (gain @ gain))


def _bootstrap_blocks(table: pd.DataFrame, longest_horizon: float, longitude: float) -> _Blocks:
    """Cut the issue times into local days or, if there are too few days to resample, into shorter blocks.

    Blocks whose errors resemble their neighbours' are doubled in length, until they do not or too few are left.
    """
    solar_minutes = pd.DatetimeIndex(table["issue_time"]).as_unit("s").asi8 / 60
    solar_minutes += _MINUTES_PER_DEGREE * longitude
    block_minutes = max(_SHORTEST_BLOCK_MINUTES, BLOCK_HORIZONS * longest_horizon)
    if _cut(solar_minutes, _MINUTES_PER_DAY).enough:
        block_minutes = math.ceil(block_minutes / _MINUTES_PER_DAY) * _MINUTES_PER_DAY
    blocks = _cut(solar_minutes, block_minutes)
    while blocks.enough and _neighbour_correlation(table, blocks) > _MOST_CORRELATION:
        blocks = _cut(solar_minutes, 2 * blocks.minutes)
    return blocks


def _skill_intervals(table: pd.DataFrame, horizons: np.ndarray, blocks: _Blocks) -> dict[str, Tensor]:
    """The intervals of each horizon's skill and of their mean, as :class:`SkillInterval` names them, or NaN."""
    metric = SkillInterval(len(horizons), blocks.total)
    for rows, block in zip(_parts(table), blocks.of_row.split(_ROWS_AT_ONCE), strict=True):
        metric.update(*_forecasts(rows), _horizon_numbers(rows, horizons), block)
    intervals = _computed(metric)
    if blocks.enough:
        return intervals
    return {name: torch.full_like(ends, torch.nan) for name, ends in intervals.items()}


def member_scores(table: pd.DataFrame) -> MemberScores:
    """Each member's rRMSE on the rows that it has, over all horizons and at each, and the best member at each.

    Args:
        table: With the columns of ``predictions.csv``, and a column ``_member:NAME`` for each member of a blend.
            Smart persistence counts as a member too.

    Returns:
        Plain values for ``metrics.json``.
    """
    column_of = {"smart persistence": "persistence"}
    for column in table:
        if column.startswith(_MEMBER_PREFIX):
            column_of[column.removeprefix(_MEMBER_PREFIX)] = column

    rows_by_horizon = {horizon_key(minutes): rows for minutes, rows in table.groupby("horizon_min")}
    errors = {}
    for member, column in column_of.items():
        by_horizon = {horizon: _member_rrmse(rows, column) for horizon, rows in rows_by_horizon.items()}
        errors[member] = MemberErrors(all=_member_rrmse(table, column), horizons=by_horizon)
    return MemberScores(members=MemberComparison(rrmse=errors, best=_best_members(errors)))


def _member_rrmse(rows: pd.DataFrame, column: str) -> Score:
    """The rRMSE of the forecasts in ``column``, on the rows that have one."""
    with_forecast = rows.assign(forecast=rows[column]).dropna(subset="forecast")
    if with_forecast.empty:
        return None
    return _pooled_errors(_parts(with_forecast)).rrmse


def _best_members(errors: dict[str, MemberErrors]) -> dict[str, str]:
    """By horizon, the name of the member with the least rRMSE."""
    by_member = {member: scores["horizons"] for member, scores in errors.items()}
    rrmse = pd.DataFrame(by_member, dtype=float)  # a row for each horizon and a column for each member
    return rrmse.idxmin(axis=1).to_dict()
