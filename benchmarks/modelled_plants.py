"""PV plants that are modelled with pvlib alone, so that their true clear-sky power is known.

They hold effects that the learned array lacks: an anisotropic sky, reflection off the glass and warm cells.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

DTU = pvlib.location.Location(55.79064, 12.52505, altitude=50)
AC_LIMIT = 100.0  # kW, of the tracker's inverter
DC_AC_RATIO = 1.4
AIR_TEMPERATURE = 15.0  # C
TREE_AZIMUTH = 235.0  # degrees, of the middle of its crown
TREE_HALF_WIDTH = 20.0
TREE_HEIGHT = 32.0
TREE_TRANSMISSION = 0.15  # of the beam

Model = Callable[[pd.DataFrame, pd.DataFrame], pd.Series]


def _dc_power(
    tilt: float | pd.Series, azimuth: float | pd.Series, sun: pd.DataFrame, sky: pd.DataFrame, beam: pd.Series | float
) -> pd.Series:
    """Per unit of capacity, when the share ``beam`` of the direct light arrives."""
    geometry = tilt, azimuth, sun["apparent_zenith"], sun["azimuth"]
    extra = pvlib.irradiance.get_extra_radiation(sun.index)
    plane = pvlib.irradiance.get_total_irradiance(
        *geometry, sky["dni"], sky["ghi"], sky["dhi"], dni_extra=extra, model="haydavies"
    )
    through_glass = pvlib.iam.ashrae(pvlib.irradiance.aoi(*geometry))
    effective = plane["poa_direct"] * through_glass * beam + plane["poa_diffuse"]
    cell = pvlib.temperature.faiman(effective, AIR_TEMPERATURE, wind_speed=3.0)
    return pvlib.pvsystem.pvwatts_dc(effective, cell, 1.0, -0.004)


def tracker(sun: pd.DataFrame, sky: pd.DataFrame) -> pd.Series:
    """A backtracking single-axis tracker with DC/AC 1.4, in kW."""
    surface = pvlib.tracking.singleaxis(sun["apparent_zenith"], sun["azimuth"], max_angle=60, gcr=0.35).fillna(0.0)
    direct = DC_AC_RATIO * AC_LIMIT * _dc_power(surface["surface_tilt"], surface["surface_azimuth"], sun, sky, 1.0)
    return direct.clip(0.0, AC_LIMIT)


def roofs(sun: pd.DataFrame, sky: pd.DataFrame) -> pd.Series:
    """Roofs of 6 kW to the east and 4 kW to the west, with a round tree to the south-west."""
    across = ((sun["azimuth"] - TREE_AZIMUTH) / TREE_HALF_WIDTH).clip(-1, 1)
    behind_tree = sun["apparent_elevation"] < TREE_HEIGHT * np.sqrt(1 - across**2)
    beam = 1.0 - (1.0 - TREE_TRANSMISSION) * behind_tree
    return (6.0 * _dc_power(35.0, 90.0, sun, sky, beam) + 4.0 * _dc_power(35.0, 270.0, sun, sky, beam)).clip(lower=0.0)


def modelled(model: Model, sky: pd.DataFrame, place: pvlib.location.Location = DTU) -> pd.DataFrame:
    """The ``power`` under a sky of ``ghi``, ``dni`` and ``dhi`` by UTC time, and the true ``clear_sky`` power."""
    sun = place.get_solarposition(sky.index)
    cloudless = place.get_clearsky(sky.index, solar_position=sun)
    return pd.DataFrame({"power": model(sun, sky), "clear_sky": model(sun, cloudless)})


def dtu_sky(files: Iterable[Path]) -> pd.DataFrame:
    """The one-minute irradiance in the station's files."""
    columns = ["Time(utc)", "GHI", "DNI", "DHI"]
    table = pd.concat(pd.read_csv(file, usecols=columns, index_col=0, parse_dates=True) for file in sorted(files))
    return table.rename(columns=str.lower).tz_localize("UTC").clip(lower=0.0)


def as_means(table: pd.DataFrame, minutes: int) -> pd.DataFrame:
    """Means that are stamped at their end. One that lacks a minute is missing."""
    groups = table.resample(f"{minutes}min", label="right", closed="right")
    return groups.mean().where(groups.count() == minutes).rename_axis("time")
