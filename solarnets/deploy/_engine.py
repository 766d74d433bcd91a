"""The engine: a model, N sites and their states. Rows go in, and forecasts and notes come out.

One site is a fleet of one, and a backtest is many steps at once. Files, followed folders and DataFrames only bring
rows, each through a reader. All times are UTC nanoseconds.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from solarnets.batch import Layout
from solarnets.datamodules.horizons import in_minutes
from solarnets.datamodules.readers.interface import Reader, Recording, stamp
from solarnets.deploy._loader import Loaded, Wishes, check_horizons
from solarnets.deploy.exported import Deployed
from solarnets.deploy.feed import Feed
from solarnets.deploy.stream import STATISTICS, Stream, Work, _run_together, needed_since, silent_issue
from solarnets.errors import InputError
from solarnets.predictors.copula import DEFAULT_NOTE
from solarnets.predictors.decisions import NO_REQUEST, Request
from solarnets.solar.site import Site

ALONE = ""  # the name of a site that is the only one. Its rows have no column ``site``, and its faults are raised.
BAD_SITE = "bad_site"  # the status of the one row that a site gets whose rows or settings cannot be used

_STEPS_AT_ONCE = 16_384  # of all sites together; their inputs and the model's sums then take some hundred MB
_FRAME_WEIGHT = 16  # a step with frames counts as so many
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
    """

    horizons: Sequence[float] | None = None
    start: int | None = None
    end: int | None = None
    warm_up: float | None = None
    request: Request | None = None
    sun_check: bool = True
    once: bool = False
    only_last: bool = False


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
        newest: The latest time that its rows have shown.
        fault: Why its last delivery failed, or empty.
    """

    site: Site
    stream: Stream | None = None
    saved: Progress | None = None
    newest: int = 0
    fault: str = ""


class _Task(NamedTuple):
    """A site's next issue times."""

    site: str
    stream: Stream
    work: Work


def _shapes(progress: Progress) -> dict[str, object]:
    return {name: value.shape for name, value in progress["state"].items()}


class Engine:
    """Runs a model for any number of sites. Those that share a module go through it in one call.

    Args:
        model: From :func:`load_model`.
        sites: By name. A single one may be called ``ALONE``.
        options: What is to be forecast.

    Attributes:
        sites: The state of each.
        last_feed: The rows of the latest delivery, as the model saw them.
    """

    def __init__(self, model: Loaded, sites: Mapping[str, Site], options: Options) -> None:
        check_horizons(model, options.horizons)
        self.model = model
        self.options = options
        self.sites = {name: SiteState(site) for name, site in sites.items()}
        self.is_alone = list(sites) == [ALONE]
        self.last_feed: Feed | None = None
        self._notes = [DEFAULT_NOTE] if options.request and "copula" not in model.operation else []
        self._faulty: list[str] = []

    def _note(self, name: str, text: str) -> None:
        self._notes.append(text if self.is_alone else f"{name}: {text}")

    # A site's state

    def open(self, name: str, reader: Reader) -> tuple[Stream, Recording | None]:
        """Put the model to work at a site, and return its stream, with its record if that had to be read."""
        options = self.options
        first_issue = 0 if options.start is None and options.end else options.start
        wishes = Wishes(options.horizons, first_issue, options.sun_check, self.is_alone)
        placed = self.model.at_site(self.sites[name].site, reader, wishes)
        for note in placed.notes:
            self._note(name, note)
        return self._start_stream(name, placed.model), placed.recording

    def _start_stream(self, name: str, model: Deployed) -> Stream:
        """A stream that goes on from any saved progress. If that is another model's, this one is warmed up."""
        state = self.sites[name]
        stream = Stream(model, self.options.request)
        saved = state.saved
        if saved and saved["cursor"]:
            if saved.get("quantity", stream.quantity()) != stream.quantity():
                raise InputError(
                    f"The forecasts so far are of {saved['quantity']}, and this model's of {stream.quantity()}. "
                    "Begin them anew."
                )
            if saved.get("model", model.digest) == model.digest and _shapes(saved) == _shapes(stream.progress()):
                stream.resume(saved)
            else:
                stream.begin(saved["written"] + 1, self.options.warm_up)
                last = stamp(saved["written"])
                self._note(
                    name, f"The model has changed. It is warmed up on the earlier rows, and goes on after {last}."
                )
        state.stream = stream
        state.saved = None
        return stream

    def progress(self, with_layouts: bool = False) -> dict[str, Progress | None]:
        """All that each site needs to go on, in tensors and plain values.

        Args:
            with_layouts: Whether it holds what was learned of each site, for a restart that will not have the
                whole record to learn that again.
        """
        sites = {}
        for name, state in self.sites.items():
            sites[name] = state.saved
            if stream := state.stream:
                own = stream.progress() | {"model": stream.model.digest, "quantity": stream.quantity()}
                learned = {"layout": asdict(stream.layout), "operation": stream.model.operation} if with_layouts else {}
                sites[name] = own | learned
        return sites

    def resume(self, progress: Mapping[str, Progress | None]) -> None:
        """Go on from what :meth:`progress` gave, before any delivery."""
        for name, state in self.sites.items():
            saved = state.saved = progress.get(name)
            if saved and "layout" in saved and self.model.layout is None:
                layout = Layout(**saved["layout"])
                if self.options.horizons is not None:
                    layout = replace(layout, horizons=sorted(map(float, in_minutes(self.options.horizons))))
                self._start_stream(name, self.model.built_for(layout, saved["operation"]))

    def needed_since(self, name: str) -> int:
        """The time from which the site's next delivery must hold rows."""
        stream = self.sites[name].stream
        return needed_since(stream) if stream else 0

    # Rows in

    def _work(self, delivery: Delivery) -> Iterator[_Task]:
        name, reader, settled, fault = delivery
        if fault:
            raise InputError(fault)
        state = self.sites[name]
        stream, recording = (state.stream, None) if state.stream else self.open(name, reader)
        operation = stream.model.operation
        if self.model.layout is None and (devices := operation["data"].get("devices")):
            reader = replace(reader, devices=devices)  # type: ignore[type-var]  # one that falls silent is then a gap
        feed = self.last_feed = Feed(reader, stream.layout, operation, recording)
        state.newest = max(state.newest, feed.newest)
        wanted = feed.wanted(self.options.start, self.options.end)
        if self.options.once and wanted.first > wanted.last and not self.is_alone:
            raise InputError(f"{feed.info.source} ends before start. Give an earlier start.")
        if not stream.cursor:
            stream.begin(wanted.last if self.options.only_last else wanted.first, self.options.warm_up)
        settled = wanted.last if settled is None else settled
        for work in stream.work(feed, min(max(feed.complete, settled), wanted.last), settled):
            yield _Task(name, stream, work)
        for note in feed.notes:
            self._note(name, note)

    def _guarded(self, delivery: Delivery) -> Iterator[_Task]:
        """A site's work. Among several sites, a fault ends it with a complaint, which is made only once."""
        state = self.sites[delivery.site]
        try:
            yield from self._work(delivery)
            state.fault = ""
        except (InputError, OSError) as error:
            if self.is_alone:
                raise
            if str(error) != state.fault:
                self._notes.append(f"The site {delivery.site} gets the status {BAD_SITE}. {error}")
                self._faulty.append(delivery.site)
            state.fault = str(error)

    def advance(self, deliveries: Iterable[Delivery]) -> Iterator[Issued]:
        """Forecast at every new issue time of these sites, in parts that fit in memory.

        The states have moved past a part by the time that it is given. There is at least one, which may be empty.
        """
        waiting = deque(map(self._guarded, deliveries))
        while True:
            by_module: dict[int, list[_Task]] = defaultdict(list)
            unfinished = []
            steps = 0
            while waiting and steps < _STEPS_AT_ONCE:
                rest = waiting.popleft()
                if task := next(rest, None):
                    by_module[id(task.stream.model.module)].append(task)
                    unfinished.append(rest)
                    steps += len(task.work.status) * (_FRAME_WEIGHT if task.stream.layout.cameras else 1)
            waiting.extendleft(reversed(unfinished))  # before any other site's rows are read, to bound the memory

            tables: dict[str, pd.DataFrame] = {}
            for tasks in by_module.values():
                forecasts = _run_together([task.stream for task in tasks], [task.work for task in tasks])
                tables |= {
                    task.site: task.stream.rows(task.work, own) for task, own in zip(tasks, forecasts, strict=True)
                }
            yield self._issued(tables)
            if not waiting:
                return

    def silent(self, wait: float, names: Iterable[str]) -> Issued:
        """The flagged fallbacks of those of these sites that were live, and have been silent for ``wait`` seconds."""
        tables = {}
        for name in names:
            state = self.sites[name]
            if state.stream and (issue := silent_issue(state.stream, state.newest, wait)):
                tables[name] = state.stream.stale(issue)
        return self._issued(tables)

    # Forecasts out

    def columns(self) -> list[str]:
        """Those of the output."""
        mean, *quantiles = STATISTICS
        is_of_maps = self.model.layout and self.model.layout.target == "map"
        values = ["cover"] if is_of_maps else [mean, "persistence", "clear_sky", *quantiles]
        site = [] if self.is_alone else ["site"]
        decisions = (self.options.request or NO_REQUEST).columns()
        return [*site, "issue_time", "valid_time", "horizon_min", *values, "status", *decisions]

    def _issued(self, tables: Mapping[str, pd.DataFrame]) -> Issued:
        """The sites' rows and a row for each new fault, with the notes so far."""
        parts = [table.assign(site=name) for name, table in tables.items() if len(table)]
        if self._faulty:
            parts.append(pd.DataFrame({"site": self._faulty, "status": BAD_SITE}))
        table = pd.concat(parts or [pd.DataFrame()], ignore_index=True).reindex(columns=self.columns())
        issued = Issued(table.astype({"issue_time": _TIME_TYPE, "valid_time": _TIME_TYPE}), self._notes)
        self._notes = []
        self._faulty = []
        return issued

    def check_any_forecast(self, source: object) -> None:
        """Stop if every site of several has failed."""
        if all(state.fault for state in self.sites.values()):
            first, *_ = self.sites.values()
            raise InputError(f"No site of {source} can be forecast. Mend each; the first says: {first.fault}")
