"""One PV array as plain values, and its power as numpy. The physics is in ``_power``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from solarnets.solar import _power
from solarnets.solar._cloudless import Sunlight
from solarnets.solar.site import Site, _floats

RATED_IRRADIANCE = 1000.0  # W/m2 at which a capacity is stated
SKYLINE_STEP = 2.0  # degrees of azimuth between the points of a skyline
SHADE_EDGE = 2.0  # degrees of elevation in which a shadow crosses the array
_MODULE_COLUMNS = ("tilt", "azimuth", "capacity", "max_angle", "ground_cover")  # of the input ``modules``


class Light(NamedTuple):
    """The Sun's apparent zenith and azimuth in degrees, and the irradiance in W/m2, each ``(time,)``."""

    zenith: np.ndarray
    azimuth: np.ndarray
    ghi: np.ndarray
    dni: np.ndarray
    dhi: np.ndarray

    @property
    def elevation(self) -> np.ndarray:
        return 90.0 - self.zenith

    def at(self, rows: np.ndarray) -> "Light":
        """The chosen rows."""
        return Light(*(values[rows] for values in self))

    def on_plane(self, tilt: float | np.ndarray, azimuth: float | np.ndarray) -> np.ndarray:
        """Plane-of-array irradiance under an isotropic sky, in W/m2."""
        fixed = _floats(0.0)
        return _power.on_modules(self._as_tensors(), _floats(tilt), _floats(azimuth), fixed, fixed)[0].numpy()

    def _as_tensors(self) -> Sunlight:
        return Sunlight(*map(_floats, (self.elevation, self.azimuth, self.ghi, self.dni, self.dhi)))


class Plane(NamedTuple):
    """Fixed modules. Angles are in degrees, and the capacity is the power at 1000 W/m2."""

    tilt: float
    azimuth: float
    capacity: float

    def power(self, light: Light) -> np.ndarray:
        return Array((self,)).unshaded_power(light)


class Tracker(NamedTuple):
    """Modules that follow the Sun about one axis.

    Attributes:
        max_angle: Degrees that they turn to each side.
        ground_cover: A row's width over the rows' spacing, by which they backtrack; 0 if they do not.
        capacity: Their power at 1000 W/m2.
        tilt: Of the axis, in degrees.
        azimuth: Towards which the axis slopes down, in degrees clockwise from north.
    """

    max_angle: float
    ground_cover: float
    capacity: float
    tilt: float = 0.0
    azimuth: float = 180.0

    def power(self, light: Light) -> np.ndarray:
        return Array((self,)).unshaded_power(light)


def shaded_share(elevation: np.ndarray, height: np.ndarray) -> np.ndarray:
    """1 with the Sun well under an obstacle's height, and 0 with the Sun well over it. Both are in degrees."""
    return _power.shaded_share(torch.tensor(elevation), torch.tensor(height), SHADE_EDGE).numpy()


class Skyline(NamedTuple):
    """Obstacles around an array, every ``SKYLINE_STEP`` degrees clockwise from north.

    Attributes:
        height: The Sun's elevation under which each casts its shadow, in degrees.
        loss: The share of the direct light that the shadow takes.
    """

    height: list[float]
    loss: list[float]

    def transmission(self, light: Light) -> np.ndarray:
        """The share of the direct light that is left."""
        return _power.transmission(light._as_tensors(), _floats(np.array([self])))[0].numpy()


@dataclass(frozen=True)
class Array:
    """Modules, what shades them, and their inverter.

    Attributes:
        modules: Fixed planes, or a tracker.
        ac_limit: The most that the inverter gives, if there is such a limit.
        skyline: Recurring shade, if there is any.
        dimming: Power is scaled by the sine of the Sun's elevation to this exponent. It stands for reflection off
            the glass, and for air that is hazier (over 0) or cleaner (under 0) than the clear-sky model's.
    """

    modules: tuple[Plane | Tracker, ...]
    ac_limit: float | None = None
    skyline: Skyline | None = None
    dimming: float = 0.0

    @property
    def capacity(self) -> float:
        return sum(part.capacity for part in self.modules)

    def unshaded_power(self, light: Light) -> np.ndarray:
        """What the modules would give without shade and without the inverter's limit."""
        return _power.unshaded_power(light._as_tensors(), _module_tensor([self]), _floats(self.dimming)[0])[0].numpy()

    def power(self, light: Light) -> np.ndarray:
        """What the inverter gives."""
        return _power.plant_power(light._as_tensors(), _array_tensors([self]))[0].numpy()


def _module_tensor(arrays: Sequence[Array]) -> Tensor:
    """An array with fewer parts than another gets some without a capacity."""
    modules = np.zeros((len(arrays), max(len(array.modules) for array in arrays), len(_MODULE_COLUMNS)))
    for own, array in zip(modules, arrays, strict=True):
        own[: len(array.modules)] = [[getattr(part, name, 0.0) for name in _MODULE_COLUMNS] for part in array.modules]
    return torch.from_numpy(modules)


def _array_tensors(arrays: Sequence[Array]) -> dict[str, Tensor]:
    """A batch of plants in float64, as ``_power`` takes it."""
    open_sky = np.zeros((2, round(360 / SKYLINE_STEP)))
    return {
        "modules": _module_tensor(arrays),
        "dimming": _floats(np.array([array.dimming for array in arrays]))[0],
        "skyline": _floats(np.array([array.skyline or open_sky for array in arrays])),
        "ac_limit": _floats(np.array([array.ac_limit or math.inf for array in arrays]))[0],
    }


def tracker_at(site: Site, max_angle: float, ground_cover: float, capacity: float) -> Tracker:
    """A tracker on the site's axis. Unless that is stated, it is level, or slopes towards the equator."""
    equator = 180.0 if (site.latitude or 0.0) >= 0 else 0.0
    azimuth = equator if site.azimuth is None else site.azimuth
    return Tracker(max_angle, ground_cover, capacity, site.tilt or 0.0, azimuth)


def stated_array(site: Site) -> Array | None:
    """The array, if the site states the whole of it."""
    if site.planes:
        return Array(tuple(Plane(*plane) for plane in site.planes), site.ac_limit)
    if site.capacity is None:
        return None
    if site.tracker:
        if site.max_angle is None or site.ground_cover is None:
            return None
        return Array((tracker_at(site, site.max_angle, site.ground_cover, site.capacity),), site.ac_limit)
    if site.tilt is None or site.azimuth is None:
        return None
    return Array((Plane(site.tilt, site.azimuth, site.capacity),), site.ac_limit)
