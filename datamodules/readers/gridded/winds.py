"""A weather model's wind, on the pixels of a field."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from solarnets.datamodules.readers.gridded.files import grid_files
from solarnets.datamodules.readers.gridded.grid import Grid
from solarnets.datamodules.readers.gridded.quantity import Settings
from solarnets.datamodules.readers.gridded.series import Series, open_series
from solarnets.datamodules.readers.gridded.stack import Patch, Place, open_stack
from solarnets.datamodules.readers.gridded.variables import choose_variable
from solarnets.datamodules.readers.interface import MINUTE, FrameArrays
from solarnets.errors import InputError

WIND_TOLERANCE = 180 * MINUTE


def _component(path: str, role: str, site: Place, delay: int) -> Series:
    files = grid_files(path, "data.winds")
    names = choose_variable(files, [role], [], "Call the wind's components u and v.").names
    stack = open_stack(files, names, site)
    stack.require_one_layout()
    stack.first.pixel_at(*site)
    return open_series(stack, Patch(), Settings(label="instant"), None).latest_runs(delay)


def _positions(wind: Series, time: np.ndarray, delay: int, path: str) -> np.ndarray:
    """The wind that is nearest each time. With a delay it is the one before, since a later one may not be known."""
    method = "pad" if delay and wind.stack.has_runs else "nearest"
    found = pd.Index(wind.recipe.end).get_indexer(time, method, tolerance=WIND_TOLERANCE)
    if (found < 0).any():
        raise InputError(f"{path} has no wind within 3 hours of {(found < 0).sum()} fields. Give the same days.")
    return found


def wind_frames(path: str, field: Grid, patch: Patch, site: Place, time: np.ndarray, delay: int) -> FrameArrays:
    """The nearest wind in time and space, ``(time, 2, rows, columns)``, in the field's pixels a second."""
    components = [_component(path, role, site, delay) for role in ("eastward", "northward")]
    positions = [_positions(component, time, delay, path) for component in components]
    pixels = np.stack([offset[patch] for offset in field.offsets(*site)], 2)  # metres, (rows, columns, 2)
    nodes = np.stack(components[0].stack.first.offsets(*site), 2).reshape(-1, 2)
    _, nearest_node = KDTree(nodes).query(np.nan_to_num(pixels))
    metres_per_pixel = np.stack(np.gradient(pixels, axis=(1, 0)), 3)  # (rows, columns, 2, 2)
    to_pixels = np.linalg.pinv(np.nan_to_num(metres_per_pixel))

    def read(index: np.ndarray) -> np.ndarray:
        at_nodes = [component.read(own[index]) for component, own in zip(components, positions, strict=True)]
        wind = np.stack([values.reshape(len(index), -1)[:, nearest_node] for values in at_nodes], 3)
        return np.einsum("rcij,trcj->tirc", to_pixels, wind).astype("float32")

    return FrameArrays(time, read)
