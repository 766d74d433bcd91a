"""The fields of many files, in the order of their runs and valid times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.gridded.files import wrf_domains
from solarnets.datamodules.readers.gridded.grid import Grid, grid_if_present, open_grid
from solarnets.errors import InputError

_SAME_PLACE = 1e-3  # degrees within which two files' pixels are the same


class Place(NamedTuple):
    """A latitude and a longitude, in degrees."""

    latitude: float
    longitude: float


class Patch(NamedTuple):
    """A part of a grid."""

    rows: slice = slice(None)
    columns: slice = slice(None)


@dataclass(frozen=True)
class Stack:
    """One variable, or the sum of several, over many files.

    Attributes:
        parts: For each variable, its grids.
        fields: A row for each field, sorted by ``run`` and ``valid``, with ``start`` and ``end`` if the files give
            bounds. ``file_N`` and ``position_N`` say where the Nth variable's values are.
        has_runs: Whether ``run`` is a reference time that the files state.
        read_as: What was decided, in sentences.
    """

    parts: list[list[Grid]]
    fields: pd.DataFrame
    has_runs: bool
    read_as: list[str]

    @property
    def first(self) -> Grid:
        """The grid that speaks for all."""
        return self.parts[0][0]

    def layouts(self) -> list[Grid]:
        """A grid for each distinct set of coordinates."""
        return list({id(grid.latitude): grid for grids in self.parts for grid in grids}.values())

    def require_one_layout(self) -> None:
        """Stop unless all files have the same pixels."""
        for grid in self.layouts():
            if not _same_pixels(grid, self.first):
                raise InputError(f"{grid.path} has another grid than {self.first.path}. Regrid it, or leave it out.")

    def read(self, index: np.ndarray, patch: Patch | Place) -> np.ndarray:
        """Float32 values ``(field, rows, columns)`` as written, in a patch or in the one pixel of a place."""
        patches = {id(grid.latitude): _patch_on(grid, patch) for grid in self.layouts()}
        shape = self.first.latitude[patches[id(self.first.latitude)]].shape
        total = np.zeros((len(index), *shape), "float32")
        for number, grids in enumerate(self.parts):
            files = self.fields[f"file_{number}"].to_numpy()[index]
            positions = self.fields[f"position_{number}"].to_numpy()[index]
            for file in np.unique(files):
                grid = grids[file]
                total[files == file] += grid.read(positions[files == file], *patches[id(grid.latitude)])
        return total


def _patch_on(grid: Grid, patch: Patch | Place) -> Patch:
    if isinstance(patch, Patch):
        return patch
    row, column = grid.pixel_at(*patch)
    return Patch(slice(row, row + 1), slice(column, column + 1))


def _same_pixels(one: Grid, other: Grid) -> bool:
    if one.latitude.shape != other.latitude.shape:
        return False
    pairs = ((one.latitude, other.latitude), (one.longitude, other.longitude))
    return all(a is b or np.allclose(a, b, atol=_SAME_PLACE, equal_nan=True) for a, b in pairs)


def _grids(files: list[Path], name: str) -> list[Grid]:
    """Those of the files that have the variable. Equal coordinates are held once, since they can be large."""
    grids: list[Grid] = []
    for path in files:
        grid = grid_if_present(path, name)
        if grid is None:
            continue
        if grids and grid.units != grids[0].units:
            raise InputError(
                f"{path} has '{name}' in '{grid.units}', but {grids[0].path} in '{grids[0].units}'. Leave one out."
            )
        if grids and _same_pixels(grid, grids[-1]):
            grid = replace(grid, latitude=grids[-1].latitude, longitude=grids[-1].longitude)
        grids.append(grid)
    return grids or [open_grid(files[0], name)]


def _innermost_domain(files: list[Path], name: str, site: Place | None, read_as: list[str]) -> list[Path]:
    """Of WRF's nested domains, the finest that holds the site."""
    domains = wrf_domains(files)
    if len(domains) == 1 or "" in domains:
        return files
    chosen = min(domains)
    for domain, own in domains.items():
        grid = open_grid(own[0], name)
        try:
            if site:
                grid.pixel_at(*site)
        except InputError:
            continue
        chosen = domain
        break
    read_as.append(f"Of WRF's {len(domains)} domains, {chosen} is read: the innermost that holds the site.")
    return domains[chosen]


def _fields(grids: list[Grid], number: int, file_is_run: bool) -> pd.DataFrame:
    tables = []
    for file, grid in enumerate(grids):
        columns = {"valid": grid.time, f"file_{number}": file, f"position_{number}": np.arange(len(grid.time))}
        columns["run"] = grid.time.min() if file_is_run else 0
        if grid.axis and grid.axis.reference is not None:
            columns["run"] = grid.axis.reference
        if number == 0 and grid.axis and grid.axis.bounds is not None:
            columns["start"], columns["end"] = grid.axis.bounds.T
        tables.append(pd.DataFrame(columns))
    # An inner join keeps the bounds only if every file has them.
    return pd.concat(tables, join="inner")


def open_stack(files: list[Path], names: Sequence[str], site: Place | None, file_is_run: bool = False) -> Stack:
    """Read the coordinates and times of all files.

    Args:
        files: From ``grid_files``.
        names: The variables to add up.
        site: Chooses among nested domains.
        file_is_run: Whether a file that states no reference time is a run that starts at its first time.
    """
    read_as: list[str] = []
    files = _innermost_domain(files, names[0], site, read_as)
    parts = [_grids(files, name) for name in names]
    fields = _fields(parts[0], 0, file_is_run)
    for number in range(1, len(parts)):
        fields = fields.merge(_fields(parts[number], number, file_is_run), on=["run", "valid"])
    # Of two periods that end together the shorter is kept. Otherwise it is the field that comes first.
    if "start" in fields:
        fields = fields.sort_values("start", ascending=False, kind="stable")
    fields = fields.drop_duplicates(["run", "valid"]).sort_values(["run", "valid"], ignore_index=True)
    first = parts[0][0]
    if fields.empty:
        raise InputError(f"{first.path} and the files beside it have no time with {' and '.join(names)}. Check them.")
    if first.axis:
        read_as.append(first.axis.account)
    if lacking := len(files) - len({grid.path for grids in parts for grid in grids}):
        read_as.append(f"{lacking} of {len(files)} files have no '{names[0]}', and were passed over.")
    if first.pooled:
        read_as.append(f"The mean is taken over the axis {' and '.join(first.pooled)}.")
    has_runs = all(grid.axis and grid.axis.reference is not None for grid in parts[0])
    return Stack(parts, fields, has_runs, read_as)
