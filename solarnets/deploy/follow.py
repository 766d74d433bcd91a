"""Following growing files, in a way that survives being killed."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, cast

from solarnets._moved import forward
from solarnets.console import say
from solarnets.datamodules.readers._watch import FolderWatch
from solarnets.datamodules.readers.interface import SECOND, Live, Reader
from solarnets.deploy._engine import ALONE, Delivery, Engine, Issued
from solarnets.deploy.ledger import Ledger, Progress
from solarnets.deploy.stream import Stream
from solarnets.errors import InputError
from solarnets.predictors.decisions import NO_REQUEST

__getattr__ = forward(__name__)


class _Sighting(NamedTuple):
    """When the data first showed a time: ``seen_at`` by ``time.monotonic``, and ``newest`` in UTC nanoseconds."""

    seen_at: float
    newest: int


@dataclass
class _Files:
    """One site's files.

    Attributes:
        reader: Gives their reader, for a :class:`Live` or for ``None``.
        fault: Why the site cannot be forecast, if that is known already.
        signature: Of the files at the last look.
        sightings: The times that were the newest within the last ``wait`` seconds.
        settled: The latest time that has been waited for long enough.
        lateness: Seconds by which its last new row came after its time.
    """

    reader: Callable[..., Reader]
    fault: str = ""
    signature: int | None = None
    sightings: deque[_Sighting] = field(default_factory=deque)
    settled: int = 0
    lateness: float = 0.0


def files_signature(files: list[Path]) -> int:
    """A number that changes when any of the files does."""
    marks = []
    for file in files:
        status = file.stat()
        marks.append((file, status.st_size, status.st_mtime_ns))
    return hash(tuple(marks))


def keep_polling(poll: Callable[[bool], bool], interval: float, stop_after: float | None) -> None:
    """Call ``poll(final)``, which says whether the files changed, until they have not for ``stop_after`` seconds."""
    last_change = time.monotonic()
    while stop_after is None or time.monotonic() - last_change < stop_after:
        if poll(False):
            last_change = time.monotonic()
        time.sleep(interval)
    poll(True)


class _Following:
    """Brings an engine the new rows of its sites' files, and appends its forecasts to an output.

    Args:
        engine: Before any delivery.
        files: Each site's.
        output: A CSV or JSON-lines file.
        wait: Seconds for which a late source, or a frame that cannot be read yet, is waited for.
        overwrite: Whether to begin anew.
    """

    def __init__(self, engine: Engine, files: Mapping[str, _Files], output: Path, wait: float, overwrite: bool) -> None:
        self.output = output
        self.wait = wait
        self._engine = engine
        self._files = files
        self._complaint = ""
        self._watch = FolderWatch() if engine.is_alone else None  # a table of sites names no folders of frames
        self._digest = engine.model.digest(engine.options.horizons)
        self._ledger = Ledger(output, self._digest, str(engine.options.request or NO_REQUEST), engine.columns())
        self._ledger.open(overwrite, self._resume, self._progress)
        if engine.is_alone:  # what is wrong with its settings is not waited out
            engine.open(ALONE, files[ALONE].reader(Live(growing=True)))

    def _resume(self, saved: Progress) -> None:
        sites = saved.get("sites", {ALONE: saved})
        if saved["model"] != self._digest:  # up to version 0.3, a site among several does not name its own model
            sites = {name: {"model": saved["model"], **own} for name, own in sites.items() if own}
        self._engine.resume(sites)

    def _progress(self) -> Progress:
        return {"sites": self._engine.progress()}

    def run(self, interval: float, stop_after: float | None) -> None:
        """Keep polling.

        Args:
            interval: Seconds between two looks at the files.
            stop_after: Seconds without a change in the files after which to stop, or ``None`` to go on for ever.
        """
        keep_polling(self.poll, interval, stop_after)

    def _look(self, name: str, reader: Reader, now: float) -> bool:
        """Whether a site's files have changed. Times that were first seen ``wait`` seconds ago become settled."""
        files = self._files[name]
        while files.sightings and now - files.sightings[0].seen_at >= self.wait:
            files.settled = files.sightings.popleft().newest
        before = files.signature
        try:
            files.signature = files_signature(reader.sources())
        except (InputError, OSError):  # files that are missing count as one state
            files.signature = 0
        return files.signature != before

    def poll(self, final: bool = False) -> bool:
        """Look at the files once, and append whatever can be forecast.

        Args:
            final: Whether the files are finished, so that nothing is waited for.

        Returns:
            Whether the files have changed since the last look.
        """
        now = time.monotonic()
        any_changed = False
        deliveries = []
        for name, files in self._files.items():
            reader = files.reader(Live(self._engine.needed_since(name), growing=not final, watch=self._watch))
            changed = self._look(name, reader, now)
            any_changed |= changed
            stream = self._engine.sites[name].stream
            if changed or final or (stream and files.settled > stream.cursor):
                deliveries.append(Delivery(name, reader, None if final else files.settled, files.fault))
        if deliveries:
            self._deliver(deliveries, now, final)
        waits = {name: self.wait + files.lateness for name, files in self._files.items() if not files.sightings}
        self._append(self._engine.silent(waits))
        return any_changed

    def _deliver(self, deliveries: list[Delivery], now: float, final: bool) -> None:
        sites = self._engine.sites
        newest_before = {delivery.site: self._engine.newest(delivery.site) for delivery in deliveries}
        try:
            for issued in self._engine.advance(deliveries):
                self._append(issued)
            self._complaint = ""
        except (InputError, FileNotFoundError) as error:  # only a site that is alone raises
            if final and not cast(Stream, sites[ALONE].stream).cursor:  # its files could never be read
                raise
            if str(error) != self._complaint:
                say(f"Waiting: {error}")
            self._complaint = str(error)
        for name, before in newest_before.items():
            if (newest := self._engine.newest(name)) > before:
                self._files[name].sightings.append(_Sighting(now, newest))
                self._files[name].lateness = (time.time_ns() - newest) / SECOND if before else 0.0

    def _append(self, issued: Issued) -> None:
        for note in issued.notes:
            say(note)
        if len(issued.table):
            self._ledger.append(issued.table)
            self._ledger.record(self._progress())
