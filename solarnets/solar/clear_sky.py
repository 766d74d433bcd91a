"""Irradiance and PV power under a cloudless sky at one site, as numpy. The physics is in ``_cloudless``."""

from collections.abc import Callable
from functools import cache, partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.errors import InputError
from solarnets.solar import _cloudless
from solarnets.solar._batched import NANOSECONDS_PER_SAMPLE as NANOSECONDS_PER_SAMPLE
from solarnets.solar._batched import samples_before_end
from solarnets.solar._sun import SunAngles
from solarnets.solar.array import Light, stated_array
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import CHUNK_ROWS, Site, _floats, _monthly_turbidity, _place_of, _row_of, sun_angles

ESRA_SOLAR_CONSTANT = _cloudless.SOLAR_CONSTANTS["esra"]  # W/m2
ESRA_SCALE_HEIGHT = 8434.5  # m, Rigollier, Bauer and Wald 2000
FIELD_NODES = 12  # elevations at which a field's clear sky is computed, at each time

# What a site must state for its clear-sky power.
_FIXED_ARRAY_KEYS = ("tilt", "azimuth", "capacity")
_TRACKER_KEYS = ("max_angle", "ground_cover", "capacity")


class Irradiance(NamedTuple):
    """Global horizontal, direct normal and diffuse horizontal irradiance in W/m2."""

    ghi: np.ndarray
    dni: np.ndarray
    dhi: np.ndarray


_module_of = cache(_cloudless.Cloudless)


def _irradiance(light: _cloudless.Sunlight) -> Irradiance:
    return Irradiance(light.ghi[0].numpy(), light.dni[0].numpy(), light.dhi[0].numpy())


def _sun_at_height(elevation: np.ndarray) -> SunAngles:
    """No model depends on the azimuth."""
    return SunAngles(_floats(elevation), azimuth=_floats(0.0))


def esra(elevation: np.ndarray, linke: np.ndarray, altitude: float, dni_extra: np.ndarray) -> Irradiance:
    """The European Solar Radiation Atlas model (Rigollier, Bauer and Wald 2000).

    Args:
        elevation: Apparent solar elevation in degrees.
        linke: Linke turbidity at air mass 2.
        altitude: Metres above sea level.
        dni_extra: Extraterrestrial irradiance in W/m2.

    Returns:
        The cloudless irradiance, which is 0 once the Sun has set.
    """
    light = _cloudless.esra(_sun_at_height(elevation), _floats(linke), _floats(altitude), _floats(dni_extra))
    return _irradiance(light)


def _modelled(time: np.ndarray, elevation: np.ndarray, site: Site, model: str) -> Irradiance:
    light = _module_of(model)(_row_of(time), _sun_at_height(elevation), _place_of(site), _monthly_turbidity(site))
    return _irradiance(light)


def _for_sun_table(sun: pd.DataFrame, site: Site, model: str) -> Irradiance:
    return _modelled(pd.DatetimeIndex(sun.index).as_unit("ns").asi8, sun["apparent_elevation"].to_numpy(), site, model)


MODELS: dict[str, Callable[[pd.DataFrame, Site], Irradiance]] = {
    name: partial(_for_sun_table, model=name) for name in _cloudless.SOLAR_CONSTANTS
}


def clear_light(time: np.ndarray, site: Site, model: str, sun: np.ndarray | None = None) -> Light:
    """The Sun and the cloudless irradiance at instants.

    Args:
        time: int64 UTC nanoseconds.
        site: The place.
        model: One of ``MODELS``.
        sun: The ``sun_angles`` at those times, if they are at hand.

    Returns:
        The Sun's angles and the three irradiances.
    """
    angles = sun_angles(time, site) if sun is None else sun.astype(float)
    elevation, azimuth = angles.T
    sky = _modelled(time, elevation, site, model)
    return Light(90.0 - elevation, azimuth, sky.ghi, sky.dni, sky.dhi)


def mean_under_clear_sky(
    quantity: Callable[[Light], np.ndarray],
    time: np.ndarray,
    site: Site,
    model: str,
    interval: int,
    sun: np.ndarray | None = None,
) -> np.ndarray:
    """The mean of a function of the cloudless light over intervals, from the middles of their equal parts.

    Args:
        quantity: Gives one value for each instant of the light.
        time: The end of each interval, in int64 UTC nanoseconds.
        site: The place.
        model: One of ``MODELS``.
        interval: Length in nanoseconds; 0 for instants.
        sun: The ``sun_angles`` at the middle of each interval, if they are at hand.

    Returns:
        One mean for each time.
    """
    before_end = samples_before_end(int(interval)).numpy()
    samples = len(before_end)
    if samples > 1:
        sun = None  # it is known only for the middle

    rows_at_once = max(1, CHUNK_ROWS // samples)
    means = np.empty(len(time))
    for start in range(0, len(time), rows_at_once):
        rows = slice(start, start + rows_at_once)
        instants = (time[rows, None] - before_end).ravel()
        known_sun = None if sun is None else sun[rows]
        light = clear_light(instants, site, model, known_sun)
        means[rows] = quantity(light).reshape(-1, samples).mean(1)
    return means


def clear_sky(
    time: np.ndarray,
    site: Site,
    target: str = "ghi",
    model: str = "ineichen",
    interval: int = 0,
    sun: np.ndarray | None = None,
) -> np.ndarray:
    """The cloudless value of ``ghi``, ``dni`` or ``power``.

    Args:
        time: int64 UTC nanoseconds.
        site: The place, with the array for ``power``.
        target: The quantity.
        model: ``ineichen``, ``simplified_solis`` or ``esra``.
        interval: Length in nanoseconds of the mean that ends at each time; 0 for instants.
        sun: The ``sun_angles`` at the middle of each interval, if they are at hand.

    Returns:
        One value for each time: irradiance in W/m2, or power in the unit of the capacity.
    """
    if target != "power":
        return mean_under_clear_sky(attrgetter(target), time, site, model, interval, sun)
    array = stated_array(site)
    if array is None:
        needed = _TRACKER_KEYS if site.tracker else _FIXED_ARRAY_KEYS
        missing = [f"site.{name}=..." for name in needed if getattr(site, name) is None]
        raise InputError(f"Clear-sky power needs the PV array. Add {' '.join(missing)}")
    return mean_under_clear_sky(array.power, time, site, model, interval, sun)


def _upward(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The unit vectors ``(..., 3)`` from the Earth's centre through places given in degrees."""
    latitude = np.radians(latitude)
    longitude = np.radians(longitude)
    from_axis = np.cos(latitude)
    x = from_axis * np.cos(longitude)
    y = from_axis * np.sin(longitude)
    return np.stack([x, y, np.sin(latitude)], -1)


def _towards_sun(sun: np.ndarray, site: Site) -> np.ndarray:
    """A site's ``sun_angles`` as unit vectors in the frame of :func:`_upward`, ``(time, 3)``."""
    latitude, longitude = np.array([site.latitude, site.longitude], dtype=float)
    up = _upward(latitude, longitude)
    north = _upward(latitude + 90, longitude)
    east = np.cross(north, up)

    elevation, azimuth = np.radians(sun).T[..., None]
    bearing = np.cos(azimuth) * north + np.sin(azimuth) * east
    return np.sin(elevation) * up + np.cos(elevation) * bearing


def _ghi_at_sines(sine: np.ndarray, time: np.ndarray, site: Site, model: str) -> np.ndarray:
    """Cloudless GHI in float32 for sines of the Sun's elevation, ``(time, node)``."""
    elevation = np.degrees(np.arcsin(sine.clip(max=1)))
    ghi = _modelled(time.repeat(sine.shape[1]), elevation.ravel(), site, model).ghi
    return ghi.reshape(sine.shape).astype("float32")


def _interpolate(at_nodes: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Read each row of ``(time, node)`` at places ``(time, pixel)``, from 0 at its first node to 1 at its last."""
    last_node = at_nodes.shape[1] - 1
    position = (place * last_node).clip(0, last_node - 0.001)  # so that there is always a node above
    node_below = position.astype(int)
    below = np.take_along_axis(at_nodes, node_below, 1)
    above = np.take_along_axis(at_nodes, node_below + 1, 1)
    return below + (above - below) * (position % 1)


def clear_sky_field(
    time: np.ndarray, latitude: np.ndarray, longitude: np.ndarray, site: Site, model: str
) -> np.ndarray:
    """Cloudless GHI on a grid around the site.

    Each pixel has its own Sun, and the site's altitude and turbidity. The model is evaluated at ``FIELD_NODES``
    elevations for each time, and interpolated between them.

    Args:
        time: int64 UTC nanoseconds.
        latitude: Of each pixel in degrees, ``(rows, columns)``.
        longitude: Of each pixel in degrees, ``(rows, columns)``.
        site: A place on or near the grid.
        model: One of ``MODELS``.

    Returns:
        W/m2 in float32, ``(time, rows, columns)``; NaN where the Sun is too low for an index.
    """
    sun = sun_angles(time, site)
    pixel_up = _upward(latitude, longitude).reshape(-1, 3)
    sine = _towards_sun(sun, site) @ pixel_up.T  # of the Sun's elevation, (time, pixel)
    sine = np.nan_to_num(sine, nan=-1).astype("float32")  # a pixel without a place has no Sun

    # Each time's nodes are evenly spaced in the sine, over the range that its pixels need.
    least_usable = np.sin(np.radians(MIN_ELEVATION))
    first_node = sine.min(1, keepdims=True).clip(min=least_usable)
    span = (sine.max(1, keepdims=True) - first_node).clip(min=1e-6)
    node_sines = first_node + span * np.linspace(0, 1, FIELD_NODES)
    node_ghi = _ghi_at_sines(node_sines, time, site, model)

    ghi = _interpolate(node_ghi, (sine - first_node) / span)
    ghi = np.where(sine >= least_usable, ghi, np.nan)
    return ghi.reshape(len(time), *latitude.shape).astype("float32")
