"""``forecast data=sites``: many sites at once. Their files are read one by one, and the model runs on them together."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import Layout
from solarnets.console import say
from solarnets.datamodules.readers.description import Settings
from solarnets.datamodules.readers.interface import Live, Reader, Recording
from solarnets.datamodules.readers.sites import ListedSite, SiteTable
from solarnets.deploy.feed import Feed
from solarnets.deploy.follow import files_signature, keep_polling, needed_since, silent_issue
from solarnets.deploy.ledger import Ledger, Progress
from solarnets.deploy.pretrained import Pretrained, SiteReading, predictor_for, weights_digest
from solarnets.deploy.stream import RUN_LENGTH, STATISTICS, Stream, Work
from solarnets.deploy.weights import load_weights, weights_path
from solarnets.devices import moved, named_device
from solarnets.errors import InputError
from solarnets.predictors.any_site import AnySite
from solarnets.predictors.decisions import NO_REQUEST, requested

BAD_SITE = "bad_site"  # the status of the one row that a site gets whose files or settings cannot be used

_STEPS_AT_ONCE = 16_384  # of all sites together; their inputs and the model's sums then take some hundred MB
_MEAN_COLUMN, *_QUANTILE_COLUMNS = STATISTICS
_COLUMNS = ("site", "issue_time", "valid_time", "horizon_min", _MEAN_COLUMN, "persistence", "clear_sky")
_TIME_TYPE = "datetime64[ns, UTC]"

_Tensors = dict[str, Tensor]


def lists_sites(data: Settings) -> bool:
    """Whether a command's ``data`` is a table of sites."""
    return str(data.get("_target_")).endswith(f".{SiteTable.__name__}")


def _site_table(data: Settings) -> SiteTable:
    known = [field.name for field in fields(SiteTable)]
    stated = {key: value for key, value in data.items() if value is not None and key not in ("_target_", "columns")}
    unknown = [key for key in stated if key not in known]
    unknown += [f"columns.{key}" for key, name in data["columns"].items() if name]
    if unknown:
        raise InputError(f"data=sites has no setting data.{unknown[0]}. The table of sites states how each is read.")
    return SiteTable(**stated)


class _Kind(NamedTuple):
    """What sites must share for the model to run on them together."""

    target: str
    step: float
    horizons: tuple[float, ...]


class _Member:
    """One site of the fleet.

    Attributes:
        stream: ``None`` until its files could be read.
        saved: Its progress before a restart, until the stream takes it up.
        signature: Of its files at the last look.
        fault: Why its last look failed, or empty.
    """

    def __init__(self, listed: ListedSite) -> None:
        self.listed = listed
        self.stream: Stream | None = None
        self.saved: Progress | None = None
        self.signature: int | None = None
        self.fault = ""


class _Task(NamedTuple):
    """A site's next issue times, and what gives those after them."""

    member: _Member
    stream: Stream
    work: Work
    rest: Iterator[Work]


def _own_inputs(task: _Task) -> _Tensors:
    """The inputs, with what the physical limit would otherwise take from the layout."""
    layout = task.stream.layout
    like_time = torch.ones(len(task.work.status))
    latitude = layout.site["latitude"] * like_time
    ac_limit = (layout.ac_limit or math.inf) * like_time
    return task.work.inputs | {"latitude": latitude, "ac_limit": ac_limit}


@torch.no_grad()
def _run_together(tasks: list[_Task]) -> list[np.ndarray]:
    """The forecasts ``(issue, horizon, statistic)`` of sites of one kind. Their streams' states move on.

    Each call of the model takes all sites that have steps left, as far as the first of them to finish.
    """
    model = tasks[0].stream.model
    inputs = [_own_inputs(task) for task in tasks]
    lengths = np.array([len(task.work.status) for task in tasks])
    parts: list[list[Tensor]] = [[] for _ in tasks]
    done = 0
    while len(running := np.flatnonzero(lengths > done)):
        steps = slice(done, min(lengths[running].min(), done + RUN_LENGTH))
        streams = [tasks[site].stream for site in running]
        batch = {name: torch.stack([inputs[site][name][steps] for site in running]) for name in inputs[0]}
        state = {name: torch.cat([stream.state[name] for stream in streams]) for name in streams[0].state}
        forecast, state = model.module.run(moved(batch, model.device), state)
        statistics = torch.cat([forecast.mean[..., None], forecast.quantiles], 3).cpu()
        for row, (site, stream) in enumerate(zip(running, streams, strict=True)):
            stream.state = {name: value[row : row + 1].clone() for name, value in state.items()}
            parts[site].append(statistics[row])
        done = steps.stop
    return [torch.cat(own).numpy() for own in parts]


class Fleet:
    """The pretrained model, or the weights of a run on many sites, at every site of a table.

    Args:
        settings: The resolved ``conf/forecast.yaml``, with ``data=sites``.
        start: The first issue time in UTC nanoseconds, or ``None`` for each site's newest.
    """

    def __init__(self, settings: Settings, start: int | None) -> None:
        path = weights_path(settings["model_file"])
        if path is None:
            raise InputError("data=sites needs weights for any site. Use model=pretrained, or a fleet's weights.pt.")
        self._settings = settings
        self._start = start
        self._device = named_device(settings.get("device"))
        self._weights = load_weights(path)
        self._digest = weights_digest(path, ("sites", settings["horizons"]))
        self._request = requested(settings["drop"], settings["energy"])
        self._members = [_Member(listed) for listed in _site_table(settings["data"]).sites()]
        self._modules: dict[_Kind, AnySite] = {}
        self._complaints: list[pd.DataFrame] = []

    def _module(self, layout: Layout) -> AnySite:
        kind = _Kind(layout.target, layout.step, tuple(layout.horizons))
        if kind not in self._modules:
            self._modules[kind] = predictor_for(layout, self._weights)
        return self._modules[kind]

    def _open(self, member: _Member, reader: Reader, start: int | None) -> tuple[Stream, Recording]:
        """Read a site's whole record, and give it a stream."""
        reading = SiteReading(reader, member.listed.site, self._settings["sun_check"])
        layout, notes = reading.described(self._settings["horizons"], start)
        for note in notes:
            say(f"{member.listed.name}: {note}")
        model = Pretrained(self._module(layout), layout, reading.operation(self._weights), device=self._device)
        stream = Stream(model, self._request)
        if member.saved:
            if _shapes(member.saved["state"]) != _shapes(stream.state):
                raise InputError(f"{reading.info.source} has another step than before. Give the site a new id.")
            stream.resume(member.saved)
        member.stream = stream
        member.saved = None
        return stream, reading.recording

    def _work_once(self, member: _Member, end: int | None) -> Iterator[Work]:
        reader = member.listed.reader
        first_issue = 0 if self._start is None and end else self._start
        stream, recording = self._open(member, reader, first_issue)
        feed = Feed(reader, stream.layout, stream.model.metadata["operation"], recording)
        wanted = feed.wanted(self._start, end)
        if wanted.first > wanted.last:
            raise InputError(f"{feed.info.source} ends before start. Give an earlier start.")
        stream.begin(wanted.first, self._settings["warm_up"])
        yield from stream.work(feed, wanted.last, wanted.last)

    def _work_live(self, member: _Member, final: bool) -> Iterator[Work]:
        stream = member.stream
        since = needed_since(stream) if stream else 0
        reader = replace(member.listed.reader, live=Live(since, growing=not final))
        recording = None
        if stream is None:
            stream, recording = self._open(member, reader, self._start)
        operation = stream.model.metadata["operation"]
        reader = replace(reader, devices=operation["data"].get("devices"))
        feed = Feed(reader, stream.layout, operation, recording)
        if not stream.cursor:
            stream.begin(feed.wanted(self._start, None).first, self._settings["warm_up"])
        yield from stream.work(feed, feed.newest, feed.newest)

    def _guarded(self, member: _Member, work: Iterator[Work]) -> Iterator[Work]:
        """A site's work, which ends with a complaint where it fails. The same one is made only once."""
        try:
            if member.listed.fault:
                raise InputError(member.listed.fault)
            yield from work
            member.fault = ""
        except (InputError, OSError) as error:
            if str(error) != member.fault:
                say(f"The site {member.listed.name} gets the status {BAD_SITE}. {error}")
                self._complaints.append(pd.DataFrame({"site": [member.listed.name], "status": BAD_SITE}))
            member.fault = str(error)

    def _joined(self, tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        """The sites' rows and any complaints, always with the same columns."""
        parts = [table for table in (*tables, *self._complaints) if len(table)]
        self._complaints = []
        columns = [*_COLUMNS, *_QUANTILE_COLUMNS, "status", *(self._request or NO_REQUEST).columns()]
        table = pd.concat(parts or [pd.DataFrame()], ignore_index=True).reindex(columns=columns)
        return table.astype({"issue_time": _TIME_TYPE, "valid_time": _TIME_TYPE})

    def _run(self, members: list[_Member], work_of: Callable[[_Member], Iterator[Work]]) -> Iterator[pd.DataFrame]:
        """All the work of these sites, as many steps at once as fit in memory."""
        waiting = deque((member, self._guarded(member, work_of(member))) for member in members)
        while waiting:
            by_module: dict[AnySite, list[_Task]] = defaultdict(list)
            unfinished = []
            steps = 0
            while waiting and steps < _STEPS_AT_ONCE:
                member, rest = waiting.popleft()
                work = next(rest, None)
                if work and member.stream:
                    by_module[member.stream.model.module].append(_Task(member, member.stream, work, rest))
                    unfinished.append((member, rest))
                    steps += len(work.status)
            waiting.extendleft(reversed(unfinished))  # before any other site's files are read, to bound the memory

            tables = []
            for tasks in by_module.values():
                for task, forecasts in zip(tasks, _run_together(tasks), strict=True):
                    tables.append(task.stream.rows(task.work, forecasts).assign(site=task.member.listed.name))
            yield self._joined(tables)

    def forecast(self, end: int | None = None) -> Iterator[pd.DataFrame]:
        """The rows of all sites from the files as they are, in parts. ``end`` is the last issue time."""
        return self._run(self._members, lambda member: self._work_once(member, end))

    def check_any_forecast(self) -> None:
        """Stop if every site has failed."""
        if all(member.fault for member in self._members):
            raise InputError(f"No site of {self._settings['data']['path']} can be forecast. Mend them as said above.")

    def _resume(self, saved: Progress) -> None:
        for member in self._members:
            member.saved = saved["sites"].get(member.listed.name)

    def _progress(self) -> Progress:
        sites = {}
        for member in self._members:
            sites[member.listed.name] = member.stream.progress() if member.stream else member.saved
        return {"sites": sites}

    def _changed(self) -> list[_Member]:
        """The sites whose files have changed since the last look. Files that are missing count as one state."""
        changed = []
        for member in self._members:
            try:
                signature = files_signature(member.listed.reader.sources())
            except (InputError, OSError):
                signature = 0
            if signature != member.signature:
                changed.append(member)
            member.signature = signature
        return changed

    def _fallbacks(self) -> Iterator[pd.DataFrame]:
        """The flagged rows of the sites that have fallen silent."""
        for member in self._members:
            if member.stream and (issue := silent_issue(member.stream, 0, self._settings["wait"])):
                yield member.stream.stale(issue).assign(site=member.listed.name)

    def follow(self, output: Path) -> None:
        """Keep appending the forecasts of every site that gets a new row."""
        ledger = Ledger(output, self._digest, str(self._request or NO_REQUEST))
        ledger.open(self._settings["overwrite"], self._resume, self._progress)

        def poll(final: bool) -> bool:
            changed = self._changed()
            length_before = ledger.length
            for table in self._run(self._members if final else changed, lambda site: self._work_live(site, final)):
                ledger.append(table)
            if fallbacks := list(self._fallbacks()):
                ledger.append(self._joined(fallbacks))
            if ledger.length != length_before:
                ledger.record(self._progress())
            return bool(changed)

        keep_polling(poll, self._settings["poll"], self._settings["stop_after"])
        self.check_any_forecast()


def _shapes(state: _Tensors) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in state.items()}
