"""Following growing files, in a way that survives being killed."""

import os
import pickle
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch

from solarnets.console import say
from solarnets.datamodules.readers.interface import DAY, SECOND, Live, Reader
from solarnets.deploy.exported import Exported
from solarnets.deploy.feed import SPARE_ROWS, Feed
from solarnets.deploy.stream import Stream
from solarnets.errors import InputError
from solarnets.files import atomic_path, table_text
from solarnets.predictors.decisions import Request

VERSION = 1

# What reading a damaged state file can raise.
_DAMAGE = (RuntimeError, EOFError, pickle.UnpicklingError, LookupError, TypeError)
_NO_REQUEST = Request(drop=None, energy=False)
_LONGEST_SILENCE = DAY  # after which the files are taken for an archive, and get no fallbacks


class _Sighting(NamedTuple):
    """When the data first showed a time: ``seen_at`` by ``time.monotonic``, and ``newest`` in UTC nanoseconds."""

    seen_at: float
    newest: int


def _signature(files: list[Path]) -> int:
    """A number that changes when any of the files does."""
    marks = []
    for file in files:
        status = file.stat()
        marks.append((file, status.st_size, status.st_mtime_ns))
    return hash(tuple(marks))


class Follower:
    """Appends a forecast for each new frame or row.

    After each append, ``<output>.state`` records the stream and the output's length. A restart cuts the output back
    to that length and goes on from there, so no row is lost or doubled.

    Args:
        model: The export.
        reader: Gives the reader for a :class:`Live`.
        output: A CSV or JSON-lines file.
        start: The first issue time, if there is no state to resume; ``None`` for the newest.
        wait: Seconds for which a late source, or a frame that cannot be read yet, is waited for.
        overwrite: Whether to begin anew.
        warm_up: Days before ``start`` from which the model builds up its state.
        request: The drop and the energy that the rows are to hold, if any.

    Attributes:
        memory: The state file.
        length: Bytes of the output that the state file vouches for.
        newest: The latest time that the data has shown, in UTC nanoseconds.
        sightings: The times that were the newest within the last ``wait`` seconds.
        settled: The latest time that has been waited for long enough.
    """

    def __init__(
        self,
        model: Exported,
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
        self._request_text = str(request or _NO_REQUEST)
        self.memory = output.with_name(f"{output.name}.state")
        self.length = 0
        self.sightings: deque[_Sighting] = deque()
        self.settled = 0
        self.newest = 0
        self._signature: int | None = None
        self._complaint = ""
        if self.memory.exists() and not overwrite:
            self._resume()
        elif output.exists() and not overwrite:
            raise InputError(
                f"{output} exists, and has no {self.memory.name}. Name another output, or add overwrite=true."
            )
        self._save()
        with output.open("ab") as file:
            file.truncate(self.length)

    def run(self, interval: float, stop_after: float | None) -> None:
        """Keep polling.

        Args:
            interval: Seconds between two looks at the files.
            stop_after: Seconds without a change in the files after which to stop, or ``None`` to go on for ever.
        """
        last_change = time.monotonic()
        while stop_after is None or time.monotonic() - last_change < stop_after:
            if self.poll():
                last_change = time.monotonic()
            time.sleep(interval)
        self.poll(final=True)

    def poll(self, final: bool = False) -> bool:
        """Look at the files once, and append whatever can be forecast.

        Args:
            final: Whether the files are finished, so that nothing is waited for.

        Returns:
            Whether the files have changed since the last look.
        """
        now = time.monotonic()
        self._settle(now)
        needed_since = max(0, self.stream.cursor - self._look_back())
        reader = self.reader(Live(needed_since, growing=not final))
        changed = False
        try:
            signature = _signature(reader.sources())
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

    def _resume(self) -> None:
        """Take up the stream and the output's length from the state file."""
        mend = "Name another output, or add overwrite=true to begin anew."
        try:
            saved = torch.load(self.memory, weights_only=True)
            version = saved["version"]
            if version > VERSION:
                raise InputError(f"{self.memory} has format {version}, newer than {VERSION}. Upgrade solarnets.")
            self.stream.cursor = saved["cursor"]
            self.stream.written = saved["written"]
            self.length = saved["length"]
            if saved["model"] != self.model.digest:
                raise InputError(f"{self.output} was written by another model. {mend}")
            begun_with = saved.get("request", str(_NO_REQUEST))
            if begun_with != self._request_text:
                raise InputError(f"{self.output} was begun with {begun_with}, which sets its columns. {mend}")
            self.stream.state = saved["state"]
        except _DAMAGE as error:
            raise InputError(f"{self.memory} is damaged. {mend}") from error
        if not self.output.exists():  # it was rotated away
            self.length = 0
        elif self.output.stat().st_size < self.length:
            raise InputError(f"{self.output} is shorter than when it was last written. {mend}")

    def _save(self) -> None:
        saved = {
            "version": VERSION,
            "model": self.model.digest,
            "request": self._request_text,
            "length": self.length,
            "state": self.stream.state,
            "cursor": self.stream.cursor,
            "written": self.stream.written,
        }
        with atomic_path(self.memory) as scratch:
            torch.save(saved, scratch)

    def _append(self, table: pd.DataFrame) -> None:
        """Add rows to the output, and record that only once they are on the disk."""
        with self.output.open("ab") as file:
            is_first = file.tell() == 0 and len(table) > 0  # a part of the warm-up has no rows, and may lack columns
            text = table_text(table, self.output.suffix, header=is_first)
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
            self.length = file.tell()
        self._save()

    def _settle(self, now: float) -> None:
        """Stop waiting for the times that were first seen ``wait`` seconds ago or more."""
        while self.sightings and now - self.sightings[0].seen_at >= self.wait:
            self.settled = self.sightings.popleft().newest

    def _look_back(self) -> int:
        """Nanoseconds before the cursor from which rows are needed."""
        layout = self.model.layout
        history = round((layout.history + SPARE_ROWS) * layout.step * SECOND)
        if layout.target == "power":
            return history + DAY  # a fault shows by how long it has lasted
        return history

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

    def _slowest_step(self) -> int:
        """Nanoseconds between two deliveries of the slowest source that the model cannot do without."""
        layout = self.model.layout
        seconds = [layout.step]
        if not layout.held:
            seconds += [camera["step"] for camera in layout.cameras.values()]
        return round(max(seconds) * SECOND)

    def _fill_silence(self) -> None:
        """While a site that was live is silent, a flagged fallback takes the place of each forecast."""
        now = time.time_ns()
        step = self._slowest_step()
        max_gap = self.model.metadata["operation"]["window"]["max_gap"]
        last_data = max(self.newest, self.stream.cursor)
        is_silent = now - last_data > max_gap * step + self.wait * SECOND
        was_live = now - max(last_data, self.stream.written) < _LONGEST_SILENCE
        issue = now // step * step
        is_due = issue > self.stream.written
        if is_silent and was_live and is_due and not self.sightings:
            self._append(self.stream.stale(issue))
