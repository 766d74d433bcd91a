"""Horizons that suit a table's step."""

from collections.abc import Sequence

import numpy as np

from solarnets.datamodules.readers.interface import MINUTE

_STEP_TOLERANCE = 0.02  # of a step, by which a horizon may miss a row
_FEWEST_HORIZONS = 3  # that default horizons are filled up to, where several fall on one row


def on_rows(horizons: Sequence[float], step: int) -> np.ndarray:
    """Whether each horizon, in minutes, is a whole number of steps of ``step`` nanoseconds, and at least one."""
    steps = np.array(horizons) * MINUTE / step
    return (np.abs(steps - steps.round()) <= _STEP_TOLERANCE) & (steps > 0.5)


def following_step(horizons: Sequence[float], step: int) -> list[float]:
    """Default horizons for a table. If some fall between its rows, each of those moves on to the next row."""
    if 0 in horizons or on_rows(horizons, step).all():
        return list(horizons)
    steps = set(np.ceil(np.array(horizons) * MINUTE / step - _STEP_TOLERANCE).clip(min=1).astype(int).tolist())
    unused = [count for count in range(1, _FEWEST_HORIZONS + 1) if count not in steps]
    lacking = max(0, _FEWEST_HORIZONS - len(steps))
    return [count * step / MINUTE for count in sorted([*steps, *unused[:lacking]])]
