"""``data=field``: satellite fields in CF netCDF or HDF5."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree

from solarnets.datamodules.readers.gridded import netcdf
from solarnets.datamodules.readers.gridded.grid import (
    Grid,
    find_variable,
    grid_files,
    open_grid,
    required,
    watts_per_unit,
)
from solarnets.datamodules.readers.interface import MINUTE, FrameArrays, FrameFiles, Recording, usual_step
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.table import TableReader
from solarnets.errors import InputError, check_choice
from solarnets.solar.clear_sky import clear_sky, clear_sky_field
from solarnets.solar.index import ground_index
from solarnets.solar.site import Site

QUANTITIES = ("ghi", "clear_sky_index", "cloud_index")
MAX_PIXELS = 1024 * 1024
BLOCK_VALUES = 2**23
WIND_TOLERANCE = 180 * MINUTE


class _Stack:
    """The grids of several files as one series of fields, cut to a patch."""

    def __init__(self, grids: list[Grid], rows: slice, columns: slice) -> None:
        self.grids, self.patch = grids, (rows, columns)
        self.time, first = np.unique(np.concatenate([grid.time for grid in grids]), return_index=True)
        self.file = np.repeat(np.arange(len(grids)), [len(grid.time) for grid in grids])[first]
        self.place = np.concatenate([np.arange(len(grid.time)) for grid in grids])[first]
        self.latitude, self.longitude = grids[0].latitude[self.patch], grids[0].longitude[self.patch]
        for grid in grids:
            if grid.latitude.shape != grids[0].latitude.shape or not np.allclose(
                [grid.latitude, grid.longitude], [grids[0].latitude, grids[0].longitude], atol=1e-3, equal_nan=True
            ):
                raise InputError(f"{grid.path} has another grid than {grids[0].path}. Regrid it, or leave it out.")

    def read(self, index: np.ndarray) -> np.ndarray:
        values = np.empty((len(index), *self.latitude.shape), "float32")
        for file in np.unique(self.file[index]):
            own = self.file[index] == file
            values[own] = self.grids[file].read(self.place[index[own]], *self.patch)
        return values


@dataclass(frozen=True)
class FieldReader(TableReader):
    """Reads fields as clear-sky indices. The table is the site's pixel, or ``station`` with the settings of a table.

    Attributes:
        variable: Its name, if it is not recognised.
        quantity: What it holds, one of ``QUANTITIES``; by default what its name says.
        patch: Pixels, at most, on a side of the part around the site that is read.
        station: A table of measurements at the site.
        winds: netCDF with a weather model's eastward and northward wind at the clouds' level, in m/s.
        latitude: The site's; by default that of the valid pixel nearest the centre.
        longitude: Likewise.
        altitude: Metres, for the clear sky of all pixels; by default 0.
        clear_sky: The model's name.
    """

    variable: str | None = None
    quantity: str | None = None
    patch: int = 400
    station: str | None = None
    winds: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    altitude: float | None = None
    clear_sky: str = "ineichen"

    def sources(self) -> list[Path]:
        station = find_tables(self.station, "data.station") if self.station else []
        return [
            *grid_files(self.path, "data.path"),
            *station,
            *(grid_files(self.winds, "data.winds") if self.winds else []),
        ]

    def _variable(self, path: Path) -> tuple[str, str]:
        with netcdf.open_netcdf(path) as data:
            chosen = data[[self.variable]] if self.variable in data else data
            found = {quantity: name for quantity in QUANTITIES if (name := find_variable(chosen, quantity))}
            quantity = self.quantity or next(iter(found), None)
            if quantity is None or not (self.variable or quantity in found):
                raise InputError(
                    f"{path} has no variable that is recognised; it has {', '.join(map(str, data.data_vars))}. "
                    f"Add data.variable=NAME and data.quantity={' or '.join(QUANTITIES)}."
                )
        check_choice("data.quantity", quantity, QUANTITIES)
        return self.variable or found[quantity], quantity

    def _stack(self, name: str) -> tuple[_Stack, tuple[int, int] | None]:
        """The patch, and the site's pixel in it if the site is given."""
        grids = [open_grid(path, name) for path in self.recent(grid_files(self.path, "data.path"))]
        shape, placed = grids[0].latitude.shape, None
        if self.latitude is not None and self.longitude is not None:
            placed = grids[0].pixel_at(self.latitude, self.longitude)
        sides = [min(size, max(1, self.patch)) for size in shape]
        if sides[0] * sides[1] > MAX_PIXELS:
            raise InputError(f"{grids[0].path}: {sides} pixels are over the limit of 1024 x 1024. Lower data.patch.")
        middle = placed or (shape[0] // 2, shape[1] // 2)
        top, left = (
            min(max(at - side // 2, 0), size - side) for at, side, size in zip(middle, sides, shape, strict=True)
        )
        stack = _Stack(grids, slice(top, top + sides[0]), slice(left, left + sides[1]))
        return stack, placed and (placed[0] - top, placed[1] - left)

    def read(self) -> Recording:
        name, quantity = self._variable(grid_files(self.path, "data.path")[0])
        (stack, pixel), notes = self._stack(name), list[str]()
        wanted = np.flatnonzero(stack.time >= (self.live.since if self.live else 0))
        blocks = np.array_split(wanted, max(1, -(-len(wanted) * stack.latitude.size // BLOCK_VALUES)))
        pixel = self._valid_pixel(stack, wanted, pixel, notes)
        here = float(stack.latitude[pixel]), float(stack.longitude[pixel])
        site = Site(self.latitude, self.longitude, self.altitude).filled_from(Site(*here, 0.0))
        if self.altitude is None:
            notes.append("site.altitude is not given, so the clear sky is that of sea level.")
        step = usual_step(stack.time) if len(stack.time) > 1 else 0
        span = step * (self.label in ("start", "end") and not self.station)  # with a station, the label is its table's
        time = stack.time + span * (self.label == "start")

        def clear(index: np.ndarray) -> np.ndarray:
            return clear_sky_field(time[index] - span // 2, stack.latitude, stack.longitude, site, self.clear_sky)

        def indices(index: np.ndarray) -> np.ndarray:
            values = stack.read(index)
            if quantity == "ghi":
                values = watts_per_unit(stack.grids[0]) * values / clear(index)
            values = 1 - values if quantity == "cloud_index" else values
            return np.where((values > -1) & (values < 3), values, np.float32("nan"))

        passes = [
            (found[:, pixel[0], pixel[1]].copy(), np.isfinite(found).any((1, 2)))
            for found in map(indices, filter(len, blocks))
        ]
        at_site, filled = (np.concatenate(parts) for parts in zip(*passes, strict=True))
        kept = wanted[filled]
        if not len(kept) or not -0.05 < np.nanmedian(np.append(at_site, 0.5)) < 1.6:
            raise InputError(
                f"{self.path}: '{name}' has no daytime value that can be {quantity}. Check data.quantity and its unit."
            )
        if len(kept) < len(wanted):
            notes.append(f"{len(wanted) - len(kept)} of {len(wanted)} fields are night or empty, and were left out.")
        cameras: dict[str, FrameFiles | FrameArrays] = {"field": FrameArrays(time[kept], lambda i: indices(kept[i]))}
        if quantity == "ghi":
            cameras["field_clear_sky"] = FrameArrays(time[kept], lambda index: clear(kept[index]))
        if self.winds:
            cameras["wind"] = self._wind(stack, time[kept], here)
        table = self._table(time[wanted], at_site, site, quantity, span)
        details = {"pixel": list(pixel), "quantity": quantity, "station": bool(self.station), "winds": bool(self.winds)}
        grids = {"latitude": stack.latitude, "longitude": stack.longitude}
        return replace(
            table, site=site, cameras=cameras, notes=table.notes + notes, details={"field": details}, grids=grids
        )

    def _valid_pixel(
        self, stack: _Stack, wanted: np.ndarray, pixel: tuple[int, int] | None, notes: list[str]
    ) -> tuple[int, int]:
        """The pixel nearest the site, or the centre, that usually has a value."""
        if not len(wanted):
            raise InputError(f"{self.path} has no field in the time that is asked for. Check start and end.")
        share = np.isfinite(stack.read(wanted[: max(8, min(200, BLOCK_VALUES // stack.latitude.size))])).mean(0)
        rows, columns = np.indices(share.shape)
        aim = pixel or ((share.shape[0] - 1) / 2, (share.shape[1] - 1) / 2)
        distance = np.where(share >= 0.5 * share.max(), np.hypot(rows - aim[0], columns - aim[1]), np.inf)
        found = divmod(int(distance.argmin()), share.shape[1])
        if found != pixel:
            why = "The site's own pixel is masked" if pixel else "No site is given"
            notes.append(
                f"{why}, so the pixel at {stack.latitude[found]:.3f}, {stack.longitude[found]:.3f} stands for it."
            )
        return found

    def _table(self, time: np.ndarray, index: np.ndarray, site: Site, quantity: str, span: int) -> Recording:
        if self.station:
            return replace(self, path=self.station).read_table()
        target = self.target or "ghi"
        check_choice("without data.station, data.target", target, ("ghi", "dni"))
        index = ground_index(torch.tensor(index), quantity == "cloud_index", target == "dni").numpy()
        observed = index * clear_sky(time, site, target, self.clear_sky, span)
        return Recording(pd.DataFrame({"observed": observed}, index=time), target, "W/m2", "end" if span else "instant")

    def _wind(self, field: _Stack, time: np.ndarray, here: tuple[float, float]) -> FrameArrays:
        """The nearest wind in time and space, in the field's pixels a second."""
        files = grid_files(self.winds, "data.winds")
        with netcdf.open_netcdf(files[0]) as data:
            names = [required(data, role, files[0]) for role in ("eastward", "northward")]
        parts = [_Stack([open_grid(file, name) for file in files], slice(None), slice(None)) for name in names]
        parts[0].grids[0].pixel_at(*here)
        nearest = pd.Index(parts[0].time).get_indexer(time, "nearest", tolerance=WIND_TOLERANCE)
        if (nearest < 0).any():
            raise InputError(
                f"{self.winds} has no wind within 3 hours of {(nearest < 0).sum()} fields. Give the same days."
            )
        places = np.stack([offset[field.patch] for offset in field.grids[0].offsets(*here)], 2)
        source = KDTree(np.stack(parts[0].grids[0].offsets(*here), 2).reshape(-1, 2)).query(np.nan_to_num(places))[1]
        to_pixels = np.linalg.pinv(np.nan_to_num(np.stack(np.gradient(places, axis=(1, 0)), 3)))

        def read(index: np.ndarray) -> np.ndarray:
            wind = np.stack([part.read(nearest[index]).reshape(len(index), -1)[:, source] for part in parts], 3)
            return np.einsum("rcij,trcj->tirc", to_pixels, wind).astype("float32")

        return FrameArrays(time, read)
