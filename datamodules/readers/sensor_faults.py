"""Sensors of a network that are dead or stuck, judged by the others and by the past alone."""

from typing import NamedTuple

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


def find_sensor_faults(values: pd.DataFrame, target: str) -> SensorFaults:
    """Judge each value. A row's verdict needs only the ``STUCK_ROWS`` rows up to it, so it is the same live.

    Args:
        values: ``(row, sensor)``. Power is per unit of capacity.
        target: What they measure. The direct beam vanishes in a shadow, so for it nothing counts as dead.
    """
    median = values.median(axis=1)
    is_lit = median > (0.0 if target == "power" else _LEAST_LIGHT)
    dead = values.lt(_DEAD * median, axis=0) & (target != "dni")

    window = values.rolling(STUCK_ROWS)
    stands = window.max() == window.min()
    of_median = median.rolling(STUCK_ROWS)
    others_moved = of_median.max() - of_median.min() > _CHANGED * of_median.max()
    stuck = stands & others_moved.to_numpy()[:, None] & ~dead
    if target == "power":  # an inverter at its limit stands still too, and then no other gives much more
        stuck &= values.lt((1 - _CHANGED) * values.max(axis=1), axis=0)
    if target == "dni":
        stuck &= values > _LEAST_LIGHT
    return SensorFaults(dead & is_lit.to_numpy()[:, None], stuck & is_lit.to_numpy()[:, None])
