"""Gathering measurements and forecasts from the tables of ``data=members``, which may each have another form."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from solarnets.batch import TARGETS
from solarnets.datamodules.readers import member_tables
from solarnets.datamodules.readers.interface import listed
from solarnets.datamodules.readers.table import TableReader, on_grid, target_column
from solarnets.datamodules.readers.tabular.header import Sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.readers.units import find_unit, stated_unit
from solarnets.errors import InputError, check_choice
from solarnets.solar.site import Site


@dataclass
class Tables:
    """What the tables hold, gathered file by file.

    Attributes:
        reader: The settings of a table.
        named: The members' headers, if the user gave them.
        stations: Their names, if there are several.
        target: What is measured.
        label: What a stamp marks, if the user or the measurements' file says.
        unit: The measurements'; empty until some are found.
        rows: Measurements, and forecasts by lead or by valid time.
        runs: Forecasts by reference time and valid time.
        site: As far as the files state it.
    """

    reader: TableReader
    named: list[str]
    stations: list[str]
    target: str
    label: str | None
    unit: str = ""
    rows: list[pd.DataFrame] = field(default_factory=list)
    runs: list[pd.DataFrame] = field(default_factory=list)
    site: Site = field(default_factory=Site)
    notes: list[str] = field(default_factory=list)
    read_as: list[str] = field(default_factory=list)

    def add_measurements(self, path: str, station: np.ndarray | str) -> None:
        """Plain tables, read as ``data=table`` reads them."""
        recording = replace(self.reader, path=path, target=self.target).read_table()
        rows = recording.table.filter(["observed"]).rename_axis("valid").reset_index()
        self.rows.append(rows.assign(station=station, lead=member_tables.EVERY_LEAD))
        self.unit = recording.unit
        self.label = recording.label
        self.site = self.site.filled_from(recording.site)
        self.notes += recording.notes
        self.read_as += recording.details.get("read_as", [])

    def add_forecasts(self, sheet: Sheet, time: np.ndarray) -> None:
        """A table by horizon or by valid time."""
        measured = self._measured_column(sheet, time)
        unit = stated_unit(self.reader.unit)
        self.rows.append(member_tables.member_rows(sheet, measured, self.target, time, self.named, self.stations, unit))

    def add_runs(self, sheet: Sheet, columns: member_tables.RunColumns, measured_elsewhere: bool) -> None:
        """A table by reference time and valid time. Beside a table of measurements, its GHI is a forecast."""
        zone = self.reader.timezone
        reference = on_grid(sheet.column_times(columns.reference, zone, self.reader.date_order), [])
        valid = on_grid(sheet.column_times(columns.valid, zone, self.reader.date_order), [])
        times = pd.DataFrame({"reference": reference, "valid": valid})
        measured = None if measured_elsewhere else self._measured_column(sheet, valid)
        unit = stated_unit(self.reader.unit)
        rows = member_tables.run_rows(sheet, measured, self.target, times, self.named, self.stations, unit)
        self.runs.append(rows.drop(columns=["lead", "observed", "clear_sky"], errors="ignore"))
        if measured is not None:
            self.rows.append(rows.filter([*member_tables.KEYS, "observed", "clear_sky"]))
        self.read_as.append(
            f"A run's start is '{sheet.header[columns.reference]}', and the valid time '{sheet.header[columns.valid]}'."
        )

    def _measured_column(self, sheet: Sheet, time: np.ndarray) -> int | None:
        """The column of measurements, if the sheet has one. Its unit is noted."""
        wanted = self.reader.columns.get(self.target)
        if wanted and plain_name(str(wanted)) not in map(plain_name, sheet.header):
            return None
        column = None if wanted else sheet.find("observed")
        if column is None and sheet.find(self.target) is not None:
            column = target_column(sheet, self.target)
        if column is None or sheet.header[column] in self.named:
            return None
        stated = stated_unit(self.reader.unit)
        written = stated or find_unit(f"{sheet.header[column]} {sheet.units[column]}")
        if written and written.is_energy and self.reader.label not in ("start", "end"):
            raise InputError(f"{sheet.path} holds energies over intervals. Add data.label=start or data.label=end")
        _, self.unit = member_tables.column_unit(sheet, column, self.target, time, stated)
        self.read_as.append(f"The measurement is '{sheet.header[column]}', read as {self.target} in {self.unit}.")
        return column


def _target(reader: TableReader, sheets: list[Sheet]) -> str:
    """The user's, or that of the first table that has a measurement."""
    if reader.target:
        check_choice("data.target", reader.target, TARGETS)
        return reader.target
    if any(reader.columns.get(role) for role in TARGETS):
        return reader.default_target(sheets[0])
    measuring = (sheet for sheet in sheets if any(sheet.find(role) is not None for role in (*TARGETS, "observed")))
    return reader.default_target(next(measuring, sheets[0]))


def gather_tables(reader: TableReader, files: list[Path], named: list[str], stations: list[str]) -> Tables:
    """Read each of the files in the form that its header shows."""
    timed = [(sheet, time) for _, sheet, time in reader.sheets(files)]
    timed.sort(key=lambda pair: member_tables.run_columns(pair[0]) is not None)  # runs last
    sheets = [sheet for sheet, _ in timed]
    tables = Tables(reader, named, stations, _target(reader, sheets), reader.label)
    plain = [member_tables.only_measures(sheet, tables.target, named) for sheet in sheets]
    paths = listed(reader.path)
    if all(plain) and len(paths) == 1 and not stations:  # one record, perhaps in a file a day or an inverter
        tables.add_measurements(str(paths[0]), "")
        return tables
    measured_elsewhere = False
    for (sheet, time), is_plain in zip(timed, plain, strict=True):
        if columns := member_tables.run_columns(sheet):
            tables.add_runs(sheet, columns, measured_elsewhere)
            continue
        if is_plain:
            tables.add_measurements(str(sheet.path), member_tables.station_of(sheet, stations))
        else:
            tables.add_forecasts(sheet, on_grid(time, []))
        measured_elsewhere = bool(tables.unit)
    if not tables.unit:
        raise sheets[0].lacks(f"that is recognised as measured {tables.target}", tables.target)
    return tables
