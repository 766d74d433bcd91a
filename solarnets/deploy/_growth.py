"""Following learned plants that grow, shrink or lose their limit, from a summary of each of their last days."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import DAY, MINUTE, stamp
from solarnets.solar.plant import Plant

DAYS = 7  # that are remembered
TOLD_FOR = DAY  # after a change, in which the condition is ``changed``

_HIGH_SUN = 0.3  # of the peak, from which the clear sky makes a row count
_UNCLIPPED = 0.98  # of the limit
_LEAST_TIME = 150 * MINUTE  # of such rows, for a day to count
_LEAST_DAYS = 2  # that must show a change
_GROWN = 1.2  # a day's median index that no sky gives
_SETTLING = 1.08  # the same in the week after a change, whose first days may not have been cloudless
_SHRUNK = 0.7  # the index that no bright hour of a week may have reached
_SMOOTH = 0.06  # the spread of the index, over its median, under which a day was cloudless
_ALIKE = 0.9  # of the week's brightest hours, that cloudless days must reach; hazy ones differ more
_OVER_LIMIT = 1.05

# Of the clear-sky index: the median, the 90 % quantile and the spread. ``top`` is that quantile of the power.
_SUMMARY = ("day", "level", "high", "spread", "top")


class Change(NamedTuple):
    """From ``time`` on, the site in ``slot`` has this ``plant``, whose modules are ``gain`` times the old ones."""

    slot: int
    time: int
    plant: Plant
    gain: float

    def note(self) -> str:
        limit = self.plant.array.ac_limit
        told = f"an AC limit of {limit:.4g}" if limit else "no AC limit"
        return f"The plant has changed. From {stamp(self.time)} it is {self.gain:.2f} times as large, with {told}."


def _gains(weeks: np.ndarray, limit: float, changed: int) -> np.ndarray:
    """For weeks ``(week, day, summary)``, the gain of the modules, or NaN if the plant is as it was."""
    day, level, high, spread, top = np.moveaxis(weeks, 2, 0)
    has_grown = (level > _GROWN).sum(1) >= _LEAST_DAYS
    has_grown |= (day[:, -1] <= changed + DAYS * DAY) & (level[:, -1] > _SETTLING)
    is_over_limit = (top > _OVER_LIMIT * limit).sum(1) >= _LEAST_DAYS
    brightest = high.max(1)  # NaN unless the week is whole
    is_cloudless = (spread < _SMOOTH * level) & (level > _ALIKE * brightest[:, None])
    has_shrunk = (brightest < _SHRUNK) & (is_cloudless.sum(1) >= _LEAST_DAYS)
    best = np.fmax.reduce(level, axis=1)
    return np.where(has_grown | has_shrunk, best, np.where(is_over_limit, 1.0, np.nan))


def _changed(plant: Plant, gain: float, top: float) -> Plant:
    """The limit stays, grows with the modules or goes, whichever is the first that the highest power allows."""
    array = plant.array
    limits = (array.ac_limit, gain * array.ac_limit) if array.ac_limit else ()
    limit = next((limit for limit in limits if top <= _OVER_LIMIT * limit), None)
    modules = tuple(part._replace(capacity=gain * part.capacity) for part in array.modules)
    peak = max(gain * plant.peak, top)
    return replace(plant, array=replace(array, modules=modules, ac_limit=limit), peak=min(peak, limit or peak))


class Growth:
    """The learned plants of a bank, by slot.

    Attributes:
        plants: As they are now.
        changes: The last of each that has had any.
    """

    def __init__(self) -> None:
        self.plants: dict[int, Plant] = {}
        self.changes: dict[int, Change] = {}
        self._weeks: dict[int, np.ndarray] = {}

    def _week(self, slot: int) -> np.ndarray:
        return self._weeks.get(slot, np.full((DAYS, len(_SUMMARY)), np.nan))

    def first_changes(self, rows: pd.DataFrame, step: int) -> list[Change]:
        """Take whole days, but of each site none after that which shows a change.

        Args:
            rows: Sound ones, with ``slot``, ``measured``, ``clear_sky``, ``peak``, ``limit``, and as ``day`` its end.
            step: Nanoseconds between two.
        """
        rows = rows[(rows["clear_sky"] > _HIGH_SUN * rows["peak"]) & rows["slot"].isin(self.plants)]
        index = (rows["measured"] / rows["clear_sky"]).where(rows["clear_sky"] < _UNCLIPPED * rows["limit"])
        by_day = rows.assign(index=index).groupby(["slot", "day"])
        of_index = by_day["index"]
        columns = [of_index.median(), of_index.quantile(0.9), of_index.std(), by_day["measured"].quantile(0.9)]
        days = pd.concat(columns, axis=1, keys=_SUMMARY[1:])[by_day.size() * step >= _LEAST_TIME].reset_index()
        summaries = days[list(_SUMMARY)].to_numpy("float64")
        changes = []
        for slot, first, count in zip(*np.unique(days["slot"], return_index=True, return_counts=True), strict=True):
            plant = self.plants[slot]
            known = np.concatenate([self._week(slot), summaries[first : first + count]])
            weeks = np.lib.stride_tricks.sliding_window_view(known, DAYS, axis=0)[1:].transpose(0, 2, 1)
            gains = _gains(
                weeks, plant.array.ac_limit or np.inf, self.changes[slot].time if slot in self.changes else 0
            )
            last = int(np.isfinite(gains).argmax()) if np.isfinite(gains).any() else count - 1
            self._weeks[slot] = weeks[last].copy()
            if np.isfinite(gain := float(gains[last])):
                top = float(np.nanmax(weeks[last, -_LEAST_DAYS:, -1] if gain < 1 else weeks[last, :, -1]))
                changes.append(Change(int(slot), int(days["day"].iloc[first + last]), _changed(plant, gain, top), gain))
        return changes

    def adopt(self, change: Change) -> None:
        """The days so far then count against the new plant."""
        self.plants[change.slot] = change.plant
        self.changes[change.slot] = change
        self._weeks[change.slot] = self._week(change.slot) / [1, change.gain, change.gain, change.gain, 1]

    def progress(self, slot: int) -> dict[str, Any]:
        """In plain values."""
        change = self.changes.get(slot)
        saved = {"week": self._week(slot).tolist()}
        return saved | ({"time": change.time, "plant": change.plant.to_plain()} if change else {})

    def resume(self, slot: int, saved: dict[str, Any]) -> Change | None:
        """Take the days of :meth:`progress`. Returns the change that must be adopted again."""
        self._weeks[slot] = np.array(saved["week"])
        return Change(slot, saved["time"], Plant.from_plain(saved["plant"]), 1.0) if "plant" in saved else None
