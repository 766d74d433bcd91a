"""Delimited text as cells, and cells as numbers. Every reader of text goes through here."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.tabular.workbooks import binary_cells
from solarnets.errors import InputError, NoRowsError

DELIMITERS = ";\t|,"  # the comma comes last, since it may be the decimal mark
MISSING_WORDS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "inf", "-inf")
MISSING_NUMBERS = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -7999.0, -6999.0)
SAMPLE_LINES = 200
HEAD_BYTES = 2**14
CUT = "# the middle was not read"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _bytes(path: Path, tail: int | None) -> bytes:
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
        if tail is None or head[:2] == b"\x1f\x8b" or b"\0" in head or path.stat().st_size < 2 * HEAD_BYTES + tail:
            return head + file.read()
        file.seek(-tail, 2)
        return head.rpartition(b"\n")[0] + f"\n{CUT}\n".encode() + file.read().partition(b"\n")[2]


def read_text(path: Path, tail: int | None = None) -> str:
    """A file's text, gzipped or not, in UTF-8, UTF-16, UTF-32 or else the western Windows code page.

    With ``tail``, a long plain file gives its head, the line ``CUT``, and so many bytes of its end.
    """
    try:
        data = _bytes(path, tail)
        if data[:2] == b"\x1f\x8b":
            data = gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Restore the file, or move it away.") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) // 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        # Times and numbers are ASCII, so a wrong code page can only garble a name.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text table. Save it as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _delimiter(lines: list[str]) -> tuple[str, int]:
    """The delimiter that splits most lines alike, and the most cells that it gives."""
    filled = [line for line in lines if line.strip()]
    for delimiter in DELIMITERS:
        widths = [len(next(csv.reader([line], delimiter=delimiter))) for line in filled]
        if widths and Counter(widths[len(widths) // 2 :]).most_common(1)[0][0] > 1:
            return delimiter, max(widths)
    return ",", 1


def _text_cells(path: Path, tail: int | None, growing: bool) -> tuple[pd.DataFrame, str, int]:
    text = read_text(path, tail)
    text = text[: text.rfind("\n") + 1] if growing else text
    text = text or "\n,"
    try:
        delimiter, width = _delimiter(text.split("\n", SAMPLE_LINES)[:SAMPLE_LINES])
        cells = pd.read_csv(
            io.StringIO(text), sep=delimiter, header=None, names=range(width), index_col=False, dtype=str,
            keep_default_na=False, skip_blank_lines=False, skipinitialspace=True,
        )  # fmt: skip
    except (pd.errors.ParserError, csv.Error) as error:
        raise InputError(f"{path} is not a regular table ({str(error).strip()}). Mend that line.") from error
    return cells, delimiter, text.count("\n", 0, text.find(CUT) + 1)


def read_cells(path: Path, tail: int | None = None, growing: bool = False) -> pd.DataFrame:
    """Every row that is not empty, as trimmed text, indexed by line number.

    Args:
        path: The file.
        tail: See :func:`read_text`. ``attrs["cut"]`` is the line of the cut, or 0.
        growing: Whether a last line without its end is still being written, and must wait.
    """
    cells = binary_cells(path)
    cells, delimiter, cut = _text_cells(path, tail, growing) if cells is None else (cells, ",", 0)
    cells = cells.fillna("").apply(lambda column: column.str.strip())
    cells.index += 1
    cells = cells[(cells != "").any(axis=1) & ~cells[0].str.startswith("#")]
    if cells.empty:
        raise NoRowsError(f"{path} is empty. Restore the file, or move it away.")
    cells.attrs.update(delimiter=delimiter, cut=cut)
    return cells


def to_numbers(cells: pd.Series, path: Path, name: str) -> np.ndarray:
    """A column as float64, with NaN for the usual words and codes that mean missing."""
    text = cells.str.replace("\u2212", "-")
    if text.str.contains(",", regex=False).any():
        with_comma = text[text.str.contains(",", regex=False)]
        if with_comma.str.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}").all() and cells.attrs.get("delimiter") != ";":
            raise InputError(
                f"{path}, line {with_comma.index[0]}: the comma in '{with_comma.iloc[0]}' ({name}) may mark "
                "decimals or thousands. Save the numbers with a decimal point and no thousands separator."
            )
        if not text.str.contains(".", regex=False).any():
            text = text.str.replace(",", ".")
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype="float64", na_value=np.nan, copy=True)
    unread = text[np.isnan(values)]
    unread = unread[~unread.str.lower().isin(MISSING_WORDS)]
    if len(unread):
        raise InputError(
            f"{path}, line {unread.index[0]}: '{cells[unread.index[0]]}' in the column {name} is not a number. "
            "Write a plain number, or leave the cell empty if the value is missing."
        )
    values[np.isin(values, MISSING_NUMBERS) | np.isinf(values)] = np.nan
    return values


def plain_name(header: str) -> str:
    """A header in lower case, without its bracketed unit, and with underscores between its words."""
    return "_".join(re.findall(r"\w+", re.sub(r"[(\[].*?[)\]]", " ", header.lower())))
