"""Where a sensor stands, and where the Sun is from there."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import pvlib

from solarnets.errors import InputError

_RANGES = {
    "latitude": (-90.0, 90.0),
    "longitude": (-180.0, 180.0),
    "altitude": (-500.0, 9000.0),
    "tilt": (0.0, 180.0),
    "azimuth": (0.0, 360.0),
    "capacity": (1e-9, float("inf")),
}


@dataclass(frozen=True)
class Site:
    """A place, and the PV array at it if there is one. ``None`` means unknown.

    Attributes:
        latitude: Degrees north.
        longitude: Degrees east.
        altitude: Metres above sea level.
        tilt: The array's angle from the horizontal, in degrees.
        azimuth: The direction that the array faces, in degrees clockwise from north.
        capacity: The array's power at 1000 W/m2, in the unit of the power column.
    """

    latitude: float | None = None
    longitude: float | None = None
    altitude: float | None = None
    tilt: float | None = None
    azimuth: float | None = None
    capacity: float | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and low <= value <= high):
                raise InputError(f"site.{name}={value} is out of range. Give a number from {low:g} to {high:g}.")

    def filled_from(self, other: "Site") -> "Site":
        """This site, with its unknown values taken from ``other``."""
        unknown = [field.name for field in fields(self) if getattr(self, field.name) is None]
        return replace(self, **{name: getattr(other, name) for name in unknown})

    def require(self, *names: str, reason: str) -> None:
        """Stop unless the named values are known."""
        if missing := [f"site.{name}=..." for name in names if getattr(self, name) is None]:
            raise InputError(f"{reason}. Add {' '.join(missing)}")


def utc_index(time: np.ndarray) -> pd.DatetimeIndex:
    """Nanoseconds since 1970 as a pandas index in UTC."""
    return pd.DatetimeIndex(np.asarray(time, dtype="int64").view("datetime64[ns]"), tz="UTC")


def sun_position(time: np.ndarray, site: Site) -> pd.DataFrame:
    """pvlib's solar position (Reda and Andreas 2004) at int64 UTC nanoseconds, in degrees."""
    site.require("latitude", "longitude", "altitude", reason="The Sun's position needs the site")
    return pvlib.solarposition.get_solarposition(utc_index(time), site.latitude, site.longitude, site.altitude)


def sun_angles(time: np.ndarray, site: Site) -> np.ndarray:
    """Apparent elevation, and azimuth clockwise from north, in degrees, ``(time, 2)``."""
    return sun_position(time, site)[["apparent_elevation", "azimuth"]].to_numpy(copy=True)
