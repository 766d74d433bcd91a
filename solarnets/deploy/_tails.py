"""The recent rows of all sites of a bank, and a model's inputs from them. No step here goes site by site.

The rows of all sites lie in one set of arrays, in the order of a *key* that is made of the slot and the time. So one
search serves all sites, and the step from one site to the next is a gap like any other.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from solarnets.batch import Layout
from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.prepare import _described
from solarnets.datamodules.readers.interface import DAY, SECOND, Recording
from solarnets.datamodules.timeline import Timeline, _history_inputs
from solarnets.deploy._bank import Bank, Schedule, Steps
from solarnets.deploy._growth import DAYS, Change
from solarnets.deploy._judge import SPELL_SHOWS, Judged, spells_at
from solarnets.deploy.feed import SPARE_ROWS, _check_fits
from solarnets.predictors._conditions import IMPLAUSIBLE
from solarnets.solar.faults import _is_draw
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.quality import outside_bsrn_limits
from solarnets.solar.site import Site

_TICK = SECOND // 1000  # the unit of a key
_SLOT_TICKS = 2**44  # 557 years, which leaves room for half a million slots
_STEPS_AT_ONCE = 16_384  # of all sites together; their inputs and the model's sums then take some hundred MB
_FORECASTS_AT_ONCE = 2**17  # the same for many horizons
_FORECASTS_IN_A_CALL = 4000  # that take as long as a call's own cost
_LONGEST_UNMEASURED = 2 * DAY  # after the newest row, up to which a schedule goes on without a weather model


class Rows(NamedTuple):
    """Measurements of any sites, in any order. A mean's ``time`` is its end."""

    slot: np.ndarray
    time: np.ndarray
    measured: np.ndarray

    def at(self, rows: np.ndarray | slice) -> "Rows":
        """The chosen rows."""
        return Rows(*(values[rows] for values in self))


class _Issues(NamedTuple):
    """Issue times in the order of their keys, with the Sun's angles at each."""

    slot: np.ndarray
    time: np.ndarray
    sun: np.ndarray

    def at(self, rows: np.ndarray | slice) -> "_Issues":
        return _Issues(*(values[rows] for values in self))


def joined(parts: Iterable[Rows]) -> Rows:
    """Several sites' rows as one."""
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def serves(layout: Layout, recording: Recording) -> bool:
    """Whether the model reads nothing of this record but its measurements."""
    reads_more = layout.cameras or layout.weather or layout.clear_sky == "column" or "clear_sky" in recording.table
    return bool(layout.history) and not reads_more


def rows_of(recording: Recording, source: str, layout: Layout, slot: int, notes: list[str] | None = None) -> Rows:
    """A record's rows, unless it does not suit the model. With ``notes``, another step is only noted."""
    info, series = _described(recording, source, Site(**layout.site), layout.clear_sky, round(layout.step * SECOND))
    _check_fits(info, series["time"], layout, notes)
    return Rows(np.full(len(series["time"]), slot), series["time"], series["measured"])


def _key(slot: np.ndarray, time: np.ndarray) -> np.ndarray:
    return slot * _SLOT_TICKS + time // _TICK


def _last_of_each(key: np.ndarray) -> np.ndarray:
    """The positions that put the keys in order. Of equal keys only the last is kept."""
    order = np.argsort(key, kind="stable")
    return order[np.diff(key[order], append=-1) != 0]


class Tails:
    """Serves a model that reads a table alone, under a modelled clear sky.

    Args:
        bank: The sites.
    """

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        layout = self.layout = bank.layout
        self.step = round(layout.step * SECOND)
        self.to_middle = round(layout.interval * SECOND) // 2
        self.look_back = max(layout.history + SPARE_ROWS, bank.judge.conditions.look_back) * self.step
        if layout.target == "power":
            self.look_back += DAY  # which is summed up when it has ended
        nothing = np.zeros(0, "int64")
        self._in_spell = nothing  # the slots whose last row may be part of one
        self._held = self._derived(Rows(nothing, nothing, nothing.astype("float32")))

    # Rows in

    def _derived(self, rows: Rows) -> dict[str, np.ndarray]:
        """Of rows in the order of their keys."""
        slot, time, measured = rows
        elevation, azimuth = self.bank.skies.sun(slot, time - self.to_middle).T
        return {
            "key": _key(slot, time),
            "time": time,
            "measured": measured.astype("float32"),
            "elevation": elevation,
            "azimuth": azimuth,
            "clear_sky": self.bank.skies.clear_sky(slot, time),
        }

    def _keep(self, is_kept: np.ndarray) -> None:
        if not is_kept.all():
            self._held = {name: values[is_kept] for name, values in self._held.items()}

    def _slots(self) -> np.ndarray:
        return self._held["key"] // _SLOT_TICKS

    def _find(self, key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position that each key has or would have, and whether it is held."""
        held = self._held["key"]
        position = np.searchsorted(held, key)
        is_held = held.take(position, mode="clip") == key if len(held) else np.zeros(key.shape, bool)
        return position, is_held

    def extend(self, given: Rows) -> Rows:
        """Take rows. Of two for one time the later counts. Returns those that were so replaced by another value."""
        given = given._replace(measured=given.measured.astype("float32"))
        given_keys = _key(given.slot, given.time)
        rows = given.at(_last_of_each(given_keys))
        position, is_held = self._find(_key(rows.slot, rows.time))
        earlier = rows.at(is_held)._replace(measured=self._held["measured"][position[is_held]])
        self._held["measured"][position[is_held]] = rows.measured[is_held]
        new = self._derived(rows.at(~is_held))
        self._held = {name: np.insert(held, position[~is_held], new[name]) for name, held in self._held.items()}

        earlier = joined([earlier, given]) if len(rows.time) < len(given.time) else earlier
        now = self._held["measured"][self._find(_key(earlier.slot, earlier.time))[0]]
        return earlier.at((earlier.measured != now) & ~np.isnan(earlier.measured))

    def drop(self, slots: np.ndarray) -> None:
        """Forget all rows of these sites."""
        self._keep(~np.isin(self._slots(), slots))

    def trim(self) -> None:
        """Forget the rows that no later forecast needs. Each site keeps its newest."""
        slot = self._slots()
        look_back = np.full(self.bank.count, self.look_back)
        look_back[self._in_spell] += SPELL_SHOWS
        is_needed = self._held["time"] >= (self.bank.sites["cursor"][: self.bank.count] - look_back)[slot]
        self._keep(is_needed | (np.diff(slot, append=-1) != 0))
        if self.bank.weather:
            self.bank.weather.forget(self.bank.sites["cursor"])

    def needed(self, rows: Rows) -> Rows:
        """One site's ascending rows, without those that lie too long before its next forecast. The last one stays."""
        site = self.bank.sites[rows.slot[0]]
        oldest = site["cursor"] - self.look_back - SPELL_SHOWS
        if rows.slot[0] in self.bank.growth.plants and not site["summed"]:
            oldest -= 2 * DAYS * DAY
        first = min(int(rows.time.searchsorted(oldest)), len(rows.time) - 1)
        return rows.at(slice(first, None))

    def of_site(self, slot: int) -> Rows:
        """The rows that are held of one site."""
        own = slice(*np.searchsorted(self._held["key"], [slot * _SLOT_TICKS, (slot + 1) * _SLOT_TICKS]))
        time = self._held["time"][own]
        return Rows(np.full(len(time), slot), time, self._held["measured"][own])

    # Inputs out

    def _screened(self, series: dict[str, np.ndarray], slot: np.ndarray) -> Judged:
        """The measurements without those of a spell, and after any quality control."""
        sites = self.bank.sites
        judged = self.bank.judge.judged(slot, series, sites["peak"][slot])
        observed = judged.observed
        if self.layout.target == "power":
            observed[sites["screens"][slot] & _is_draw(observed, series["elevation"])] = 0.0
        elif level := self.bank.model.operation["quality"]:
            middle = series["time"] - self.to_middle
            observed[outside_bsrn_limits(observed, self.layout.target, middle, series["elevation"], level)] = np.nan
        return judged

    def series(self, slots: np.ndarray) -> dict[str, np.ndarray]:
        """The rows of these sites as a store holds them, with their ``key`` and their ``spell``."""
        slot = self._slots()
        is_chosen = np.isin(slot, slots)
        series = dict(self._held)
        if not is_chosen.all():
            series = {name: values[is_chosen] for name, values in series.items()}
            slot = slot[is_chosen]
        series["observed"], series["spell"] = self._screened(series, slot)
        is_last = np.diff(slot, append=-1) != 0
        self._in_spell = np.union1d(np.setdiff1d(self._in_spell, slots), slot[is_last & (series["spell"]["age"] > 0)])
        has_index = (series["elevation"] >= MIN_ELEVATION) & (series["clear_sky"] > 0)
        series["clear_sky"] = np.where(has_index, series["clear_sky"], np.float32("nan"))
        return series

    def first_changes(self, slots: np.ndarray, until: int | None) -> list[Change]:
        """Sum up the days that have ended at these sites, as far as the first change of each one's plant."""
        bank = self.bank
        sites = bank.sites
        newest = np.minimum(sites["newest"][slots], until or sites["newest"][slots])
        today = np.zeros(bank.count, "int64")
        today[slots] = bank.midnight(slots, newest)
        slots = slots[today[slots] > sites["summed"][slots]]
        if not (bank.growth.plants and len(slots)):
            return []
        series = self.series(slots)
        slot = series["key"] // _SLOT_TICKS
        day = bank.midnight(slot, series["time"]) + DAY
        columns = {"slot": slot, "day": day, "measured": series["observed"], "clear_sky": series["clear_sky"]}
        rows = pd.DataFrame(columns | {"peak": sites["peak"][slot], "limit": sites["ac_limit"][slot]})
        is_new = (day > sites["summed"][slot]) & (day <= today[slot])
        changes = bank.growth.first_changes(rows[is_new].dropna(), self.step)
        sites["summed"][slots] = today[slots]
        for change in changes:
            sites["summed"][change.slot] = change.time
        return changes

    def replant(self, change: Change) -> None:
        """Give a site its new plant, and its rows that one's clear sky."""
        self.bank.replant(change)
        is_own = self._slots() == change.slot
        self._held["clear_sky"][is_own] = self.bank.skies.clear_sky(self._slots()[is_own], self._held["time"][is_own])

    def clear_ahead(self, slot: np.ndarray, time: np.ndarray, minutes: list[float]) -> np.ndarray:
        """The clear sky so many minutes ahead, ``(issue, lead)``. It is worked out once for each site and time."""
        valid = (time[:, None] + in_nanoseconds(minutes)).ravel()
        owner = slot.repeat(len(minutes))
        key = _key(owner, valid)
        position, is_held = self._find(key)
        clear = self._held["clear_sky"].take(position, mode="clip")
        lacking = np.flatnonzero(~is_held)
        _, first, repeats = np.unique(key[lacking], return_index=True, return_inverse=True)
        clear[lacking] = self.bank.skies.clear_sky(owner[lacking[first]], valid[lacking[first]])[repeats]
        return clear.reshape(len(time), -1)

    def _with_scheduled(self, issues: _Issues, slots: np.ndarray, schedule: Schedule, until: int | None) -> _Issues:
        """With the schedule's times at which no row has come. They may lie some way past the newest."""
        sites = self.bank.sites[slots]
        last = sites["newest"]
        if until:
            reach = self.bank.weather.last_time(self.bank.count)[slots] if self.bank.weather else 0
            last = np.minimum(until, np.maximum(last + _LONGEST_UNMEASURED, reach))
        first_row = self._held["time"][np.searchsorted(self._held["key"], slots * _SLOT_TICKS)]
        first = schedule.number(np.maximum(sites["written"], first_row - 1)) + 1
        counts = (schedule.number(last) + 1 - first).clip(min=0)
        slot = slots.repeat(counts)
        number = np.arange(len(slot)) + (first - (counts.cumsum() - counts)).repeat(counts)
        time = schedule.start + number * schedule.every
        both = _Issues(
            *map(
                np.concatenate,
                zip(_Issues(slot, time, self.bank.skies.sun(slot, time - self.to_middle)), issues, strict=True),
            )
        )
        return both.at(_last_of_each(_key(both.slot, both.time)))

    def _phases(self, issues: _Issues, schedule: Schedule | None) -> Iterator[tuple[_Issues, bool]]:
        """The issue times in an order that suits every site, and whether each part only builds up the state.

        Nights that nobody wants a forecast of are left out, since they teach nothing.
        """
        bank = self.bank
        written = bank.sites["written"][issues.slot]
        is_wanted = issues.time > written
        is_due = is_wanted & ((issues.time - schedule.start) % schedule.every == 0 if schedule else True)
        is_fed = is_due if bank.any_hour else issues.time >= bank.midnight(issues.slot, written + 1)
        is_kept = is_fed | (issues.sun[:, 0] > 0)
        issues = issues.at(is_kept)
        spared = len(self.layout.horizons) - len(bank.brief.horizons) if bank.brief else 0
        if not spared:
            yield issues, False
            return
        pays_to_switch = schedule and spared * schedule.every > _FORECASTS_IN_A_CALL * self.step
        is_full = (is_due if pays_to_switch else is_wanted)[is_kept]
        starts_site = np.diff(issues.slot, prepend=-1) != 0
        switches = (is_full != (np.roll(is_full, 1) & ~starts_site)).cumsum()
        phase = switches - (switches - is_full)[starts_site][starts_site.cumsum() - 1]  # even ones are brief
        order = np.argsort(phase, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(phase[order])) + 1) if len(order) else []:
            yield issues.at(rows), not is_full[rows[0]]

    def steps(self, slots: np.ndarray, until: int | None, schedule: Schedule | None = None) -> Iterator[Steps]:
        """The new issue times of these ascending sites up to ``until``, in parts that fit in memory."""
        series = self.series(slots)
        slot = series["key"] // _SLOT_TICKS
        rows = _Issues(slot, series["time"], np.stack([series["elevation"], series["azimuth"]], 1))
        issues = rows.at((rows.time > self.bank.sites["cursor"][slot]) & (rows.time <= (until or rows.time)))
        if schedule:
            issues = self._with_scheduled(issues, slots, schedule, until)

        window = self.bank.model.operation["window"]
        is_known = np.isfinite(series["observed"])
        known = {name: series[name][is_known] for name in ("key", "time", "observed", "clear_sky")}
        if not is_known.any():  # a row that belongs to no site stands in, so that indexing works
            known = {name: np.full(1, -_SLOT_TICKS, values.dtype) for name, values in known.items()}
        timeline = Timeline(known["key"], self.step // _TICK, window["max_gap"])
        for phase, is_brief in self._phases(issues, schedule):
            horizons = self.bank.brief.horizons if self.bank.brief and is_brief else self.layout.horizons
            at_once = min(_STEPS_AT_ONCE, max(1, _FORECASTS_AT_ONCE // len(horizons)))
            for start in range(0, len(phase.time), at_once):
                part = phase.at(slice(start, start + at_once))
                steps = self._steps(part, self._spells(part, series), timeline, known, horizons)
                yield steps._replace(is_brief=is_brief)

    def _spells(self, issues: _Issues, series: dict[str, np.ndarray]) -> np.ndarray:
        last = np.searchsorted(series["key"], _key(issues.slot, issues.time), "right") - 1
        return spells_at(issues.time, series["spell"][last], series["time"][last], self.step)

    def _steps(
        self,
        issues: _Issues,
        spells: np.ndarray,
        timeline: Timeline,
        known: dict[str, np.ndarray],
        horizons: list[float],
    ) -> Steps:
        slot, time, sun = issues
        tolerance = round((self.bank.model.operation["window"].get("tolerance") or self.layout.step) * SECOND)
        waived = self.step * (spells["condition"] == IMPLAUSIBLE)  # the row before an error code serves
        current = timeline.current(_key(slot, time), (tolerance + waived) // _TICK)
        inputs = {"time": time, "sun": sun, "clear_sky": self.clear_ahead(slot, time, horizons)}
        inputs |= _history_inputs(timeline, known, current, self.layout.history)
        status = np.where(current >= 0, "ok", "no_measurement").astype(object)
        status[sun[:, 0] < MIN_ELEVATION] = "night"
        tensors = {name: torch.from_numpy(values) for name, values in inputs.items()}
        return Steps(slot, tensors, status, can_run=np.ones(len(time), bool), spells=spells)
