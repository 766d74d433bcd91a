"""Irradiance and PV power under a cloudless sky."""

import math
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib
from numpy.polynomial.polynomial import polyval

from solarnets.errors import InputError, check_choice
from solarnets.solar.array import Light, stated_array
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import CHUNK_ROWS, Site, sun_angles, sun_position, utc_index

ESRA_SOLAR_CONSTANT = 1367.0  # W/m2, Rigollier, Bauer and Wald 2000
ESRA_SCALE_HEIGHT = 8434.5  # m, same source
FIELD_NODES = 12  # elevations at which a field's clear sky is computed, at each time
NANOSECONDS_PER_SAMPLE = 300 * 10**9  # clear sky is averaged from points at most this far apart

_LOW_SUN_AIR_MASS = 20.0  # above it, ESRA's polynomial for the Rayleigh thickness gives way to a line
_LEAST_DIFFUSE_AT_SUNSET = 2e-3  # of the extraterrestrial irradiance; in thick haze ESRA's polynomial turns negative
# What a site must state for its clear-sky power.
_FIXED_ARRAY_KEYS = ("tilt", "azimuth", "capacity")
_TRACKER_KEYS = ("max_angle", "ground_cover", "capacity")


class Irradiance(NamedTuple):
    """Global horizontal, direct normal and diffuse horizontal irradiance in W/m2."""

    ghi: np.ndarray
    dni: np.ndarray
    dhi: np.ndarray


def _air_mass(elevation: np.ndarray, sine: np.ndarray, altitude: float) -> np.ndarray:
    """The relative optical air mass at an elevation in degrees and its sine, thinned for the site's altitude."""
    relative_pressure = np.exp(-altitude / ESRA_SCALE_HEIGHT)
    curvature = 0.50572 * (elevation + 6.07995) ** -1.6364  # keeps it finite at the horizon
    return relative_pressure / (sine + curvature)


def _inverse_rayleigh_thickness(air_mass: np.ndarray) -> np.ndarray:
    """One over the optical thickness of clean, dry air for each unit of air mass."""
    high_sun = polyval(air_mass, [6.6296, 1.7513, -0.1202, 0.0065, -0.00013])
    low_sun = 10.4 + 0.718 * air_mass
    return np.where(air_mass <= _LOW_SUN_AIR_MASS, high_sun, low_sun)


def _diffuse_angular_function(sine: np.ndarray, linke: np.ndarray, transmission: np.ndarray) -> np.ndarray:
    """Diffuse irradiance at this sine of the elevation, over that with the Sun at the zenith."""
    a0 = polyval(linke, [2.6463e-1, -6.1581e-2, 3.1408e-3])
    a0 = np.maximum(a0, _LEAST_DIFFUSE_AT_SUNSET / transmission)
    a1 = polyval(linke, [2.0402, 1.8945e-2, -1.1161e-2])
    a2 = polyval(linke, [-1.3025, 3.9231e-2, 8.5079e-3])
    return a0 + a1 * sine + a2 * sine**2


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
    sun_is_up = elevation > 0
    incoming = sun_is_up * dni_extra
    elevation = elevation.clip(min=0)
    sine = np.sin(np.radians(elevation))

    air_mass = _air_mass(elevation, sine, altitude)
    optical_depth = 0.8662 * linke * air_mass / _inverse_rayleigh_thickness(air_mass)
    dni = incoming * np.exp(-optical_depth)

    zenith_transmission = polyval(linke, [-1.5843e-2, 3.0543e-2, 3.797e-4])  # of diffuse light
    dhi = incoming * zenith_transmission * _diffuse_angular_function(sine, linke, zenith_transmission)
    return Irradiance(ghi=dni * sine + dhi, dni=dni, dhi=dhi)


def _sun_table(elevation: np.ndarray, times: pd.DatetimeIndex) -> pd.DataFrame:
    """Apparent elevations in degrees, as the table of solar positions that ``MODELS`` read."""
    zenith = 90.0 - elevation
    return pd.DataFrame({"apparent_elevation": elevation, "apparent_zenith": zenith, "zenith": zenith}, times)


def _pvlib_at_site(sun: pd.DataFrame, site: Site, model: str) -> Irradiance:
    """One of pvlib's clear-sky models, with its own defaults for the atmosphere."""
    place = pvlib.location.Location(site.latitude, site.longitude, altitude=site.altitude)
    sky = place.get_clearsky(sun.index, model=model, solar_position=sun).fillna(0.0)
    return Irradiance(sky["ghi"].to_numpy(), sky["dni"].to_numpy(), sky["dhi"].to_numpy())


def _esra_at_site(sun: pd.DataFrame, site: Site) -> Irradiance:
    """:func:`esra` with the turbidity of pvlib's climatology."""
    elevation = sun["apparent_elevation"].to_numpy()
    linke = pvlib.clearsky.lookup_linke_turbidity(sun.index, site.latitude, site.longitude)
    dni_extra = pvlib.irradiance.get_extra_radiation(sun.index, solar_constant=ESRA_SOLAR_CONSTANT)
    return esra(elevation, linke.to_numpy(), site.altitude or 0.0, dni_extra.to_numpy())


MODELS: dict[str, Callable[[pd.DataFrame, Site], Irradiance]] = {
    "ineichen": partial(_pvlib_at_site, model="ineichen"),
    "simplified_solis": partial(_pvlib_at_site, model="simplified_solis"),
    "esra": _esra_at_site,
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
    check_choice("clear_sky", model, list(MODELS))
    if len(time) == 0:
        return Light._make(np.zeros(0) for _ in Light._fields)
    angles = sun_angles(time, site) if sun is None else sun.astype(float)
    elevation, azimuth = angles.T
    sky = MODELS[model](_sun_table(elevation, utc_index(time)), site)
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
    samples = max(1, math.ceil(interval / NANOSECONDS_PER_SAMPLE))
    share_of_interval = (np.arange(samples) + 0.5) / samples
    before_end = (share_of_interval * interval).astype("int64")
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


def _towards_sun(sun: pd.DataFrame, site: Site) -> np.ndarray:
    """The Sun's positions at a site as unit vectors in the frame of :func:`_upward`, ``(time, 3)``."""
    latitude, longitude = np.array([site.latitude, site.longitude], dtype=float)
    up = _upward(latitude, longitude)
    north = _upward(latitude + 90, longitude)
    east = np.cross(north, up)

    elevation = np.radians(sun[["apparent_elevation"]].to_numpy())
    azimuth = np.radians(sun[["azimuth"]].to_numpy())
    bearing = np.cos(azimuth) * north + np.sin(azimuth) * east
    return np.sin(elevation) * up + np.cos(elevation) * bearing


def _ghi_at_sines(sine: np.ndarray, times: pd.DatetimeIndex, site: Site, model: str) -> np.ndarray:
    """Cloudless GHI in float32 for sines of the Sun's elevation, ``(time, node)``."""
    elevation = np.degrees(np.arcsin(sine.clip(max=1)))
    sun = _sun_table(elevation.ravel(), times.repeat(sine.shape[1]))
    ghi = MODELS[model](sun, site).ghi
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
    check_choice("clear_sky", model, list(MODELS))
    sun = sun_position(time, site)
    pixel_up = _upward(latitude, longitude).reshape(-1, 3)
    sine = _towards_sun(sun, site) @ pixel_up.T  # of the Sun's elevation, (time, pixel)
    sine = np.nan_to_num(sine, nan=-1).astype("float32")  # a pixel without a place has no Sun

    # Each time's nodes are evenly spaced in the sine, over the range that its pixels need.
    least_usable = np.sin(np.radians(MIN_ELEVATION))
    first_node = sine.min(1, keepdims=True).clip(min=least_usable)
    span = (sine.max(1, keepdims=True) - first_node).clip(min=1e-6)
    node_sines = first_node + span * np.linspace(0, 1, FIELD_NODES)
    node_ghi = _ghi_at_sines(node_sines, sun.index, site, model)

    ghi = _interpolate(node_ghi, (sine - first_node) / span)
    ghi = np.where(sine >= least_usable, ghi, np.nan)
    return ghi.reshape(len(time), *latitude.shape).astype("float32")
