"""Any table as rows of text cells."""

import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from solarnets.datamodules.readers.tabular.json_tables import is_json, json_cells
from solarnets.datamodules.readers.tabular.text import CUT, POWER_CUT, read_text
from solarnets.datamodules.readers.tabular.workbooks import binary_cells
from solarnets.errors import InputError, NoRowsError

DELIMITERS = ";\t|,"  # the comma comes last, since it may be the decimal mark
SAMPLE_LINES = 200  # at either end of a file, by which its delimiter and width are judged

_SPACES = " "
_SAMPLE_CHARACTERS = 2**18
_STARTS_LIKE_DATA = re.compile(r"[\s\"',;|]*[-+]?\d")
_COMMENT = r"#(?:$|[^A-Z]|[A-Z/0]*[^A-Z/0!?]|[A-Z]{6})"  # but not a spreadsheet's #N/A or #DIV/0!


class Cells(NamedTuple):
    """A file's rows.

    Attributes:
        rows: Every row that is not empty, comments too, as trimmed text. The index is the line number.
        delimiter: What parts the cells in the file.
        cut: The line after which the file's end follows, if its middle was not read; else 0.
    """

    rows: pd.DataFrame
    delimiter: str
    cut: int

    def is_comment(self) -> pd.Series:
        """Which rows start with ``#``."""
        return self.rows[0].str.match(_COMMENT)

    def power_cuts(self) -> pd.Index:
        """The lines at which NUL bytes stood."""
        return self.rows.index[self.rows[0] == POWER_CUT]


def _widths(lines: list[str], delimiter: str) -> list[int]:
    return [len(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))) for line in lines]


def _delimiter(lines: list[str]) -> str:
    """The first delimiter that splits most rows. Titles and legends have their own habits, so they are not asked."""
    uncommented = [line for line in lines if not line.startswith("#")]
    rows = [line for line in uncommented if _STARTS_LIKE_DATA.match(line)]
    if len(rows) < len(uncommented) / 4:
        rows = uncommented[len(uncommented) // 2 :]
    for delimiter in (*DELIMITERS, _SPACES) if rows else ():
        usual_width = Counter(_widths(rows, delimiter)).most_common(1)[0][0]
        if usual_width > 1:
            return delimiter
    return ","


def _sample_lines(text: str) -> list[str]:
    first = text[:_SAMPLE_CHARACTERS].split("\n")[:SAMPLE_LINES]
    last = text[-_SAMPLE_CHARACTERS:].split("\n")[-SAMPLE_LINES:]
    return [line for line in first + last if line.strip()]


def _delimited_cells(text: str, path: Path) -> Cells:
    # A quotation mark in a comment need not be closed, and would swallow the rows.
    text = re.sub(r'(?m)^#.*".*', lambda line: line[0].replace('"', ""), text) if "#" in text else text
    text = text.replace(CUT, f'"{CUT}"').replace(POWER_CUT, f'"{POWER_CUT}"')
    lines = [line for line in _sample_lines(text) if not line.startswith('"#')]
    try:
        delimiter = _delimiter(lines)
        rows = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter,
            header=None,
            names=range(max(_widths(lines, delimiter), default=1)),
            index_col=False,
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, csv.Error) as error:
        raise InputError(f"{path} is not a regular table ({str(error).strip()}). Mend that line.") from error
    rows.index += 1
    cut = text.count("\n", 0, text.find(CUT)) + 1 if CUT in text else 0
    return Cells(rows, delimiter, cut)


def _text_cells(path: Path, tail: int | None, growing: bool) -> Cells:
    text = read_text(path, tail)
    if is_json(text):
        rows, cut = json_cells(text, path, growing)
        return Cells(rows, ",", cut)
    if growing:
        text = text[: text.rfind("\n") + 1]
    return _delimited_cells(text or "\n,", path)


def _tidied_cells(cells: Cells) -> Cells:
    """Trimmed, and without empty rows."""
    rows = cells.rows.fillna("").apply(lambda column: column.str.strip())
    return cells._replace(rows=rows[(rows != "").any(axis=1)])


def all_cells(path: Path, tail: int | None = None, growing: bool = False) -> Cells:
    """The rows of delimited text, JSON, Parquet or xlsx. The arguments are those of :func:`read_cells`."""
    workbook = binary_cells(path)
    if workbook is None:
        cells = _text_cells(path, tail, growing)
    else:
        cells = Cells(workbook.set_axis(workbook.index + 1), ",", 0)
    cells = _tidied_cells(cells)
    if cells.is_comment().all():
        raise NoRowsError(f"{path} is empty. Restore the file, or move it away.")
    return cells


def read_cells(path: Path, tail: int | None = None, growing: bool = False) -> pd.DataFrame:
    """Every row that is neither empty nor a comment, as trimmed text, indexed by line number.

    Args:
        path: The file.
        tail: See :func:`read_text`. ``attrs["cut"]`` is the line of the cut, or 0.
        growing: Whether a last line without its end is still being written, and must wait.
    """
    cells = all_cells(path, tail, growing)
    rows = cells.rows[~cells.is_comment()]
    rows.attrs.update(delimiter=cells.delimiter, cut=cells.cut)
    return rows
