"""A camera's frames in a store, by time."""

import numpy as np

from solarnets.batch import Camera
from solarnets.datamodules.readers.interface import SECOND, usual_step
from solarnets.datamodules.store import Record

CAMERAS = ("infrared", "images", "field", "members")  # in the order in which they set the issue times


def views_of(record: Record, camera: str) -> list[str]:
    """The names under which a record holds a camera: its own, or ``images.0``, ``images.1`` and so on."""
    views = [name for name in record.frame_times if name.partition(".")[0] == camera]
    return sorted(views, key=lambda name: (len(name), name))


class Frames:
    """One camera. Frames of several views within a quarter of a step count as one, at the time of the last.

    Args:
        record: The data.
        name: One of ``CAMERAS``.
        max_gap: In usual steps.
        views: The most to read.
        step: Nanoseconds, if they are known better than from these frames.

    Attributes:
        time: int64 UTC nanoseconds.
        index: Of each view's frame at each time, or -1, ``(time, view)``.
    """

    def __init__(
        self, record: Record, name: str, max_gap: float, views: int | None = None, step: int | None = None
    ) -> None:
        self.record, self.name, self.views = record, name, views_of(record, name)[:views]
        times = [record.frame_times[view] for view in self.views]
        longest = max(times, key=len)
        self.step = step or (usual_step(longest) if len(longest) > 1 else record.info.step)
        self.max_gap = int(max_gap * self.step)
        every = np.unique(np.concatenate(times))
        apart = self.step // 4 if len(times) > 1 else 0
        self.time = every[np.append(np.diff(every) > apart, True)[: len(every)]]
        self.index = np.full((len(self.time), len(times)), -1)
        for view, time in enumerate(times):
            self.index[np.searchsorted(self.time, time), view] = np.arange(len(time))

    def describe(self) -> Camera:
        """For the layout."""
        shape = self.record.frame_shapes[self.views[0]]
        return Camera(
            shape=shape if self.views == [self.name] else [len(self.views), *shape],
            step=self.step / SECOND,
            max_gap=self.max_gap / SECOND,
            details=self.record.info.details.get(self.name, {}),
        )

    def latest(self, time: np.ndarray) -> np.ndarray:
        """The position of the last frame up to each time, or -1."""
        return np.searchsorted(self.time, time, "right") - 1

    def nearest(self, time: np.ndarray) -> np.ndarray:
        """The position of a frame within half a step of each time, or -1."""
        return nearest_within(self.time, time, self.step // 2)

    def times(self, position: np.ndarray) -> np.ndarray:
        """The time at each position, and 0 at -1."""
        return np.append(self.time, 0)[position]

    def load(self, position: np.ndarray, part: str | None = None) -> np.ndarray:
        """The frames at positions of any shape, or those of a ``part`` that was stored with the same times."""
        index = np.concatenate([self.index, np.full((1, len(self.views)), -1)])[position]
        views = [self.record.frames(part or view, index[..., i]) for i, view in enumerate(self.views)]
        if self.views != [self.name]:
            return np.stack(views, position.ndim)
        return views[0].astype("float32")


def nearest_within(known: np.ndarray, wanted: np.ndarray, tolerance: int) -> np.ndarray:
    """The position in ascending ``known`` that is nearest to each wanted time, or -1 beyond the tolerance."""
    if not len(known):
        return np.full(wanted.shape, -1)
    nearest = np.searchsorted(known[:-1] + np.diff(known) // 2, wanted, "left")
    return np.where(np.abs(known[nearest] - wanted) <= tolerance, nearest, -1)
