"""A record that is held in memory."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from solarnets.datamodules.store import Record, StoreInfo


class Decoded(NamedTuple):
    """One view's good frames, their times, and the time up to which no more can come."""

    time: np.ndarray
    frames: np.ndarray
    final_until: int


class InMemory(Record):
    """Some rows, and any frames that go with them."""

    def __init__(self, info: StoreInfo, series: dict[str, np.ndarray], views: dict[str, Decoded]) -> None:
        self.path = Path()
        self.info = info
        self.series = series
        self.grids = {}
        self.frame_times = {name: view.time for name, view in views.items()}
        self.frame_shapes = {name: list(view.frames.shape[1:]) for name, view in views.items()}
        self._views = views

    def _read(self, camera: str, index: np.ndarray) -> np.ndarray:
        return self._views[camera].frames[index]
