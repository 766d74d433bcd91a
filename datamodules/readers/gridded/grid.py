"""A gridded variable with its times and coordinates, whatever its file calls them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from solarnets.datamodules.readers.gridded import netcdf
from solarnets.datamodules.readers.locate import find_tables
from solarnets.errors import InputError

EARTH_RADIUS = 6.371e6  # metres
# Names and CF standard names, in lower case.
NAMES = {
    "ghi": r"ghi|sis|swdown|rsds|dswrf|irradiance|insolation|surface_downwelling_shortwave_flux(_in_air)?",
    "dni": r"dni|swddni",
    "clear_sky_index": r"clear_?sky_index|csi|kc|k_?star",
    "cloud_index": r"cloud_?index|ci|cal|effective_cloud_albedo",
    "eastward": r"u|ua|u_?wind|ugrd|eastward_wind",
    "northward": r"v|va|v_?wind|vgrd|northward_wind",
    "latitude": r"lat|latitude|xlat",
    "longitude": r"lon|long|longitude|xlong",
    "time": r"times?|valid_time|xtime|t",
}


def grid_files(path: str | None, key: str) -> list[Path]:
    """The files that a name, a folder or a glob stands for."""
    return find_tables(path, key, netcdf.SUFFIXES)


def find_variable(data: xr.Dataset, role: str) -> str | None:
    """The first variable with this role."""
    for name, variable in data.variables.items():
        if any(re.fullmatch(NAMES[role], str(text).lower()) for text in (name, variable.attrs.get("standard_name"))):
            return str(name)
    return None


def required(data: xr.Dataset, role: str, path: Path) -> str:
    """Like :func:`find_variable`, but it must be there."""
    name = find_variable(data, role)
    if name is None:
        raise InputError(f"{path} has no {role} among {', '.join(map(str, data.variables))}. Rename its variable.")
    return name


@dataclass(frozen=True)
class Grid:
    """One variable of one file.

    Attributes:
        time: int64 UTC nanoseconds.
        latitude: Degrees, ``(rows, columns)``.
        longitude: Likewise, from -180 to 180.
        dimensions: The file's names for time, if it has that axis, rows and columns.
    """

    path: Path
    name: str
    units: str
    time: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    dimensions: tuple[str, ...]

    def read(self, times: np.ndarray, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        """Float32 values ``(time, rows, columns)`` at these positions in time."""
        with netcdf.open_netcdf(self.path) as data:
            chosen = dict(
                zip(self.dimensions[::-1], (columns, rows, slice(times.min(), times.max() + 1)), strict=False)
            )
            values = data[self.name].isel(chosen).transpose(..., *self.dimensions).values
        return values.reshape(-1, *values.shape[-2:])[times - times.min()].astype("float32")

    def offsets(self, latitude: float, longitude: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's metres east and north of a place."""
        east = np.radians((self.longitude - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
        return EARTH_RADIUS * east, EARTH_RADIUS * np.radians(self.latitude - latitude)

    def pixel_at(self, latitude: float, longitude: float) -> tuple[int, int]:
        """The row and column of a place, which must be on the grid."""
        east, north = self.offsets(latitude, longitude)
        distance = np.hypot(east, north)
        steps = [np.hypot(np.diff(east, axis=axis), np.diff(north, axis=axis)) for axis in (0, 1)]
        if np.nanmin(distance) > max((np.nanmedian(step) for step in steps if step.size), default=np.inf):
            raise InputError(
                f"{self.path} covers latitudes {np.nanmin(self.latitude):.2f} to {np.nanmax(self.latitude):.2f} and "
                f"longitudes {np.nanmin(self.longitude):.2f} to {np.nanmax(self.longitude):.2f}, not {latitude}, "
                f"{longitude}. Check site.latitude and site.longitude."
            )
        row, column = np.unravel_index(np.nanargmin(distance), distance.shape)
        return int(row), int(column)


def _axis(variable: xr.DataArray, coordinate: xr.DataArray, taken: list[str], path: Path) -> str:
    """The axis along which a 1-D coordinate runs. Plain HDF5 has no names for them, so there its length decides."""
    if coordinate.dims[0] in variable.dims and coordinate.dims[0] not in taken:
        return str(coordinate.dims[0])
    fitting = [str(name) for name in variable.dims if variable.sizes[name] == coordinate.size and name not in taken]
    if not fitting:
        raise InputError(
            f"{path}: '{coordinate.name}' fits no axis of '{variable.name}'. Write the file by the CF rules."
        )
    return fitting[0]


def open_grid(path: Path, name: str) -> Grid:
    """Read the coordinates of a variable."""
    with netcdf.open_netcdf(path) as data:
        if name not in data:
            raise InputError(
                f"{path} has no '{name}' among {', '.join(map(str, data.data_vars))}. Check data.variable."
            )
        variable, clock, north, east = (
            data[name],
            *(data[required(data, r, path)] for r in ("time", "latitude", "longitude")),
        )
        along = [_axis(variable, clock, [], path)] if clock.ndim else []
        north, east = (
            part.isel(dict.fromkeys(along, 0), missing_dims="ignore") if part.ndim == 3 else part
            for part in (north, east)
        )
        if north.ndim == 1:
            along.append(_axis(variable, north, along, path))
            along.append(_axis(variable, east, along, path))
            longitude, latitude = np.meshgrid(east.values, north.values)
        else:
            along += map(str, north.dims)
            latitude, longitude = north.values, east.transpose(*north.dims).values
        if other := [axis for axis in variable.dims if axis not in along and variable.sizes[axis] > 1]:
            raise InputError(f"{path}: '{name}' also runs along '{other[0]}'. Keep one level of it.")
        time, units = netcdf.cf_times(clock, path), str(variable.attrs.get("units", ""))
    return Grid(
        path, name, units, time, latitude.astype(float), (longitude.astype(float) + 180) % 360 - 180, tuple(along)
    )


def watts_per_unit(grid: Grid) -> float:
    """The factor that turns an irradiance into W/m2."""
    if re.match(r"[kM]?(J|Wh)", grid.units):
        raise InputError(f"{grid.path}: '{grid.name}' is an energy in {grid.units}. Convert it to a mean in W m-2.")
    return 1000.0 if grid.units.startswith("kW") else 1.0
