"""The times at which a table has a value, and the rows that a forecast reads or is checked against."""

import numpy as np

from solarnets.datamodules.frames import nearest_within

_RAGGED_STEP = 0.25  # steps by which a stamp may be late without making a gap
_VALUES_AT_ONCE = 2**16  # of histories, whose work arrays then stay in a processor's cache


class Timeline:
    """Finds rows by time, and never across a gap. A row that does not exist is given as -1.

    Args:
        time: Of the rows, in ascending int64 UTC nanoseconds.
        step: The usual nanoseconds between two rows.
        max_gap: Usual steps beyond which two rows have a gap between them.

    Attributes:
        segment: How many gaps lie before each row. Rows with the same number have none between them.
    """

    def __init__(self, time: np.ndarray, step: int, max_gap: float) -> None:
        self.time = time
        self.step = step
        is_gap = np.diff(time) > (max_gap + _RAGGED_STEP) * step
        self.segment = np.concatenate([[False], is_gap]).cumsum(dtype="int32")

    def current(self, issue: np.ndarray, tolerance: int | np.ndarray) -> np.ndarray:
        """The last row up to each issue time, if it is under ``tolerance`` nanoseconds old, ``(issue,)``."""
        latest = np.searchsorted(self.time, issue, "right") - 1
        age = issue - self.time[latest]
        return np.where(age < tolerance, latest, -1)

    def ahead(self, current: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """The rows after ``current`` that lie within half a step of the valid times, ``(issue, horizon)``."""
        current = current[:, None]
        nearest = nearest_within(self.time, valid, self.step // 2)
        is_later = (current >= 0) & (nearest > current)
        same_segment = self.segment[nearest] == self.segment[current]
        return np.where(is_later & same_segment, nearest, -1)

    def behind(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The rows ``lags`` steps before each current one, ``(issue, lag)``. In a hole it is the row before it."""
        current = current[:, None]
        latest_allowed = self.time[current] - lags * self.step + self.step // 4  # a stamp may be a little late

        # Counting rows back is right wherever none is missing, and much cheaper than a search.
        found = (current - lags).clip(min=0)
        too_late = self.time[found] > latest_allowed
        too_early = self.time[found] <= latest_allowed - self.step // 2
        miscounted = too_late | too_early
        found[miscounted] = np.searchsorted(self.time, latest_allowed[miscounted], "right") - 1

        found = np.minimum(found, current)  # however close two stamps are, the history holds no later row
        same_segment = self.segment[found] == self.segment[current]
        return np.where(same_segment, found, -1)

    def before_gaps(self) -> np.ndarray:
        """The last row before each gap."""
        return np.flatnonzero(np.diff(self.segment))


def _gather(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``values[rows]``, NaN where a row is -1."""
    return np.where(rows >= 0, values[rows], np.float32("nan"))


def _history_inputs(
    timeline: Timeline, series: dict[str, np.ndarray], current: np.ndarray, length: int
) -> dict[str, np.ndarray]:
    """A predictor's inputs of the last ``length`` rows up to each ``current`` one, oldest first."""
    sources = {"history": "observed", "history_clear_sky": "clear_sky", "history_time": "time"}
    inputs = {name: np.empty((len(current), length), series[source].dtype) for name, source in sources.items()}
    at_once = max(1, _VALUES_AT_ONCE // length)
    for start in range(0, len(current), at_once):
        rows = slice(start, start + at_once)
        past = timeline.behind(current[rows], np.arange(length)[::-1])
        for name, source in sources.items():
            inputs[name][rows] = np.where(past >= 0, series[source][past], 0 if source == "time" else np.nan)
    return inputs
