"""Atomic file writes, and tables as the text of a file."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import pyarrow as pa

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet may run a cell that starts with one of these
_CSV_DIGITS = 7  # that float32 holds
_LARGEST_POWER = 300  # of ten that is safe in float64
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_ROWS_AT_ONCE = 10_000  # whose text is in memory while a file is written
_JSON_DECIMALS = 4


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` once the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # It lies in the same folder, since only there is a rename atomic. It keeps the suffix, by which writers choose
    # their format.
    scratch = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _write_durably(path: Path, content: bytes) -> None:
    """Atomically, and so that a power cut leaves the old file or the whole new one."""
    try:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    with suppress(OSError):  # not every system can open a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _iso_times(times: "pd.DatetimeIndex") -> "np.ndarray":
    import numpy as np

    with_milliseconds = np.datetime_as_string(times.tz_convert(None).to_numpy(), "ms", "UTC")
    return np.char.replace(with_milliseconds, ".000Z", "Z") if len(times) else with_milliseconds


def with_iso_times(table: "pd.DataFrame") -> "pd.DataFrame":
    """The table with its times as ISO 8601 text in UTC, with milliseconds only where there are any."""
    import pandas as pd

    if len(table) == 0:
        return table.copy()
    return table.assign(
        **{name: _iso_times(pd.DatetimeIndex(table[name])) for name in table.select_dtypes("datetimetz")}
    )


def _inert(cell: object) -> object:
    """The cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def _cell(value: object) -> str:
    text = str(_inert(value))
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _rounded(numbers: "np.ndarray") -> "np.ndarray":
    """To ``_CSV_DIGITS`` significant digits, so that their shortest text has no more."""
    import numpy as np

    size = np.where(np.isfinite(numbers) & (numbers != 0), np.abs(numbers), 1.0)
    decimals = _CSV_DIGITS - 1 - np.floor(np.log10(size))
    # A negative power of ten is inexact, so large numbers are divided instead.
    up = 10 ** decimals.clip(0, _LARGEST_POWER)
    down = 10 ** (-decimals).clip(min=0)
    return np.rint(numbers * up / down) * down / up


def _number_cells(table: "pd.DataFrame") -> list["pa.Array"]:
    """Columns of floats as text, with null for NaN. Arrow writes numbers many times faster than Python does."""
    import pyarrow as pa

    numbers = _rounded(table.to_numpy("float64", na_value=float("nan")).T.ravel())
    cells = pa.array(numbers, from_pandas=True).cast(pa.string())
    return [cells.slice(start, len(table)) for start in range(0, len(cells), len(table))]


def _cells(column: "pd.Series") -> "pa.Array":
    """Any other column as text, with null where it has no value."""
    import pyarrow as pa

    codes, distinct = column.factorize()
    values = _iso_times(distinct) if getattr(distinct, "tz", None) else distinct
    texts = pa.array([_cell(value) for value in values.tolist()], pa.string())
    return texts.take(pa.array(codes, mask=codes < 0))


def csv_text(table: "pd.DataFrame", header: bool = True) -> str:
    """The table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    import pyarrow.compute

    lines = [",".join(map(_cell, table.columns))] if header else []
    if table.size:
        is_float = [dtype.kind == "f" for dtype in table.dtypes]
        numbers = iter(_number_cells(table.loc[:, is_float]))
        columns = [next(numbers) if own else _cells(table.iloc[:, column]) for column, own in enumerate(is_float)]
        lines += pyarrow.compute.binary_join_element_wise(*columns, ",", null_handling="replace").to_pylist()
    return "".join(f"{line}\n" for line in lines)


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write the table atomically, as :func:`csv_text` gives it."""
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_text(table.iloc[:0]))
        for start in range(0, len(table), _ROWS_AT_ONCE):
            file.write(csv_text(table.iloc[start : start + _ROWS_AT_ONCE], header=False))


def table_text(table: "pd.DataFrame", suffix: str, header: bool) -> str:
    """The table as the text of a file.

    Args:
        table: Its times are in UTC.
        suffix: The file's. One of ``JSON_SUFFIXES`` gives a line of JSON for each row, and any other gives CSV.
        header: Whether CSV starts with the names of the columns.
    """
    if suffix not in JSON_SUFFIXES:
        return csv_text(table, header)
    if len(table) == 0:
        return ""
    return with_iso_times(table).to_json(orient="records", lines=True, double_precision=_JSON_DECIMALS)
