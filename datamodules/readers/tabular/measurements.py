"""The measurements of one sheet, device by device, and those of many sheets as one table."""

from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import WEATHER
from solarnets.datamodules.readers.tabular.energy import counter_rates, is_counter, seconds_of_rows
from solarnets.datamodules.readers.tabular.quantity import (
    UNSTATED_POWER,
    Quantity,
    label_of,
    quantity_of,
    target_columns,
)
from solarnets.datamodules.readers.tabular.series import in_time_order, on_grid
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.readers.tabular.stamps import Finding, Stamps
from solarnets.datamodules.readers.units import SECONDS_PER_HOUR, Unit
from solarnets.errors import InputError, NoRowsError
from solarnets.solar.site import Site

_MOST_LISTED = 8  # devices in a message
_ONLY_DEVICE = ""
_MOST_OUT_OF_STEP = 0.25  # share of the steps of a single series that gaps may lengthen


class Measurements(NamedTuple):
    """What one file holds.

    Attributes:
        path: The file.
        devices: Each device's rows by UTC nanoseconds, with ``observed`` scaled as ``quantity`` says.
        columns: The headers that the target was read from, and why.
        quantity: What the target's numbers are.
        label: What the stamps mark, if anything says it.
        stamps: How the times were read.
        site: As far as the file states it.
        notes: What was left out or assumed.
    """

    path: Path
    devices: dict[str, pd.DataFrame]
    columns: Finding
    quantity: Quantity
    label: Finding | None
    stamps: Stamps
    site: Site
    notes: list[str]


def _beside_target(sheet: Sheet, quantity: Quantity) -> dict[str, np.ndarray]:
    """The clear sky, weather and sky types that the user names."""
    values = {name: sheet.numbers(sheet.require(name)) for name in WEATHER if sheet.names.get(name)}
    if sheet.names.get("clear_sky"):
        values = {"clear_sky": quantity.scale * sheet.numbers(sheet.require("clear_sky")), **values}
    if sheet.names.get("sky"):
        values["sky_type"] = sheet.cells[sheet.require("sky")].replace("", None).to_numpy()
    return values


def _common_quantity(sheet: Sheet, quantities: dict[int, Quantity]) -> Quantity:
    (first, quantity), *others = quantities.items()
    for column, other in others:
        if (other.unit, other.is_energy) != (quantity.unit, quantity.is_energy):
            raise InputError(
                f"{sheet.path}: '{sheet.header[first]}' is in {quantity.written.value} but "
                f"'{sheet.header[column]}' in {other.written.value}. Convert them to one unit, or give data.unit."
            )
    return quantity


def _device_names(cells: pd.Series) -> np.ndarray:
    """Each row's device, by the first of the spellings that differ only in case or in how accents are coded."""
    codes, spellings = pd.factorize(cells)
    first_spellings: dict[str, str] = {}
    names = [first_spellings.setdefault(normalize("NFKC", name).casefold(), name) for name in spellings]
    return np.array(names, object)[codes]


def _keeps_own_clocks(time: np.ndarray) -> bool:
    """Whether stamps repeat or are out of step, as several sensors' are. A column of mere kinds leaves them regular."""
    steps = np.diff(np.sort(time))
    usual = np.median(steps)
    return bool(usual == 0 or np.mean(np.abs(steps - usual) > usual / 4) > _MOST_OUT_OF_STEP)


def _split_by_device(sheet: Sheet, rows: pd.DataFrame, target: str, chosen: bool) -> dict[str, pd.DataFrame] | None:
    """The rows of each device of a long table; ``None`` if the table is not such."""
    column = sheet.series_column()
    if column is None:
        return None
    names = _device_names(sheet.cells[column])
    spans = pd.Series(rows.index).groupby(names).agg(["min", "max"]).sort_values("min")
    overlap = (spans["min"] <= spans["max"].shift()).any()  # an inverter that replaces another is not added to it
    are_inverters = target == "power" and column in sheet.columns_of("inverter")
    is_long = overlap and (are_inverters or _keeps_own_clocks(rows.index.to_numpy()))
    if not (is_long or chosen or (are_inverters and len(spans) == 1)):
        return None
    if not (are_inverters or chosen):
        listed = ",".join(pd.unique(names)[:_MOST_LISTED])
        raise InputError(
            f"{sheet.path} has rows of several series, told apart by '{sheet.header[column]}'. "
            f"Choose from them with data.devices=[{listed}]"
        )
    return {str(name): own for name, own in rows.groupby(names, sort=False)}


def _columns_reason(sheet: Sheet, target: str, column: int) -> str:
    if sheet.names.get(target):
        return f"data.columns.{target} says so"
    known = sheet.vendor_column(column)
    return f"{sheet.preamble.vendor.name} calls it so" if known and known.role else "of its name"


def read_measurements(
    sheet: Sheet, stamps: Stamps, target: str, unit: Unit | None, label: str | None, chosen: bool
) -> Measurements:
    """Take the target out of a sheet.

    Args:
        sheet: The file.
        stamps: Its times.
        target: ``ghi``, ``dni`` or ``power``.
        unit: The user's ``data.unit``.
        label: The user's ``data.label``.
        chosen: Whether the user has chosen devices.
    """
    columns = target_columns(sheet, target)
    quantities = {column: quantity_of(sheet, column, target, unit) for column in columns}
    quantity = _common_quantity(sheet, quantities)
    beside = _beside_target(sheet, quantity)
    devices: dict[str, pd.DataFrame] = {}
    for column in columns:
        rows = pd.DataFrame({"observed": quantities[column].scale * sheet.numbers(column), **beside}, stamps.time)
        name = f"{sheet.above.get(column, '')} {sheet.header[column]}".strip()
        by_device = _split_by_device(sheet, rows, target, chosen) if len(columns) == 1 else None
        devices |= by_device or {name: rows}
    headers = ", ".join(f"'{sheet.header[column]}'" for column in columns)
    return Measurements(
        sheet.path,
        devices,
        columns=Finding(headers, _columns_reason(sheet, target, columns[0])),
        quantity=quantity,
        label=label_of(sheet, columns[0], stamps, label),
        stamps=stamps._replace(time=stamps.time[:0]),
        site=sheet.preamble.site(),
        notes=sheet.notes + stamps.notes,
    )


def check_alike(files: list[Measurements]) -> None:
    """Stop unless all files have the same kind of unit, and the same label."""
    first = files[0]
    for other in files[1:]:
        if (other.quantity.unit, other.quantity.is_energy) != (first.quantity.unit, first.quantity.is_energy):
            raise InputError(
                f"{first.path} is in {first.quantity.written.value} but {other.path} is in "
                f"{other.quantity.written.value}. Convert them to one unit."
            )
        if first.label and other.label and first.label.value != other.label.value:
            raise InputError(
                f"The stamps of {first.path} mark the {first.label.value}, and those of {other.path} the "
                f"{other.label.value}. Give files of one kind."
            )


def rows_by_device(
    files: list[Measurements], wanted: list[str], source: object, notes: list[str], is_live: bool = False
) -> dict[str, pd.DataFrame]:
    """Each device's rows from all files, in time order. A ``wanted`` device that no file has gets no rows."""
    has_several = bool(wanted) or any(len(file.devices) > 1 for file in files)
    parts: dict[str, list[pd.DataFrame]] = {}
    for file in files:
        for name, rows in file.devices.items():
            parts.setdefault(name if has_several else _ONLY_DEVICE, []).append(rows)
    if wanted and not set(wanted) & set(parts):
        listed = ",".join(list(parts)[:_MOST_LISTED])
        raise InputError(f"{source} has no device '{wanted[0]}'. Choose from data.devices=[{listed}]")
    devices = {}
    written = None
    for name in wanted or parts:
        own = parts.get(name) or [next(iter(parts.values()))[0][:0]]
        rows = pd.concat(own) if len(own) > 1 else own[0]
        if rows.index is not written:  # the columns of a wide table share theirs
            written = rows.index
            time = written.to_numpy()
            moved = on_grid(time, notes)
        devices[name] = in_time_order(rows if moved is time else rows.set_axis(moved), source, notes, is_live)
    return devices


def shows_counter(devices: dict[str, pd.DataFrame], quantity: Quantity, source: object) -> bool:
    """Whether the target is a counter: by the file's vendor and unit, then by the values, then by its name."""
    if quantity.is_counter is False:
        return False
    values = max(devices.values(), key=len)["observed"]
    shown = is_counter(values)
    if shown or not quantity.is_energy:
        return bool(shown)
    if quantity.is_counter:  # a name such as "daily energy" is believed unless the values fall often
        return bool((values.diff() < 0).sum() <= (values.diff() > 0).sum() / 4 + 1)
    if shown is None:
        raise InputError(
            f"{source}: the energy only rises, and the record is too short to tell a counter from a clear morning. "
            "Add data.counter=true or data.counter=false"
        )
    return False


def from_counter(rows: pd.DataFrame, quantity: Quantity) -> pd.DataFrame:
    """A device's rows with its counter's readings turned into mean power, stamped at the end of each interval."""
    readings = rows["observed"].dropna()
    if len(readings) < 2:
        return rows[:0]
    if quantity.unit == UNSTATED_POWER and not quantity.is_energy:
        readings = readings * SECONDS_PER_HOUR
    rates = counter_rates(readings)
    table = rows.reindex(rates.index, method="ffill").assign(observed=rates)
    if "clear_sky" in rows:
        table["clear_sky"] = counter_rates(rows["clear_sky"].reindex(readings.index))
    return table


def from_energies(rows: pd.DataFrame, source: object) -> pd.DataFrame:
    """A device's rows with the energy of each interval turned into its mean power."""
    if len(rows) == 1:
        raise NoRowsError(f"{source} has one row of energy, and so no interval. Give more rows.")
    seconds = seconds_of_rows(rows.index.to_numpy()) if len(rows) else 1.0
    return rows.assign(**{name: rows[name] / seconds for name in ("observed", "clear_sky") if name in rows})
