"""Energies as mean power: those of each interval, and the readings of counters."""

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import DAY, MINUTE, SECOND, usual_step

_NEIGHBOURS = 9  # steps whose median is a row's own, so that a missing row does not stretch it
_RESET_SHARE = 0.5  # a counter that falls below this share of its reading was reset
_MOST_SLIPS = 0.02  # share of a counter's changes that may be small falls, from rounding or a restart
_LEAST_RISES = 0.7  # share of its changes; a counter that is reset daily and read hourly has about this in winter
_FIRM_RISES = 12  # rises in a row that cloud would hardly allow
_HIGH_START = 50  # a series that starts this many of its largest steps above 0 cannot be a morning's
_AFTERNOON_SEEN = 20 * DAY // 24  # a record this long holds an afternoon, in which any power falls
_LONGEST_SPAN = 1.5  # usual steps over which a rise still counts as one row's mean
_REGULAR_SHARE = 0.8  # of a counter's steps that are within a quarter of the usual one, if it is read regularly
_ROUND_STEPS = np.array([1, 2, 5, 10, 15, 30, 60]) * MINUTE


def is_counter(values: pd.Series) -> bool | None:
    """Whether values by time rise but for resets. ``None`` if they do, but so might those of a clear morning."""
    values = values.dropna()
    readings = values.to_numpy()
    change = np.diff(readings)
    rises = int((change > 0).sum())
    changes = int((change != 0).sum())
    slips = int(((change < 0) & (readings[1:] > _RESET_SHARE * readings[:-1])).sum())
    if not rises or rises < _LEAST_RISES * changes or slips > _MOST_SLIPS * changes:
        return False
    if rises < 2 or (rises < _FIRM_RISES and readings.min() <= _HIGH_START * change.max()):
        return False
    starts_high = readings.min() > _HIGH_START * change.max()
    return True if starts_high or values.index[-1] - values.index[0] >= _AFTERNOON_SEEN else None


def seconds_of_rows(time: np.ndarray) -> np.ndarray:
    """How long the interval of each of two or more ascending stamps is."""
    steps = pd.Series(np.diff(time))
    local = steps.rolling(_NEIGHBOURS, center=True, min_periods=1).quantile(0.5, interpolation="lower").to_numpy()
    return np.minimum(np.r_[local[0], local], np.r_[local, local[-1]]) / SECOND


def _untrusted(change: np.ndarray) -> np.ndarray:
    """A fall, the standstill after it, and a jump back to the old reading, as after a glitch to 0."""
    last_change = pd.Series(change).mask(change == 0).ffill()
    before = last_change.shift().to_numpy()
    jumps_back = (before < 0) & (change >= -_RESET_SHARE * before)
    return (last_change.to_numpy() < 0) | jumps_back


def _mean_rates(readings: pd.Series, step: int) -> pd.Series:
    """The rise per second up to each reading but the first."""
    change = np.diff(readings.to_numpy())
    span = np.diff(readings.index.to_numpy())
    unknown = _untrusted(change) | ((span > _LONGEST_SPAN * step) & (change != 0))
    return pd.Series(np.where(unknown, np.nan, change / (span / SECOND)), readings.index[1:])


def counter_rates(readings: pd.Series) -> pd.Series:
    """The mean rise per second of a counter, stamped at the end of each interval. It needs two readings.

    Regular readings keep their stamps. Of irregular ones, the last before each tick of a round step is kept.
    Nothing is interpolated, since that would put a later reading into an earlier row.
    """
    time = readings.index.to_numpy()
    step = usual_step(time)
    steps = np.diff(time)
    if np.mean(np.abs(steps - step) <= step / 4) >= _REGULAR_SHARE:
        return _mean_rates(readings, step)
    long_step = np.quantile(steps, _REGULAR_SHARE + 0.1, method="lower")
    step = int(_ROUND_STEPS[min(np.searchsorted(_ROUND_STEPS, long_step), len(_ROUND_STEPS) - 1)])
    tick = -(-time // step) * step
    is_last_before_tick = np.r_[np.diff(tick) > 0, time[-1] == tick[-1]]  # the newest tick may not be over yet
    rates = _mean_rates(readings[is_last_before_tick], 2 * step)
    return rates.set_axis(tick[is_last_before_tick][1:])
