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
from solarnets.simulation.sky import CloudLayer
from solarnets.solar.site import Site, sun_angles

FIRST_NOON = int(pd.Timestamp("2024-04-01 19:00", tz="UTC").timestamp())  # seconds since 1970
COVERS = (0.0, 0.45, 0.7, 0.3, 0.95, 0.55, 0.4, 0.6)  # the days go round these
NS_PER_SECOND = 10**9

_SECONDS_PER_DAY = 86400
_FRAME_SECONDS = 15  # of the infrared camera; a recording starts and ends on one of its frames
_FRAMES_PER_HOUR = 3600 // _FRAME_SECONDS

# The ranges from which each day's layer is drawn.
_HEIGHTS = (2500, 4500)  # metres
_ANGULAR_SPEEDS = (0.9e-3, 1.8e-3)  # heights per second, so that the camera sees about 8 minutes upwind
_OPTICAL_DEPTHS = (2, 6)
_SIZES = (900, 1800)  # metres
_LIFETIMES = (600, 1200)  # seconds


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
    """Days under drifting clouds. The first is clear.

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
        """The true clouds of a day, counted from 0."""
        draw = np.random.default_rng([self.seed, day])
        height = draw.uniform(*_HEIGHTS)
        heading = draw.uniform(0, 2 * math.pi)
        speed = height * draw.uniform(*_ANGULAR_SPEEDS)
        pattern_seed = int(draw.integers(2**31))
        return CloudLayer(
            height=height,
            wind=(speed * math.sin(heading), speed * math.cos(heading)),
            cover=COVERS[day % len(COVERS)],
            optical_depth=draw.uniform(*_OPTICAL_DEPTHS),
            size=draw.uniform(*_SIZES),
            lifetime=draw.uniform(*_LIFETIMES),
            seed=pattern_seed,
        )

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
