"""Horizons that suit a table's step."""

from collections.abc import Sequence

import numpy as np

from solarnets.datamodules.readers.interface import MINUTE, SECOND
from solarnets.errors import InputError

_STEP_TOLERANCE = 0.02  # of a step, by which a horizon may miss a row
_FEWEST_HORIZONS = 3  # that default horizons are filled up to, where several fall on one row
_LONGEST_HORIZON = 1e5  # minutes, or about ten weeks; more is taken for a mistake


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


def following_step(horizons: Sequence[float], step: int) -> list[float]:
    """Default horizons for a table. If some fall between its rows, each of those moves on to the next row."""
    if 0 in horizons or on_rows(horizons, step).all():
        return list(horizons)
    rounded_up = np.ceil(_in_steps(horizons, step) - _STEP_TOLERANCE)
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


def checked_leads(horizons: Sequence[float] | None, step: int | None, source: str) -> np.ndarray:
    """The user's horizons as ascending nanoseconds.

    Args:
        horizons: Minutes ahead.
        step: Nanoseconds of which each must be a multiple, or ``None`` if any will do.
        source: What the user calls the data.
    """
    if horizons is None or not _are_usable(horizons):
        raise InputError(f"horizons={horizons} cannot be used. Give distinct minutes above 0, such as horizons=[3,8]")
    if step and 0 not in horizons and not on_rows(horizons, step).all():
        raise InputError(
            f"{source} has a row every {step / SECOND:g} s, and horizons={list(horizons)} minutes are not all "
            f"multiples of that. Use for example horizons=[{step / MINUTE:g},{2 * step / MINUTE:g}]"
        )
    return in_nanoseconds(np.sort(horizons))
