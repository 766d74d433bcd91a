"""Atomic file writes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` once the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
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

    times = {
        name: table[name].dt.tz_localize(None).to_numpy() for name in table.select_dtypes("datetimetz") if len(table)
    }
    text = {
        name: np.char.replace(np.datetime_as_string(time, "ms", "UTC"), ".000Z", "Z") for name, time in times.items()
    }
    return table.assign(**text)


def _inert(text: object) -> object:
    return f"'{text}" if isinstance(text, str) and text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def csv_text(table: "pd.DataFrame", header: bool = True) -> str:
    """The table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = {name: table[name].map(_inert) for name in table.select_dtypes(["object", "string", "category"])}
    table = with_iso_times(table.assign(**text)).rename(columns=_inert)
    return table.to_csv(index=False, header=header, float_format="%.7g", lineterminator="\n")


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write :func:`csv_text` atomically."""
    write_text(path, csv_text(table))


def table_text(table: "pd.DataFrame", suffix: str, header: bool) -> str:
    """As JSON lines if the file's suffix is one of ``JSON_SUFFIXES``, and else as CSV."""
    if suffix not in JSON_SUFFIXES:
        return csv_text(table, header)
    return with_iso_times(table).to_json(orient="records", lines=True, double_precision=4) if len(table) else ""
