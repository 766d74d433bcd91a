"""Sensors of a network that are dead or stuck, judged by the others and by the past alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.sources import _Network

STUCK_ROWS = _Network.look_back

_DEAD = 0.02  # of the sensors' median. The darkest shadow still leaves several times that, as diffuse light.
_CHANGED = 0.1  # of the sensors' median, by which it must have moved while the one stood still
_LEAST_LIGHT = 20.0  # W/m2 of that median; under it, offsets make any sensor look dead
_WITNESSES = 2  # sensors that outweigh a majority which is dead or stands still
_BRIGHT = 0.1  # of the most that the witnesses have shown
_WILD = 10.0  # times what the witnesses read
_WILD_OF_PEAK = 3.0
_IRRADIANCES = (-50.0, 2500.0)  # W/m2, beyond which a value is an error code or in another unit


class SensorFaults(NamedTuple):
    """Where each sensor is ``dead`` and where ``stuck``, as tables of ``(row, sensor)``."""

    dead: pd.DataFrame
    stuck: pd.DataFrame


def _median_of_sensors(readings: np.ndarray) -> np.ndarray:
    """Of those that have a value, ``(row, 1)``."""
    ordered = np.sort(readings, axis=1)  # NaN comes last
    count = np.isfinite(readings).sum(1, keepdims=True)
    return (np.take_along_axis(ordered, (count - 1) // 2, 1) + np.take_along_axis(ordered, count // 2, 1)) / 2


def _recent(extreme: np.ufunc, values: np.ndarray, rows: int = STUCK_ROWS) -> np.ndarray:
    """The extreme of so many rows up to each, or NaN if one is missing. Each pass doubles the span."""
    found = np.concatenate([np.full((rows - 1, values.shape[1]), np.nan), values])
    span = 1
    while span < rows:
        shift = min(span, rows - span)
        found = extreme(found[shift:], found[:-shift])
        span += shift
    return found


def _witnessed(readings: np.ndarray) -> np.ndarray:
    """The highest value that several sensors reach, ``(row, 1)``."""
    ordered = np.sort(np.nan_to_num(readings, nan=0.0), axis=1)
    return ordered[:, -min(_WITNESSES, readings.shape[1]), None]


def _wild(readings: np.ndarray, target: str) -> np.ndarray:
    """Error codes, and values in a much smaller unit. Power is held against the others and their peak so far."""
    if target != "power":
        return (readings < _IRRADIANCES[0]) | (readings > _IRRADIANCES[1])
    others = _witnessed(readings)
    peak = np.maximum.accumulate(others)
    return (peak > 0) & (np.abs(readings) > np.maximum(_WILD * others, _WILD_OF_PEAK * peak))


def _moves_throughout(readings: np.ndarray) -> np.ndarray:
    """In both halves of the ``STUCK_ROWS``, which a shadow that has just reached the first sensors does not."""
    half = STUCK_ROWS // 2
    brightest = _recent(np.maximum, readings, half)
    moved = brightest - _recent(np.minimum, readings, half) > _CHANGED * brightest
    return moved & np.pad(moved, [(half, 0), (0, 0)])[:-half]


def find_sensor_faults(values: pd.DataFrame, target: str) -> SensorFaults:
    """Judge each value. A row's verdict needs only the ``STUCK_ROWS`` rows up to it, so it is the same live.

    Args:
        values: ``(row, sensor)``. Power is per unit of capacity.
        target: What they measure. The direct beam vanishes in a shadow, so for it nothing counts as dead.
    """
    readings = values.to_numpy()
    median = _median_of_sensors(readings)
    witnessed = _witnessed(readings)
    is_bright = witnessed > (_BRIGHT * np.maximum.accumulate(witnessed) if target == "power" else _LEAST_LIGHT)
    most_are_dead = is_bright & (median < _DEAD * witnessed) & (target != "dni")
    median = np.where(most_are_dead, witnessed, median)
    is_lit = median > (0.0 if target == "power" else _LEAST_LIGHT)
    dead = (readings < _DEAD * median) & (target != "dni")

    stands = _recent(np.maximum, readings) == _recent(np.minimum, readings)
    brightest = _recent(np.maximum, median)
    others_moved = brightest - _recent(np.minimum, median) > _CHANGED * brightest
    most_stand = stands.mean(1, keepdims=True) >= 0.5
    if most_stand.any():  # the median then stands too
        others_moved |= most_stand & (_moves_throughout(readings).sum(1, keepdims=True) >= _WITNESSES)
    stuck = stands & others_moved & ~dead
    if target == "power":  # an inverter at its limit stands still too, and then no other gives much more
        stuck &= readings < (1 - _CHANGED) * np.fmax.reduce(readings, axis=1, keepdims=True)
    if target == "dni":
        stuck &= readings > _LEAST_LIGHT
    return SensorFaults(*(pd.DataFrame(where & is_lit, values.index, values.columns) for where in (dead, stuck)))
