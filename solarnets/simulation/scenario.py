"""The place, the days and the clouds of a simulation."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.console import track
from solarnets.errors import InputError
from solarnets.simulation.sky import CloudLayer, Sky
from solarnets.solar.site import Site, sun_angles

FIRST_NOON = int(pd.Timestamp("2024-04-01 19:00", tz="UTC").timestamp())  # seconds since 1970
NS_PER_SECOND = 10**9

_SECONDS_PER_DAY = 86400
_FRAME_SECONDS = 15  # of the infrared camera; a recording starts and ends on one of its frames
_FRAMES_PER_HOUR = 3600 // _FRAME_SECONDS

_ANGULAR_SPEEDS = (0.7e-3, 1.3e-3)  # heights per second, so that the camera sees about 8 minutes upwind
_VEERS = (0.5, 1.5)  # radians by which the wind of an upper layer is turned against the lower one's


class _Genus(NamedTuple):
    """A kind of layer. The pairs are ranges to draw from, and all is in the units of :class:`CloudLayer`."""

    heights: tuple[float, float]
    optical_depths: tuple[float, float]
    sizes: tuple[float, float]
    lifetimes: tuple[float, float]
    edge: float
    patchiness: float


_CUMULUS = _Genus((2500, 4000), (8, 20), (700, 1200), (1200, 1800), edge=1.2, patchiness=0.6)
_ALTOCUMULUS = _Genus((3500, 4500), (1, 2.5), (700, 1200), (1200, 1800), edge=1.3, patchiness=0.5)
_STRATUS = _Genus((2000, 3000), (3, 12), (1500, 3000), (1800, 3600), edge=1.3, patchiness=0.6)
_CIRRUS = _Genus((6500, 8000), (0.4, 1.0), (2000, 4000), (1800, 3600), edge=1.5, patchiness=0.3)
_CIRRUS_COVER = 0.6


class _Weather(NamedTuple):
    """A kind of day: its lowest layer, the share of it that is cloud, and whether cirrus lies above."""

    genus: _Genus
    cover: float
    cirrus: bool = False


_WEATHER = (  # the days go round these
    _Weather(_CUMULUS, 0.0),
    _Weather(_CUMULUS, 0.45),
    _Weather(_CUMULUS, 0.75),
    _Weather(_ALTOCUMULUS, 0.5),
    _Weather(_STRATUS, 0.999),
    _Weather(_CUMULUS, 0.45, cirrus=True),
    _Weather(_CUMULUS, 0.03),
    _Weather(_CUMULUS, 0.5),
)
COVERS = tuple(weather.cover for weather in _WEATHER)


def _draw_layer(genus: _Genus, cover: float, heading: float, draw: np.random.Generator) -> CloudLayer:
    """A random layer that moves towards ``heading``, in radians clockwise from north."""
    height = draw.uniform(*genus.heights)
    speed = height * draw.uniform(*_ANGULAR_SPEEDS)
    return CloudLayer(
        height=height,
        wind=(speed * math.sin(heading), speed * math.cos(heading)),
        cover=cover,
        optical_depth=draw.uniform(*genus.optical_depths),
        size=draw.uniform(*genus.sizes),
        lifetime=draw.uniform(*genus.lifetimes),
        seed=int(draw.integers(2**31)),
        edge=genus.edge,
        patchiness=genus.patchiness,
    )


class Clock(NamedTuple):
    """The instants of a day's recording.

    Attributes:
        time: int64 UTC nanoseconds, ``(time,)``.
        seconds: Since the recording started, which is the sky's own clock, ``(time,)``.
        sun: Elevation and azimuth in degrees, ``(time, 2)``.
    """

    time: np.ndarray
    seconds: Tensor
    sun: Tensor

    def at(self, rows: slice) -> "Clock":
        """The chosen instants."""
        return Clock(self.time[rows], self.seconds[rows], self.sun[rows])


def _is_pair(value: object) -> bool:
    return isinstance(value, Sequence) and len(value) == 2


@dataclass(frozen=True)
class Scenario:
    """Clear, broken and overcast days, some with a second layer of cloud. The first is clear.

    Attributes:
        days: How many.
        hours: Recorded each day, around noon.
        seed: The same seed gives the same files.
        instrument: What watches the sky.
        cameras: Metres east and north of each all-sky camera.
    """

    days: int = 12
    hours: float = 1.5
    seed: int = 0
    instrument: str = "infrared"
    cameras: Sequence[Sequence[float]] = ((0.0, 0.0),)

    place: ClassVar[Site] = Site(35.0, -106.0, 1500.0)

    def __post_init__(self) -> None:
        whole_days = isinstance(self.days, int) and self.days >= 1
        if not (whole_days and 0.1 <= self.hours <= 10 and self.seed >= 0):
            raise InputError(f"{self} cannot be simulated. Give whole days from 1, 0.1 to 10 hours and a seed from 0.")
        if not self.cameras or not all(map(_is_pair, self.cameras)):
            raise InputError(f"cameras={self.cameras} cannot be used. Give metres east and north, like [[0,0],[900,0]]")

    def layer(self, day: int) -> CloudLayer:
        """The lowest layer of a day, counted from 0."""
        weather = _WEATHER[day % len(_WEATHER)]
        draw = np.random.default_rng([self.seed, day])
        heading = draw.uniform(0, 2 * math.pi)
        return _draw_layer(weather.genus, weather.cover, heading, draw)

    def upper_layer(self, day: int) -> CloudLayer | None:
        """The cirrus above it, on the days that have some."""
        if not _WEATHER[day % len(_WEATHER)].cirrus:
            return None
        draw = np.random.default_rng([self.seed, day, 1])
        lower_heading = math.atan2(*self.layer(day).wind)
        return _draw_layer(_CIRRUS, _CIRRUS_COVER, lower_heading + draw.uniform(*_VEERS), draw)

    def sky(self, day: int) -> Sky:
        """All the clouds of a day."""
        return Sky(self.layer(day), self.upper_layer(day))

    def clock(self, day: int, step: int) -> Clock:
        """The instants of a day's recording, every ``step`` seconds. The first is one step after it starts."""
        frames_to_noon = round(_FRAMES_PER_HOUR * self.hours / 2)
        seconds_to_noon = frames_to_noon * _FRAME_SECONDS
        start = FIRST_NOON + _SECONDS_PER_DAY * day - seconds_to_noon
        seconds = np.arange(step, 2 * seconds_to_noon + 1, step)
        time = (start + seconds) * NS_PER_SECOND
        sun = sun_angles(time, self.place)
        return Clock(time, torch.tensor(seconds).float(), torch.tensor(sun).float())

    def each_day(self) -> Iterable[int]:
        """The numbers of the days, with a progress bar."""
        return track(range(self.days), "Simulating days", self.days)
