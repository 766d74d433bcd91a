"""Which columns hold the target, in which unit, and what their stamps mark."""

import re
from dataclasses import replace
from typing import NamedTuple

from solarnets.batch import TARGETS
from solarnets.datamodules.readers.interface import listed
from solarnets.datamodules.readers.tabular.sheet import Sheet, plainly_named
from solarnets.datamodules.readers.tabular.stamps import Finding, Stamps
from solarnets.datamodules.readers.tabular.vendors import COUNTER_HEADING, ENERGY_HEADING, INVERTER_HEADING
from solarnets.datamodules.readers.units import SECONDS_PER_HOUR, Unit, find_unit, parse_unit
from solarnets.errors import InputError

WATTS = r"(?<![a-z])([km]?)w(?![a-ln-z])"  # as a unit, in lower case
UNSTATED_POWER = "unit of capacity"

_INVERTER_NAME = re.compile(rf"{INVERTER_HEADING}[\W_]*(?P<name>[\w.-]*?\d+(?:[.-]\d+)*|[a-z]+)")


class Quantity(NamedTuple):
    """What a column's numbers are.

    Attributes:
        unit: That of the result: W/m2 for irradiance, and for power W, kW, MW or ``UNSTATED_POWER``.
        scale: Turns a number into that unit, or for an energy into that unit times seconds.
        is_energy: Whether the numbers are energies.
        is_counter: Whether they run on from row to row; ``None`` if only the values can tell.
        written: The unit that the numbers have in the file, and why it was taken.
    """

    unit: str
    scale: float
    is_energy: bool
    is_counter: bool | None
    written: Finding


def default_target(sheet: Sheet) -> str:
    """The target that the user names a column for, else the first with a plain name, else the first with any."""
    named = [role for role in TARGETS if sheet.names.get(role)]
    plain = [role for role in TARGETS if plainly_named(sheet.header, role)]
    if not (named or plain) and sheet.find("observed") is not None:
        raise InputError(f"{sheet.path} does not say what 'observed' is. Add data.target=ghi, dni or power.")
    recognised = named or plain or [role for role in TARGETS if sheet.columns_of(role)]
    if not recognised:
        raise sheet.lacks("that is recognised as GHI, DNI or power", "ghi")
    return recognised[0]


def target_column(sheet: Sheet, target: str) -> int:
    """The one column that holds the target, under its own name or as ``observed``."""
    is_plain = sheet.names.get(target) or plainly_named(sheet.header, target)
    observed = None if is_plain else sheet.find("observed")
    return sheet.require(target) if observed is None else observed


def _are_inverters(sheet: Sheet, columns: list[int]) -> bool:
    """Whether each of several columns is headed by another inverter."""
    named = [_INVERTER_NAME.search(sheet.headings(column).lower()) for column in columns]
    return len(columns) > 1 and len({match["name"] for match in named if match}) == len(columns)


def target_columns(sheet: Sheet, target: str) -> list[int]:
    """The columns that the user lists for the target, or one for each inverter, or else the only one."""
    columns = []
    for name in listed(sheet.names.get(target)) or [None]:
        own = replace(sheet, names={**sheet.names, target: name})
        candidates = own.columns_of(target)
        columns += candidates if target == "power" and _are_inverters(own, candidates) else [target_column(own, target)]
    return columns


def _written_unit(sheet: Sheet, column: int, given: Unit | None) -> tuple[Unit | None, str]:
    """From the first source that states one."""
    known = sheet.vendor_column(column)
    in_cells = sheet.unit_in_cells(column)
    sources = {
        "data.unit says so": given,
        "the cells say so": in_cells[1] if in_cells else None,
        "the row under the header says so": find_unit(sheet.units[column]),
        "the header says so": find_unit(sheet.header[column]),
        "the legend says so": sheet.preamble.unit_of(sheet.header[column]),
        f"{sheet.preamble.vendor.name} writes it so": parse_unit(known.unit) if known and known.unit else None,
        "the file says so above its rows": sheet.preamble.common_unit(),
    }
    stated = ((unit, reason) for reason, unit in sources.items() if unit)
    return next(stated, (None, "none is stated; data.unit gives one"))


def _is_counter(sheet: Sheet, column: int) -> bool | None:
    known = sheet.vendor_column(column)
    if known and known.counter is not None:
        return known.counter
    return True if re.search(COUNTER_HEADING, sheet.headings(column).lower()) else None


def quantity_of(sheet: Sheet, column: int, target: str, given: Unit | None = None) -> Quantity:
    """What a column of the target holds. ``given`` is the user's ``data.unit``."""
    unit, reason = _written_unit(sheet, column, given)
    if unit is None and target != "power":
        return Quantity("W/m2", 1.0, False, False, Finding("W/m2", reason))
    if unit is None:
        # An energy without a unit is taken to be in the capacity's unit times hours.
        is_energy = bool(re.search(ENERGY_HEADING, sheet.header[column].lower()))
        scale = SECONDS_PER_HOUR if is_energy else 1.0
        is_counter = _is_counter(sheet, column) if is_energy else None
        return Quantity(UNSTATED_POWER, scale, is_energy, is_counter, Finding("that of site.capacity", reason))
    is_counter = _is_counter(sheet, column) if unit.is_energy else False
    written = Finding(unit.name, reason)
    if target != "power":
        return Quantity("W/m2", unit.factor, unit.is_energy, is_counter, written)
    scale = SECONDS_PER_HOUR if "Wh" in unit.name else 1.0
    return Quantity(f"{unit.prefix}W", scale, unit.is_energy, is_counter, written)


def unit_of(sheet: Sheet, column: int, target: str) -> tuple[float, str]:
    """The factor for a column of irradiance or power, and its unit after that. An energy is refused."""
    quantity = quantity_of(sheet, column, target)
    if quantity.is_energy:
        raise InputError(
            f"{sheet.path}: '{sheet.header[column]}' is an energy, which only data=table turns into a mean. "
            "Convert it to W/m2 or to a power."
        )
    return quantity.scale, quantity.unit


def label_of(sheet: Sheet, column: int, stamps: Stamps, given: str | None) -> Finding | None:
    """What the stamps mark for a column, by the first source that says it. ``given`` is the user's ``data.label``."""
    if stamps.is_interval:
        return stamps.label
    if given is not None:
        return Finding(given, "data.label says so")
    if stamps.label:
        return stamps.label
    if stated := sheet.preamble.label():
        return Finding(stated, "the file says so above its rows")
    vendor = sheet.preamble.vendor
    for word, label in vendor.label_words:
        if word in sheet.units[column].lower().split():
            return Finding(label, f"{vendor.name} marks the column as '{word}'")
    known = sheet.vendor_column(column)
    usual = (known and known.label) or vendor.label
    return Finding(usual, f"{vendor.name} writes its times so") if usual else None
