"""Finding the header of a table, and what its columns hold."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.tabular.text import plain_name, read_cells, to_numbers
from solarnets.datamodules.readers.tabular.times import parse_times
from solarnets.errors import InputError, NoRowsError

# Names as plain_name gives them.
KNOWN_NAMES = {
    "time": r"(utc_|local_|issue_|valid_)?(time(_?stamp)?|date_?time|unix(_time)?|epoch)(_utc|_local)?|utc|hour",
    "date": r"date(_utc|_local)?",
    "ghi": r"(ghi|global|global_horizontal(_irradiance)?|irradiance)(_avg|_w_?m_?[2²])?",
    "dni": r"(dni|direct_normal(_irradiance)?)(_avg|_w_?m_?[2²])?",
    "power": r"(power|pv|pv_power|ac_power)(_[km]?w)?",
    "observed": r"observed|measure(d|ment)?",
    "horizon": r"(horizon|lead|lead_time)(_min|_minutes|_h|_hours)?",
    "station": r"station|site",
    "clear_sky": r"clear_?sky",
    "sky": r"sky|sky_condition|label",
    "file": r"file(_?name)?|image|picture|path",
    "label": r"label|class|(cloud_)?type",
}
HEADER_LINES = 60  # how far down the header may be


@dataclass(frozen=True)
class Sheet:
    """One file's header and data rows.

    Attributes:
        path: The file.
        header: Each column's name as written.
        units: What the rows between the header and the data say of each column.
        cells: Text, indexed by line number.
        names: The user's names for roles, ``data.columns``.
    """

    path: Path
    header: list[str]
    units: list[str]
    cells: pd.DataFrame
    names: dict[str, str | None]

    def find(self, role: str) -> int | None:
        """The position of the column with this role, if there is one."""
        found = _matches(self.header, role, self.names)
        if role == "time" and len(found) > 1:
            for hint in ("issue", "utc", "time"):
                found = [i for i in found if hint in self.header[i].lower()] or found
        if len(found) > 1:
            rivals = " and ".join(f"'{self.header[i]}'" for i in found)
            raise InputError(f"{self.path}: {rivals} may each be {role}. Choose with data.columns.{role}=NAME")
        if not found and self.names.get(role):
            raise self.lacks(f"'{self.names[role]}'", role)
        return found[0] if found else None

    def require(self, role: str) -> int:
        """Like :meth:`find`, but the column must be there."""
        column = self.find(role)
        if column is None:
            raise self.lacks(f"that is recognised as {role}", role)
        return column

    def lacks(self, what: str, role: str) -> InputError:
        """The error for a missing column."""
        have = ", ".join(name for name in self.header if name)
        mend = f"Name one with data.columns.{role}=NAME" if role not in ("file", "label") else f"Call it {role}."
        return InputError(f"{self.path} has no column {what}. It has: {have}. {mend}")

    def numbers(self, column: int) -> np.ndarray:
        """A column as float64."""
        return to_numbers(self.cells[column], self.path, self.header[column])

    def times(self, zone: str | None, date_order: str | None) -> np.ndarray:
        """The rows' times as int64 UTC nanoseconds."""
        date, column = self.find("date"), self.find("time")
        if column is None:
            column = self.require("time") if date is None else date
        return self.column_times(column, zone, date_order, date)

    def minutes(self, column: int) -> np.ndarray:
        """A column of horizons, which are in minutes unless its header says hours."""
        return self.numbers(column) * (
            60 if re.search(r"(?<![a-z])(h|hours?)(?![a-z])", self.header[column].lower()) else 1
        )

    def column_times(
        self, column: int, zone: str | None, date_order: str | None, date: int | None = None
    ) -> np.ndarray:
        """Those of one column, whose dates may be in another."""
        cells = self.cells[column]
        if date not in (None, column) and re.match(r"\d{1,2}:\d\d", cells.iloc[0]):
            cells = self.cells[date].str.removesuffix(" 00:00:00") + " " + cells
        stated = re.search(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?:\s*([+-])\s*([\d:]+))?", self.header[column].lower())
        if stated:
            zone = f"UTC{stated[1] or ''}{stated[2] or ''}"
        return parse_times(cells, self.path, zone, date_order)


def _matches(header: list[str], role: str, names: dict[str, str | None]) -> list[int]:
    if (wanted := names.get(role)) is None:
        return [i for i, name in enumerate(header) if re.fullmatch(KNOWN_NAMES[role], plain_name(name))]
    exact = [i for i, name in enumerate(header) if name == str(wanted)]
    return exact or [i for i, name in enumerate(header) if name and plain_name(name) == plain_name(str(wanted))]


def read_sheet(
    path: Path, names: dict[str, str | None], key: str = "time", tail: int | None = None, growing: bool = False
) -> Sheet:
    """Read a table whose header, the row that names ``key``, may follow a title and be followed by rows of units."""
    cells = read_cells(path, tail, growing)
    top = cells.head(HEADER_LINES).to_numpy().tolist()
    dated = [any(re.match(r"\d+[-./]\d+[-./]\d|\d{9}|\d[.,]\d+e\+", cell, re.I) for cell in row) for row in top]
    headers = [
        (i, found[0])
        for i, row in enumerate(top)
        if not dated[i] and (found := _matches(row, key, names) or _matches(row, "date", {}))
    ]
    if not headers:
        first = top[max(dated.index(True) - 1, 0) if any(dated) else 0]
        wanted = f"'{names[key]}'" if names.get(key) else f"that is recognised as {key}"
        raise Sheet(path, first, [], cells, names).lacks(wanted, key)
    line, column = headers[0]
    start = next((i for i in range(line + 1, len(top)) if key == "file" or re.search(r"\d\d", top[i][column])), None)
    if start is None:
        raise NoRowsError(f"{path} has a header but no rows with times. Restore the file, or move it away.")
    units = [" ".join(row[i] for row in top[line + 1 : start]) for i in range(len(top[line]))]
    rows = cells.iloc[start:].loc[cells.attrs["cut"] + 1 :]
    return Sheet(path, top[line], units, rows[rows[column] != top[line][column]], names)
