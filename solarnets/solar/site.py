"""Where a sensor stands, and where the Sun is from there."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets._moved import forward
from solarnets.errors import InputError
from solarnets.solar._maps import mapped_altitude, mapped_turbidity
from solarnets.solar._sun import sun_at

__getattr__ = forward(__name__)

# The least and the most of each number of a site, in the units of its docstring.
_RANGES = {
    "latitude": (-90.0, 90.0),
    "longitude": (-180.0, 180.0),
    "altitude": (-500.0, 9000.0),
    "tilt": (0.0, 180.0),
    "azimuth": (0.0, 360.0),
    "capacity": (1e-9, float("inf")),
    "ac_limit": (1e-9, float("inf")),
    "max_angle": (0.0, 90.0),
    "ground_cover": (0.0, 1.0),
}
_PLANE_KEYS = ("tilt", "azimuth", "capacity")
CHUNK_ROWS = 50_000  # at once, since the work arrays are dozens of times their size


def _in_range(name: str, value: object) -> bool:
    low, high = _RANGES[name]
    return isinstance(value, int | float) and low <= value <= high


def _is_plane(plane: object) -> bool:
    """Whether it is a tilt, an azimuth and a capacity, each in its range."""
    if not isinstance(plane, Sequence) or len(plane) != len(_PLANE_KEYS):
        return False
    return all(_in_range(name, value) for name, value in zip(_PLANE_KEYS, plane, strict=True))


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
        ac_limit: The most that the inverters give, in the same unit.
        planes: The tilt, azimuth and capacity of each of several planes, in place of those three.
        tracker: Whether the array follows the Sun about one axis. ``tilt`` and ``azimuth`` are then the axis's.
        max_angle: Degrees that the tracker turns to each side.
        ground_cover: The width of its rows over their spacing, by which it backtracks; 0 if it does not.
    """

    latitude: float | None = None
    longitude: float | None = None
    altitude: float | None = None
    tilt: float | None = None
    azimuth: float | None = None
    capacity: float | None = None
    _: KW_ONLY
    ac_limit: float | None = None
    planes: Sequence[Sequence[float]] | None = None
    tracker: bool | None = None
    max_angle: float | None = None
    ground_cover: float | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not _in_range(name, value):
                raise InputError(f"site.{name}={value} is out of range. Give a number from {low:g} to {high:g}.")
        self._check_tracker()
        if self.planes is not None:
            self._check_planes()
            # Plain tuples, whether they came from Hydra or from JSON, so that equal sites compare equal.
            planes = tuple(tuple(plane) for plane in self.planes)
            object.__setattr__(self, "planes", planes)  # the class is frozen

    def _check_tracker(self) -> None:
        if not isinstance(self.tracker, bool | None):
            raise InputError(f"site.tracker={self.tracker} cannot be used. Give true or false.")
        describes_tracker = self.max_angle is not None or self.ground_cover is not None
        if describes_tracker and not self.tracker:
            raise InputError("site.max_angle and site.ground_cover describe a tracker. Add site.tracker=true")

    def _check_planes(self) -> None:
        if not (isinstance(self.planes, Sequence) and self.planes and all(map(_is_plane, self.planes))):
            raise InputError(
                "site.planes cannot be used. Give each plane's tilt, azimuth and capacity, such as "
                "site.planes=[[30,90,5],[30,270,4]]"
            )
        if self.tracker:
            raise InputError("site.planes are fixed, and site.tracker=true is not. Leave out one of them.")

    def with_altitude(self) -> "Site":
        """This site, with the altitude of pvlib's map unless it has one."""
        coordinates = self._coordinates()
        return self if self.altitude is not None else replace(self, altitude=mapped_altitude(*coordinates))

    def _coordinates(self) -> tuple[float, float]:
        self.require("latitude", "longitude", reason="The Sun's position needs the site")
        return cast(tuple[float, float], (self.latitude, self.longitude))

    def filled_from(self, other: "Site") -> "Site":
        """This site, with its unknown values taken from ``other``."""
        unknown = [field.name for field in fields(self) if getattr(self, field.name) is None]
        taken = {name: getattr(other, name) for name in unknown}
        return replace(self, **taken)

    def require(self, *names: str, reason: str) -> None:
        """Raise an ``InputError`` that starts with ``reason``, unless the named values are known."""
        missing = [f"site.{name}=..." for name in names if getattr(self, name) is None]
        if missing:
            raise InputError(f"{reason}. Add {' '.join(missing)}")


def utc_index(time: np.ndarray) -> pd.DatetimeIndex:
    """Nanoseconds since 1970 as a pandas index in UTC."""
    stamps = np.asarray(time, dtype="int64").view("datetime64[ns]")
    return pd.DatetimeIndex(stamps, tz="UTC")


def _monthly_turbidity(site: Site) -> Tensor:
    """The Linke turbidity of each month by pvlib's map, ``(1, 12)``."""
    return _floats(mapped_turbidity(*site._coordinates()))


def _place_of(site: Site) -> Tensor:
    """The latitude, the longitude and the altitude, ``(1, 3)``."""
    site.require("latitude", "longitude", "altitude", reason="The Sun's position needs the site")
    return torch.tensor([[site.latitude, site.longitude, site.altitude]], dtype=torch.float64)


def _row_of(time: np.ndarray) -> Tensor:
    """One site's times as a batch, ``(1, time)``."""
    return torch.from_numpy(np.array(time, "int64", ndmin=2))


def _floats(values: np.ndarray | float) -> Tensor:
    """One site's values as a batch, ``(1, time)``."""
    return torch.from_numpy(np.array(values, "float64", ndmin=2))


def sun_angles(time: np.ndarray, site: Site) -> np.ndarray:
    """Where the Sun appears from a site.

    Args:
        time: int64 UTC nanoseconds, ``(time,)``.
        site: It needs a latitude, a longitude and an altitude.

    Returns:
        Apparent elevation, and azimuth clockwise from north, in degrees, ``(time, 2)``.
    """
    angles = np.empty((len(time), 2))
    for start in range(0, len(time), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        angles[rows] = torch.cat(sun_at(_row_of(time[rows]), _place_of(site))).T.numpy()
    return angles
