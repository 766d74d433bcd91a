"""The BSRN limits on irradiance (Long and Dutton 2002)."""

from functools import cache
from typing import NamedTuple

import numpy as np

from solarnets.errors import InputError
from solarnets.solar._cloudless import SOLAR_CONSTANTS, Seasons
from solarnets.solar.site import _row_of


class Limit(NamedTuple):
    """Allowed: ``low <= value <= factor * dni_extra * cos(zenith) ** exponent + offset``, in W/m2."""

    low: float
    factor: float
    exponent: float
    offset: float


LIMITS = {
    "possible": {
        "ghi": Limit(low=-4, factor=1.5, exponent=1.2, offset=100),
        "dni": Limit(low=-4, factor=1.0, exponent=0.0, offset=0),
        "dhi": Limit(low=-4, factor=0.95, exponent=1.2, offset=50),
    },
    "rare": {
        "ghi": Limit(low=-2, factor=1.2, exponent=1.2, offset=50),
        "dni": Limit(low=-2, factor=0.95, exponent=0.2, offset=10),
        "dhi": Limit(low=-2, factor=0.75, exponent=1.2, offset=30),
    },
}


_seasons = cache(Seasons)


def outside_bsrn_limits(
    values: np.ndarray, quantity: str, time: np.ndarray, elevation: np.ndarray, level: str = "possible"
) -> np.ndarray:
    """Find the values that break the physically ``possible`` or the extremely ``rare`` limit.

    Args:
        values: Irradiance in W/m2. NaN breaks no limit.
        quantity: ``ghi``, ``dni`` or ``dhi``.
        time: int64 UTC nanoseconds.
        elevation: Solar elevation in degrees.
        level: Which of the two limits applies.

    Returns:
        True for each value that is too low or too high.
    """
    if level not in LIMITS:
        raise InputError(f"There is no quality level '{level}'. Choose from {', '.join(LIMITS)} or null.")
    limit = LIMITS[level][quantity]
    dni_extra = SOLAR_CONSTANTS["ineichen"] * _seasons()(_row_of(time))[0].numpy()
    cos_zenith = np.sin(np.radians(elevation)).clip(min=0)
    high = limit.factor * dni_extra * cos_zenith**limit.exponent + limit.offset
    return (values < limit.low) | (values > high)
