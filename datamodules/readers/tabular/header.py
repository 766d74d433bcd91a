"""Finding a table's header and its rows among titles, comments, totals and legends."""

import re
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.tabular.cells import Cells, all_cells
from solarnets.datamodules.readers.tabular.dates import DATE
from solarnets.datamodules.readers.tabular.numbers import shown_decimal_mark
from solarnets.datamodules.readers.tabular.preamble import read_preamble
from solarnets.datamodules.readers.tabular.sheet import Sheet, columns_named
from solarnets.datamodules.readers.tabular.text import CUT, POWER_CUT
from solarnets.datamodules.readers.tabular.vendors import KNOWN_NAMES as KNOWN_NAMES
from solarnets.datamodules.readers.tabular.vendors import MONTHS, TOTAL_WORDS
from solarnets.datamodules.readers.units import parse_unit
from solarnets.errors import InputError, NoRowsError

HEADER_LINES = 200  # how far down the header may be

_MOST_UNIT_ROWS = 8  # between the names and the data
_DATE_CELL = re.compile(rf"(?:\d\d?:\d\d\S* )?{DATE}(?:$|[T ,_:\d])")
_TIME_NUMBER = re.compile(r"1\d{9}(\d{3})?([.,]\d+)?|[3-6]\d{4}([.,]\d+)?")  # unix time, or a spreadsheet's date
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_WEEKDAY_OR_MONTH = rf"(?:mon|tue|wed|thu|fri|sat|sun|{'|'.join(MONTHS)})[a-z]*\.?,? "
_AFTER_FIRST_NUMBER = r"$|[-./:,T]|e\+|\s+\d|\s*[ap]m|\s*[^\d\s]+ \d|" + "\u5e74"  # but not as in "144 rows"
_TIME_CELL = rf"'?(?:(?:{_WEEKDAY_OR_MONTH}){{1,2}}\d|\d+(?:{_AFTER_FIRST_NUMBER}))"


class _Row(NamedTuple):
    """A row near the top of the file. A comment's cells are without the ``#``."""

    line: int
    cells: list[str]
    is_comment: bool

    def is_data(self) -> bool:
        """Whether it holds a date, or mostly numbers."""
        filled = [cell for cell in self.cells if cell]
        numbers = [cell for cell in filled if _NUMBER.fullmatch(cell)]
        return any(map(_DATE_CELL.match, filled)) or 2 * len(numbers) > len(filled)


class _Anchor(NamedTuple):
    """Where a table starts, as positions among the top rows.

    Attributes:
        heading: The row that names the time, or else the last row above the data.
        start: The first row of data.
        column: That of the time.
        is_named: Whether the time was found by its name.
    """

    heading: int
    start: int
    column: int
    is_named: bool


def _top_rows(cells: Cells) -> list[_Row]:
    top = cells._replace(rows=cells.rows.head(HEADER_LINES))
    rows = []
    for line, (first, *others), is_comment in zip(top.rows.index, top.rows.to_numpy(), top.is_comment(), strict=True):
        if is_comment and not first.lstrip("# ") and cells.delimiter == " ":
            rows.append(_Row(line, [*others, ""], True))
        else:
            rows.append(_Row(line, [first.lstrip("# ") if is_comment else first, *others], is_comment))
    return rows


def _looks_like_time(cells: pd.Series) -> np.ndarray:
    is_time = cells.str.match(r"\d+[-./:]").to_numpy(bool, copy=True)  # most are, and this is much quicker
    is_time[~is_time] = cells[~is_time].str.match(_TIME_CELL, case=False)
    return is_time


def _key_columns(row: _Row, key: str, names: dict[str, str | None]) -> list[int]:
    if found := columns_named(row.cells, key, names):
        return found
    if names.get(key):
        return []
    return columns_named(row.cells, "date", names) or columns_named(row.cells, "year", {})


def _first_data_row(top: list[_Row], heading: int, column: int, key: str) -> int | None:
    below = [number for number in range(heading + 1, len(top)) if not top[number].is_comment][:_MOST_UNIT_ROWS]
    if key != "time":
        return next(iter(below), None)
    cells = pd.Series([top[number].cells[column] for number in below], dtype=str)
    is_time = _looks_like_time(cells) | cells.str.contains(r"\d{4}").to_numpy()  # a spoilt first time is no unit
    return next((number for number, found in zip(below, is_time, strict=True) if found), None)


def _anchor_by_name(top: list[_Row], key: str, names: dict[str, str | None], path: Path) -> _Anchor | None:
    """The first row that names the key and has its values below. A comment counts if no other row does."""
    plain = [number for number, row in enumerate(top) if not row.is_comment]
    comments = [number for number, row in enumerate(top) if row.is_comment and sum(map(bool, row.cells)) > 1]
    is_named = False
    for heading in plain + comments[::-1]:
        if top[heading].is_data():
            continue
        for column in _key_columns(top[heading], key, names)[:1]:
            is_named = True
            if (start := _first_data_row(top, heading, column, key)) is not None:
                return _Anchor(heading, start, column, True)
    if is_named and not any(row.is_data() for row in top[-1:]):
        raise NoRowsError(f"{path} has a header but no rows with times. Restore the file, or move it away.")
    return None


def _date_column(row: _Row) -> int | None:
    dated = [number for number, cell in enumerate(row.cells) if _DATE_CELL.match(cell)]
    if row.is_comment or not (dated or _TIME_NUMBER.fullmatch(row.cells[0])):
        return None
    return dated[0] if dated else 0


def _anchor_by_dates(top: list[_Row]) -> _Anchor | None:
    """The longest run of rows that have a date in the same column. It goes on where rows were lost or not read."""
    rows = [number for number, row in enumerate(top) if f"# {row.cells[0]}" not in (CUT, POWER_CUT)]
    runs = [(column, list(run)) for column, run in groupby(rows, lambda number: _date_column(top[number]))]
    anchors = {
        len(run): _Anchor(run[0] - 1, run[0], column, False) for column, run in runs if column is not None and run[0]
    }
    return anchors[max(anchors)] if anchors else None


def _header_rows(top: list[_Row], anchor: _Anchor) -> list[_Row]:
    """The anchor's row, those below it, and those above it that are empty over the time."""
    first = anchor.heading
    while first and not top[first - 1].cells[anchor.column] and not top[first - 1].is_comment:
        first -= 1
    in_comments = top[anchor.heading].is_comment
    return [row for row in top[first : anchor.start] if in_comments or not row.is_comment]


def _row_of_names(header: list[_Row], anchor_row: _Row, anchor: _Anchor) -> _Row:
    """The anchor's row, unless it holds only units. Then it is the row that tells the columns apart best."""

    def names(row: _Row) -> set[str]:
        others = row.cells[: anchor.column] + row.cells[anchor.column + 1 :]
        return {cell for cell in others if cell and not parse_unit(cell) and not re.fullmatch(r"[\[(].*|\d+", cell)}

    def known_roles(row: _Row) -> int:
        return sum(bool(columns_named(row.cells, role, {})) for role in ("ghi", "dni", "power"))

    has_units = any(map(parse_unit, anchor_row.cells))
    if anchor.is_named and names(anchor_row) and not has_units:
        return anchor_row
    return max([anchor_row, *header[::-1]], key=lambda row: (known_roles(row), len(names(row))))


def _joined(rows: list[_Row], column: int) -> str:
    return " ".join(row.cells[column] for row in rows if row.cells[column])


def _shifted_past_index(names: list[str], first_row: _Row, anchor: _Anchor) -> list[str]:
    """R writes no header at all over the index, so that the names are one too far to the left."""
    is_short = not anchor.is_named and anchor.column == 0 and names[0] and not names[-1] and first_row.cells[-1]
    return ["", *names[:-1]] if is_short else names


class _Body(NamedTuple):
    rows: pd.DataFrame
    below: pd.DataFrame
    notes: list[str]


def _body(cells: Cells, top: list[_Row], anchor: _Anchor, key: str, path: Path) -> _Body:
    """The rows of data, without repeated headers, totals and what follows the last time."""
    is_data = (cells.rows.index >= top[anchor.start].line) & ~cells.is_comment()
    rows = cells.rows[is_data & (cells.rows.index > cells.cut) if cells.cut else is_data]
    notes = [f"{path}, line {line}: NUL bytes and the row that they cut were left out." for line in cells.power_cuts()]
    keys = rows[anchor.column]
    if key != "time":
        return _Body(rows[keys != top[anchor.heading].cells[anchor.column]], rows[:0], notes)
    is_time = _looks_like_time(keys)
    if len(rows):  # a spreadsheet's total may have summed the times too
        is_time[-1] &= not rows.iloc[-1].str.fullmatch(TOTAL_WORDS, case=False).iloc[: anchor.column].any()
    if is_time.all():
        return _Body(rows, rows[:0], notes)
    # A row with only its date empty belongs to the date above it, as under a spreadsheet's merged cells.
    has_clock = (keys == "") & rows.iloc[:, anchor.column + 1 : anchor.column + 2].apply(_has_clock).any(axis=1)
    timed = np.flatnonzero(is_time | has_clock)
    if not len(timed):
        raise NoRowsError(f"{path} has a header but no rows with times. Restore the file, or move it away.")
    below = rows.iloc[timed[-1] + 1 :]
    others = rows.iloc[: timed[-1]][~is_time[: timed[-1]]]
    above = {tuple(row.cells) for row in top[: anchor.start]}
    repeats = [line for line, *row in others.itertuples() if tuple(row) in above]
    totals = others.index[others[anchor.column].str.fullmatch(f"(?:{TOTAL_WORDS}):?", case=False)].tolist()
    if left_out := [*totals, *below.index]:
        notes.append(f"{path}: {len(left_out)} rows of totals or remarks were left out, from line {left_out[0]}.")
    return _Body(rows.drop([*repeats, *left_out]), below, notes)


def _has_clock(cells: pd.Series) -> pd.Series:
    return cells.str.match(r"\d\d?:\d\d")


def _no_header(top: list[_Row], cells: Cells, path: Path, key: str, names: dict[str, str | None]) -> InputError:
    first_data = next((number for number, row in enumerate(top) if row.is_data() and not row.is_comment), 0)
    by_dates = _anchor_by_dates(top)
    likeliest = top[by_dates.heading if by_dates else max(first_data - 1, 0)]
    wanted = f"'{names[key]}'" if names.get(key) else f"that is recognised as {key}"
    return Sheet(path, likeliest.cells, [], cells.rows, names).lacks(wanted, key)


def sheet_of(cells: Cells, path: Path, names: dict[str, str | None], key: str = "time") -> Sheet:
    """Find the header and the rows among a file's cells. The arguments are those of :func:`read_sheet`."""
    top = _top_rows(cells)
    anchor = _anchor_by_name(top, key, names, path)
    if anchor is None and key == "time" and not names.get(key):
        anchor = _anchor_by_dates(top)
    if anchor is None:
        raise _no_header(top, cells, path, key, names)
    header_rows = _header_rows(top, anchor)
    named_row = _row_of_names(header_rows, top[anchor.heading], anchor)
    header = _shifted_past_index(list(named_row.cells), top[anchor.start], anchor)
    if anchor.is_named:
        header[anchor.column] = top[anchor.heading].cells[anchor.column]
    over_names = [row for row in header_rows if row.line < named_row.line]
    under_names = [row for row in header_rows if row.line > named_row.line]

    body = _body(cells, top, anchor, key, path)
    if untimed := [row.line for row in under_names if row.is_data() and row.line > top[anchor.heading].line]:
        body.notes.append(f"{path}, line {untimed[0]} has no time, and was taken as part of the header.")
    preamble = read_preamble(
        above=[row.cells for row in top[: anchor.start] if row not in header_rows],
        header=[row.cells for row in header_rows],
        below=body.below.head(HEADER_LINES).to_numpy().tolist(),
    )
    sample = pd.Series(body.rows.head(HEADER_LINES).drop(columns=anchor.column).to_numpy().ravel(), dtype=str)
    body.rows.attrs = {
        "delimiter": cells.delimiter,
        "cut": cells.cut,
        "decimal_elsewhere": shown_decimal_mark(sample) or preamble.decimal_mark(),
    }
    columns = range(len(header))
    units = [_joined(under_names, column) for column in columns]
    above = {column: _joined(over_names, column) for column in columns}
    return Sheet(
        path,
        header,
        units=units,
        cells=body.rows,
        names=names,
        preamble=preamble,
        stamp_column=None if anchor.is_named else anchor.column,
        notes=body.notes,
        above=above,
    )


def read_sheet(
    path: Path, names: dict[str, str | None], key: str = "time", tail: int | None = None, growing: bool = False
) -> Sheet:
    """Read a table, whose header may follow a preamble, stand in a comment, or take several rows.

    Args:
        path: The file.
        names: The user's names for roles, ``data.columns``.
        key: The role of the column by which the header is known.
        tail: See :func:`read_text`.
        growing: Whether a last line without its end is still being written, and must wait.
    """
    return sheet_of(all_cells(path, tail, growing), path, names, key)
