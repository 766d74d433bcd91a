"""``data=table``: a station's CSV files."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from solarnets._moved import forward
from solarnets.batch import TARGETS
from solarnets.datamodules.readers.interface import LABELS, SECOND, WEATHER, Live, Recording, listed, stamp
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.tabular.header import Sheet, read_sheet
from solarnets.errors import InputError, NoRowsError, check_choice

__getattr__ = forward(__name__)

WATTS = r"(?<![a-z])([km]?)w(?![a-ln-z])"  # as a unit, in lower case
TAIL_BYTES = 2**16
JITTER = 2 * SECOND


def on_grid(time: np.ndarray, notes: list[str]) -> np.ndarray:
    """Stamps that a logger wrote up to two seconds off its regular step, moved onto it."""
    steps = np.diff(np.unique(time))
    steps = steps[steps > 2 * JITTER]
    if not len(steps) or np.median(np.diff(np.unique(time))) < 5 * JITTER:
        return time
    step = round(np.median(steps) / (5 * SECOND)) * 5 * SECOND
    offset = (time + step // 2) % step - step // 2
    near = (offset != 0) & (np.abs(offset) <= JITTER)
    if (np.abs(offset) <= JITTER).mean() < 0.9 or not near.any():
        return time
    notes.append(
        f"{near.sum()} stamps were up to {JITTER // SECOND} s off the {step // SECOND} s grid, and were moved onto it."
    )
    return time - offset * near


def in_time_order(table: pd.DataFrame, source: object, notes: list[str]) -> pd.DataFrame:
    """Sort the rows and drop exact repeats. Two values for one time are an error."""
    table = table.sort_index(kind="stable")
    distinct = table[~table.reset_index().duplicated().to_numpy()]
    if len(distinct) < len(table):
        notes.append(f"{len(table) - len(distinct)} repeated rows were dropped.")
    if distinct.index.has_duplicates:
        clash = stamp(distinct.index[distinct.index.duplicated()][0])
        raise InputError(f"{source} has different values for {clash}. Delete the wrong row, or check data.timezone.")
    return distinct


@dataclass(frozen=True)
class TableReader:
    """Reads time, and GHI, DNI or PV power, from delimited text.

    Attributes:
        path: A file, a folder or a glob.
        timezone: Of stamps that carry none, unless their header says UTC.
        date_order: ``dmy`` or ``mdy``, where the dates do not show it.
        label: What a stamp marks: ``instant``, or the ``start`` or ``end`` of a mean.
        target: ``ghi``, ``dni`` or ``power``; by default the first of these that the file has.
        columns: Headers for the roles that are not recognised. The target may have several, whose mean is taken.
        live: Set in operation.
    """

    path: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    label: str | None = None
    target: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    live: Live | None = None
    unit: str | None = field(default=None, kw_only=True)

    def recent(self, files: list[Path]) -> list[Path]:
        """Those that may hold what is needed."""
        return self.live.recent(files) if self.live else files

    def sheets(self, files: list[Path]) -> Iterator[tuple[Path, Sheet, np.ndarray]]:
        """Each file with its rows' times. A growing file that has no row yet is passed over, unless all are such."""
        files, empty = self.recent(files), 0
        for path in files:
            try:
                yield path, *self._timed_sheet(path)
            except NoRowsError:
                empty += 1
                if not self.live or empty == len(files):
                    raise

    def _timed_sheet(self, path: Path) -> tuple[Sheet, np.ndarray]:
        """A file and its rows' times. In operation, only as much of its end is read as is needed."""
        tail, growing = TAIL_BYTES if self.live and self.live.since else None, bool(self.live and self.live.growing)
        while True:
            sheet = read_sheet(path, self.columns, tail=tail, growing=growing)
            if not (self.live and tail and sheet.cells.attrs["cut"]):
                return sheet, sheet.times(self.timezone, self.date_order)
            with suppress(InputError):  # it may take more rows to show the order of day and month
                time = sheet.times(self.timezone, self.date_order)
                if time.min() <= self.live.since:
                    return sheet, time
            tail *= 8

    def sources(self) -> list[Path]:
        return find_tables(self.path)

    def read(self) -> Recording:
        return self.read_table()

    def read_table(self) -> Recording:
        """The table alone, for readers that add to it."""
        label = self.label or "instant"
        check_choice("data.label", label, LABELS)
        tables, target, units = [], self.target, {}
        for path, sheet, time in self.sheets(find_tables(self.path)):
            target = target or self.default_target(sheet)
            check_choice("data.target", target, TARGETS)
            sensors = [
                replace(sheet, names={**self.columns, target: name}) for name in listed(self.columns.get(target))
            ] or [sheet]
            columns = [target_column(sensor, target) for sensor in sensors]
            scale, unit = unit_of(sheet, columns[0], target)
            units[unit] = path
            values = {"observed": sum(unit_of(sheet, c, target)[0] * sheet.numbers(c) for c in columns) / len(columns)}
            if self.columns.get("clear_sky"):
                values["clear_sky"] = scale * sheet.numbers(sheet.require("clear_sky"))
            values |= {name: sheet.numbers(sheet.require(name)) for name in WEATHER if self.columns.get(name)}
            if self.columns.get("sky"):
                values["sky_type"] = sheet.cells[sheet.require("sky")].replace("", None).to_numpy()
            tables.append(pd.DataFrame(values, index=time))
        if len(units) > 1:
            clash = " but ".join(f"{path} is in {unit}" for unit, path in units.items())
            raise InputError(f"{clash}. Convert them to one unit.")
        notes: list[str] = []
        table = pd.concat(tables)
        table = in_time_order(table.set_axis(on_grid(table.index.to_numpy(), notes)), self.path, notes)
        clock = [sheet.header[column] for role in ("date", "time") if (column := sheet.find(role)) is not None]
        details: dict[str, Any] = {"columns": f"time from {clock}, {target} from {[sheet.header[c] for c in columns]}"}
        if "sky_type" in table:
            table["sky_type"], types = pd.factorize(table["sky_type"], sort=True)
            details["sky_types"] = types.tolist()
        return Recording(table, str(target), unit, label, notes=notes, details=details)

    def default_target(self, sheet: Sheet) -> str:
        named = (role for role in TARGETS if self.columns.get(role))
        target = next(named, None) or next((role for role in TARGETS if sheet.find(role) is not None), None)
        if target is None and sheet.find("observed") is not None:
            raise InputError(f"{sheet.path} does not say what 'observed' is. Add data.target=ghi, dni or power.")
        if target is None:
            raise sheet.lacks("that is recognised as GHI, DNI or power", "ghi")
        return target


def target_column(sheet: Sheet, target: str) -> int:
    column = sheet.find(target)
    return sheet.require(target if sheet.find("observed") is None else "observed") if column is None else column


def unit_of(sheet: Sheet, column: int, target: str) -> tuple[float, str]:
    """The factor for a column's values, and their unit after it."""
    written = f"{sheet.header[column]} {sheet.units[column]}".lower()
    watts = re.search(WATTS, written)
    if target == "power":
        return 1.0, {"": "W", "k": "kW", "m": "MW"}[watts[1]] if watts else "unit of capacity"
    return 1000.0 if watts and watts[1] == "k" else 1.0, "W/m2"
