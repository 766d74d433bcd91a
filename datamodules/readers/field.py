"""``data=field``: fields from a satellite, a reanalysis or a weather model."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from solarnets.datamodules.readers._weather_runs import delay_of
from solarnets.datamodules.readers.gridded.files import grid_files
from solarnets.datamodules.readers.gridded.grid import Grid
from solarnets.datamodules.readers.gridded.quantity import Settings
from solarnets.datamodules.readers.gridded.series import Series, open_series
from solarnets.datamodules.readers.gridded.stack import Patch, Place, open_stack
from solarnets.datamodules.readers.gridded.variables import choose_variable
from solarnets.datamodules.readers.gridded.winds import WIND_TOLERANCE, wind_frames
from solarnets.datamodules.readers.interface import MINUTE, FrameArrays, FrameFiles, Recording, listed, usual_step
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.units import parse_unit
from solarnets.errors import InputError, check_choice
from solarnets.solar.clear_sky import clear_sky, clear_sky_field
from solarnets.solar.index import ground_index
from solarnets.solar.site import Site

__all__ = ["BLOCK_VALUES", "MAX_PIXELS", "QUANTITIES", "WIND_TOLERANCE", "FieldReader"]

QUANTITIES = ("ghi", "clear_sky_index", "cloud_index")
MAX_PIXELS = 1024 * 1024
BLOCK_VALUES = 2**23  # that are held at once
_POSSIBLE_INDEX = (-1.0, 3.0)  # a pixel's clear-sky index beyond these is a fill value or noise
_USUAL_INDEX = (-0.05, 1.6)  # a median beyond these means that the variable is something else
_FIELDS_FOR_MASK = (8, 200)  # the fewest and most that show which pixels usually have a value
_NAME_IT = f"Add data.variable=NAME and data.quantity={' or '.join(QUANTITIES)}."


class _Pixel(NamedTuple):
    row: int
    column: int


@dataclass(frozen=True)
class _Fields:
    """A regular series of fields.

    Attributes:
        series: Their values.
        quantity: One of ``QUANTITIES``.
        time: Of an instant, or the end of a mean, in UTC nanoseconds.
        span: The length of the means; 0 for instants.
        latitude: Degrees, ``(rows, columns)``.
        longitude: Likewise.
    """

    series: Series
    quantity: str
    time: np.ndarray
    span: int
    latitude: np.ndarray
    longitude: np.ndarray

    def clear_sky(self, index: np.ndarray, site: Site, model: str) -> np.ndarray:
        return clear_sky_field(self.time[index] - self.span // 2, self.latitude, self.longitude, site, model)

    def clear_sky_index(self, index: np.ndarray, site: Site, model: str) -> np.ndarray:
        values = self.series.read(index)
        if self.quantity == "ghi":
            values = values / self.clear_sky(index, site, model)
        elif self.quantity == "cloud_index":
            values = 1 - values
        low, high = _POSSIBLE_INDEX
        return np.where((values > low) & (values < high), values, np.float32("nan"))


def _regular(series: Series, quantity: str, patch: Patch, notes: list[str]) -> _Fields:
    """A store's means are as long as its step. Others are left out, or stand as instants if none is."""
    lengths = series.recipe.end - series.recipe.start
    span = int(pd.Series(lengths).mode().iloc[0])
    if odd := int((lengths != span).sum()):
        notes.append(f"{odd} fields are means over other than the usual {span / MINUTE:g} minutes, and were left out.")
        series = series._replace(recipe=series.recipe.take(lengths == span))
    time = series.recipe.end
    if span and len(time) > 1 and usual_step(time) != span:
        notes.append(f"The means of {span / MINUTE:g} minutes do not adjoin, so each is an instant at its middle.")
        time = time - span // 2
        span = 0
    grid = series.stack.first
    return _Fields(series, quantity, time, span, grid.latitude[patch], grid.longitude[patch])


def _around(middle: int, side: int, size: int) -> slice:
    """``side`` positions of ``size``, centred as well as the edges allow."""
    first = min(max(middle - side // 2, 0), size - side)
    return slice(first, first + side)


@dataclass(frozen=True)
class FieldReader(TableReader):
    """Reads fields as clear-sky indices. The table is the site's pixel, or ``station`` with the settings of a table.

    ``unit`` and ``label`` describe the station's table if there is one, and otherwise the fields.

    Attributes:
        variable: Its name, if it is not recognised. Several are added up.
        quantity: What it holds, one of ``QUANTITIES``; by default what its name says.
        patch: Pixels, at most, on a side of the part around the site that is read.
        station: A table of measurements at the site.
        winds: Files with a weather model's eastward and northward wind at the clouds' level, in m/s.
        latitude: The site's; by default that of the valid pixel nearest the centre.
        longitude: Likewise.
        altitude: Metres, for the clear sky of all pixels; by default 0.
        clear_sky: The model's name.
        grid_unit: The fields' unit, with or without a station.
        grid_label: What their stamps mark: ``instant``, or the ``start``, ``middle`` or ``end`` of a mean.
        restart: When running means or sums start afresh: at each ``step``, with each ``run``, or after so many hours.
        delay: Minutes after its reference time from which a weather model's run is known.
    """

    variable: str | list[str] | None = None
    quantity: str | None = None
    patch: int = 400
    station: str | None = None
    winds: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    altitude: float | None = None
    clear_sky: str = "ineichen"
    grid_unit: str | None = None
    grid_label: str | None = None
    restart: str | float | None = None
    delay: float = 0.0

    def _files(self) -> list[Path]:
        return grid_files(self.path, "data.path", self.live.watch if self.live else None)

    def sources(self) -> list[Path]:
        station = find_tables(self.station, "data.station") if self.station else []
        winds = grid_files(self.winds, "data.winds") if self.winds else []
        return [*self._files(), *station, *winds]

    def read(self) -> Recording:
        notes: list[str] = []
        fields, patch, own_pixel = self._open(notes)
        wanted = np.flatnonzero(fields.time >= (self.live.since if self.live else 0))
        pixel = self._valid_pixel(fields, wanted, own_pixel, notes)
        here = Place(float(fields.latitude[pixel]), float(fields.longitude[pixel]))
        site = Site(self.latitude, self.longitude, self.altitude).filled_from(Site(*here, 0.0))
        if self.altitude is None:
            notes.append("site.altitude is not given, so the clear sky is that of sea level.")
        at_site, kept = self._scan(fields, wanted, pixel, site, notes)

        cameras = self._cameras(fields, kept, site)
        if self.winds:
            grid = fields.series.stack.first
            cameras["wind"] = wind_frames(self.winds, grid, patch, here, fields.time[kept], delay_of(self.delay))
        table = self._table(fields, wanted, at_site, site)
        details = {
            "field": {
                "pixel": list(pixel),
                "quantity": fields.quantity,
                "station": bool(self.station),
                "winds": bool(self.winds),
            },
            "read_as": table.details.get("read_as", []) + fields.series.read_as,
        }
        grids = {"latitude": fields.latitude, "longitude": fields.longitude}
        return replace(table, site=site, cameras=cameras, notes=table.notes + notes, details=details, grids=grids)

    def _settings(self) -> Settings:
        if self.station:
            return Settings(self.grid_unit, self.grid_label, self.restart, "data.grid_", self.unit is not None)
        return Settings(self.grid_unit or self.unit, self.grid_label or self.label, self.restart)

    def _variable(self, files: list[Path]) -> tuple[list[str], str]:
        """The variables' names, and their quantity."""
        if self.quantity:
            check_choice("data.quantity", self.quantity, QUANTITIES)
        named = list(map(str, listed(self.variable)))
        names, role = choose_variable(files, [self.quantity] if self.quantity else QUANTITIES, named, _NAME_IT)
        return names, self.quantity or role or ""

    def _open(self, notes: list[str]) -> tuple[_Fields, Patch, _Pixel | None]:
        """The fields, their patch, and the site's pixel in it if the site is given."""
        files = self._files()
        names, quantity = self._variable(files)
        site = None if self.latitude is None or self.longitude is None else Place(self.latitude, self.longitude)
        stack = open_stack(self.recent(files), names, site)
        stack.require_one_layout()
        settings = self._settings()
        if not quantity and not parse_unit(str(settings.unit or stack.first.units)):
            raise InputError(f"{files[0]} does not say what '{names[0]}' holds. {_NAME_IT}")
        quantity = quantity or "ghi"
        patch, pixel = self._patch(stack.first, site)
        series = open_series(stack, patch, settings, "ghi" if quantity == "ghi" else None)
        why = "data.variable names it" if self.variable else "its name is recognised"
        chosen = f"The field is '{' + '.join(names)}', read as {quantity}, because {why}."
        series = series._replace(read_as=[chosen, *series.read_as]).latest_runs(delay_of(self.delay))
        return _regular(series, quantity, patch, notes), patch, pixel

    def _patch(self, grid: Grid, site: Place | None) -> tuple[Patch, _Pixel | None]:
        rows, columns = grid.latitude.shape
        height = min(rows, max(1, self.patch))
        width = min(columns, max(1, self.patch))
        if height * width > MAX_PIXELS:
            raise InputError(
                f"{grid.path}: {height} x {width} pixels are over the limit of 1024 x 1024. Lower data.patch."
            )
        row, column = grid.pixel_at(*site) if site else (rows // 2, columns // 2)
        patch = Patch(_around(row, height, rows), _around(column, width, columns))
        return patch, _Pixel(row - patch.rows.start, column - patch.columns.start) if site else None

    def _valid_pixel(self, fields: _Fields, wanted: np.ndarray, own: _Pixel | None, notes: list[str]) -> _Pixel:
        """The pixel nearest the site, or the centre, that usually has a value."""
        if not len(wanted):
            raise InputError(f"{self.path} has no field in the time that is asked for. Check start and end.")
        count = np.clip(BLOCK_VALUES // fields.latitude.size, *_FIELDS_FOR_MASK)
        share = np.isfinite(fields.series.read(wanted[:count])).mean(0)
        usable = (share >= 0.5 * share.max()) & np.isfinite(fields.latitude)
        rows, columns = np.indices(share.shape)
        aim_row, aim_column = own or (rows.mean(), columns.mean())
        distance = np.where(usable, np.hypot(rows - aim_row, columns - aim_column), np.inf)
        found = _Pixel(*divmod(int(distance.argmin()), share.shape[1]))
        if found != own:
            why = "The site's own pixel is masked" if own else "No site is given"
            notes.append(
                f"{why}, so the pixel at {fields.latitude[found]:.3f}, {fields.longitude[found]:.3f} stands for it."
            )
        return found

    def _scan(
        self, fields: _Fields, wanted: np.ndarray, pixel: _Pixel, site: Site, notes: list[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The site's index in each wanted field, and the positions of the fields that hold anything."""
        at_site = np.empty(len(wanted), "float32")
        filled = np.empty(len(wanted), bool)
        block_length = max(1, BLOCK_VALUES // fields.latitude.size)
        for first in range(0, len(wanted), block_length):
            block = slice(first, first + block_length)
            indices = fields.clear_sky_index(wanted[block], site, self.clear_sky)
            at_site[block] = indices[:, pixel.row, pixel.column]
            filled[block] = np.isfinite(indices).any((1, 2))
        low, high = _USUAL_INDEX
        median = np.nanmedian(np.append(at_site, 0.5))  # the site's own pixel may be empty throughout
        if not filled.any() or not low < median < high:
            raise InputError(
                f"{self.path}: '{fields.series.stack.first.name}' has no daytime value that can be {fields.quantity}. "
                f"Check data.quantity, and give its unit as {self._settings().prefix}unit."
            )
        if not filled.all():
            notes.append(f"{(~filled).sum()} of {len(wanted)} fields are night or empty, and were left out.")
        return at_site, wanted[filled]

    def _cameras(self, fields: _Fields, kept: np.ndarray, site: Site) -> dict[str, FrameFiles | FrameArrays]:
        time = fields.time[kept]
        cameras: dict[str, FrameFiles | FrameArrays] = {
            "field": FrameArrays(time, lambda index: fields.clear_sky_index(kept[index], site, self.clear_sky))
        }
        if fields.quantity == "ghi":
            cameras["field_clear_sky"] = FrameArrays(
                time, lambda index: fields.clear_sky(kept[index], site, self.clear_sky)
            )
        return cameras

    def _table(self, fields: _Fields, wanted: np.ndarray, index: np.ndarray, site: Site) -> Recording:
        """The station's, or else the irradiance that the site's clear-sky ``index`` stands for."""
        if self.station:
            return replace(self, path=self.station).read_table()
        target = self.target or "ghi"
        check_choice("without data.station, data.target", target, ("ghi", "dni"))
        time = fields.time[wanted]
        index = ground_index(torch.tensor(index), fields.quantity == "cloud_index", target == "dni").numpy()
        observed = index * clear_sky(time, site, target, self.clear_sky, fields.span)
        table = pd.DataFrame({"observed": observed}, index=time)
        return Recording(table, target, "W/m2", "end" if fields.span else "instant")
