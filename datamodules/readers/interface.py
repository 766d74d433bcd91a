"""The contract of every reader."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from solarnets.solar.site import Site

SECOND = 10**9  # times are int64 nanoseconds
MINUTE = 60 * SECOND
DAY = 1440 * MINUTE
WEATHER = ("temp_air", "temp_dew", "pressure")  # Celsius, Celsius, hPa at the station
LABELS = ("instant", "start", "end")

_RAGGED_STEP = 0.03  # share by which the median of ragged steps may miss the step that was meant


@dataclass(frozen=True)
class FrameFiles:
    """One camera's frames, not yet decoded.

    Attributes:
        time: int64 UTC nanoseconds, ascending.
        paths: One file for each.
        decode: Reads a file. It raises ``OSError`` or ``ValueError`` for a bad one.
    """

    time: np.ndarray
    paths: list[Any]
    decode: Callable[[Any], np.ndarray]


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
    details: dict[str, Any] = field(default_factory=dict)
    grids: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Live:
    """Tells a reader that its files may be growing, and that nothing before ``since`` (UTC nanoseconds) is needed."""

    since: int = 0
    growing: bool = False

    def recent(self, files: list[Path]) -> list[Path]:
        """Without the files that were finished long before ``since``, but never without the newest."""
        changed = {file: file.stat().st_mtime_ns for file in files}
        return [file for file in files if changed[file] >= min(self.since - DAY, max(changed.values()))]


class Reader(Protocol):
    """A frozen dataclass of settings. Its ``repr`` and its sources decide whether a store is current."""

    def sources(self) -> list[Path]:
        """Every file that :meth:`read` depends on. This is quick, and stops if there are none."""

    def read(self) -> Recording:
        """Read the tables and list the frames."""


def listed(value: Any) -> list[Any]:
    """A setting that may be one thing, several or ``None``, as a list."""
    return (
        [] if value is None else list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    )


def median_step(time: np.ndarray) -> int:
    """The median step between ascending times."""
    return int(np.quantile(np.diff(time), 0.5, method="lower"))


def usual_step(time: np.ndarray) -> int:
    """The median step between ascending times. If they are ragged around whole minutes, it is those minutes."""
    median = median_step(time)
    whole_minutes = round(median / MINUTE) * MINUTE
    is_ragged = np.mean(np.diff(time) == median) < 0.5
    return whole_minutes if is_ragged and abs(whole_minutes - median) <= _RAGGED_STEP * median else median


def stamp(time: int) -> str:
    """A time for a message."""
    return pd.Timestamp(int(time), unit="ns").strftime("%Y-%m-%d %H:%M:%S UTC")
