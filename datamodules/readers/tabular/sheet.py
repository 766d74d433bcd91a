"""A table with its header found, and the roles of its columns."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.tabular.numbers import to_numbers
from solarnets.datamodules.readers.tabular.preamble import Preamble
from solarnets.datamodules.readers.tabular.stamps import ClockSettings, read_stamps, stamps_in
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.readers.tabular.vendors import (
    FURTHER_NAMES,
    KNOWN_NAMES,
    MEAN_HEADING,
    TIME_PREFERENCES,
    Column,
)
from solarnets.datamodules.readers.units import Unit, parse_unit
from solarnets.errors import InputError

_MOST_LISTED = 30  # headers in a message
_SAMPLE_ROWS = 200
_NUMBER_WITH_UNIT = re.compile(r"[-+\d.,]*\d\s*(?P<unit>[^\d\s.,].*)")


def _named(header: list[str], wanted: str) -> list[int]:
    exact = [number for number, name in enumerate(header) if name == wanted]
    alike = [number for number, name in enumerate(header) if name and plain_name(name) == plain_name(wanted)]
    return exact or alike


def _matching(header: list[str], pattern: str) -> list[int]:
    return [number for number, name in enumerate(header) if re.fullmatch(pattern, plain_name(name))]


def plainly_named(header: list[str], role: str) -> list[int]:
    """The columns that have one of the role's ``KNOWN_NAMES``."""
    return _matching(header, KNOWN_NAMES[role]) if role in KNOWN_NAMES else []


def columns_named(header: list[str], role: str, names: dict[str, str | None]) -> list[int]:
    """The columns that the user names for a role, or else those with the likeliest of its usual names."""
    if (wanted := names.get(role)) is not None:
        return _named(header, str(wanted))
    further = (_matching(header, pattern) for pattern in FURTHER_NAMES.get(role, ()))
    return plainly_named(header, role) or next(filter(None, further), [])


@dataclass(frozen=True)
class Sheet:
    """One file's header and data rows.

    Attributes:
        path: The file.
        header: Each column's name as written.
        units: What the header's other rows say of each column.
        cells: Text, indexed by line number.
        names: The user's names for roles, ``data.columns``.
        preamble: What stands above and below the rows.
        stamp_column: The column that holds dates, if no header names one.
        notes: What was left out of the rows.
        above: What rows over the names say of each column, such as an inverter's serial number.
    """

    path: Path
    header: list[str]
    units: list[str]
    cells: pd.DataFrame
    names: dict[str, str | None]
    preamble: Preamble = field(default_factory=Preamble)
    stamp_column: int | None = None
    notes: list[str] = field(default_factory=list)
    above: dict[int, str] = field(default_factory=dict)

    def headings(self, column: int) -> str:
        """All that the header's rows say of a column."""
        return f"{self.above.get(column, '')} {self.header[column]} {self.units[column]}".strip()

    def vendor_column(self, column: int) -> Column | None:
        """What is known of the column, if the file's vendor is."""
        known = self.preamble.vendor.columns
        return next((entry for entry in known if re.fullmatch(entry.header, self.header[column], re.I)), None)

    def columns_of(self, role: str) -> list[int]:
        """Every column that may have this role."""
        found = columns_named(self.header, role, self.names)
        if self.names.get(role) is not None:
            return found
        vendors = [(number, self.vendor_column(number)) for number in range(len(self.header))]
        known = [number for number, entry in vendors if entry and entry.role == role]
        if role == "minute":  # which some call as they call the month
            found += columns_named(self.header, "month", {})[1:]
        return plainly_named(self.header, role) or known or found[: 1 if role == "month" else None]

    def find(self, role: str) -> int | None:
        """The position of the column with this role, if there is one."""
        found = self.columns_of(role)
        for preference in TIME_PREFERENCES if role == "time" else (MEAN_HEADING,):
            found = [number for number in found if re.search(preference, self.header[number].lower())] or found
        if len(found) > 1:
            rivals = " and ".join(f"'{self.header[number]}'" for number in found[:_MOST_LISTED])
            raise InputError(f"{self.path}: {rivals} may each be {role}. Choose with data.columns.{role}=NAME")
        if not found and self.names.get(role):
            raise self.lacks(f"'{self.names[role]}'", role)
        return found[0] if found else None

    def require(self, role: str) -> int:
        """The position of the column with this role, which must be there."""
        column = self.find(role)
        if column is None:
            raise self.lacks(f"that is recognised as {role}", role)
        return column

    def lacks(self, what: str, role: str) -> InputError:
        """The error for a missing column."""
        have = [name for name in self.header if name]
        listed = ", ".join(have[:_MOST_LISTED]) + (" and more" if len(have) > _MOST_LISTED else "")
        mend = f"Call it {role}." if role in ("file", "label") else f"Name one with data.columns.{role}=NAME"
        return InputError(f"{self.path} has no column {what}. It has: {listed}. {mend}")

    def series_column(self) -> int | None:
        """In a long table, the column that says whose row each is."""
        if self.names.get("inverter"):
            return self.find("inverter")
        candidates = self.columns_of("inverter") + self.columns_of("series")
        return max(candidates, key=lambda column: self.cells[column].nunique() > 1, default=None)

    def unit_in_cells(self, column: int) -> tuple[str, Unit] | None:
        """The unit that follows the column's numbers, as in ``3.2 kW``, with its spelling."""
        for written in filter(None, map(_NUMBER_WITH_UNIT.fullmatch, self.cells[column].head(_SAMPLE_ROWS))):
            if unit := parse_unit(written["unit"]):
                return written["unit"], unit
        return None

    def numbers(self, column: int) -> np.ndarray:
        """A column as float64."""
        cells = self.cells[column]
        if written := self.unit_in_cells(column):
            cells = cells.str.removesuffix(written[0]).str.rstrip()
        return to_numbers(cells, self.path, self.header[column])

    def times(self, zone: str | None, date_order: str | None) -> np.ndarray:
        """The rows' times as int64 UTC nanoseconds."""
        return read_stamps(self, ClockSettings(zone, date_order)).time

    def minutes(self, column: int) -> np.ndarray:
        """A column of horizons, which are in minutes unless its header says hours."""
        in_hours = re.search(r"(?<![a-z])(h|hours?)(?![a-z])", self.header[column].lower())
        return self.numbers(column) * (60 if in_hours else 1)

    def column_times(
        self, column: int, zone: str | None, date_order: str | None, date: int | None = None
    ) -> np.ndarray:
        """One column's times as int64 UTC nanoseconds. Their dates may be in the column ``date``."""
        return stamps_in(self, column, date, ClockSettings(zone, date_order)).time
