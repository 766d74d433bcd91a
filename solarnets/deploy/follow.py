"""Following growing files, in a way that survives being killed."""

import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from solarnets._moved import forward
from solarnets.batch import Layout
from solarnets.console import say
from solarnets.datamodules.readers._watch import FolderWatch
from solarnets.datamodules.readers.interface import DAY, SECOND, Live, Reader
from solarnets.deploy.exported import Deployed
from solarnets.deploy.feed import SPARE_ROWS, Feed
from solarnets.deploy.ledger import Ledger
from solarnets.deploy.stream import Stream
from solarnets.errors import InputError
from solarnets.predictors.decisions import NO_REQUEST, Request

__getattr__ = forward(__name__)

_LONGEST_SILENCE = DAY  # after which the files are taken for an archive, and get no fallbacks


class _Sighting(NamedTuple):
    """When the data first showed a time: ``seen_at`` by ``time.monotonic``, and ``newest`` in UTC nanoseconds."""

    seen_at: float
    newest: int


def files_signature(files: list[Path]) -> int:
    """A number that changes when any of the files does."""
    marks = []
    for file in files:
        status = file.stat()
        marks.append((file, status.st_size, status.st_mtime_ns))
    return hash(tuple(marks))


def needed_since(stream: Stream) -> int:
    """The time from which a stream's next forecasts need rows."""
    layout = stream.layout
    look_back = round((layout.history + SPARE_ROWS) * layout.step * SECOND)
    for name, source in layout.sources.items():
        frames = source.look_back + layout.frames * layout.stride
        look_back += round(frames * layout.cameras[name]["step"] * SECOND)
    if layout.target == "power":
        look_back += DAY  # a fault shows by how long it has lasted
    return max(0, stream.cursor - look_back)


def _slowest_step(layout: Layout) -> int:
    """Nanoseconds between two deliveries of the slowest source that the model cannot do without."""
    seconds = [layout.step]
    if not layout.held:
        seconds += [camera["step"] for camera in layout.cameras.values()]
    return round(max(seconds) * SECOND)


def silent_issue(stream: Stream, newest: int, wait: float) -> int | None:
    """While a site that was live is silent, the issue time for which a flagged fallback is due.

    Args:
        stream: The site's.
        newest: The latest time that its data has shown.
        wait: Seconds for which a late source is waited for.
    """
    now = time.time_ns()
    step = _slowest_step(stream.layout)
    max_gap = stream.model.metadata["operation"]["window"]["max_gap"]
    last_data = max(newest, stream.cursor)
    is_silent = now - last_data > max_gap * step + wait * SECOND
    was_live = now - max(last_data, stream.written) < _LONGEST_SILENCE
    issue = now // step * step
    is_due = issue > stream.written
    return issue if is_silent and was_live and is_due else None


def keep_polling(poll: Callable[[bool], bool], interval: float, stop_after: float | None) -> None:
    """Call ``poll(final)``, which says whether the files changed, until they have not for ``stop_after`` seconds."""
    last_change = time.monotonic()
    while stop_after is None or time.monotonic() - last_change < stop_after:
        if poll(False):
            last_change = time.monotonic()
        time.sleep(interval)
    poll(True)


class Follower:
    """Appends a forecast for each new frame or row, through a :class:`solarnets.deploy.ledger.Ledger`.

    Args:
        model: An export, or the pretrained model.
        reader: Gives the reader for a :class:`Live`.
        output: A CSV or JSON-lines file.
        start: The first issue time, if there is no state to resume; ``None`` for the newest.
        wait: Seconds for which a late source, or a frame that cannot be read yet, is waited for.
        overwrite: Whether to begin anew.
        warm_up: Days before ``start`` from which the model builds up its state.
        request: The drop and the energy that the rows are to hold, if any.

    Attributes:
        newest: The latest time that the data has shown, in UTC nanoseconds.
        sightings: The times that were the newest within the last ``wait`` seconds.
        settled: The latest time that has been waited for long enough.
    """

    def __init__(
        self,
        model: Deployed,
        reader: Callable[[Live], Reader],
        output: Path,
        start: int | None,
        wait: float,
        overwrite: bool,
        warm_up: float | None = None,
        request: Request | None = None,
    ) -> None:
        self.model = model
        self.reader = reader
        self.output = output
        self.start = start
        self.wait = wait
        self.warm_up = warm_up
        self.stream = Stream(model, request)
        self._ledger = Ledger(output, model.digest, str(request or NO_REQUEST))
        self.sightings: deque[_Sighting] = deque()
        self.settled = 0
        self.newest = 0
        self._signature: int | None = None
        self._complaint = ""
        self._watch = FolderWatch()
        self._ledger.open(overwrite, self.stream.resume, self.stream.progress)

    @property
    def memory(self) -> Path:
        """The state file."""
        return self._ledger.memory

    @property
    def length(self) -> int:
        """Bytes of the output that have been written."""
        return self._ledger.length

    def run(self, interval: float, stop_after: float | None) -> None:
        """Keep polling.

        Args:
            interval: Seconds between two looks at the files.
            stop_after: Seconds without a change in the files after which to stop, or ``None`` to go on for ever.
        """
        keep_polling(self.poll, interval, stop_after)

    def poll(self, final: bool = False) -> bool:
        """Look at the files once, and append whatever can be forecast.

        Args:
            final: Whether the files are finished, so that nothing is waited for.

        Returns:
            Whether the files have changed since the last look.
        """
        now = time.monotonic()
        self._settle(now)
        reader = self.reader(Live(needed_since(self.stream), growing=not final, watch=self._watch))
        changed = False
        try:
            signature = files_signature(reader.sources())
            changed = signature != self._signature
            self._signature = signature
            waited_enough = self.settled > self.stream.cursor
            if changed or final or waited_enough:
                self._forecast(reader, now, final)
                self._complaint = ""
        except (InputError, FileNotFoundError) as error:
            if final and not self.stream.cursor:  # the files could never be read
                raise
            self._complain_once(str(error))
        self._fill_silence()
        return changed

    def _append(self, table: pd.DataFrame) -> None:
        self._ledger.append(table)
        self._ledger.record(self.stream.progress())

    def _settle(self, now: float) -> None:
        """Stop waiting for the times that were first seen ``wait`` seconds ago or more."""
        while self.sightings and now - self.sightings[0].seen_at >= self.wait:
            self.settled = self.sightings.popleft().newest

    def _complain_once(self, complaint: str) -> None:
        if complaint != self._complaint:
            say(f"Waiting: {complaint}")
        self._complaint = complaint

    def _forecast(self, reader: Reader, now: float, final: bool) -> None:
        """Read the files, and append the issue times for which every source has come or has been waited for."""
        feed = Feed(reader, self.model.layout, self.model.metadata["operation"])
        if not self.stream.cursor:
            start = feed.newest if self.start is None else max(self.start, feed.first)
            self.stream.begin(start, self.warm_up)
        if feed.newest > self.newest:
            self.sightings.append(_Sighting(now, feed.newest))
            self.newest = feed.newest
        settled = feed.newest if final else self.settled
        until = max(feed.complete, settled)
        for table in self.stream.advance(feed, until, settled):
            self._append(table)

    def _fill_silence(self) -> None:
        issue = silent_issue(self.stream, self.newest, self.wait)
        if issue and not self.sightings:
            self._append(self.stream.stale(issue))
