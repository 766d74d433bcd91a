"""The contract of every reader."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Literal, Protocol, TypeVar

import numpy as np
import pandas as pd

from solarnets.datamodules.readers._watch import FolderWatch
from solarnets.solar.site import Site

SECOND = 10**9  # times are int64 nanoseconds
MINUTE = 60 * SECOND
DAY = 1440 * MINUTE
WEATHER = ("temp_air", "temp_dew", "pressure")  # Celsius, Celsius, hPa at the station
LABELS = ("instant", "start", "end")

_RAGGED_STEP = 0.03  # share by which the median of ragged steps may miss the step that was meant

# Nested plain values, as YAML and JSON hold them. Their types are known only to whoever reads a key.
Plain = dict[str, Any]


class FramePath(Protocol):
    """As much of a ``Path`` as the readers need of a frame's file, which may also lie inside an archive."""

    @property
    def name(self) -> str: ...

    @property
    def parent(self) -> Path: ...

    def stat(self) -> os.stat_result: ...

    def open(self, mode: Literal["rb"]) -> IO[bytes]: ...


AnyFramePath = TypeVar("AnyFramePath", bound=FramePath)


@dataclass(frozen=True)
class FrameFiles:
    """One camera's frames, not yet decoded.

    Attributes:
        time: int64 UTC nanoseconds, ascending.
        paths: One file for each.
        decode: Reads a file. It raises ``OSError`` or ``ValueError`` for a bad one.
    """

    time: np.ndarray
    paths: Sequence[FramePath]
    decode: Callable[[FramePath], np.ndarray]


@dataclass(frozen=True)
class FrameArrays:
    """Frames that a reader gives as arrays.

    Attributes:
        time: int64 UTC nanoseconds, ascending.
        read: Gives the frames at ascending positions.
    """

    time: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Recording:
    """What a reader found.

    Attributes:
        table: Indexed by ascending, distinct int64 UTC nanoseconds. It has the column ``observed``, and
            may have ``clear_sky``, ``sky`` (an index into ``SKY_CONDITIONS``) and those of ``WEATHER``
            or ``sea_level_pressure``.
        target: What ``observed`` holds, one of ``TARGETS``.
        unit: Its unit.
        label: What a stamp marks, one of ``LABELS``.
        site: As far as the format carries it.
        cameras: By name. ``cloud_mask`` holds the user's labels for the frames of ``infrared``.
        notes: Whatever was left out or assumed, in sentences for the user.
        simulated: Whether the simulator wrote the files.
        details: Plain values for models, by camera.
        grids: Arrays that do not change with time, such as a field's coordinates.
    """

    table: pd.DataFrame
    target: str
    unit: str
    label: str
    site: Site = field(default_factory=Site)
    cameras: dict[str, FrameFiles | FrameArrays] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    simulated: bool = False
    details: Plain = field(default_factory=dict)
    grids: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Live:
    """Tells a reader that it is in operation.

    Attributes:
        since: Nothing before this time is needed, in UTC nanoseconds.
        growing: Whether the files may still be growing.
        watch: Remembers the folders of frames from one reading to the next, if there are several.
    """

    since: int = 0
    growing: bool = False
    watch: FolderWatch | None = field(default=None, repr=False, compare=False)

    def recent(self, files: list[AnyFramePath]) -> list[AnyFramePath]:
        """The files that changed later than a day before ``since``, and always the newest."""
        changed = {file: file.stat().st_mtime_ns for file in files}
        newest = max(changed.values(), default=0)
        oldest_needed = min(self.since - DAY, newest)
        self.forget([file for file in files if changed[file] < oldest_needed])
        return [file for file in files if changed[file] >= oldest_needed]

    def forget(self, files: Sequence[FramePath]) -> None:
        """Say that no later reading needs these files."""
        if self.watch:
            self.watch.forget(files)


class Reader(Protocol):
    """A frozen dataclass of settings. Its ``repr`` and its sources decide whether a store is current."""

    def sources(self) -> list[Path]:
        """Every file that :meth:`read` depends on. This is quick, and stops if there are none."""

    def read(self) -> Recording:
        """Read the tables and list the frames."""


def listed(value: object) -> list[Any]:
    """A setting that may be one thing, several or ``None``, as a list. Its items are whatever the user wrote."""
    if value is None:
        return []
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(value)
    return [value]


def median_step(time: np.ndarray) -> int:
    """The median step between ascending times."""
    return int(np.quantile(np.diff(time), 0.5, method="lower"))


def usual_step(time: np.ndarray) -> int:
    """The median step between ascending times. If they are ragged around whole minutes, it is those minutes."""
    median = median_step(time)
    whole_minutes = round(median / MINUTE) * MINUTE
    is_ragged = np.mean(np.diff(time) == median) < 0.5
    is_near = abs(whole_minutes - median) <= _RAGGED_STEP * median
    return whole_minutes if is_ragged and is_near else median


def stamp(time: int) -> str:
    """UTC nanoseconds as text for a message."""
    return pd.Timestamp(int(time), unit="ns").strftime("%Y-%m-%d %H:%M:%S UTC")
