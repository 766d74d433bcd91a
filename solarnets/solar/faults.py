"""Outages, stuck values and night-time draw in a record of PV power."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.solar.index import MIN_ELEVATION

_MINUTE = 60 * 10**9
_DAY = 1440 * _MINUTE
BRIGHT_DAY = 0.8  # the quantile of the daily maxima that stands for a plant's peak; a few spikes do not move it
_PEAK_DAYS = 30
_OUTAGE_ELEVATION = 10.0  # degrees from which even an overcast sky wakes an inverter
_OUTAGE_POWER = 0.001  # of the peak, up to which a meter shows only its own offset
_OUTAGE_LENGTH = 30 * _MINUTE  # a thundercloud passes sooner
_STUCK_LENGTH = 60 * _MINUTE  # a coarse meter can show one value for nearly as long around noon
_LEAST_STUCK_ROWS = 4
_NEAR_PEAK = 0.95  # of the peak, from which a constant value is the inverter's limit


class Fault(NamedTuple):
    """The rows of one kind of fault.

    Attributes:
        evident: Those that are known to be faulty from themselves and earlier rows. Only these may be hidden from
            a forecast's inputs.
        whole: With the start of each fault too, which shows only in hindsight.
    """

    evident: np.ndarray
    whole: np.ndarray


class Faults(NamedTuple):
    """What :func:`find_faults` finds. ``draw`` marks negative values with the Sun down."""

    outage: Fault
    stuck: Fault
    draw: np.ndarray


def _earlier_peak(time: np.ndarray, power: np.ndarray, plant: np.ndarray) -> np.ndarray:
    """For each row, its plant's peak of the days before its own; 0 on the first day."""
    starts_day = (np.diff(time // _DAY, prepend=-1) != 0) | (np.diff(plant, prepend=-1) != 0)
    day = starts_day.cumsum() - 1
    daily_most = pd.Series(power).groupby(day).max()
    peak = daily_most.groupby(plant[starts_day]).rolling(_PEAK_DAYS, min_periods=1).quantile(BRIGHT_DAY)
    return peak.groupby(level=0).shift(1).fillna(0.0).to_numpy()[day]


def _run_starts(continues: np.ndarray) -> np.ndarray:
    """For each row, the first row of its run, given whether each row continues the one before."""
    return np.maximum.accumulate(np.where(continues, 0, np.arange(len(continues))))


def _fault(evident: np.ndarray, start: np.ndarray) -> Fault:
    return Fault(evident, np.isin(start, start[evident]))


def _outage(power: np.ndarray, elevation: np.ndarray, step: int, peak: np.ndarray, follows: np.ndarray) -> Fault:
    dead = (power <= _OUTAGE_POWER * peak) & (elevation > _OUTAGE_ELEVATION)
    start = _run_starts(follows & dead & np.roll(dead, 1))
    rows_so_far = np.arange(len(power)) - start + 1
    return _fault(dead & (rows_so_far * step >= _OUTAGE_LENGTH), start)


def _stuck(power: np.ndarray, elevation: np.ndarray, step: int, peak: np.ndarray, follows: np.ndarray) -> Fault:
    start = _run_starts(follows & (power == np.roll(power, 1)))
    row = np.arange(len(power))
    lasting = row - start + 1 >= max(_LEAST_STUCK_ROWS, _STUCK_LENGTH / step)
    last_low_sun = np.maximum.accumulate(np.where(elevation < MIN_ELEVATION, row, -1))
    clipping = (power >= _NEAR_PEAK * peak) & (last_low_sun < start)  # no inverter is at its limit at dusk
    daylight = elevation >= MIN_ELEVATION
    evident, whole = _fault(lasting & ~clipping & (power > _OUTAGE_POWER * peak), start)
    return Fault(evident & daylight, whole & daylight)


def _is_draw(power: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    return (power < 0) & (elevation <= _OUTAGE_ELEVATION)


def find_faults(
    time: np.ndarray,
    power: np.ndarray,
    elevation: np.ndarray,
    step: int,
    peak: np.ndarray | float | None = None,
    plant: np.ndarray | None = None,
) -> Faults:
    """Find where a plant or its meter failed.

    Args:
        time: Ascending int64 UTC nanoseconds.
        power: In any unit. NaN is no fault, and ends one.
        elevation: Of the Sun, in degrees.
        step: The usual nanoseconds between rows.
        peak: The inverter's limit, or a bright day's most power. Where it is unknown, the earlier days give it.
        plant: Whose each row is, in ascending numbers, if the rows of several plants follow each other.

    Returns:
        Masks over the rows.
    """
    plant = np.zeros(len(time), int) if plant is None else plant
    level = np.full(len(time), np.nan if peak is None else peak)
    if (is_unknown := np.isnan(level)).any():
        level[is_unknown] = _earlier_peak(time[is_unknown], power[is_unknown], plant[is_unknown])
    follows = plant == np.roll(plant, 1)
    draw = _is_draw(power, elevation)
    return Faults(_outage(power, elevation, step, level, follows), _stuck(power, elevation, step, level, follows), draw)
