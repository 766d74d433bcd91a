"""Parquet and xlsx files as cells of text, so that they are read as any other table is."""

import warnings
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa

from solarnets.errors import InputError

_PARQUET_MARK = b"PAR1"
_XLSX_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


def _as_text(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert("UTC")
    try:
        return pa.array(column, from_pandas=True).cast(pa.string()).fill_null("").to_pandas()
    except pa.ArrowException:  # Arrow is much quicker, but has no text for lists and mixed columns
        return column.astype(str).where(column.notna(), "").reset_index(drop=True)


def frame_cells(table: pd.DataFrame) -> pd.DataFrame:
    """A typed table as cells, with its header as row 0. An index of times becomes the first column."""
    if isinstance(table.index, pd.DatetimeIndex):
        table = table.reset_index(names=table.index.name or "time", allow_duplicates=True)
    header = pd.DataFrame([[str(name) for name in table]])
    rows = pd.DataFrame({number: _as_text(column) for number, (_, column) in enumerate(table.items())})
    return pd.concat([header, rows], ignore_index=True)


def _only_sheet(file: BinaryIO, path: Path) -> pd.DataFrame:
    sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, engine="openpyxl", keep_default_na=False)
    tables = [sheet for sheet in sheets.values() if min(sheet.shape) > 1]
    if len(tables) != 1:
        raise InputError(f"{path} has {len(tables)} sheets with a table. Keep one in each file.")
    return tables[0].map(str)


def binary_cells(path: Path) -> pd.DataFrame | None:
    """Every row, the header among them; ``None`` if the file is of neither kind."""
    try:
        with path.open("rb") as file:
            mark = file.read(len(_PARQUET_MARK))
    except OSError:
        return None
    if mark == _OLD_EXCEL_MARK:
        raise InputError(f"{path} is an old Excel workbook. Save it as xlsx or CSV.")
    if mark not in (_PARQUET_MARK, _XLSX_MARK):
        return None
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return frame_cells(pd.read_parquet(file)) if mark == _PARQUET_MARK else _only_sheet(file, path)
    except InputError:
        raise
    except Exception as error:  # the two libraries raise all kinds
        raise InputError(
            f"{path} cannot be read as Parquet or xlsx ({error}). Restore it, or save it as CSV."
        ) from error
