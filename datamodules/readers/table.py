"""``data=table``: the tables of a station, a plant or a weather service."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets._moved import forward
from solarnets.batch import TARGETS
from solarnets.datamodules.readers.interface import LABELS, AnyFramePath, Live, Plain, Recording, listed
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.tabular import measurements, quantity
from solarnets.datamodules.readers.tabular._plain import (
    TAIL_BYTES,
    TAIL_GROWTH,
    PlainTable,
    Plan,
    plain_file,
    read_plain,
)
from solarnets.datamodules.readers.tabular.dates import UnclearDatesError
from solarnets.datamodules.readers.tabular.header import read_sheet, sheet_of
from solarnets.datamodules.readers.tabular.measurements import Measurements
from solarnets.datamodules.readers.tabular.numbers import DECIMAL_MARKS
from solarnets.datamodules.readers.tabular.series import combined
from solarnets.datamodules.readers.tabular.services import service_sheet
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.readers.tabular.stamps import ClockSettings, Finding, Stamps, read_stamps
from solarnets.datamodules.readers.units import Unit, stated_unit
from solarnets.errors import InputError, NoRowsError, check_choice

__getattr__ = forward(__name__)

_MOST_NOTES = 12  # a folder of daily files could have one for each


class _Devices(NamedTuple):
    """What all files hold.

    Attributes:
        target: What the devices measure.
        devices: Each one's rows, as means of power or irradiance.
        first: The first file, which stands for all.
        label: What the stamps mark.
        conversion: Words for how energies became means, or empty.
        notes: What was left out or assumed.
    """

    target: str
    devices: dict[str, pd.DataFrame]
    first: Measurements
    label: Finding
    conversion: str
    notes: list[str]


@dataclass(frozen=True)
class TableReader:
    """Reads time, and GHI, DNI or PV power, from delimited text, JSON, Parquet or xlsx.

    Attributes:
        path: A file, a folder or a glob.
        timezone: Of stamps that carry none, unless their header says UTC; by default what the file states.
        date_order: ``dmy``, ``mdy`` or ``ymd``, where the dates do not show it.
        label: What a stamp marks: ``instant``, or the ``start`` or ``end`` of a mean. By default it is what the
            file states, or else ``instant``.
        target: ``ghi``, ``dni`` or ``power``; by default the first of these that the file has.
        columns: Headers for the roles that are not recognised. The target may have several.
        live: Set in operation.
        unit: Of the target's numbers, if the file does not state it. With a minus, generation counts as negative.
        counter: Whether an energy runs on from row to row, where its values do not show it.
        devices: The inverters or sensors that are taken; by default every inverter.
        combine: ``sum`` or ``mean`` of several devices. By default power is summed, and irradiance averaged.
        decimal: ``point`` or ``comma``, where the numbers do not show it.
        ignore_offsets: Whether the stamps' own offsets are wrong, so that ``timezone`` applies instead.
    """

    path: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    label: str | None = None
    target: str | None = None
    columns: Plain = field(default_factory=dict)
    live: Live | None = None
    unit: str | None = field(default=None, kw_only=True)
    counter: bool | None = field(default=None, kw_only=True)
    devices: list[str] | str | None = field(default=None, kw_only=True)
    combine: str | None = field(default=None, kw_only=True)
    decimal: str | None = field(default=None, kw_only=True)
    ignore_offsets: bool = field(default=False, kw_only=True)

    def sources(self) -> list[Path]:
        return self._tables()

    def read(self) -> Recording:
        return self.read_table()

    def read_table(self) -> Recording:
        """The table alone, for readers that add to it."""
        found = self._read_devices()
        devices = found.devices
        how = self.combine or ("sum" if found.target == "power" else "mean")
        table = combined(devices, how, found.notes)
        if len(devices) > 1 and not self.devices and table["observed"].isna().all():
            rarest = min(devices, key=lambda name: devices[name]["observed"].count())
            raise InputError(
                f"{self.path} has no time at which all its devices have a value; '{rarest}' has the fewest. "
                "List those that count, as data.devices=[NAME,NAME]"
            )
        return self._recording(found, table, how)

    def _unit(self) -> Unit | None:
        return stated_unit(self.unit and str(self.unit).removeprefix("-"))

    def _tables(self) -> list[Path]:
        return find_tables(self.path)

    def _read_devices(self) -> _Devices:
        self._check_settings()
        target, files = self._measurements()
        notes = list(dict.fromkeys(note for file in files for note in file.notes))[:_MOST_NOTES]
        wanted = [str(name) for name in listed(self.devices)]
        devices = measurements.rows_by_device(files, wanted, self.path, notes, is_live=bool(self.live))
        if str(self.unit).startswith("-"):
            devices = {name: rows.assign(observed=0.0 - rows["observed"]) for name, rows in devices.items()}
        devices, label, conversion = self._as_means(devices, files)
        return _Devices(target, devices, files[0], label, conversion, notes)

    def _recording(self, found: _Devices, table: pd.DataFrame, how: str) -> Recording:
        """The table that was made of the devices in the way ``how``, with an account of how all was read."""
        target, devices, first, label, conversion, notes = found
        columns = first.columns
        if len(devices) > 1:
            columns = columns._replace(value=f"{columns.value}, as the {how} of {len(devices)} devices")
        unit = first.quantity.written
        findings = {
            f"Column of {target}": columns,
            "Unit": unit._replace(value=unit.value + conversion),
            "Label": label,
            "Zone": first.stamps.zone,
        }
        details: Plain = {
            "columns": f"time from {first.stamps.headers}, {target} from {columns.value}",
            "read_as": [_time_line(first.stamps), *_lines(findings)],
            "label": label.value,
            "devices": list(devices) if len(devices) > 1 else [],
        }
        if "sky_type" in table:
            table["sky_type"], types = pd.factorize(table["sky_type"], sort=True)
            details["sky_types"] = types.tolist()
        notes = list(dict.fromkeys(notes))
        return Recording(table, target, first.quantity.unit, label.value, first.site, notes=notes, details=details)

    def default_target(self, sheet: Sheet) -> str:
        """The target of a sheet, if ``target`` does not say."""
        return quantity.default_target(replace(sheet, names=self.columns))

    def recent(self, files: list[AnyFramePath]) -> list[AnyFramePath]:
        """Those of the files that may hold what is needed."""
        return self.live.recent(files) if self.live else files

    def sheets(self, files: list[Path]) -> Iterator[tuple[Path, Sheet, np.ndarray]]:
        """Each file with its rows' times. A growing file that has no row yet is passed over, unless all are such."""
        for sheet, stamps in self._stamped_sheets(files):
            yield sheet.path, sheet, stamps.time

    def _check_settings(self) -> None:
        for key, choices in (("label", LABELS), ("combine", ("sum", "mean")), ("decimal", tuple(DECIMAL_MARKS))):
            if getattr(self, key) is not None:
                check_choice(f"data.{key}", getattr(self, key), choices)
        for key in ("counter", "ignore_offsets"):
            if not isinstance(getattr(self, key), bool | None):
                raise InputError(f"data.{key}={getattr(self, key)} cannot be used. Give true or false.")

    def _measurements(self) -> tuple[str, list[Measurements]]:
        """The target, and what each file holds of it."""
        paths = self._tables()
        target, files = self._of_plain_tables(paths) or self._of_any_tables(paths)
        measurements.check_alike(files)
        return target, files

    def _of_sheet(self, sheet: Sheet, stamps: Stamps, target: str) -> Measurements:
        check_choice("data.target", target, TARGETS)
        chosen = self._takes_any_devices()
        sheet = self._with_roles(sheet, target)
        return measurements.read_measurements(sheet, stamps, target, self._unit(), self.label, chosen)

    def _of_any_tables(self, paths: list[Path]) -> tuple[str, list[Measurements]]:
        self._unit()  # a wrong one is told before any file is read
        target = self.target
        files = []
        for sheet, stamps in self._stamped_sheets(paths):
            target = target or self.default_target(sheet)
            files.append(self._of_sheet(sheet, stamps, target))
        return str(target), files

    def _as_plain(self, path: Path) -> PlainTable | None:
        live = self.live or Live()
        return plain_file(path, live.since, live.growing)

    def _plan(self, table: PlainTable) -> Plan | None:
        """How to read a plain table, unless its first rows show more than the time and the target."""
        sheet = sheet_of(table.first_cells(), table.path, self.columns)
        stamps = read_stamps(sheet, ClockSettings(self.timezone))
        target = self.target or self.default_target(sheet)
        sample = self._of_sheet(sheet, stamps, target)
        sheet = self._with_roles(sheet, target)
        columns = quantity.target_columns(sheet, target)
        has_more = sheet.series_column() is not None or any(len(rows.columns) > 1 for rows in sample.devices.values())
        if has_more or sample.notes or stamps.headers != sheet.header[:1] or len(columns) != len(sample.devices):
            return None
        if any(map(sheet.unit_in_cells, columns)) or 0 in columns:
            return None
        scales = [quantity.quantity_of(sheet, column, target, self._unit()).scale for column in columns]
        return Plan(target, sample, columns, scales)

    def _of_plain_tables(self, paths: list[Path]) -> tuple[str, list[Measurements]] | None:
        """``None`` unless every file is plain, and all have one target."""
        if self.ignore_offsets or self.decimal == "comma":
            return None
        settings = repr(replace(self, path=None, live=None))
        targets = set()
        files = []
        for path in self.recent(paths):
            table = self._as_plain(path)
            found = table and read_plain(table, settings, self._plan)
            if not found:
                return None
            target, file = found
            targets.add(target)
            files.append(file)
        return (targets.pop(), files) if len(targets) == 1 else None

    def _with_roles(self, sheet: Sheet, target: str) -> Sheet:
        """The sheet, with whatever a subclass knows of its columns."""
        return sheet

    def _takes_any_devices(self) -> bool:
        """Whether a long table's series are wanted, even if they are no inverters."""
        return bool(self.devices)

    def _as_means(
        self, devices: dict[str, pd.DataFrame], files: list[Measurements]
    ) -> tuple[dict[str, pd.DataFrame], Finding, str]:
        """The devices' rows as power or irradiance, their label, and words for how they were converted."""
        found = files[0].quantity
        label = next((file.label for file in files if file.label), None)
        is_counter = measurements.shows_counter(devices, found, self.path) if self.counter is None else self.counter
        if is_counter and not (found.is_energy or found.unit == quantity.UNSTATED_POWER):
            raise InputError(f"{self.path}: a counter cannot be in {found.written.value}. Give data.unit=kWh or such.")
        if is_counter:
            means = {name: measurements.from_counter(rows, found) for name, rows in devices.items()}
            label = Finding("end", "a counter's rise is known at the later reading")
            return means, label, ", on a counter whose rise gives the mean power"
        if not found.is_energy:
            return devices, label or Finding("instant", "nothing says otherwise; data.label does"), ""
        if label is None or label.value == "instant":
            raise InputError(
                f"{self.path} holds energies, and does not say whether a stamp starts or ends their interval. "
                "Add data.label=start or data.label=end"
            )
        means = {name: measurements.from_energies(rows, self.path) for name, rows in devices.items()}
        return means, label, ", per interval and turned into its mean power"

    def _stamped_sheets(self, files: list[Path]) -> Iterator[tuple[Sheet, Stamps]]:
        """Files whose dates do not show their order come last, and take it from the others."""
        files = self.recent(files)
        orders = set()
        unclear = []
        empty = 0
        for path in files:
            try:
                sheet, stamps = self._stamped_sheet(path, self.date_order)
            except UnclearDatesError:
                unclear.append(path)
                continue
            except NoRowsError:
                empty += 1
                if not self.live or empty == len(files):
                    raise
                continue
            orders.add(stamps.date_order)
            yield sheet, stamps
        orders.discard(None)
        shown_order = orders.pop() if len(orders) == 1 else None
        for path in unclear:
            yield self._stamped_sheet(path, shown_order)

    def _stamped_sheet(self, path: Path, date_order: str | None) -> tuple[Sheet, Stamps]:
        """A file and its rows' times. In operation, only as much of its end is read as is needed."""
        settings = ClockSettings(self.timezone, date_order, self.ignore_offsets)
        since = self.live.since if self.live else 0
        tail = TAIL_BYTES
        while True:
            sheet = self._sheet(path, tail if since else None)
            if not sheet.cells.attrs["cut"]:
                return sheet, read_stamps(sheet, settings)
            with suppress(InputError):  # it may take more rows to show the order of day and month
                stamps = read_stamps(sheet, settings)
                if stamps.time.min() <= since:
                    return sheet, stamps
            tail *= TAIL_GROWTH

    def _sheet(self, path: Path, tail: int | None) -> Sheet:
        growing = bool(self.live and self.live.growing)
        sheet = None if growing else service_sheet(path, self.columns)
        sheet = sheet or read_sheet(path, self.columns, tail=tail, growing=growing)
        if self.decimal:
            sheet.cells.attrs["decimal"] = DECIMAL_MARKS[self.decimal]
        return sheet


def _time_line(stamps: Stamps) -> str:
    headers = ", ".join(f"'{header}'" for header in stamps.headers if header) or "the one without a name"
    order = f", with dates read as {stamps.date_order}" if stamps.date_order else ""
    return f"Column of the time: {headers}{order}."


def _lines(findings: dict[str, Finding]) -> list[str]:
    return [f"{topic}: {finding.value}, because {finding.reason}." for topic, finding in findings.items()]
