"""Rows from any number of files and devices as one series in time order."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import SECOND, stamp, usual_step
from solarnets.errors import InputError

JITTER = 2 * SECOND  # by which a logger may miss its own step
LATER_COUNTS = "The later one counts."

_MOST_CLASHES = 0.25  # share of the times that may have two values; more are no corrections
_HOUR = 3600 * SECOND
_AUTUMN_MONTHS = (3, 4, 10, 11)  # in either hemisphere
_SATURDAY = 5
_STEP_MULTIPLE = 5 * SECOND  # loggers' steps are multiples of this
_ON_GRID_SHARE = 0.9  # of the stamps, that must be within the jitter of a grid for there to be one
_SHARED_STAMPS = 0.5  # share of a device's stamps that the others must have too, to be on one clock with it


def on_grid(time: np.ndarray, notes: list[str]) -> np.ndarray:
    """Stamps that a logger wrote up to two seconds off its regular step, moved onto it."""
    if not (time % _STEP_MULTIPLE).any():
        return time
    steps = np.diff(np.sort(time))
    steps = steps[steps > 0]
    if not len(steps) or np.median(steps) < 5 * JITTER:
        return time
    step = round(np.median(steps[steps > 2 * JITTER]) / _STEP_MULTIPLE) * _STEP_MULTIPLE
    offset = (time + step // 2) % step - step // 2
    is_near = np.abs(offset) <= JITTER
    is_moved = is_near & (offset != 0)
    if is_near.mean() < _ON_GRID_SHARE or not is_moved.any():
        return time
    notes.append(
        f"{is_moved.sum()} stamps were up to {JITTER // SECOND} s off the {step // SECOND} s grid, "
        "and were moved onto it."
    )
    return time - offset * is_moved


def _is_autumns_hour(clashes: pd.Index, table: pd.DataFrame) -> bool:
    """Whether just one hour has two values, on a day on which clocks go back."""
    day = pd.Timestamp(clashes[0])
    is_one_hour = clashes[-1] - clashes[0] + usual_step(table.index.unique().to_numpy()) == _HOUR
    return len(clashes) > 1 and is_one_hour and day.month in _AUTUMN_MONTHS and day.weekday() >= _SATURDAY


def in_time_order(table: pd.DataFrame, source: object, notes: list[str], is_live: bool = False) -> pd.DataFrame:
    """Sort the rows and drop exact repeats. Of two values for one time the later counts, unless there are many."""
    if not table.index.is_monotonic_increasing:
        table = table.sort_index(kind="stable")
    if not table.index.has_duplicates:
        return table
    distinct = table[~table.reset_index().duplicated(keep="last").to_numpy()]
    if len(distinct) < len(table):
        notes.append(f"{len(table) - len(distinct)} repeated rows were dropped.")
    if not distinct.index.has_duplicates:
        return distinct
    is_replaced = distinct.index.duplicated(keep="last")
    clashes = distinct.index[is_replaced].unique()
    are_many = len(clashes) > _MOST_CLASHES * distinct.index.nunique()
    if are_many or (not is_live and _is_autumns_hour(clashes, distinct)):
        raise InputError(
            f"{source} has different values for {stamp(clashes[0])}. Delete the wrong row, or check data.timezone. "
            "If the rows are of several inverters, add data.columns.inverter=NAME"
        )
    earlier = f" and {len(clashes) - 1} earlier times" if len(clashes) > 1 else ""
    notes.append(f"There is another value for {stamp(clashes[-1])}{earlier}. {LATER_COUNTS}")
    return distinct[~is_replaced]


def _on_one_clock(tables: list[pd.DataFrame], notes: list[str]) -> list[pd.DataFrame]:
    """Devices that are polled one after the other, with each row moved to the next tick of their step."""
    longest = max(tables, key=len).index
    shared = min(table.index.isin(longest).mean() for table in tables if len(table))
    if shared >= _SHARED_STAMPS or len(longest) < 2:
        return tables
    step = usual_step(longest.to_numpy())
    notes.append(f"The devices' stamps differ, so each was moved to the next full {step / SECOND:g} s.")
    return [table.groupby(-(-table.index // step) * step).last() for table in tables]


def side_by_side(devices: dict[str, pd.DataFrame], notes: list[str]) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """The devices' ``observed`` on one clock, with a column for each, and their whole tables on that clock."""
    tables = list(devices.values())
    clock = tables[0].index
    if all(table.index.equals(clock) and len(table.columns) == 1 for table in tables):
        return pd.DataFrame(np.hstack([table.to_numpy() for table in tables]), clock, list(devices)), tables
    tables = _on_one_clock(tables, notes)
    return pd.concat([table["observed"] for table in tables], axis=1, keys=list(devices)).sort_index(), tables


def with_other_columns(observed: pd.Series, tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """A table of ``observed``, and beside it the first value that any of the tables has of each other column."""
    others = [table.drop(columns="observed") for table in tables if len(table.columns) > 1]
    result = observed.to_frame("observed")
    return result.join(pd.concat(others).groupby(level=0).first()) if others else result


def combined(devices: dict[str, pd.DataFrame], how: str, notes: list[str]) -> pd.DataFrame:
    """The ``sum`` or ``mean`` of the devices' ``observed``. Where one of them is missing, so is the result."""
    if len(devices) == 1:
        return next(iter(devices.values()))
    observed, tables = side_by_side(devices, notes)
    present = observed.notna()
    is_partial = present.any(axis=1) & ~present.all(axis=1)
    if is_partial.any():
        most_missed = present[is_partial].sum().idxmin()
        notes.append(f"{is_partial.sum()} rows lack a device, most often {most_missed}, and count as gaps.")
    total = observed.sum(axis=1, skipna=False)
    return with_other_columns(total if how == "sum" else total / len(devices), tables)
