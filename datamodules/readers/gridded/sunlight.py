"""The irradiance above the atmosphere, which bounds a grid's values and gives a long mean its shape."""

import numpy as np
import pvlib

from solarnets.datamodules.readers.gridded.stack import Place
from solarnets.datamodules.readers.interface import DAY

_PERIHELION_IRRADIANCE = 1410.0  # W/m2
_DAYS_PER_YEAR = 365.2425
_MINUTES_PER_DEGREE = 4.0
_SAMPLES = 24  # of a period, for its mean


def top_of_atmosphere(time: np.ndarray, place: Place, target: str) -> np.ndarray:
    """W/m2 of ``ghi`` or ``dni``, to a few percent, by Spencer's (1971) series, which are quick."""
    days = time / DAY
    day_of_year = days % _DAYS_PER_YEAR + 1
    declination = pvlib.solarposition.declination_spencer71(day_of_year)
    equation_of_time = pvlib.solarposition.equation_of_time_spencer71(day_of_year)
    hour_angle = 360 * (days % 1 - 0.5) + place.longitude + equation_of_time / _MINUTES_PER_DEGREE
    zenith = pvlib.solarposition.solar_zenith_analytical(
        np.radians(place.latitude), np.radians(hour_angle), declination
    )
    height = np.cos(zenith).clip(min=0)
    return _PERIHELION_IRRADIANCE * (height > 0 if target == "dni" else height)


def mean_top_of_atmosphere(start: np.ndarray, end: np.ndarray, place: Place, target: str) -> np.ndarray:
    """Its mean over each period."""
    shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    time = start[:, None] + (end - start)[:, None] * shares
    return top_of_atmosphere(time, place, target).mean(1)
