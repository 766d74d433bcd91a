"""The BSRN limits on irradiance (Long and Dutton 2002)."""

from typing import NamedTuple

import numpy as np
import pvlib

from solarnets.errors import InputError
from solarnets.solar.site import utc_index


class Limit(NamedTuple):
    """Allowed: ``low <= value <= factor * dni_extra * cos(zenith) ** exponent + offset``, in W/m2."""

    low: float
    factor: float
    exponent: float
    offset: float


LIMITS = {
    "possible": {"ghi": Limit(-4, 1.5, 1.2, 100), "dni": Limit(-4, 1.0, 0.0, 0), "dhi": Limit(-4, 0.95, 1.2, 50)},
    "rare": {"ghi": Limit(-2, 1.2, 1.2, 50), "dni": Limit(-2, 0.95, 0.2, 10), "dhi": Limit(-2, 0.75, 1.2, 30)},
}


def outside_bsrn_limits(
    values: np.ndarray, quantity: str, time: np.ndarray, elevation: np.ndarray, level: str = "possible"
) -> np.ndarray:
    """True where a value breaks the physically ``possible`` or the extremely ``rare`` limit.

    Args:
        values: Irradiance in W/m2. NaN breaks no limit.
        quantity: ``ghi``, ``dni`` or ``dhi``.
        time: int64 UTC nanoseconds.
        elevation: Solar elevation in degrees.
        level: Which of the two limits applies.
    """
    if level not in LIMITS:
        raise InputError(f"There is no quality level '{level}'. Choose from {', '.join(LIMITS)} or null.")
    limit = LIMITS[level][quantity]
    extra = pvlib.irradiance.get_extra_radiation(utc_index(time)).to_numpy()
    cosine = np.sin(np.radians(elevation)).clip(min=0)
    return (values < limit.low) | (values > limit.factor * extra * cosine**limit.exponent + limit.offset)
