"""pvlib's world maps of altitude and turbidity. They are read by tiles, since its own look-ups open the file anew."""

from functools import lru_cache
from pathlib import Path

import h5py
import numpy as np
import pvlib

_CELLS_PER_DEGREE = 12
_TILE_ROWS = 135  # the turbidity is compressed in such blocks
_TILE_COLUMNS = 270
_REMEMBERED_TILES = 64  # a quarter of the world, in under 30 MB

_LOWEST_ALTITUDE = -450.0  # m, of the code 0
_ALTITUDE_STEP = 28.0
_NO_ALTITUDE = 255  # the code of the sea
_TURBIDITY_CODES = 20  # for each unit


@lru_cache(_REMEMBERED_TILES)
def _tile(file: str, name: str, first_row: int, first_column: int) -> np.ndarray:
    with h5py.File(Path(pvlib.__file__).parent / "data" / file) as maps:
        return maps[name][first_row : first_row + _TILE_ROWS, first_column : first_column + _TILE_COLUMNS]


def _cell(degrees: float, edge: float, cells_per_degree: float, cells: int) -> int:
    """The nearest. It is counted from the first cell's centre, so that a place between two gets the one of pvlib."""
    first_centre = edge + 1 / cells_per_degree / 2
    nearest = round((degrees - first_centre) * cells_per_degree)
    return min(max(nearest, 0), cells - 1)


def _codes(file: str, name: str, latitude: float, longitude: float) -> np.ndarray:
    row = _cell(latitude, 90, -_CELLS_PER_DEGREE, 180 * _CELLS_PER_DEGREE)
    column = _cell(longitude, -180, _CELLS_PER_DEGREE, 360 * _CELLS_PER_DEGREE)
    row_in_tile = row % _TILE_ROWS
    column_in_tile = column % _TILE_COLUMNS
    return _tile(file, name, row - row_in_tile, column - column_in_tile)[row_in_tile, column_in_tile]


def mapped_altitude(latitude: float, longitude: float) -> float:
    """Metres above sea level."""
    code = int(_codes("Altitude.h5", "Altitude", latitude, longitude))
    return 0.0 if code == _NO_ALTITUDE else _LOWEST_ALTITUDE + _ALTITUDE_STEP * code


def mapped_turbidity(latitude: float, longitude: float) -> np.ndarray:
    """The Linke turbidity of each month, ``(12,)``."""
    return _codes("LinkeTurbidities.h5", "LinkeTurbidity", latitude, longitude) / _TURBIDITY_CODES
