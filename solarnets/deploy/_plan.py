"""What a user knows beforehand of each plant: its availability and its setpoint over time."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers._given_table import GivenTable
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.sheet import Sheet, _named
from solarnets.datamodules.readers.tabular.stamps import ClockSettings, read_stamps
from solarnets.errors import InputError

_UNLIMITED = {"availability": 1.0, "setpoint": np.inf}
_EVERY_SITE = ""


class Planned(NamedTuple):
    """The share of the plant that works, and the most that it may give."""

    availability: np.ndarray
    setpoint: np.ndarray


def _rows(sheet: Sheet, timezone: str | None) -> pd.DataFrame:
    found = {name: columns[0] for name in (*_UNLIMITED, "site") if (columns := _named(sheet.header, name))}
    if not found.keys() & _UNLIMITED.keys():
        raise InputError(f"{sheet.path} is no plan. Give it a column availability, setpoint or both.")
    try:
        rows = pd.DataFrame({"time": read_stamps(sheet, ClockSettings(timezone)).time})
    except InputError as error:
        raise InputError(str(error).replace("data.timezone", "site.timezone")) from error
    rows["site"] = sheet.cells[found["site"]].fillna("").str.strip().to_numpy() if "site" in found else _EVERY_SITE
    for name, unlimited in _UNLIMITED.items():
        rows[name] = unlimited
        if name in found:  # a cell such as n/a stays NaN, and is refused
            is_empty = sheet.cells[found[name]].fillna("").str.strip().to_numpy() == ""
            rows[name] = np.where(is_empty, unlimited, sheet.numbers(found[name]))
    if not (rows["availability"].between(0, 1) & (rows["setpoint"] >= 0)).all():
        raise InputError(
            f"{sheet.path} has a value out of range. Give availabilities from 0 to 1, and setpoints from 0."
        )
    return rows.sort_values("time", kind="stable")


class Plan:
    """Each row holds from its time until the site's next. A file is read again when it has changed.

    Args:
        given: A table's path, or a DataFrame.
        sites: The names of all sites. One that is alone takes every row.
        timezone: Of stamps that carry none.
    """

    def __init__(self, given: str | PathLike[str] | pd.DataFrame, sites: Sequence[str], timezone: str | None) -> None:
        self._sites = list(sites)
        self._timezone = timezone
        self._path = None if isinstance(given, pd.DataFrame) else Path(given).expanduser()
        self._changed = 0
        if isinstance(given, pd.DataFrame):
            self._take(GivenTable("the plan", table=given)._sheet(Path("the plan"), None))
        self.refresh()

    def _take(self, sheet: Sheet) -> None:
        rows = _rows(sheet, self._timezone)
        named = set(rows["site"])
        if self._sites == [_EVERY_SITE] and len(named) == 1:
            rows["site"] = _EVERY_SITE
        elif unknown := named - {*self._sites, _EVERY_SITE}:
            raise InputError(
                f"{sheet.path} names the site {min(unknown)}, which is not forecast. Mend or drop its rows."
            )
        self._by_site = dict(list(rows.groupby("site")))

    def refresh(self) -> None:
        """If the file cannot be used, it says so once, and the last plan stands."""
        if self._path and (changed := self._path.stat().st_mtime_ns) != self._changed:
            self._changed = changed
            self._take(read_sheet(self._path, {}))

    def at(self, names: Sequence[str], slot: np.ndarray, time: np.ndarray) -> Planned:
        """At times ``(row, ...)`` of the sites in the ascending ``slot``, which are positions in ``names``."""
        planned = Planned(*(np.full(time.shape, unlimited, "float32") for unlimited in _UNLIMITED.values()))
        for own, first, count in zip(*np.unique(slot, return_index=True, return_counts=True), strict=True):
            rows = self._by_site.get(names[own], self._by_site.get(_EVERY_SITE))
            if rows is not None:
                passed = rows["time"].to_numpy().searchsorted(time[first : first + count], "right")
                for values, (name, unlimited) in zip(planned, _UNLIMITED.items(), strict=True):
                    values[first : first + count] = np.append(unlimited, rows[name])[passed]
        return planned
