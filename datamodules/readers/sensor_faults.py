"""Sensors of a network that are dead or stuck, judged by the others and by the past alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.sources import _Network

STUCK_ROWS = _Network.look_back

_DEAD = 0.02  # of the sensors' median. The darkest shadow still leaves several times that, as diffuse light.
_CHANGED = 0.1  # of the sensors' median, by which it must have moved while the one stood still
_LEAST_LIGHT = 20.0  # W/m2 of that median; under it, offsets make any sensor look dead


class SensorFaults(NamedTuple):
    """Where each sensor is ``dead`` and where ``stuck``, as tables of ``(row, sensor)``."""

    dead: pd.DataFrame
    stuck: pd.DataFrame


def _median_of_sensors(readings: np.ndarray) -> np.ndarray:
    """Of those that have a value, ``(row, 1)``."""
    ordered = np.sort(readings, axis=1)  # NaN comes last
    count = np.isfinite(readings).sum(1, keepdims=True)
    return (np.take_along_axis(ordered, (count - 1) // 2, 1) + np.take_along_axis(ordered, count // 2, 1)) / 2


def _recent(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
    """The extreme of the ``STUCK_ROWS`` rows up to each, or NaN if one is missing. Each pass doubles the span."""
    found = np.concatenate([np.full((STUCK_ROWS - 1, values.shape[1]), np.nan), values])
    span = 1
    while span < STUCK_ROWS:
        shift = min(span, STUCK_ROWS - span)
        found = extreme(found[shift:], found[:-shift])
        span += shift
    return found


def find_sensor_faults(values: pd.DataFrame, target: str) -> SensorFaults:
    """Judge each value. A row's verdict needs only the ``STUCK_ROWS`` rows up to it, so it is the same live.

    Args:
        values: ``(row, sensor)``. Power is per unit of capacity.
        target: What they measure. The direct beam vanishes in a shadow, so for it nothing counts as dead.
    """
    readings = values.to_numpy()
    median = _median_of_sensors(readings)
    is_lit = median > (0.0 if target == "power" else _LEAST_LIGHT)
    dead = (readings < _DEAD * median) & (target != "dni")

    stands = _recent(np.maximum, readings) == _recent(np.minimum, readings)
    brightest = _recent(np.maximum, median)
    others_moved = brightest - _recent(np.minimum, median) > _CHANGED * brightest
    stuck = stands & others_moved & ~dead
    if target == "power":  # an inverter at its limit stands still too, and then no other gives much more
        stuck &= readings < (1 - _CHANGED) * np.fmax.reduce(readings, axis=1, keepdims=True)
    if target == "dni":
        stuck &= readings > _LEAST_LIGHT
    return SensorFaults(*(pd.DataFrame(where & is_lit, values.index, values.columns) for where in (dead, stuck)))
