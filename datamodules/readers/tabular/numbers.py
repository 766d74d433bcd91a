"""Cells as numbers, with either decimal mark and with separators between thousands."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from solarnets.datamodules.readers.tabular.vendors import MISSING_NUMBERS, MISSING_WORDS
from solarnets.errors import InputError

DECIMAL_MARKS = {"point": ".", "comma": ","}

_OTHER_MARK = {".": ",", ",": "."}
_SPACE_BETWEEN_THOUSANDS = "(\\d)[ '\u2019\u00a0\u202f\u2009](\\d{3})"
_SPREADSHEET_ERROR = r"#[\w/¡¿]+[!?]?"
_FIRM_COUNT = 3  # whole hundreds that would be too much of a coincidence among numbers with three decimals


def _grouped(mark: str) -> str:
    """The pattern of a whole number with this mark between its thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def _tidied(cells: pd.Series) -> pd.Series:
    """Without what spreadsheets put around and into a number, but for points and commas."""
    text = cells.str.replace("\u2212", "-").str.replace(r"""^(?:'|=")|"$""", "", regex=True)
    text = text.str.replace(r"^\((\d[\d.,]*)\)$", r"-\1", regex=True)
    for _ in ("thousands", "millions"):
        text = text.str.replace(_SPACE_BETWEEN_THOUSANDS, r"\1\2", regex=True)
    return text


def shown_decimal_mark(text: pd.Series) -> str | None:
    """The decimal mark, if some cell can be read in only one way, as ``0,5`` and ``1,234.5`` can."""
    for mark, other in _OTHER_MARK.items():
        marked = text[text.str.fullmatch(rf"[+-]?[\d{other}]*[{mark}]\d+(?:[eE][+-]?\d+)?")]
        if not marked.str.fullmatch(_grouped(mark)).all():
            return mark
    for mark, other in _OTHER_MARK.items():
        if text.str.fullmatch(rf"{_grouped(other)}[{other}]\d{{3}}").any():
            return mark
    return None


def _parts_thousands(text: pd.Series, mark: str) -> bool:
    """Whether the mark appears where the values pass 999, as in 950, 1,020 and 980."""
    hundreds = text[text.str.fullmatch(r"[1-9]\d\d")].astype(float)
    marked = text[text.str.fullmatch(_grouped(mark))]
    if hundreds.empty or marked.empty:
        return False
    return len(hundreds) >= _FIRM_COUNT or hundreds.max() > marked.str.replace(mark, ".").astype(float).max()


def _decimal_mark(text: pd.Series, attributes: dict[str, str], path: Path, name: str) -> str:
    """By what is stated, then by the column, then by the file's other columns, then by its delimiter."""
    if mark := attributes.get("decimal") or shown_decimal_mark(text):
        return mark
    delimiter = attributes.get("delimiter", ",")
    if _parts_thousands(text, ","):
        return "."
    if _parts_thousands(text, ".") and delimiter != ",":
        return ","
    if mark := attributes.get("decimal_elsewhere"):
        return mark
    unclear = text[text.str.fullmatch(_grouped(","))]
    if unclear.empty:
        return "."
    if delimiter == ";":
        return ","
    raise InputError(
        f"{path}, line {unclear.index[0]}: the comma in '{unclear.iloc[0]}' ({name}) may mark decimals or thousands. "
        "Add data.decimal=comma or data.decimal=point"
    )


def _with_decimal_point(text: pd.Series, mark: str) -> pd.Series:
    separator = _OTHER_MARK[mark]
    has_thousands = text.str.fullmatch(rf"{_grouped(separator)}(?:[{mark}]\d*)?")
    text = text.mask(has_thousands, text.str.replace(separator, ""))
    return text.str.replace(mark, ".")


def _plain_numbers(cells: pd.Series) -> np.ndarray | None:
    """The values, quickly, if every cell is empty or a number as Python writes it."""
    try:
        return pa.array(cells.mask(cells == ""), from_pandas=True).cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowException:
        return None


def _written_numbers(cells: pd.Series, path: Path, name: str) -> np.ndarray:
    text = _tidied(cells)
    text = _with_decimal_point(text, _decimal_mark(text, cells.attrs, path, name))
    values = pd.to_numeric(text, errors="coerce").to_numpy(dtype="float64", na_value=np.nan)
    unread = cells[np.isnan(values)]
    unread = unread[~unread.str.lower().isin(MISSING_WORDS) & ~unread.str.fullmatch(_SPREADSHEET_ERROR)]
    if len(unread):
        raise InputError(
            f"{path}, line {unread.index[0]}: '{unread.iloc[0]}' in the column {name} is not a number. "
            "Write a plain number, or leave the cell empty if the value is missing."
        )
    return values


def to_numbers(cells: pd.Series, path: Path, name: str) -> np.ndarray:
    """A column as float64, with NaN for the usual words and codes that mean missing.

    Args:
        cells: Text, indexed by line number. Its ``attrs`` may hold the file's ``delimiter``, the ``decimal`` mark
            that is stated, and the ``decimal_elsewhere`` that the other columns show.
        path: For messages.
        name: The column's, for messages.
    """
    point_is_decimal = cells.attrs.get("delimiter", ",") == "," and cells.attrs.get("decimal") != ","
    values = _plain_numbers(cells) if point_is_decimal else None
    if values is None:
        values = _written_numbers(cells, path, name)
    return _without_missing_codes(values)


def _without_missing_codes(values: np.ndarray) -> np.ndarray:
    return np.where(np.isin(values, MISSING_NUMBERS) | np.isinf(values), np.nan, values)
