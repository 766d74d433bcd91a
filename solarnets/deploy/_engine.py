"""The engine: a model, N sites and their states. Rows go in, and forecasts and notes come out.

One site is a fleet of one, and a backtest is many steps at once. Files, followed folders and DataFrames only bring
rows, through a reader or as plain numbers. All times are UTC nanoseconds.
"""

import time as clock
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import torch

from solarnets.batch import Layout
from solarnets.datamodules.prepare import _read_whole, name_of
from solarnets.datamodules.readers.interface import DAY, Reader, Recording, stamp
from solarnets.datamodules.readers.tabular.series import LATER_COUNTS
from solarnets.datamodules.weather._rows import Asked, WeatherRows, WeatherSource
from solarnets.deploy._bank import STATISTICS, Bank, Schedule
from solarnets.deploy._loader import Arrival, Loaded, Placed, Wishes, check_wishes
from solarnets.deploy._output import CONDITION_COLUMNS, NO_WEATHER, SLOT, Output
from solarnets.deploy._plan import Plan
from solarnets.deploy._tails import Rows, Tails, joined, rows_of, serves
from solarnets.deploy.exported import Deployed
from solarnets.deploy.feed import _CLOCKS_DIFFER, Feed, Wanted, _wanted, _without_future
from solarnets.deploy.stream import Stream, needed_since, silent_issue
from solarnets.errors import InputError, _unless_fault
from solarnets.predictors.copula import DEFAULT_NOTE
from solarnets.predictors.decisions import NO_REQUEST, Request
from solarnets.solar.site import Site

ALONE = ""  # the name of a site that is the only one. Its rows have no column ``site``, and its faults are raised.
BAD_SITE = "bad_site"  # the status of the one row that a site gets whose rows or settings cannot be used

_FRAME_WEIGHT = 16  # a step with frames counts as so many
_ROWS_AT_ONCE = 2**18  # of files, that are read before any is forecast
_MOST_TOLD = 30  # notes that are remembered of a site
_TIME_TYPE = "datetime64[ns, UTC]"

Progress = dict[str, Any]  # tensors and plain values


class Options(NamedTuple):
    """What is to be forecast.

    Attributes:
        horizons: Minutes ahead, or ``None`` for the model's own.
        start: The first issue time. Without it and ``end``, a site's first forecast is its newest.
        end: The last issue time.
        warm_up: Days before the first forecast from which a model builds up its state.
        request: The drop and the energy that the rows are to hold, if any.
        sun_check: Whether a record that a model learns a site from is refused if it disagrees with the Sun.
        once: Whether a site's one delivery is all that it has, so that one that ends before ``start`` is at fault.
        only_last: Whether only the last of the issue times is wanted.
        until: In place of ``horizons``, the minutes up to which every step is wanted.
        every: Nanoseconds between two issue times, counted from ``start``. By default each row or frame is one.
    """

    horizons: Sequence[float] | None = None
    start: int | None = None
    end: int | None = None
    warm_up: float | None = None
    request: Request | None = None
    sun_check: bool = True
    once: bool = False
    only_last: bool = False
    until: float | None = None
    every: int | None = None


class Delivery(NamedTuple):
    """A site's rows, as far as they have come. They may repeat earlier ones.

    Attributes:
        site: Its name.
        reader: Gives them, back to at least :meth:`Engine.needed_since`.
        settled: The time up to which a late source or a bad frame is not waited for; ``None`` to wait for nothing.
        fault: Why the site cannot be forecast, if that is known already.
    """

    site: str
    reader: Reader
    settled: int | None = None
    fault: str = ""


class Issued(NamedTuple):
    """New rows of the output, and what the user should know."""

    table: pd.DataFrame
    notes: list[str]


@dataclass
class SiteState:
    """What the engine knows of one site.

    Attributes:
        site: What the user has stated.
        stream: ``None`` until the model is at the site.
        saved: Its progress before a restart, until the stream takes it up.
        fault: Why its last delivery failed, or empty.
        asked: How its weather is asked for.
        weather: What was last taken of that, or why nothing could be.
        told: The last notes on its rows, which are not repeated.
    """

    site: Site
    stream: Stream | None = None
    saved: Progress | None = None
    fault: str = ""
    asked: Asked | None = None
    weather: WeatherRows | str | None = None
    told: tuple[str, ...] = ()


class Shown(NamedTuple):
    """A single site's latest delivery, as the model saw it, and the ``newest`` time in it."""

    layout: Layout
    series: dict[str, np.ndarray]
    grids: dict[str, np.ndarray]
    newest: int


class _Cohort(NamedTuple):
    """The sites that share a module. ``names`` has each slot's."""

    bank: Bank
    output: Output
    tails: Tails
    names: list[str]


class _Read(NamedTuple):
    delivery: Delivery
    recording: Recording


def _shapes(progress: Progress) -> dict[str, object]:
    return {name: value.shape for name, value in progress["state"].items()}


def _quantity(layout: Layout) -> str:
    return f"{layout.target} in {layout.unit}"


class Engine:
    """Runs a model for any number of sites. Those that share a module go through it in one call.

    Args:
        model: From :func:`load_model`.
        sites: By name. A single one may be called ``ALONE``.
        options: What is to be forecast.
        weather: The source of the sites' weather model, if there is one.
        plan: Their availability and setpoints, if the user knows them.

    Attributes:
        sites: The state of each.
        shown: The latest delivery of a site that is alone.
    """

    def __init__(
        self,
        model: Loaded,
        sites: Mapping[str, Site],
        options: Options,
        weather: WeatherSource | None = None,
        plan: Plan | None = None,
    ) -> None:
        self.plan = plan
        self.weather = weather
        self.model = model
        self.options = options
        self.sites = {name: SiteState(site) for name, site in sites.items()}
        self.is_alone = list(sites) == [ALONE]
        check_wishes(model, self._wishes())
        self.shown: Shown | None = None
        self._cohorts: dict[tuple[int, float], _Cohort] = {}
        self._notes = [DEFAULT_NOTE] if options.request and "copula" not in model.operation else []
        self._faulty: list[str] = []
        self._lacks_weather = False
        self._no_rows = self._in_columns([pd.DataFrame()])

    def _note(self, name: str, text: str) -> None:
        self._notes.append(text if self.is_alone else f"{name}: {text}")

    def _note_once(self, name: str, notes: Iterable[str]) -> None:
        """Each delivery repeats what is odd in the rows that it shares with the last."""
        state = self.sites[name]
        for note in notes:
            if note not in state.told:
                self._note(name, note)
                state.told = (*state.told[-_MOST_TOLD:], note)

    @contextmanager
    def _guarded(self, name: str) -> Iterator[None]:
        """Among several sites, a fault ends the block with a complaint, which is made only once."""
        try:
            yield
        except (InputError, OSError) as error:
            if self.is_alone:
                raise
            state = self.sites[name]
            if str(error) != state.fault:
                self._notes.append(f"The site {name} gets the status {BAD_SITE}. {error}")
                self._faulty.append(name)
            state.fault = str(error)

    # A site's state

    def _wishes(self) -> Wishes:
        options = self.options
        first_issue = 0 if options.start is None and options.end else options.start
        return Wishes(
            options.horizons, first_issue, options.sun_check, self.is_alone, options.until, bool(self.weather)
        )

    def open(self, name: str, reader: Reader) -> None:
        """Put the model to work at a site. Its first delivery does that too."""
        self._place(name, self.model.at_site(self.sites[name].site, reader, self._wishes()))

    def _place(self, name: str, placed: Placed) -> None:
        self._note_once(name, placed.notes)
        self._start_stream(name, placed.model)

    def _cohort_of(self, model: Deployed) -> _Cohort:
        kind = (id(model.module), model.layout.interval)
        if kind not in self._cohorts:
            bank = Bank(model, expected=len(self.sites))
            names: list[str] = []
            bank.judge.plan = partial(self.plan.at, names) if self.plan else None
            output = Output(bank, self.options.request, self._schedule(bank))
            self._cohorts[kind] = _Cohort(bank, output, Tails(bank), names)
        return self._cohorts[kind]

    def _schedule(self, bank: Bank) -> Schedule | None:
        """A single time that is asked for is one too, if the model needs no row at it."""
        start, end, every = self.options.start, self.options.end, self.options.every
        if every is None and bank.any_hour and start and start == end:
            every = DAY
        return Schedule(start or 0, every) if every else None

    def _stream(self, name: str) -> Stream:
        return cast(Stream, self.sites[name].stream)

    def _start_stream(self, name: str, model: Deployed) -> None:
        """A stream that goes on from any saved progress. If that is another model's, this one is warmed up."""
        state = self.sites[name]
        cohort = self._cohort_of(model)
        saved = state.saved if state.saved and state.saved["cursor"] else None
        if saved and saved["cursor"] > clock.time_ns() + _CLOCKS_DIFFER and "stale" not in saved:
            self._note(name, f"The last forecast was for {stamp(saved['cursor'])}, in the future. They begin anew.")
            saved = None
        quantity = _quantity(model.layout)
        if saved and saved.get("quantity", quantity) != quantity:
            raise InputError(
                f"The forecasts so far are of {saved['quantity']}, and this model's of {quantity}. Begin them anew."
            )
        stream = Stream(model, self.options.request, cohort.output)
        cohort.names.append(name)
        if saved and saved.get("model", model.digest) == model.digest and _shapes(saved) == _shapes(stream.progress()):
            stream.resume(saved)
        elif saved:
            stream.begin(saved["written"] + 1, self.options.warm_up)
            last = stamp(saved["written"])
            cause = saved.get("lost", "The model has changed. It")
            self._note(name, f"{cause} is warmed up on the earlier rows, and goes on after {last}.")
        state.stream = stream
        state.saved = None

    def progress(self, whole: bool = False) -> dict[str, Progress | None]:
        """All that each site needs to go on, in tensors and plain values.

        Args:
            whole: Whether it holds what was learned of each site, and its recent rows, for a restart that will not
                have the site's record.
        """
        sites = {}
        for name, state in self.sites.items():
            sites[name] = state.saved
            if stream := state.stream:
                own = stream.progress() | {"model": stream.model.digest, "quantity": _quantity(stream.layout)}
                if whole:
                    _, time, measured = self.recent_rows(name)
                    own |= {"layout": asdict(stream.layout), "operation": stream.model.operation}
                    own |= {"time": torch.tensor(time), "measured": torch.tensor(measured)}
                sites[name] = own
        return sites

    def resume(self, progress: Mapping[str, Progress | None]) -> None:
        """Go on from what :meth:`progress` gave, before any delivery."""
        rows = defaultdict(list)
        for name, state in self.sites.items():
            saved = state.saved = progress.get(name)
            if not (saved and "layout" in saved):
                continue
            layout = Layout(**saved["layout"])
            self._start_stream(name, self.model.resumed(state.site, layout, saved["operation"], self._wishes()))
            stream = self._stream(name)
            time = saved["time"].numpy()
            rows[self._cohort_of(stream.model).tails].append(
                Rows(np.full(len(time), stream.slot), time, saved["measured"].numpy())
            )
        for tails, own in rows.items():
            tails.extend(joined(own))

    def needed_since(self, name: str) -> int:
        """The time from which the site's next delivery must hold rows."""
        stream = self.sites[name].stream
        return needed_since(stream) if stream else 0

    def newest(self, name: str) -> int:
        """The latest time that a site's rows have shown."""
        stream = self.sites[name].stream
        return int(self._cohort_of(stream.model).bank.sites["newest"][stream.slot]) if stream else 0

    def recent_rows(self, name: str) -> Rows:
        """Those that the engine holds of a site. It holds none for a model that reads more than a table."""
        stream = self._stream(name)
        return self._cohort_of(stream.model).tails.of_site(stream.slot)

    # Rows in

    def _read(self, delivery: Delivery) -> _Read:
        name, reader, _, fault = delivery
        if fault:
            raise InputError(fault)
        state = self.sites[name]
        if not state.stream and self.model.layout:  # what is wrong with the site is told before any file is read
            self.open(name, reader)
        if state.stream and not self.model.layout and (devices := state.stream.model.operation["data"].get("devices")):
            reader = replace(reader, devices=devices)  # type: ignore[type-var]  # one that falls silent is then a gap
        recording, notes = _without_future(_read_whole(reader), name_of(reader))
        self._note_once(name, [*notes, *(note for note in recording.notes if note.endswith(LATER_COUNTS))])
        return _Read(delivery, recording)

    def _is_running(self, stream: Stream) -> bool:
        return bool(stream.cursor) and not self.options.once

    def _refresh_plan(self) -> None:
        try:
            if self.plan:
                self.plan.refresh()
        except (InputError, OSError) as error:
            self._notes.append(f"The plan stays as it was. {error}")

    def _in_groups(self, deliveries: Iterable[Delivery]) -> Iterator[list[_Read]]:
        """As many sites' records as fit in memory together."""
        group: list[_Read] = []
        size = 0
        for delivery in deliveries:
            with self._guarded(delivery.site):
                group.append(self._read(delivery))
                size += len(group[-1].recording.table) * (_FRAME_WEIGHT if group[-1].recording.cameras else 1)
            if size >= _ROWS_AT_ONCE:
                yield group
                group = []
                size = 0
        yield group

    def _opened(self, group: list[_Read]) -> list[_Read]:
        """Those of the sites that the model can be put to work at."""
        new = [read for read in group if not self.sites[read.delivery.site].stream]
        arrivals = [Arrival(self.sites[delivery.site].site, delivery.reader, record) for delivery, record in new]
        for read, placed in zip(new, self.model.at_sites(arrivals, self._wishes()) if new else [], strict=True):
            with self._guarded(read.delivery.site):
                self._place(read.delivery.site, _unless_fault(placed))
        return [read for read in group if self.sites[read.delivery.site].stream]

    def _weather_faults(self, names: Sequence[str]) -> dict[str, str]:
        """Hand each site's new rows to its bank. Returns why any cannot be used, the first time that it is so."""
        source = cast(WeatherSource, self.weather)
        states = [self.sites[name] for name in names]
        asked = [state.asked or Asked(name, state.site) for name, state in zip(names, states, strict=True)]
        faults: dict[str, str] = {}
        new = defaultdict(list)
        for name, state, rows in zip(names, states, source.rows(asked), strict=True):
            if isinstance(rows, InputError):
                faults |= {} if state.weather == str(rows) else {name: str(rows)}
                state.weather = str(rows)
            elif rows is not state.weather:
                self._notes += rows.notes if self.is_alone and not isinstance(state.weather, WeatherRows) else []
                state.weather = rows
                stream = self._stream(name)
                new[stream._bank].append((stream.slot, rows, stream.layout.unit))
        self._notes += source.news()
        for bank, _, _, bank_names in self._cohorts.values():
            if bank.weather and new[bank]:
                faults |= {bank_names[slot]: fault for slot, fault in bank.weather.take(new[bank], bank.skies).items()}
        return faults

    def _take_weather(self, names: Sequence[str]) -> set[str]:
        """Returns the sites that get no forecast for their weather's sake. One that is running goes on without."""
        spoilt = set()
        for name, fault in (self._weather_faults(names) if self.weather and names else {}).items():
            if self.options.once:
                spoilt.add(name)
                with self._guarded(name):
                    raise InputError(fault)
            else:
                self._note(name, f"The weather stays as it was, or is done without. {fault}")
        return spoilt

    def _know_new_runs(self, bank: Bank) -> None:
        if bank.weather and self.options.end is None:
            bank.weather.know_already(bank.sites["newest"], clock.time_ns())

    def _begin(self, stream: Stream, times: np.ndarray, source: str) -> Wanted:
        """Take note of a site's issue times, and start its stream if these are its first."""
        options = self.options
        cohort = self._cohort_of(stream.model)
        newest = cohort.bank.sites["newest"]
        newest[stream.slot] = max(newest[stream.slot], times[-1])
        wanted = _wanted(times, options.start, options.end)
        if options.once and options.every and options.start is None and options.end is None:
            raise InputError("every counts from start. Add start=TIME, or leave it out.")
        if options.once and wanted.first > wanted.last and not (self.is_alone or cohort.output.schedule):
            raise InputError(f"{source} ends before start. Give an earlier start.")
        if not stream.cursor:
            stream.begin(wanted.last if options.only_last else wanted.first, options.warm_up)
        return wanted

    def _of_tables(self, group: list[_Read]) -> Iterator[Issued]:
        """A delivery takes the place of the rows that its site had."""
        taken: dict[Tails, dict[int, Rows]] = defaultdict(dict)
        for delivery, recording in group:
            with self._guarded(delivery.site):
                stream = self._stream(delivery.site)
                tails = self._cohort_of(stream.model).tails
                source = name_of(delivery.reader)
                notes: list[str] = []
                rows = rows_of(
                    recording, source, stream.layout, stream.slot, notes if self._is_running(stream) else None
                )
                self._note_once(delivery.site, notes)
                self._begin(stream, rows.time, source)
                taken[tails][stream.slot] = tails.needed(rows)
                self.sites[delivery.site].fault = ""
        for cohort in self._cohorts.values():
            if own := taken.get(cohort.tails):
                slots = np.array(sorted(own))
                cohort.tails.drop(slots)
                cohort.tails.extend(joined(own.values()))
                yield from self._of_tails(cohort, slots)

    def _until(self, cohort: _Cohort, slots: np.ndarray, end: int | None) -> Iterator[Issued]:
        bank, output, tails, _ = cohort
        for steps in tails.steps(slots, end, output.schedule):
            forecasts = bank.run(steps)
            table = None if steps.is_brief else output.rows(steps, forecasts, tails.clear_ahead)
            bank.move_to(steps.slot, steps.time)
            if table is not None and len(table):
                yield self._issued([self._named(cohort, table)])

    def _of_tails(self, cohort: _Cohort, slots: np.ndarray) -> Iterator[Issued]:
        """A site whose plant changes is first forecast up to then."""
        bank, _, tails, names = cohort
        self._know_new_runs(bank)
        while changes := tails.first_changes(slots, self.options.end):
            for change in changes:
                yield from self._until(cohort, np.array([change.slot]), change.time - 1)
                tails.replant(change)
                self._note(names[change.slot], change.note())
        if self.is_alone:
            layout = self._stream(ALONE).layout
            if last := bank.growth.changes.get(slots[0]):
                layout = replace(layout, plant=last.plant.to_plain())
            self.shown = Shown(layout, tails.series(slots), {}, self.newest(ALONE))
        yield from self._until(cohort, slots, self.options.end)
        if self.options.once:
            tails.drop(slots)
        tails.trim()

    def _of_feed(self, delivery: Delivery, recording: Recording) -> Iterator[Issued]:
        """For a model that reads more than a table."""
        name = delivery.site
        with self._guarded(name):
            stream = self._stream(name)
            feed = Feed(delivery.reader, stream.layout, stream.model.operation, recording, self._is_running(stream))
            if self.is_alone:
                self.shown = Shown(feed.layout, feed.series, feed.grids, feed.newest)
            wanted = self._begin(stream, feed.times, feed.info.source)
            self._know_new_runs(stream._bank)
            settled = wanted.last if delivery.settled is None else delivery.settled
            for table in stream._forecasts(feed, min(max(feed.complete, settled), wanted.last), settled):
                yield self._issued([table.assign(site=name)])
            self._note_once(name, feed.notes)
            self.sites[name].fault = ""

    def advance(self, deliveries: Iterable[Delivery]) -> Iterator[Issued]:
        """Forecast at every new issue time of these sites, in parts that fit in memory.

        The states have moved past a part by the time that it is given. There is at least one, which may be empty.
        """
        self._refresh_plan()
        for group in map(self._opened, self._in_groups(deliveries)):
            for (name, reader, *_), recording in group:
                self.sites[name].asked = Asked(name, Site(**self._stream(name).layout.site), reader, recording.label)
            spoilt = self._take_weather([delivery.site for delivery, _ in group])
            group = [read for read in group if read.delivery.site not in spoilt]
            is_table = [serves(self._stream(delivery.site).layout, recording) for delivery, recording in group]
            yield from self._of_tables(list(compress(group, is_table)))
            for read in compress(group, np.logical_not(is_table)):
                yield from self._of_feed(*read)
        yield self._issued([])

    def push(self, names: Sequence[str], owner: np.ndarray, time: np.ndarray, measured: np.ndarray) -> Iterator[Issued]:
        """:meth:`advance` for plain numbers, which are added to the rows that their sites have.

        Args:
            names: Sites whose ``recent_rows`` the engine holds.
            owner: Each row's position among them.
            time: Each row's. A mean's is its end.
            measured: In the model's unit.
        """
        self._refresh_plan()
        self._take_weather(names)
        streams = [self._stream(name) for name in names]
        slot = np.array([stream.slot for stream in streams])[owner]
        for cohort in self._cohorts.values():
            is_own = np.array([stream._bank is cohort.bank for stream in streams])[owner]
            if is_own.any():
                replaced = cohort.tails.extend(Rows(slot, time, measured).at(is_own))
                for own, when in dict(zip(replaced.slot, replaced.time, strict=True)).items():
                    self._note(cohort.names[own], f"There is another value for {stamp(when)}. {LATER_COUNTS}")
                np.maximum.at(cohort.bank.sites["newest"], slot[is_own], time[is_own])
                yield from self._of_tails(cohort, np.unique(slot[is_own]))
        yield self._issued([])

    def silent(self, waits: Mapping[str, float]) -> Issued:
        """The flagged fallbacks of those of these sites that were live, and have been silent for so many seconds."""
        due: dict[Output, dict[int, int]] = defaultdict(dict)
        for name, wait in waits.items():
            stream = self.sites[name].stream
            if stream and (issue := silent_issue(stream, self.newest(name), wait)):
                due[self._cohort_of(stream.model).output][stream.slot] = issue
        tables = []
        for cohort in self._cohorts.values():
            if own := due.get(cohort.output):
                slot, time = np.array(sorted(own.items())).T
                tables.append(self._named(cohort, cohort.output.stale(slot, time)))
        return self._issued(tables)

    # Forecasts out

    def columns(self) -> list[str]:
        """Those of the output."""
        mean, *quantiles = STATISTICS
        is_of_maps = self.model.layout and self.model.layout.target == "map"
        values = ["cover"] if is_of_maps else [mean, "persistence", "clear_sky", *quantiles]
        site = [] if self.is_alone else ["site"]
        decisions = (self.options.request or NO_REQUEST).columns()
        return [
            *site,
            "issue_time",
            "valid_time",
            "horizon_min",
            *values,
            "status",
            *decisions,
            *([] if is_of_maps else CONDITION_COLUMNS),
        ]

    def _in_columns(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        table = (pd.concat(parts, ignore_index=True) if parts[1:] else parts[0]).reindex(columns=self.columns())
        has_times = isinstance(table["issue_time"].dtype, pd.DatetimeTZDtype)
        return table if has_times else table.astype({"issue_time": _TIME_TYPE, "valid_time": _TIME_TYPE})

    def _named(self, cohort: _Cohort, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(site=pd.Index(cohort.names).take(table[SLOT].to_numpy())) if len(table) else table

    def _issued(self, tables: Iterable[pd.DataFrame]) -> Issued:
        """The sites' rows and a row for each new fault, with the notes so far."""
        parts = [table for table in tables if len(table)]
        if self.is_alone and not self._lacks_weather and any((part["status"] == NO_WEATHER).any() for part in parts):
            self._lacks_weather = True
            self._notes.append(f"The weather has no forecast for some valid times, which get the status {NO_WEATHER}.")
        if self._faulty:
            parts.append(pd.DataFrame({"site": self._faulty, "status": BAD_SITE}))
        issued = Issued(self._in_columns(parts) if parts else self._no_rows.copy(deep=False), self._notes)
        self._notes = []
        self._faulty = []
        return issued

    def check_any_forecast(self, source: object) -> None:
        """Stop if every site of several has failed."""
        if all(state.fault for state in self.sites.values()):
            first, *_ = self.sites.values()
            raise InputError(f"No site of {source} can be forecast. Mend each; the first says: {first.fault}")
