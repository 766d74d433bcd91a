"""Parquet and xlsx files as cells of text, so that they are read as any other table is."""

import warnings
from pathlib import Path

import pandas as pd

from solarnets.errors import InputError


def binary_cells(path: Path) -> pd.DataFrame | None:
    """Every row, the header among them; ``None`` if the file is of neither kind."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
    except OSError:
        return None
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old Excel workbook. Save it as xlsx or CSV.")
    if magic not in (b"PAR1", b"PK\x03\x04"):
        return None
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if magic == b"PAR1":
                table = pd.read_parquet(file)
                table = (
                    table.reset_index(names=table.index.name or "time")
                    if isinstance(table.index, pd.DatetimeIndex)
                    else table
                )
                text = table.astype(str).where(table.notna(), "").set_axis(range(table.shape[1]), axis=1)
                return pd.concat([pd.DataFrame([list(map(str, table))]), text], ignore_index=True)
            sheets = pd.read_excel(
                file, sheet_name=None, header=None, dtype=object, engine="openpyxl", keep_default_na=False
            )
    except Exception as error:  # the two libraries raise all kinds
        raise InputError(
            f"{path} cannot be read as Parquet or xlsx ({error}). Restore it, or save it as CSV."
        ) from error
    filled = [name for name, sheet in sheets.items() if min(sheet.shape) > 1]
    if len(filled) != 1:
        raise InputError(f"{path} has {len(filled)} sheets with a table. Keep one in each file.")
    return sheets[filled[0]].map(str)
