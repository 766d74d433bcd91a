"""Following growing files, in a way that survives being killed."""

import os
import pickle
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from solarnets.console import say
from solarnets.datamodules.readers.interface import DAY, SECOND, Live
from solarnets.deploy.exported import Exported
from solarnets.deploy.feed import Feed
from solarnets.deploy.stream import Stream
from solarnets.errors import InputError
from solarnets.files import atomic_path, table_text

VERSION = 1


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
    """

    def __init__(
        self,
        model: Exported,
        reader: Callable[[Live], Any],
        output: Path,
        start: int | None,
        wait: float,
        overwrite: bool,
    ) -> None:
        self.model, self.reader, self.output, self.start, self.wait = model, reader, output, start, wait
        self.stream, self.memory, self.length = Stream(model), output.with_name(f"{output.name}.state"), 0
        self.sightings: deque[tuple[float, int]] = deque()  # when each newest time was first seen
        self.settled = self.newest = 0
        self._signature: object = None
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

    def _resume(self) -> None:
        mend = "Name another output, or add overwrite=true to begin anew."
        try:
            saved = torch.load(self.memory, weights_only=True)
            if saved["version"] > VERSION:
                raise InputError(
                    f"{self.memory} has format {saved['version']}, newer than {VERSION}. Upgrade solarnets."
                )
            self.stream.cursor, self.stream.written, self.length = saved["cursor"], saved["written"], saved["length"]
            if saved["model"] == self.model.digest:
                self.stream.state = saved["state"]
            else:
                raise InputError(f"{self.output} was written by another model. {mend}")
        except (RuntimeError, EOFError, pickle.UnpicklingError, LookupError, TypeError) as error:
            raise InputError(f"{self.memory} is damaged. {mend}") from error
        if not self.output.exists():  # it was rotated away
            self.length = 0
        elif self.output.stat().st_size < self.length:
            raise InputError(f"{self.output} is shorter than when it was last written. {mend}")

    def _save(self) -> None:
        stream = self.stream
        saved = {"version": VERSION, "model": self.model.digest, "length": self.length, "state": stream.state}
        with atomic_path(self.memory) as scratch:
            torch.save({**saved, "cursor": stream.cursor, "written": stream.written}, scratch)

    def _append(self, table: pd.DataFrame) -> None:
        with self.output.open("ab") as file:
            file.write(table_text(table, self.output.suffix, header=not file.tell()).encode())
            file.flush()
            os.fsync(file.fileno())
            self.length = file.tell()
        self._save()

    def _look_back(self) -> int:
        """Nanoseconds before the cursor from which rows are needed."""
        layout = self.model.layout
        history = round((layout.history + 8) * layout.step * SECOND)
        return history + (DAY if layout.target == "power" else 0)  # a fault shows by how long it has lasted

    def poll(self, final: bool = False) -> bool:
        """Look at the files once, and say whether they have changed. With ``final``, nothing is waited for."""
        now, stream = time.monotonic(), self.stream
        while self.sightings and now - self.sightings[0][0] >= self.wait:
            self.settled = self.sightings.popleft()[1]
        reader = self.reader(Live(max(0, stream.cursor - self._look_back()), not final))
        changed = False
        try:
            signature = hash(
                tuple((file, (status := file.stat()).st_size, status.st_mtime_ns) for file in reader.sources())
            )
            changed, self._signature = signature != self._signature, signature
            if changed or final or self.settled > stream.cursor:
                self._read(reader, now, final)
                self._complaint = ""
        except (InputError, FileNotFoundError) as error:
            if final and not stream.cursor:
                raise
            if str(error) != self._complaint:
                say(f"Waiting: {error}")
            self._complaint = str(error)
        self._beat()
        return changed

    def _read(self, reader: Any, now: float, final: bool) -> None:
        feed = Feed(reader, self.model.layout, self.model.metadata["operation"])
        if not self.stream.cursor:
            self.stream.begin(feed.newest if self.start is None else max(self.start, feed.first))
        if feed.newest > self.newest:
            self.sightings.append((now, feed.newest))
            self.newest = feed.newest
        settled = feed.newest if final else self.settled
        for table in self.stream.advance(feed, max(feed.complete, settled), settled):
            self._append(table)

    def _beat(self) -> None:
        """While a site that was live is silent, a flagged fallback takes the place of each forecast."""
        layout, now, last = self.model.layout, time.time_ns(), max(self.newest, self.stream.cursor)
        step = round(max([layout.step, *(c["step"] for c in layout.cameras.values() if not layout.held)]) * SECOND)
        silent = now - last > self.model.metadata["operation"]["window"]["max_gap"] * step + self.wait * SECOND
        if (
            silent
            and now - max(last, self.stream.written) < DAY
            and now // step * step > self.stream.written
            and not self.sightings
        ):
            self._append(self.stream.stale(now // step * step))

    def run(self, interval: float, stop_after: float | None) -> None:
        """Poll every ``interval`` seconds, until the files have not changed for ``stop_after``, or for ever."""
        last = time.monotonic()
        while stop_after is None or time.monotonic() - last < stop_after:
            if self.poll():
                last = time.monotonic()
            time.sleep(interval)
        self.poll(final=True)
