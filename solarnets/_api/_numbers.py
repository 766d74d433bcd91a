"""Live rows that need no reader: those of sites whose first rows went through it unchanged."""

import time as clock
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from solarnets._api._data import as_table, by_site
from solarnets.datamodules.readers.interface import SECOND
from solarnets.datamodules.readers.tabular._plain import holds_numbers
from solarnets.datamodules.readers.tabular.numbers import _without_missing_codes
from solarnets.datamodules.readers.tabular.series import JITTER
from solarnets.deploy._engine import ALONE
from solarnets.deploy._tails import Rows
from solarnets.deploy.feed import _CLOCKS_DIFFER
from solarnets.solar.site import utc_index

_COMPARED_ROWS = 50  # of a site's newest
_GRID = 5 * SECOND  # of which loggers' steps are multiples


class Form(NamedTuple):
    """How a site's rows come.

    Attributes:
        column: The one that they have.
        stamps: The name of their index.
        unit: What their ``attrs`` said of it.
        to_end: Nanoseconds from a stamp to the end of its mean.
        is_on_grid: Whether their stamps were whole multiples of some seconds, and far enough apart to tell jitter.
    """

    column: str
    stamps: str | None
    unit: str | None
    to_end: int
    is_on_grid: bool

    def table(self, rows: Rows) -> pd.DataFrame:
        """The engine's rows as they came."""
        table = pd.DataFrame({self.column: rows.measured}, utc_index(rows.time - self.to_end).rename(self.stamps))
        table.attrs = {"unit": self.unit}
        return table


class Numbers(NamedTuple):
    """The arguments of ``Engine.push``."""

    names: list[str]
    owner: np.ndarray
    time: np.ndarray
    measured: np.ndarray


class Sorted(NamedTuple):
    """An update's plain ``numbers``, if it has any, and the ``tables`` of the sites that need the reader."""

    numbers: Numbers | None
    tables: dict[str, Any]


def form_of(given: pd.DataFrame, held: Rows) -> Form | None:
    """The form of a site's rows, if the engine now holds the very numbers that were given."""
    count = min(len(given), len(held.time), _COMPARED_ROWS)
    if len(given.columns) != 1 or not holds_numbers(given.dtypes.iloc[0]) or not count:
        return None
    time = given.index.as_unit("ns").asi8[-count:]
    values = given.to_numpy("float32", na_value=np.nan)[-count:, 0]
    to_end = held.time[-count:] - time
    if np.ptp(to_end) or not np.array_equal(values, held.measured[-count:], equal_nan=True):
        return None
    is_on_grid = not (time % _GRID).any() and bool((np.diff(time) >= 5 * JITTER).all())
    return Form(str(given.columns[0]), given.index.name, given.attrs.get("unit"), int(to_end[0]), is_on_grid)


def _is_numeric(table: pd.DataFrame) -> bool:
    return isinstance(table.index.dtype, pd.DatetimeTZDtype) and all(map(holds_numbers, table.dtypes))


def _numbers(
    table: pd.DataFrame, owner: np.ndarray, names: list[str], forms: Mapping[str, Form]
) -> tuple[Numbers | None, np.ndarray]:
    """The rows of the sites whose new rows all keep their form, and which rows those are."""
    stranger = Form("", None, None, 0, False)
    own_forms = [forms.get(name, stranger) for name in names]
    positions = {name: position for position, name in enumerate(table.columns)}
    column = np.array([positions.get(form.column, -1) for form in own_forms])[owner]
    values = table.to_numpy("float64", na_value=np.nan)
    time = table.index.as_unit("ns").asi8

    has_other_values = (~np.isnan(values) & (np.arange(values.shape[1]) != column[:, None])).any(1)
    may_be_jitter = np.array([form.is_on_grid for form in own_forms])[owner] & (time % _GRID != 0)
    is_odd = (column < 0) | has_other_values | may_be_jitter | (time < 0) | (time > clock.time_ns() + _CLOCKS_DIFFER)
    is_plain_site = np.bincount(owner, is_odd, len(names)) == 0
    is_plain = is_plain_site[owner]
    if not is_plain.any():
        return None, is_plain
    rows = np.flatnonzero(is_plain)
    end = time[rows] + np.array([form.to_end for form in own_forms])[owner[rows]]
    plain_names = [name for name, plain in zip(names, is_plain_site, strict=True) if plain]
    position = is_plain_site.cumsum() - 1
    return Numbers(
        plain_names, position[owner[rows]], end, _without_missing_codes(values[rows, column[rows]])
    ), is_plain


def sorted_out(rows: object, sites: Mapping[str, object], forms: Mapping[str, Form]) -> Sorted:
    """An update's rows, by the way that they take to the engine."""
    if rows is None:
        return Sorted(None, {})
    if ALONE in sites:
        table = as_table(rows)
        is_tried = forms and len(table) and _is_numeric(table)
        numbers, _ = _numbers(table, np.zeros(len(table), int), [ALONE], forms) if is_tried else (None, None)
        return Sorted(numbers, {} if numbers else {ALONE: table})
    if isinstance(rows, pd.DataFrame) and forms and len(rows) and "site" in rows:
        values = rows.drop(columns="site")
        if _is_numeric(values):
            owner, names = pd.factorize(rows["site"], use_na_sentinel=False)
            numbers, is_plain = _numbers(values, owner, names.tolist(), forms)
            return Sorted(numbers, by_site(rows[~is_plain], sites))
    return Sorted(None, by_site(rows, sites))
