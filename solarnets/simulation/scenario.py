"""The place, the days and the clouds of a simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.errors import InputError
from solarnets.simulation.sky import CloudLayer
from solarnets.solar.site import Site, sun_angles

FIRST_NOON = int(pd.Timestamp("2024-04-01 19:00", tz="UTC").timestamp())
COVERS = (0.0, 0.45, 0.7, 0.3, 0.95, 0.55, 0.4, 0.6)  # the days go round these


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
        if not (isinstance(self.days, int) and self.days >= 1 and 0.1 <= self.hours <= 10 and self.seed >= 0):
            raise InputError(f"{self} cannot be simulated. Give whole days from 1, 0.1 to 10 hours and a seed from 0.")
        if not self.cameras or not all(isinstance(camera, Sequence) and len(camera) == 2 for camera in self.cameras):
            raise InputError(f"cameras={self.cameras} cannot be used. Give metres east and north, like [[0,0],[900,0]]")

    def layer(self, day: int) -> CloudLayer:
        """The true clouds of a day."""
        draw = np.random.default_rng([self.seed, day])
        height, heading = draw.uniform(2500, 4500), draw.uniform(0, 2 * math.pi)
        speed = height * draw.uniform(0.9e-3, 1.8e-3)  # so that the camera sees about 8 minutes upwind
        wind = speed * math.sin(heading), speed * math.cos(heading)
        cover, seed = COVERS[day % len(COVERS)], int(draw.integers(2**31))
        return CloudLayer(
            height, wind, cover, draw.uniform(2, 6), draw.uniform(900, 1800), draw.uniform(600, 1200), seed
        )

    def clock(self, day: int, step: int) -> tuple[np.ndarray, Tensor, Tensor]:
        """A day's int64 UTC nanoseconds every ``step`` seconds, the sky's own seconds, and the Sun's angles."""
        half = round(120 * self.hours) * 15
        seconds = np.arange(step, 2 * half + 1, step)
        time = (FIRST_NOON + 86400 * day - half + seconds) * 10**9
        return time, torch.tensor(seconds).float(), torch.tensor(sun_angles(time, self.place)).float()
