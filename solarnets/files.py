"""Atomic file writes, and tables as the text of a file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet may run a cell that starts with one of these
_CSV_NUMBER_FORMAT = "%.7g"  # the digits that float32 holds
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


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def with_iso_times(table: "pd.DataFrame") -> "pd.DataFrame":
    """The table with its times as ISO 8601 text in UTC, with milliseconds only where there are any."""
    import numpy as np

    if len(table) == 0:
        return table.copy()
    texts = {}
    for name in table.select_dtypes("datetimetz"):
        times = table[name].dt.tz_localize(None).to_numpy()
        with_milliseconds = np.datetime_as_string(times, "ms", "UTC")
        texts[name] = np.char.replace(with_milliseconds, ".000Z", "Z")
    return table.assign(**texts)


def _inert(cell: object) -> object:
    """The cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def csv_text(table: "pd.DataFrame", header: bool = True) -> str:
    """The table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text_columns = table.select_dtypes(["object", "string", "category"])
    inert_columns = {name: table[name].map(_inert) for name in text_columns}
    table = with_iso_times(table.assign(**inert_columns))
    table = table.rename(columns=_inert)
    return table.to_csv(index=False, header=header, float_format=_CSV_NUMBER_FORMAT, lineterminator="\n")


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write the table atomically, as :func:`csv_text` gives it."""
    write_text(path, csv_text(table))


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
