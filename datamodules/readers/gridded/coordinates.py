"""Where each pixel is: from latitudes and longitudes, or from a CF grid mapping."""

import json
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj
import xarray as xr

from solarnets.datamodules.readers.gridded.variables import required, with_role
from solarnets.errors import InputError

_METRES = {"km": 1e3, "kilometer": 1e3, "kilometers": 1e3, "kilometre": 1e3, "kilometres": 1e3}
_RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "microradian": 1e-6}


class Coordinates(NamedTuple):
    """Degrees ``(rows, columns)``, NaN off the Earth's disk, and the file's names for rows and columns."""

    latitude: np.ndarray
    longitude: np.ndarray
    dimensions: tuple[str, ...]


def axis_of(variable: xr.DataArray, coordinate: xr.DataArray, taken: Sequence[str], path: Path) -> str:
    """The axis along which a 1-D coordinate runs. Plain HDF5 has no names for them, so there its length decides."""
    free = [str(axis) for axis in variable.dims if axis not in taken]
    if coordinate.dims[0] in free:
        return str(coordinate.dims[0])
    fitting = [axis for axis in free if variable.sizes[axis] == coordinate.size]
    if not fitting:
        raise InputError(
            f"{path}: '{coordinate.name}' fits no axis of '{variable.name}'. Write the file by the CF rules."
        )
    return fitting[0]


def wrapped(longitude: np.ndarray) -> np.ndarray:
    """Degrees from -180 to 180."""
    return (longitude.astype(float) + 180) % 360 - 180


@lru_cache(maxsize=2)
def _unproject(mapping: str, x: tuple[float, ...], y: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes. All scans of a satellite share them, and a full disk takes seconds."""
    projection = pyproj.CRS.from_cf(json.loads(mapping))
    to_degrees = pyproj.Transformer.from_crs(projection, "EPSG:4326", always_xy=True)
    longitude, latitude = to_degrees.transform(*np.meshgrid(x, y))
    on_earth = np.isfinite(latitude) & np.isfinite(longitude)
    return np.where(on_earth, latitude, np.nan), wrapped(np.where(on_earth, longitude, np.nan))


def _in_projection_units(axis: xr.DataArray, mapping: xr.DataArray) -> tuple[float, ...]:
    """PROJ takes metres, and a geostationary imager's scan angles times its height."""
    units = str(axis.attrs.get("units", "")).lower()
    factor = _METRES.get(units, 1.0)
    if units in _RADIANS:
        factor = _RADIANS[units] * float(mapping.attrs["perspective_point_height"])
    return tuple((axis.values.astype(float) * factor).tolist())


def _projected(data: xr.Dataset, variable: xr.DataArray, time_axes: Sequence[str], path: Path) -> Coordinates:
    mapping = data[variable.attrs["grid_mapping"]]
    settings = json.dumps({key: np.asarray(value).tolist() for key, value in mapping.attrs.items()})
    try:
        rows, columns = [str(axis) for axis in variable.dims if axis not in time_axes and axis in data.coords][-2:]
        if rows in with_role(data, "x"):
            rows, columns = columns, rows
        x = _in_projection_units(data[columns], mapping)
        y = _in_projection_units(data[rows], mapping)
        latitude, longitude = _unproject(settings, x, y)
    except (pyproj.exceptions.ProjError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: the grid mapping '{mapping.name}' is incomplete or not known, or x and y are missing. "
            "Add latitude and longitude to the file."
        ) from error
    return Coordinates(latitude, longitude, (rows, columns))


def _geographic(data: xr.Dataset, role: str, time_axes: Sequence[str], path: Path) -> xr.DataArray:
    """The latitude or longitude. An array goes before a single value, which may be the satellite's own."""
    arrays = [name for name in with_role(data, role) if data[name].ndim]
    coordinate = data[arrays[0] if arrays else required(data, role, path)]
    if coordinate.ndim > 2:  # WRF repeats them for every time
        return coordinate.isel(dict.fromkeys(time_axes, 0), missing_dims="ignore")
    return coordinate


def read_coordinates(data: xr.Dataset, variable: xr.DataArray, time_axes: Sequence[str], path: Path) -> Coordinates:
    """Those of a variable. A file that was cut down to one point is a grid of one pixel."""
    has_latitudes = any(data[name].ndim for name in with_role(data, "latitude"))
    if not has_latitudes and variable.attrs.get("grid_mapping") in data.variables:
        return _projected(data, variable, time_axes, path)
    north = _geographic(data, "latitude", time_axes, path)
    east = _geographic(data, "longitude", time_axes, path)
    if north.ndim == 2:
        longitude = wrapped(east.transpose(*north.dims).values)
        return Coordinates(north.values.astype(float), longitude, tuple(map(str, north.dims)))
    rows = axis_of(variable, north, time_axes, path) if north.ndim else "one_row"
    columns = axis_of(variable, east, [*time_axes, rows], path) if east.ndim else "one_column"
    longitude, latitude = np.meshgrid(wrapped(east.values), north.values.astype(float))
    return Coordinates(latitude, longitude, (rows, columns))
