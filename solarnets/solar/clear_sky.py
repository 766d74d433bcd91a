"""Irradiance and PV power under a cloudless sky."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

from solarnets.errors import InputError
from solarnets.solar.site import Site, sun_position

ESRA_SOLAR_CONSTANT = 1367.0  # W/m2, Rigollier, Bauer and Wald 2000
ESRA_SCALE_HEIGHT = 8434.5  # m, same source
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


def _power(sky: Irradiance, sun: pd.DataFrame, site: Site) -> np.ndarray:
    """Capacity times plane-of-array irradiance (isotropic sky) over 1000 W/m2."""
    site.require("tilt", "azimuth", "capacity", reason="Clear-sky power needs the PV array")
    plane = pvlib.irradiance.get_total_irradiance(
        site.tilt, site.azimuth, sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy(),
        dni=sky.dni, ghi=sky.ghi, dhi=sky.dhi,
    )  # fmt: skip
    return plane["poa_global"] * site.capacity / 1000.0


def clear_sky(
    time: np.ndarray, site: Site, target: str = "ghi", model: str = "ineichen", interval: int = 0
) -> np.ndarray:
    """The cloudless value of ``ghi``, ``dni`` (W/m2) or ``power`` (the unit of the capacity).

    Args:
        time: int64 UTC nanoseconds.
        site: The place, with the array for ``power``.
        target: The quantity.
        model: ``ineichen``, ``simplified_solis`` or ``esra``.
        interval: Length in nanoseconds of the mean that ends at each time; 0 for instants.
    """
    if model not in MODELS:
        raise InputError(f"There is no clear-sky model '{model}'. Choose from {', '.join(MODELS)}.")
    samples = max(1, -(-interval // NANOSECONDS_PER_SAMPLE))
    before = ((np.arange(samples) + 0.5) / samples * interval).astype("int64")
    sun = sun_position((time[:, None] - before).ravel(), site)
    sky = MODELS[model](sun, site)
    values = _power(sky, sun, site) if target == "power" else getattr(sky, target)
    return values.reshape(len(time), samples).mean(1)
