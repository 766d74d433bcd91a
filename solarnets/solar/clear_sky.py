"""Irradiance and PV power under a cloudless sky."""

from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from solarnets.errors import InputError, check_choice
from solarnets.solar.array import Light, stated_array
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import CHUNK_ROWS, Site, sun_angles, sun_position, utc_index

ESRA_SOLAR_CONSTANT = 1367.0  # W/m2, Rigollier, Bauer and Wald 2000
ESRA_SCALE_HEIGHT = 8434.5  # m, same source
FIELD_NODES = 12
NANOSECONDS_PER_SAMPLE = 300 * 10**9  # clear sky is averaged from points at most this far apart


class Irradiance(NamedTuple):
    """Global horizontal, direct normal and diffuse horizontal irradiance in W/m2."""

    ghi: np.ndarray
    dni: np.ndarray
    dhi: np.ndarray


def esra(elevation: np.ndarray, linke: np.ndarray, altitude: float, dni_extra: np.ndarray) -> Irradiance:
    """The European Solar Radiation Atlas model (Rigollier, Bauer and Wald 2000).

    Args:
        elevation: Apparent solar elevation in degrees.
        linke: Linke turbidity at air mass 2.
        altitude: Metres above sea level.
        dni_extra: Extraterrestrial irradiance in W/m2.
    """
    up = elevation > 0
    sine = np.sin(np.radians(elevation.clip(min=0)))
    mass = np.exp(-altitude / ESRA_SCALE_HEIGHT) / (sine + 0.50572 * (elevation.clip(min=0) + 6.07995) ** -1.6364)
    polyval = np.polynomial.polynomial.polyval
    inverse_rayleigh = np.where(
        mass <= 20, polyval(mass, [6.6296, 1.7513, -0.1202, 0.0065, -0.00013]), 10.4 + 0.718 * mass
    )
    dni = up * dni_extra * np.exp(-0.8662 * linke * mass / inverse_rayleigh)

    transmission = polyval(linke, [-1.5843e-2, 3.0543e-2, 3.797e-4])
    a0 = np.maximum(polyval(linke, [2.6463e-1, -6.1581e-2, 3.1408e-3]), 2e-3 / transmission)
    a1 = polyval(linke, [2.0402, 1.8945e-2, -1.1161e-2])
    a2 = polyval(linke, [-1.3025, 3.9231e-2, 8.5079e-3])
    dhi = up * dni_extra * transmission * (a0 + a1 * sine + a2 * sine**2)
    return Irradiance(dni * sine + dhi, dni, dhi)


def _linke(sun: pd.DataFrame, site: Site) -> np.ndarray:
    return pvlib.clearsky.lookup_linke_turbidity(sun.index, site.latitude, site.longitude).to_numpy()


def _through_pvlib(model: str) -> Callable[[pd.DataFrame, Site], Irradiance]:
    def irradiance(sun: pd.DataFrame, site: Site) -> Irradiance:
        place = pvlib.location.Location(site.latitude, site.longitude, altitude=site.altitude)
        sky = place.get_clearsky(sun.index, model=model, solar_position=sun).fillna(0.0)
        return Irradiance(*(sky[name].to_numpy() for name in Irradiance._fields))

    return irradiance


def _esra_at_site(sun: pd.DataFrame, site: Site) -> Irradiance:
    extra = pvlib.irradiance.get_extra_radiation(sun.index, solar_constant=ESRA_SOLAR_CONSTANT).to_numpy()
    return esra(sun["apparent_elevation"].to_numpy(), _linke(sun, site), site.altitude or 0.0, extra)


MODELS = {
    "ineichen": _through_pvlib("ineichen"),
    "simplified_solis": _through_pvlib("simplified_solis"),
    "esra": _esra_at_site,
}


def clear_light(time: np.ndarray, site: Site, model: str, sun: np.ndarray | None = None) -> Light:
    """The Sun and the cloudless irradiance at instants. ``sun`` is their ``sun_angles``, if those are at hand."""
    check_choice("clear_sky", model, list(MODELS))
    if not len(time):
        return Light(*np.zeros((len(Light._fields), 0)))
    elevation, azimuth = (sun_angles(time, site) if sun is None else sun.astype(float)).T
    zenith = 90.0 - elevation
    angles = {"apparent_elevation": elevation, "apparent_zenith": zenith, "zenith": zenith}
    return Light(zenith, azimuth, *MODELS[model](pd.DataFrame(angles, utc_index(time)), site))


def mean_under_clear_sky(
    quantity: Callable[[Light], np.ndarray],
    time: np.ndarray,
    site: Site,
    model: str,
    interval: int,
    sun: np.ndarray | None = None,
) -> np.ndarray:
    """The mean of a function of the cloudless light over each interval. See :func:`clear_sky` for the arguments."""
    samples = max(1, -(-interval // NANOSECONDS_PER_SAMPLE))
    before = ((np.arange(samples) + 0.5) / samples * interval).astype("int64")
    chunk = max(1, CHUNK_ROWS // samples)
    means = np.empty(len(time))
    for start in range(0, len(time), chunk):
        rows = slice(start, start + chunk)
        instants = (time[rows, None] - before).ravel()
        known_sun = sun[rows] if sun is not None and samples == 1 else None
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
    """The cloudless value of ``ghi``, ``dni`` (W/m2) or ``power`` (the unit of the capacity).

    Args:
        time: int64 UTC nanoseconds.
        site: The place, with the array for ``power``.
        target: The quantity.
        model: ``ineichen``, ``simplified_solis`` or ``esra``.
        interval: Length in nanoseconds of the mean that ends at each time; 0 for instants.
        sun: The ``sun_angles`` at the middle of each interval, if they are at hand.
    """
    if target != "power":
        return mean_under_clear_sky(attrgetter(target), time, site, model, interval, sun)
    array = stated_array(site)
    if array is None:
        needed = ("max_angle", "ground_cover", "capacity") if site.tracker else ("tilt", "azimuth", "capacity")
        missing = " ".join(f"site.{name}=..." for name in needed if getattr(site, name) is None)
        raise InputError(f"Clear-sky power needs the PV array. Add {missing}")
    return mean_under_clear_sky(array.power, time, site, model, interval, sun)


def _upward(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def clear_sky_field(
    time: np.ndarray, latitude: np.ndarray, longitude: np.ndarray, site: Site, model: str
) -> np.ndarray:
    """Cloudless GHI ``(time, rows, columns)`` on a grid around the site; NaN where the Sun is too low for an index.

    Each pixel has its own Sun, and the site's altitude and turbidity. The model is evaluated at ``FIELD_NODES``
    elevations for each time, and interpolated between them.
    """
    check_choice("clear_sky", model, list(MODELS))
    sun = sun_position(time, site)
    height, azimuth = (np.radians(sun[name].to_numpy())[:, None] for name in ("apparent_elevation", "azimuth"))
    place = np.array([site.latitude, site.longitude], dtype=float)
    up, north = _upward(*place), _upward(place[0] + 90, place[1])
    towards = np.sin(height) * up + np.cos(height) * (np.cos(azimuth) * north + np.sin(azimuth) * np.cross(north, up))
    sine = np.nan_to_num(towards @ _upward(latitude, longitude).reshape(-1, 3).T, nan=-1).astype("float32")
    lowest = np.sin(np.radians(MIN_ELEVATION))
    low = sine.min(1, keepdims=True).clip(min=lowest)
    span = (sine.max(1, keepdims=True) - low).clip(min=1e-6)
    elevation = np.degrees(np.arcsin((low + span * np.linspace(0, 1, FIELD_NODES)).clip(max=1))).ravel()
    angles = {"apparent_elevation": elevation, "apparent_zenith": 90 - elevation, "zenith": 90 - elevation}
    nodes = MODELS[model](pd.DataFrame(angles, sun.index.repeat(FIELD_NODES)), site).ghi.reshape(len(time), -1)
    position = ((sine - low) / span * (FIELD_NODES - 1)).clip(0, FIELD_NODES - 1.001)
    below, above = (np.take_along_axis(nodes.astype("float32"), position.astype(int) + step, 1) for step in (0, 1))
    values = np.where(sine >= lowest, below + (above - below) * (position % 1), np.nan)
    return values.reshape(len(time), *latitude.shape).astype("float32")
