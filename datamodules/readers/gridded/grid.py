"""One variable of one file, with its times and coordinates, whatever the file calls them."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from solarnets.datamodules.readers.gridded import vendors
from solarnets.datamodules.readers.gridded.coordinates import read_coordinates, wrapped
from solarnets.datamodules.readers.gridded.files import grid_files, open_dataset
from solarnets.datamodules.readers.gridded.time_axis import TimeAxis, read_time_axis
from solarnets.datamodules.readers.gridded.variables import find_variable, required, some_names
from solarnets.datamodules.readers.gridded.vendors import NAMES
from solarnets.datamodules.readers.units import parse_unit
from solarnets.errors import InputError

__all__ = [
    "EARTH_RADIUS",
    "NAMES",
    "Grid",
    "find_variable",
    "grid_files",
    "grid_if_present",
    "open_grid",
    "required",
    "watts_per_unit",
]

EARTH_RADIUS = 6.371e6  # metres


@dataclass(frozen=True)
class Grid:
    """One variable of one file.

    Attributes:
        time: The valid times, as int64 UTC nanoseconds.
        latitude: Degrees, ``(rows, columns)``.
        longitude: Likewise, from -180 to 180.
        dimensions: The file's names for its axes of time, if it has any, then for rows and columns.
        axis: The runs and periods that go with the times.
        attributes: The variable's, and those of the file that say where it comes from.
        pooled: The axes over which the mean is taken.
    """

    path: Path
    name: str
    units: str
    time: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    dimensions: tuple[str, ...]
    axis: TimeAxis | None = None
    attributes: dict[str, str] = field(default_factory=dict)
    pooled: tuple[str, ...] = ()

    def read(self, times: np.ndarray, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        """Float32 values ``(time, rows, columns)`` at these positions in time."""
        *time_axes, row_axis, column_axis = self.dimensions
        with open_dataset(self.path, self.name) as data:
            shape = [data.sizes[axis] for axis in time_axes]
            positions = np.unravel_index(times, shape or [1])
            # The block that holds them all is read, which is far quicker than a field at a time.
            block = {axis: slice(at.min(), at.max() + 1) for axis, at in zip(time_axes, positions, strict=False)}
            block |= {row_axis: rows, column_axis: columns}
            values = self._block(data, self.name, block)
            bucket = float(data.attrs.get(vendors.WRF_BUCKET, 0))
            if bucket > 0 and f"I_{self.name}" in data:
                values = values + bucket * self._block(data, f"I_{self.name}", block)
        if not time_axes:
            values = values[None]
        return values[tuple(at - at.min() for at in positions)].astype("float32")

    def _block(self, data: xr.Dataset, name: str, block: dict[str, slice]) -> np.ndarray:
        """The values with exactly the axes ``dimensions``."""
        part = data[name].variable.isel(block, missing_dims="ignore").load()
        if others := [axis for axis in part.dims if axis not in self.dimensions]:
            part = part.mean(others, skipna=True) if self.pooled else part.squeeze(others)
        return part.set_dims(self.dimensions).values

    def offsets(self, latitude: float, longitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's metres east and north of a place."""
        east = np.radians(wrapped(self.longitude - longitude)) * np.cos(np.radians(latitude))
        north = np.radians(self.latitude - latitude)
        return EARTH_RADIUS * east, EARTH_RADIUS * north

    def pixel_at(self, latitude: float, longitude: float) -> tuple[int, int]:
        """The row and column of a place, which must be on the grid."""
        east, north = self.offsets(latitude, longitude)
        distance = np.hypot(east, north)
        if np.isnan(distance).all():
            raise InputError(f"{self.path} has no pixel on the Earth. Check its coordinates.")
        steps = [np.hypot(np.diff(east, axis=axis), np.diff(north, axis=axis)) for axis in (0, 1)]
        pixel_size = max((np.nanmedian(step) for step in steps if np.isfinite(step).any()), default=np.inf)
        if np.nanmin(distance) > pixel_size:
            latitudes = f"{np.nanmin(self.latitude):.2f} to {np.nanmax(self.latitude):.2f}"
            longitudes = f"{np.nanmin(self.longitude):.2f} to {np.nanmax(self.longitude):.2f}"
            raise InputError(
                f"{self.path} covers latitudes {latitudes} and longitudes {longitudes}, not {latitude}, {longitude}. "
                "Check site.latitude and site.longitude."
            )
        row, column = np.unravel_index(np.nanargmin(distance), distance.shape)
        return int(row), int(column)


def _pooled_axes(variable: xr.DataArray, dimensions: tuple[str, ...], path: Path) -> tuple[str, ...]:
    others = tuple(str(axis) for axis, size in variable.sizes.items() if axis not in dimensions and size > 1)
    for axis in others:
        if not re.fullmatch(vendors.POOLED_AXES, axis.lower()):
            raise InputError(f"{path}: '{variable.name}' also runs along '{axis}'. Keep one level of it.")
    return others


def grid_if_present(path: Path, name: str) -> Grid | None:
    """Read the coordinates of a variable, if the file has it."""
    with open_dataset(path, name) as data:
        if name not in data:
            return None
        variable = data[name]
        axis = read_time_axis(data, variable, path)
        place = read_coordinates(data, variable, axis.dimensions, path)
        dimensions = axis.dimensions + place.dimensions
        origin = {key: data.attrs[key] for key in vendors.ORIGIN_ATTRIBUTES if key in data.attrs}
        attributes = {key: str(value) for key, value in {**origin, **variable.attrs}.items()}
        return Grid(
            path=path,
            name=name,
            units=attributes.get("units", ""),
            time=axis.valid,
            latitude=place.latitude,
            longitude=place.longitude,
            dimensions=dimensions,
            axis=axis,
            attributes=attributes,
            pooled=_pooled_axes(variable, dimensions, path),
        )


def open_grid(path: Path, name: str) -> Grid:
    """Read the coordinates of a variable."""
    grid = grid_if_present(path, name)
    if grid is None:
        with open_dataset(path) as data:
            raise InputError(f"{path} has no '{name}' among {some_names(data.data_vars)}. Check data.variable.")
    return grid


def watts_per_unit(grid: Grid) -> float:
    """The factor that turns an irradiance into W/m2."""
    unit = parse_unit(grid.units)
    if unit and unit.is_energy:
        raise InputError(f"{grid.path}: '{grid.name}' is an energy in {grid.units}. Convert it to a mean in W m-2.")
    return unit.factor if unit else 1.0
