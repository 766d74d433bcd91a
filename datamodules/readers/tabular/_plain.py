"""The short way for plain tables: one line of names, then ISO stamps in the first column and plain numbers.

Every stage reads such a table's first rows, and so decides what its columns are. Arrow then reads those columns whole.
Tables with the same header share that decision. At the first cell that is not plain, the table goes the long way.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from solarnets.datamodules.readers.tabular.cells import Cells, _delimited_cells, _tidied_cells
from solarnets.datamodules.readers.tabular.measurements import Measurements
from solarnets.datamodules.readers.tabular.numbers import _without_missing_codes
from solarnets.datamodules.readers.tabular.text import CUT, _bytes
from solarnets.datamodules.readers.tabular.times import parse_zone
from solarnets.datamodules.readers.tabular.workbooks import frame_cells
from solarnets.errors import InputError

TAIL_BYTES = 2**16  # of a growing file, that are read first
TAIL_GROWTH = 8

_START = re.compile(rb"(?P<header>[^\0\r\n#]*)\r?\n\d{4}-\d\d-\d\d[T ][\d:.]+(?P<offset>Z|[+-][\d:]+)?,[^\r\n]*\r?\n")
_THREADED_FROM = 2**22  # bytes
_REMEMBERED_PLANS = 256
_OBSERVED = pd.Index(["observed"])
_LATEST = pd.Timestamp("2200").value


class Plan(NamedTuple):
    """What the stages made of a plain table's first rows.

    Attributes:
        target: What it holds.
        sample: Their measurements, which stand for the whole table's in all but the rows.
        columns: The position of each of their devices' columns.
        scales: The factor for each.
    """

    target: str
    sample: Measurements
    columns: list[int]
    scales: list[float]


class _Columns(NamedTuple):
    time: np.ndarray
    values: list[np.ndarray]


class PlainTable(ABC):
    """A table that looks plain. Those with the same ``form`` are read alike."""

    path: Path
    form: Hashable

    @abstractmethod
    def first_cells(self) -> Cells:
        """Its header and its first row."""

    @abstractmethod
    def columns(self, plan: Plan) -> _Columns:
        """Raises a ``ValueError`` if the table is not plain after all."""


class _PlainFile(PlainTable):
    def __init__(self, path: Path, start: re.Match[bytes], since: int, growing: bool) -> None:
        self.path = path
        self.form = (start["header"], start["offset"] is None)
        self._start = start
        self._since = since
        self._growing = growing

    def first_cells(self) -> Cells:
        return _tidied_cells(_delimited_cells(self._start[0].decode("utf-8-sig").replace("\r", ""), self.path))

    def _parsed(self, rows: memoryview, plan: Plan) -> _Columns:
        has_offsets = self._start["offset"] is not None
        types = {"f0": pa.timestamp("ns", "UTC" if has_offsets else None)}
        types |= {f"f{column}": pa.float64() for column in plan.columns}
        reading = pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=len(rows) > _THREADED_FROM)
        converting = pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=[""])
        table = pyarrow.csv.read_csv(pa.BufferReader(rows), reading, convert_options=converting)
        time, *values = (column.to_numpy() for column in table.columns)
        if not has_offsets:  # around a change of daylight saving, only the long way knows what is meant
            zone = parse_zone(plan.sample.stamps.zone.value)
            time = pd.DatetimeIndex(time).tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
        return _Columns(np.asarray(time).view("int64"), values)

    def columns(self, plan: Plan) -> _Columns:
        data = self._start.string
        tail = TAIL_BYTES
        while True:
            if b"\0" in data:
                raise ValueError("a power cut")
            cut = data.find(CUT.encode()) if self._since else -1
            first = data.index(b"\n", max(cut, 0)) + 1
            end = data.rfind(b"\n") + 1 if self._growing else len(data)  # a line without its end is being written
            columns = self._parsed(memoryview(data)[first:end], plan)
            if cut < 0 or columns.time.min() <= self._since:
                return columns
            tail *= TAIL_GROWTH
            data = _bytes(self.path, tail)


def plain_file(path: Path, since: int, growing: bool) -> PlainTable | None:
    """The file, if it starts as a plain one. It is read back to ``since`` at least, and whole if that is 0."""
    try:
        start = _START.match(_bytes(path, TAIL_BYTES if since else None))
    except InputError:
        return None
    return _PlainFile(path, start, since, growing) if start else None


class _PlainFrame(PlainTable):
    def __init__(self, table: pd.DataFrame, path: Path) -> None:
        self.path = path
        self.form = (table.index.name, *table.columns)
        self._table = table

    def first_cells(self) -> Cells:
        cells = frame_cells(self._table.iloc[:1])
        return Cells(cells.set_axis(cells.index + 1), ",", 0)

    def columns(self, plan: Plan) -> _Columns:
        values = self._table.to_numpy("float64", na_value=np.nan)
        return _Columns(self._table.index.as_unit("ns").asi8, [values[:, column - 1] for column in plan.columns])


def holds_numbers(column: object) -> bool:
    """Whether a column's type is one of plain numbers."""
    return getattr(column, "kind", "") in ("f", "i", "u")


def plain_frame(table: pd.DataFrame, path: Path) -> PlainTable | None:
    """The DataFrame, if it holds numbers alone, on an index with a zone."""
    is_plain = (
        len(table) and isinstance(table.index.dtype, pd.DatetimeTZDtype) and all(map(holds_numbers, table.dtypes))
    )
    return _PlainFrame(table, path) if is_plain else None


_plans: dict[Hashable, Plan | None] = {}


def read_plain(
    table: PlainTable, settings: Hashable, planned: Callable[[PlainTable], Plan | None]
) -> tuple[str, Measurements] | None:
    """The target and the measurements, or ``None`` if the table must go the long way.

    Args:
        table: It looks plain.
        settings: All of its reader's that decide how it is read.
        planned: Puts its first rows through the stages.
    """
    key = (table.form, settings)
    try:
        if len(_plans) >= _REMEMBERED_PLANS:
            _plans.clear()
        plan = _plans[key] = _plans[key] if key in _plans else planned(table)
        if plan is None:
            return None
        time, values = table.columns(plan)
    except (InputError, ValueError, pa.ArrowException):  # the long way names the fault, or copes with it
        return None
    if not len(time) or time.min() < 0 or time.max() > _LATEST:  # a missing time is the least of all numbers
        return None
    observed = np.array(plan.scales)[:, None] * _without_missing_codes(np.array(values))
    index = pd.Index(time, copy=False)
    tables = (pd.DataFrame(own[:, None], index, _OBSERVED, copy=False) for own in observed)
    devices = dict(zip(plan.sample.devices, tables, strict=True))
    return plan.target, plan.sample._replace(path=table.path, devices=devices)
