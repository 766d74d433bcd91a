"""Horizons that suit a table's step."""

import math
import re
from collections.abc import Sequence

import numpy as np

from solarnets.datamodules.readers.interface import MINUTE, SECOND
from solarnets.errors import InputError

_STEP_TOLERANCE = 0.02  # of a step, by which a horizon may miss a row
_FEWEST_HORIZONS = 3  # that default horizons are filled up to, where several fall on one row
_LONGEST_HORIZON = 1e5  # minutes, or about ten weeks; more is taken for a mistake
_MOST_HORIZONS = 3600
_SECONDS = {"s": 1, "min": 60, "h": 3600}
_WITH_UNIT = re.compile(r"(?P<number>\d+(\.\d*)?|\.\d+) ?(?P<unit>s|min|h)")
_NOT_BOTH = "until stands in place of horizons. Leave out one of them."
_MEND = "Give distinct minutes above 0, or seconds or hours, such as horizons=[30s,3,8,6h]"


def in_minutes(horizons: Sequence[float | str]) -> list[float]:
    """The user's horizons as minutes. A number is minutes already, and text such as ``10s`` is seconds."""
    is_list = isinstance(horizons, Sequence) and not isinstance(horizons, str)
    minutes = [_minutes_of(horizon) for horizon in horizons] if is_list else []
    if not _are_usable(minutes):
        raise InputError(f"horizons={horizons} cannot be used. {_MEND}")
    return minutes


def _minutes_of(horizon: float | str) -> float:
    """NaN if it is neither a number nor a number with a unit."""
    if isinstance(horizon, int | float):
        return horizon
    written = _WITH_UNIT.fullmatch(str(horizon))
    return float(written["number"]) * _SECONDS[written["unit"]] / 60 if written else math.nan


def _duration(key: str, value: object, may_be_zero: bool = False) -> float:
    """A setting such as ``until=36h`` in minutes."""
    minutes = math.nan if isinstance(value, bool) else _minutes_of(value)  # type: ignore[arg-type]
    if not (0 < minutes < _LONGEST_HORIZON or (may_be_zero and minutes == 0)):
        raise InputError(f"{key}={value} cannot be used. Give minutes, or a number with s, min or h, such as {key}=6h")
    return minutes


def _until(minutes: float, step: int) -> list[float]:
    """Every step of ``step`` nanoseconds up to so many minutes ahead, and at least the first."""
    count = max(1, math.floor(minutes * MINUTE / step + _STEP_TOLERANCE))
    if count > _MOST_HORIZONS:
        raise InputError(f"until takes {count} steps of the table, and may take {_MOST_HORIZONS}. Give a shorter one.")
    return [number * step / MINUTE for number in range(1, count + 1)]


def in_nanoseconds(horizons: Sequence[float] | np.ndarray) -> np.ndarray:
    """Horizons in minutes as int64 nanoseconds."""
    nanoseconds = np.array(horizons) * MINUTE
    return nanoseconds.round().astype("int64")


def _in_steps(horizons: Sequence[float], step: int) -> np.ndarray:
    return np.array(horizons) * MINUTE / step


def on_rows(horizons: Sequence[float], step: int) -> np.ndarray:
    """Whether each horizon, in minutes, is a whole number of steps of ``step`` nanoseconds, and at least one."""
    steps = _in_steps(horizons, step)
    is_whole = np.abs(steps - steps.round()) <= _STEP_TOLERANCE
    return is_whole & (steps > 0.5)


def following_step(horizons: Sequence[float | str], step: int) -> list[float]:
    """Default horizons for a table. If some fall between its rows, each of those moves on to the next row."""
    minutes = in_minutes(horizons)
    if 0 in minutes or on_rows(minutes, step).all():
        return minutes
    rounded_up = np.ceil(_in_steps(minutes, step) - _STEP_TOLERANCE)
    steps = set(rounded_up.clip(min=1).astype(int).tolist())
    unused = [count for count in range(1, _FEWEST_HORIZONS + 1) if count not in steps]
    lacking = max(0, _FEWEST_HORIZONS - len(steps))
    steps.update(unused[:lacking])
    return [count * step / MINUTE for count in sorted(steps)]


def _are_usable(horizons: Sequence[float]) -> bool:
    """Whether these are distinct minutes above 0, or the single 0 that asks for an estimate."""
    if not isinstance(horizons, Sequence) or not horizons:
        return False
    for minutes in horizons:
        if not isinstance(minutes, int | float) or not 0 <= minutes < _LONGEST_HORIZON:
            return False
    if 0 in horizons:
        return len(horizons) == 1
    return len(set(horizons)) == len(horizons)


def as_written(minutes: float) -> str:
    """A horizon as the key ``horizons`` takes it. Under a minute it is in seconds, which need no rounding."""
    return f"{60 * minutes:g}s" if 0 < minutes < 1 else f"{minutes:g}"


def checked_leads(horizons: Sequence[float | str] | None, step: int | None, source: str) -> np.ndarray:
    """The user's horizons as ascending nanoseconds.

    Args:
        horizons: Minutes ahead.
        step: Nanoseconds of which each must be a multiple, or ``None`` if any will do.
        source: What the user calls the data.
    """
    if horizons is None:
        raise InputError(f"horizons={horizons} cannot be used. {_MEND}")
    minutes = in_minutes(horizons)
    if step and 0 not in minutes and not on_rows(minutes, step).all():
        raise InputError(
            f"{source} has a row every {step / SECOND:g} s, and horizons={list(horizons)} are not all "
            f"multiples of that. Use for example horizons=[{as_written(step / MINUTE)},{as_written(2 * step / MINUTE)}]"
        )
    return in_nanoseconds(np.sort(minutes))
