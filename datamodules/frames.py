"""A camera's frames in a store, by time."""

import numpy as np

from solarnets.batch import Camera
from solarnets.datamodules.readers.interface import SECOND, usual_step
from solarnets.datamodules.store import Record
from solarnets.sources import _BUILT_IN, FrameSource, _sources_among

CAMERAS = tuple(_BUILT_IN)  # the sources that come with the package


def camera_of_view(view: str) -> str:
    """The camera that a stored name belongs to: ``images`` for ``images.1``, and ``infrared`` for ``infrared``."""
    camera, _, _ = view.partition(".")
    return camera


def views_of(record: Record, camera: str) -> list[str]:
    """The names under which a record holds a camera: its own, or ``images.0``, ``images.1`` and so on."""
    views = sorted(name for name in record.frame_times if camera_of_view(name) == camera)
    return sorted(views, key=len)  # so that images.2 comes before images.10


def _sources_in(record: Record) -> dict[str, FrameSource]:
    """The sources of which a record has frames, in the order in which they set the issue times."""
    return _sources_among(dict.fromkeys(map(camera_of_view, record.frame_times)), record.info.details)


def _moments(view_times: list[np.ndarray], step: int) -> np.ndarray:
    """One time for each group of frames that the views took together: that of its last frame."""
    every = np.unique(np.concatenate(view_times))
    together = step // 4 if len(view_times) > 1 else 0
    ends_group = np.ones(len(every), bool)
    ends_group[:-1] = np.diff(every) > together
    return every[ends_group]


class Frames:
    """One camera. Frames of several views within a quarter of a step count as one, at the time of the last.

    Args:
        record: The data.
        name: Of the source.
        max_gap: In usual steps.
        views: The most to read.
        step: Nanoseconds, if they are known better than from these frames.

    Attributes:
        time: int64 UTC nanoseconds.
        step: The usual nanoseconds between two frames.
        max_gap: Nanoseconds beyond which a frame is out of date.
        index: Of each view's frame at each time, or -1, ``(time, view)``.
    """

    def __init__(
        self, record: Record, name: str, max_gap: float, views: int | None = None, step: int | None = None
    ) -> None:
        self.record = record
        self.name = name
        self.views = views_of(record, name)[:views]
        view_times = [record.frame_times[view] for view in self.views]
        longest = max(view_times, key=len)
        if not step:
            step = usual_step(longest) if len(longest) > 1 else record.info.step
        self.step = step
        self.max_gap = int(max_gap * step)
        self.time = _moments(view_times, step)
        self.index = np.full((len(self.time), len(view_times)), -1)
        for view, time in enumerate(view_times):
            moment = np.searchsorted(self.time, time)
            self.index[moment, view] = np.arange(len(time))

    def _has_view_axis(self) -> bool:
        """All-sky frames have one, even from a single camera."""
        return self.views != [self.name]

    def describe(self) -> Camera:
        """The camera as a layout describes it."""
        shape = self.record.frame_shapes[self.views[0]]
        if self._has_view_axis():
            shape = [len(self.views), *shape]
        details = self.record.info.details.get(self.name, {})
        return Camera(shape=shape, step=self.step / SECOND, max_gap=self.max_gap / SECOND, details=details)

    def latest(self, time: np.ndarray) -> np.ndarray:
        """The position of the last frame up to each time, or -1."""
        return np.searchsorted(self.time, time, "right") - 1

    def nearest(self, time: np.ndarray) -> np.ndarray:
        """The position of a frame within half a step of each time, or -1."""
        return nearest_within(self.time, time, self.step // 2)

    def times(self, position: np.ndarray) -> np.ndarray:
        """The time at each position, and 0 at -1."""
        return np.append(self.time, 0)[position]

    def age(self, time: np.ndarray) -> np.ndarray:
        """Nanoseconds since the last frame up to each time, or since 1970 if there is none."""
        return time - self.times(self.latest(time))

    def _clip(self, issue: np.ndarray, frames: int, stride: int) -> np.ndarray:
        """The positions of the last ``frames`` up to each issue time, oldest first, ``(issue, frames)``.

        They lie ``stride`` usual steps apart, counted back from the latest. A place without a frame within half a step
        is -1, and so are all if the latest frame is out of date.
        """
        latest = self.latest(issue)[:, None]
        steps_back = stride * np.arange(frames)[::-1]
        position = self.nearest(self.times(latest) - steps_back * self.step)
        is_current = self.age(issue)[:, None] <= self.max_gap
        return np.where(is_current & (position <= latest), position, -1)

    def load(self, position: np.ndarray, part: str | None = None) -> np.ndarray:
        """Read frames from the record.

        Args:
            position: Among ``time``, in any shape. At -1 the frame is blank.
            part: The name of what a reader stored with the same times, to be read in place of the frames.

        Returns:
            ``(*position, *frame)`` as float32, or for all-sky frames ``(*position, view, *frame)`` as stored.
        """
        no_frame = np.full((1, len(self.views)), -1)  # as the last row, it is what position -1 finds
        index = np.concatenate([self.index, no_frame])[position]
        views = [self.record.frames(part or view, index[..., number]) for number, view in enumerate(self.views)]
        if self._has_view_axis():
            return np.stack(views, position.ndim)
        return views[0].astype("float32")


def nearest_within(known: np.ndarray, wanted: np.ndarray, tolerance: int) -> np.ndarray:
    """The position in ascending ``known`` that is nearest to each wanted time, or -1 beyond the tolerance."""
    if not len(known):
        return np.full(wanted.shape, -1)
    midpoints = known[:-1] + np.diff(known) // 2
    nearest = np.searchsorted(midpoints, wanted, "left")
    distance = np.abs(known[nearest] - wanted)
    return np.where(distance <= tolerance, nearest, -1)
