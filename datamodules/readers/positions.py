"""The table that says where the sensors of a network stand."""

import math
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.tabular.cells import read_cells
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.errors import InputError
from solarnets.solar.site import Site

_METRES_PER_DEGREE = 111_195.0
_FEWEST_SENSORS = 3  # two show only one component of the shadows' velocity
_WIDEST = 50_000.0  # metres; further apart, sensors share neither their clouds nor their Sun
_HEADERS = {
    "name": ("sensor", "id", "name", "inverter", "station", "device", "sensor_id", "inverter_id"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "east": ("east", "x", "e", "easting", "east_m", "x_m"),
    "north": ("north", "y", "n", "northing", "north_m", "y_m"),
    "capacity": ("capacity", "capacity_kw", "capacity_kwp", "kwp", "weight"),
}
_MEND = "Give the columns sensor, and latitude and longitude in degrees or east and north in metres."


class Sensor(TypedDict):
    """One sensor or inverter: metres ``east`` and ``north`` of the network's centre, and its ``capacity`` or 1."""

    name: str
    east: float
    north: float
    capacity: float


class Positions(NamedTuple):
    """The ``sensors``, and their ``centre`` if they were given in degrees."""

    sensors: list[Sensor]
    centre: Site


def _from_header(cells: pd.DataFrame) -> pd.DataFrame:
    """Without the title rows above the first row that names a coordinate."""
    coordinates = {*_HEADERS["latitude"], *_HEADERS["east"]}
    names_one = cells.map(plain_name).isin(coordinates).any(axis=1)
    return cells.iloc[names_one.argmax() :]


def _columns(path: Path) -> dict[str, pd.Series]:
    """The cells of each column that is recognised. Without a header for the names, they are the first column."""
    cells = _from_header(read_cells(path))
    cells = cells.loc[:, (cells != "").any()]
    headers = [plain_name(header) for header in cells.iloc[0]]
    rows = cells.iloc[1:]
    columns = {"name": rows.iloc[:, 0]}
    for role, spellings in _HEADERS.items():
        found = [headers.index(name) for name in map(plain_name, spellings) if name in headers]
        if found:
            columns[role] = rows.iloc[:, found[0]]
    return columns


def _numbers(columns: dict[str, pd.Series], role: str, path: Path) -> np.ndarray:
    numbers = pd.to_numeric(columns[role].str.replace(",", "."), errors="coerce").to_numpy("float64")
    is_bad = ~np.isfinite(numbers)
    if role == "capacity":
        is_bad |= numbers <= 0
    if is_bad.any():
        name = columns["name"].iloc[is_bad.argmax()]
        raise InputError(f"{path}: the sensor {name} has no usable {role}. Mend that cell, or delete its row.")
    return numbers


def _places(columns: dict[str, pd.Series], path: Path) -> tuple[np.ndarray, Site]:
    """Metres east and north of the centre, ``(sensor, 2)``, and the centre as far as it is known."""
    if "latitude" in columns and "longitude" in columns:
        latitude = _numbers(columns, "latitude", path)
        longitude = _numbers(columns, "longitude", path)
        if np.abs(latitude).max() > 90 or np.abs(longitude).max() > 180:
            raise InputError(f"{path} has a latitude or longitude that is not in degrees. {_MEND}")
        centre = Site(float(latitude.mean()), float(longitude.mean()))
        shrinkage = math.cos(math.radians(latitude.mean()))  # of a degree of longitude
        metres = _METRES_PER_DEGREE * np.stack([shrinkage * longitude, latitude], 1)
    elif "east" in columns and "north" in columns:
        centre = Site()
        metres = np.stack([_numbers(columns, "east", path), _numbers(columns, "north", path)], 1)
    else:
        raise InputError(f"{path} does not say where the sensors stand. {_MEND}")
    return metres - metres.mean(0), centre


def read_positions(path: Path) -> Positions:
    """Read a table with a row for each sensor."""
    columns = _columns(path)
    names = columns["name"].tolist()
    if len(names) < _FEWEST_SENSORS:
        raise InputError(f"{path} lists {len(names)} sensors. Give at least {_FEWEST_SENSORS}, or use data=table.")
    if "" in names or len({name.casefold() for name in names}) < len(names):
        raise InputError(f"{path} has a sensor without a name, or two with the same. Give each its own.")
    places, centre = _places(columns, path)
    width = np.ptp(places, axis=0).max()
    if not 1 <= width <= _WIDEST:
        raise InputError(f"{path} spreads the sensors over {width:.3g} m, and 1 m to 50 km can be used. {_MEND}")
    capacities = _numbers(columns, "capacity", path) if "capacity" in columns else np.ones(len(names))
    sensors = []
    for name, (east, north), capacity in zip(names, places.round(2).tolist(), capacities.tolist(), strict=True):
        sensors.append(Sensor(name=name, east=east, north=north, capacity=capacity))
    return Positions(sensors, centre)
