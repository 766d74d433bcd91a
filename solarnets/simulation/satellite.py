"""A satellite and imperfect weather models over the simulated sky, which is stretched to their scales."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.signal import lfilter

from solarnets.simulation.scenario import Clock, Scenario
from solarnets.simulation.sky import CloudLayer, Sky
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site

STRETCH = 12.0  # of lengths and times, which leaves the wind as it is
SIDE = 33  # pixels
PIXEL = 3000.0  # metres
STEP = 900  # seconds between fields
METRES_PER_DEGREE = 111_195.0

_SITE_PIXEL = SIDE // 2
_AXES = ("time", "lat", "lon")
_FINE_MODEL_REACH = 3  # pixels to each side of the site, over which the fine model averages
_LEAST_INDEX = 0.05  # keeps noise from making GHI negative

# Standard deviations of the errors; all but the wind's are in clear-sky index.
_SATELLITE_NOISE = 0.01
_STATION_NOISE = 0.02
_WIND_ERROR = 0.5  # m/s, the same all day
_DRIFT_SHOCK = 0.04  # what a model's error gains in each step
_DRIFT_MEMORY = 0.95  # the share of that error which lasts to the next step


class _Grid(NamedTuple):
    """The latitudes of the rows and the longitudes of the columns, in degrees."""

    latitude: np.ndarray
    longitude: np.ndarray


def _true_index(layer: CloudLayer, clock: Clock) -> np.ndarray:
    """The clear-sky index of every pixel, ``(time, north, east)``."""
    across = (torch.arange(SIDE) - _SITE_PIXEL) * PIXEL / STRETCH
    north, east = torch.meshgrid(across, across, indexing="ij")
    shape = (len(clock.time), SIDE, SIDE)
    sky = Sky(replace(layer, patchiness=0.0))  # stretched, its clouds are patches themselves
    depth = sky.optical_depth(east.expand(shape), north.expand(shape), clock.seconds / STRETCH)
    index = 0.2 + 0.8 / (1 + 0.2 * depth)  # from 1 without cloud down to 0.2 under the thickest
    return index.numpy()


def _grid(place: Site) -> _Grid:
    """The pixels' latitudes and longitudes, with the site in the middle."""
    latitude = place.latitude or 0
    longitude = place.longitude or 0
    degrees_north = (np.arange(SIDE) - _SITE_PIXEL) * PIXEL / METRES_PER_DEGREE
    degrees_east = degrees_north / np.cos(np.radians(latitude))
    return _Grid(latitude + degrees_north, longitude + degrees_east)


def _write_fields(path: Path, cloud_index: np.ndarray, time: np.ndarray, grid: _Grid) -> None:
    """Write a day's cloud index as netCDF, packed into 16 bits."""
    coordinates = {"time": time.astype("datetime64[ns]"), "lat": grid.latitude, "lon": grid.longitude}
    fields = xr.Dataset({"cloud_index": (_AXES, cloud_index)}, coordinates)
    packing = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -999}
    fields.to_netcdf(path, encoding={"cloud_index": packing})


def _members(index: np.ndarray, time: np.ndarray, place: Site, draw: np.random.Generator) -> pd.DataFrame:
    """A day's GHI at the station, and as two weather models give it.

    The fine model knows the mean near the site. The coarse one knows only that of the whole field, and is too bright
    under cloud. Each also has an error that drifts slowly.
    """
    shocks = draw.normal(size=(2, len(time)))
    fine_drift, coarse_drift = lfilter([_DRIFT_SHOCK], [1, -_DRIFT_MEMORY], shocks)
    station_noise = draw.normal(0, _STATION_NOISE, len(time))

    near = slice(_SITE_PIXEL - _FINE_MODEL_REACH, _SITE_PIXEL + _FINE_MODEL_REACH + 1)
    station = index[:, _SITE_PIXEL, _SITE_PIXEL] + station_noise
    fine_model = index[:, near, near].mean((1, 2)) + fine_drift
    too_bright = 0.1 + 0.9 * index.mean((1, 2))
    coarse_model = too_bright + 0.5 * coarse_drift
    indices = {"ghi": station, "fine_model": fine_model, "coarse_model": coarse_model}

    ghi_clear = clear_sky(time, place)
    table = pd.DataFrame({"time": pd.to_datetime(time, utc=True)})
    for name, values in indices.items():
        table[name] = values.clip(min=_LEAST_INDEX) * ghi_clear
    return table


def _write_winds(path: Path, wind: np.ndarray, time: pd.Series, grid: _Grid) -> None:
    """Write winds ``(time, 2)`` to the east and north as netCDF. They are the same at the grid's four corners."""
    ends = [0, -1]
    coordinates = {
        "time": time.dt.tz_localize(None).to_numpy(),
        "lat": grid.latitude[ends],
        "lon": grid.longitude[ends],
    }
    u, v = np.tile(wind.T[:, :, None, None], (2, 2))  # each (time, lat, lon)
    xr.Dataset({"u": (_AXES, u), "v": (_AXES, v)}, coordinates).to_netcdf(path)


def write_satellite(site: Scenario, root: Path) -> None:
    """Write ``fields/`` with each day's cloud index, ``winds.nc``, and ``members.csv``: a station and two models."""
    draw = np.random.default_rng(site.seed)
    grid = _grid(site.place)
    (root / "fields").mkdir()
    tables = []
    winds = []
    for day in site.each_day():
        layer = site.layer(day)
        clock = site.clock(day, STEP)
        index = _true_index(layer, clock)

        cloud_index = 1 - index + draw.normal(0, _SATELLITE_NOISE, index.shape)
        _write_fields(root / "fields" / f"{day:03}.nc", cloud_index, clock.time, grid)
        tables.append(_members(index, clock.time, site.place, draw))
        model_wind = np.add(layer.wind, draw.normal(0, _WIND_ERROR, 2))
        winds.append(np.tile(model_wind, (len(clock.time), 1)))

    table = pd.concat(tables)
    table.to_csv(root / "members.csv", index=False, float_format="%.1f")
    _write_winds(root / "winds.nc", np.concatenate(winds), table["time"], grid)
