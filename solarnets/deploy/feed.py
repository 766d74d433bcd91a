"""From a site's files, as they are now, to a model's inputs. Nothing is stored, and little is held at once."""

import math
import time as clock
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from solarnets.batch import Layout, Operation, _clear_sky_model
from solarnets.datamodules._memory import Decoded, InMemory
from solarnets.datamodules.decode import try_decoding
from solarnets.datamodules.frames import camera_of_view, nearest_within
from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.plant import plant_clear_sky, saved_plant
from solarnets.datamodules.prepare import Derived, _read_whole, check_fits, derive, name_of
from solarnets.datamodules.readers.interface import (
    MINUTE,
    SECOND,
    FrameArrays,
    FrameFiles,
    Reader,
    Recording,
    stamp,
    usual_step,
)
from solarnets.datamodules.store import StoreInfo
from solarnets.datamodules.windows import SLOW_SOURCE_STEPS, Windows
from solarnets.errors import InputError
from solarnets.solar._many import Skies
from solarnets.solar.site import Site

SPAN_BYTES = 2**26  # of frames that are decoded at once
SPAN_STEPS = 1000  # issue times in a span, at most
MIN_ROWS = 20  # from which a table shows its step
LOOK_BACK = 4  # frames before a span, of which the last good one may still be current
SPARE_ROWS = 8  # read before a model's history, since a hole at its start holds an earlier value

_CLOCKS_DIFFER = 10 * MINUTE  # by which a logger may be ahead of this machine
_PACED = ("images", "infrared", "network")  # whose frames are measurements
_BYTES_PER_VALUE = 4  # float32, the widest that a frame is held in
_NO_FRAMES = FrameFiles(np.zeros(0, "int64"), [], np.array)


class Span(NamedTuple):
    """A stretch of issue times that is held in memory at once.

    Attributes:
        windows: Cut from the rows and frames of that stretch, and some before it.
        rows: The positions in ``windows`` to forecast at.
        reached: The time up to which nothing is left to do after them, in UTC nanoseconds.
    """

    windows: Windows
    rows: np.ndarray
    reached: int


class Wanted(NamedTuple):
    """The first and the last issue time to forecast at, in UTC nanoseconds."""

    first: int
    last: int


def _wanted(times: np.ndarray, start: int | None, end: int | None) -> Wanted:
    known = times.searchsorted(end, "right") if end else len(times)
    if not known:
        raise InputError(f"The data starts at {stamp(times[0])}, after end. Give a later end.")
    last = int(times[known - 1])
    only_newest = start is None and end is None
    return Wanted(last if only_newest else max(start or 0, int(times[0])), last)


def _check_fits(info: StoreInfo, time: np.ndarray, layout: Layout, notes: list[str] | None = None) -> None:
    """With ``notes``, which a site has that is running already, another step is only noted."""
    shown_step = usual_step(time) if len(time) > MIN_ROWS else info.step
    check_fits(info, layout)
    try:
        check_fits(replace(info, step=shown_step), layout)
    except InputError as error:
        if notes is None:
            raise
        notes.append(f"{error} Until then the forecasts go on, and are less sure.")


def _without_future(recording: Recording, source: str) -> tuple[Recording, list[str]]:
    """Rows and pictures whose time has not come are set aside, with a note. A record that is mostly so stays whole."""
    latest = clock.time_ns() + _CLOCKS_DIFFER
    table = recording.table
    if "observed" not in table or not len(table) or table.index[len(table) // 2] > latest or table.index[-1] <= latest:
        early = []
    else:
        is_early = (table.index > latest) & table["observed"].notna()
        early = table.index[is_early].tolist()
        runs_on = "clear_sky" in table or not early
        table = table[~is_early] if runs_on else table[table.index <= latest]
    cameras = dict(recording.cameras)
    for view, frames in recording.cameras.items():
        known = int(frames.time.searchsorted(latest, "right"))
        if camera_of_view(view) in _PACED and len(frames.time) // 2 < known < len(frames.time):
            early += frames.time[known:].tolist()
            cameras[view] = replace(frames, time=frames.time[:known])
    if not early:
        return recording, []
    note = (
        f"{source} has a stamp in the future, {stamp(max(early))}. Such rows are set aside. Check its clock and zone."
    )
    return replace(recording, table=table, cameras=cameras), [note]


def _view_shapes(layout: Layout, recording: Recording, source: str) -> dict[str, list[int]]:
    """The shape of a frame for each view that the model reads, by the name that readers give the view."""
    shapes: dict[str, list[int]] = {}
    for name, camera in layout.cameras.items():
        views = [name]
        shape = camera["shape"]
        if name == "images":
            count, *shape = shape
            views = [f"images.{number}" for number in range(count)]
        if not layout.held and recording.cameras.keys().isdisjoint(views):
            raise InputError(f"The model reads {name}, and {source} has none. Choose the data= that reads them.")
        shapes |= dict.fromkeys(views, shape)
    if "wind" in recording.cameras and "field" in shapes:
        shapes["wind"] = [2, *shapes["field"]]
    return shapes


def _pacing_camera(layout: Layout) -> str | None:
    """The camera whose frames are issue times, as in :class:`Windows`; ``None`` if only the table's rows are."""
    first = next(iter(layout.cameras), None)
    if first is None:
        return None
    is_slow = layout.cameras[first]["step"] > SLOW_SOURCE_STEPS * layout.step
    return None if layout.held and is_slow else first


def _decode(frames: FrameFiles | FrameArrays, index: np.ndarray) -> list[np.ndarray | str]:
    """The frames at these positions. In place of a bad file stands its name and what is wrong with it."""
    if isinstance(frames, FrameFiles):
        return [try_decoding(frames, frames.paths[position]) for position in index]
    return list(frames.read(index)) if len(index) else []


class Feed:
    """One reading of the files. All times are UTC nanoseconds.

    Args:
        reader: Of the site's files.
        layout: The data that the model was built for.
        operation: The model's settings for ``window`` and ``quality``.
        recording: What the reader finds, if it has just been read.
        is_running: Whether the site has had forecasts, so that a change of its step is only noted.

    Attributes:
        times: Every time at which a frame or a row has come that can be forecast from, ascending.
        first: The earliest of them.
        newest: The latest.
        complete: Up to when every source that sets the pace has delivered.
        pace: Nanoseconds between two issue times.
        cameras: The shape of each view's frames.
        frames: Each view's frames, not yet decoded.
        own_clear_sky: Whether the table has a clear-sky column.
        notes: The frames that have been skipped so far.
    """

    def __init__(
        self,
        reader: Reader,
        layout: Layout,
        operation: Operation,
        recording: Recording | None = None,
        is_running: bool = False,
    ) -> None:
        recording = recording or _read_whole(reader)
        self.layout = layout
        self.notes: list[str] = []
        self._is_running = is_running
        self.window = operation["window"]
        self.grids = recording.grids
        self.step = round(layout.step * SECOND)
        self.own_clear_sky = "clear_sky" in recording.table
        info, self.series = self._derive(recording, name_of(reader), operation["quality"])
        self.info = replace(info, target=layout.target, interval=round(layout.interval * SECOND))
        self.cameras = _view_shapes(layout, recording, info.source)
        self.frames = {name: recording.cameras.get(name, _NO_FRAMES) for name in self.cameras}
        self._set_times()

    def _derive(self, recording: Recording, source: str, quality: str | None) -> Derived:
        """The description and the series, with the clear sky and quality control that the model was trained with."""
        layout = self.layout
        site = Site(**layout.site)
        plant = saved_plant(layout)
        peak = layout.ac_limit or (plant.peak if plant else None)
        info, series = derive(recording, source, site, _clear_sky_model(layout), quality, self.step, peak)
        _check_fits(info, series["time"], layout, self.notes if self._is_running else None)
        if plant and info.learns_plant:
            series["clear_sky"] = plant_clear_sky(plant, series, info.interval)
        return Derived(info, series)

    def _delivered_rows(self) -> np.ndarray:
        """The times of the table's rows. With its own clear sky it runs on into the future, which is left out."""
        time = self.series["time"]
        if not self.own_clear_sky:
            return time
        measured = time[np.isfinite(self.series["observed"])]
        last = measured[-1] if len(measured) else time[0]
        return time[time <= last]

    def _set_times(self) -> None:
        """Set ``pace``, ``times``, ``first``, ``newest`` and ``complete``."""
        camera = _pacing_camera(self.layout)
        self.pace = self.step
        if camera:
            camera_step = round(self.layout.cameras[camera]["step"] * SECOND)
            self.pace = min(self.step, camera_step)

        arrivals = [frames.time for view, frames in self.frames.items() if camera_of_view(view) == camera]
        delivered_until = [int(time[-1]) if len(time) else 0 for time in arrivals]
        if self.layout.history:
            rows = self._delivered_rows()
            arrivals.append(rows)
            delivered_until.append(int(rows[-1]) + self.step - 1)  # a row is current until the next is due

        self.times = np.unique(np.concatenate(arrivals))
        if not len(self.times):
            raise InputError(f"{self.info.source} has nothing to forecast from. Check data.path and data.images.")
        self.first = int(self.times[0])
        self.newest = int(self.times[-1])
        self.complete = min(*delivered_until, self.newest)

    def wanted(self, start: int | None, end: int | None) -> Wanted:
        """The data's issue times from ``start`` to ``end``, or without either the newest alone."""
        return _wanted(self.times, start, end)

    def _checked(self, view: str, frame: np.ndarray | str) -> np.ndarray | str:
        """The frame, or what is wrong with it. One file may have the wrong shape, but a reader's arrays may not."""
        shape = self.cameras[view]
        if isinstance(frame, str) or list(frame.shape) == shape:
            return frame
        mismatch = f"{list(frame.shape)}, not {shape}"
        if isinstance(self.frames[view], FrameArrays):
            raise InputError(f"{self.info.source} gives {view} of {mismatch}. Give the same kind.")
        return f"a frame of {mismatch}"

    def _first_needed(self, view: str, start: int) -> int:
        """The position of the oldest frame that a forecast may read, if the first new one is at ``start``."""
        first = max(0, start - LOOK_BACK)
        camera = self.layout.cameras.get(camera_of_view(view))
        time = self.frames[view].time
        if not (camera and self.layout.frames and first < len(time)):
            return first
        clip_length = round(self.layout.frames * self.layout.stride * camera["step"] * SECOND)
        return int(np.searchsorted(time, time[first] - clip_length))

    def _decoded(self, view: str, after: int, until: int, settled: int) -> Decoded:
        """A view's good frames in ``(after, until]``, and a few before. A bad one after ``settled`` is waited for."""
        source = self.frames[view]
        start, stop = np.searchsorted(source.time, [after, until], "right")
        index = np.arange(self._first_needed(view, start), stop)
        good_times = []
        good_frames = []
        final_until = until
        for time, decoded in zip(source.time[index], _decode(source, index), strict=True):
            frame = self._checked(view, decoded)
            if not isinstance(frame, str):
                good_times.append(time)
                good_frames.append(frame)
            elif time > max(after, settled):  # it may be half written
                final_until = min(final_until, int(time) - 1)
            elif time > after and "it is dark" not in frame:  # every night brings dark frames
                self.notes.append(f"Skipped {frame}")
        dtype = "uint8" if camera_of_view(view) == "images" else "float32"
        frames = np.array(good_frames, dtype).reshape(-1, *self.cameras[view])
        return Decoded(np.array(good_times, "int64"), frames, final_until)

    def _span_end(self, pending: np.ndarray) -> int:
        """The last of these times whose frames fit in memory with those before it."""
        values = sum(math.prod(shape) for shape in self.cameras.values())
        bytes_per_time = 1 + _BYTES_PER_VALUE * values * (1 + self.layout.frames)  # never 0, even without a camera
        length = max(1, min(SPAN_STEPS, SPAN_BYTES // bytes_per_time))
        last = pending[:length][-1]
        with_other_views = pending[pending <= last + self.pace // 4]  # they count as the same moment
        return int(with_other_views[-1])

    def _series_for(self, first: int, last: int) -> dict[str, np.ndarray]:
        """The rows that the issue times from ``first`` to ``last`` need."""
        time = self.series["time"]
        oldest = first - (self.layout.history + SPARE_ROWS) * self.step
        needed = (time >= oldest) & (time <= last)
        row_before = max(0, int(np.searchsorted(time, first)) - 1)
        needed[row_before] = True  # however old, so that the series is never empty
        return {name: values[needed] for name, values in self.series.items()}

    def spans(self, after: int, until: int, settled: int) -> Iterator[Span]:
        """The issue times in ``(after, until]``, as many at once as fit in memory.

        Args:
            after: The last time that is already done.
            until: The last time that is wanted.
            settled: A bad frame up to this time is skipped. At a later one the spans stop, since it may yet be mended.
        """
        while True:
            pending = self.times[(self.times > after) & (self.times <= until)]
            if not len(pending):
                return
            end = self._span_end(pending)
            views = {name: self._decoded(name, after, end, settled) for name in self.cameras}
            reached = min((view.final_until for view in views.values()), default=end)
            record = InMemory(self.info, self._series_for(pending[0], end), views)
            windows = Windows(record, self.layout.horizons, **self.window, trained=self.layout)
            rows = np.flatnonzero((windows.time > after) & (windows.time <= reached))
            yield Span(windows, rows, reached)
            if reached < end:
                return
            after = end

    def clear_sky(self, issue: np.ndarray, minutes: list[float] | None = None) -> np.ndarray:
        """The clear sky at each horizon, or else so many ``minutes`` ahead, ``(issue, horizon)``.

        It is 0 at night. The table's own goes before the model's.
        """
        valid = issue[:, None] + in_nanoseconds(minutes or self.layout.horizons)
        modelled = model_clear_sky(self.layout, valid)
        if not self.own_clear_sky:
            return modelled
        row = nearest_within(self.series["time"], valid, self.step // 2)
        lacking_in_daytime = (row < 0) & (modelled > 0)
        if self.layout.clear_sky == "column" and lacking_in_daytime.all():
            raise InputError(
                f"{self.info.source} has no clear sky for the valid times. Let that column run on into the future."
            )
        own = np.where(row >= 0, self.series["clear_sky"][row], np.nan)
        return np.where(np.isnan(own), modelled, own).astype("float32")


def model_clear_sky(layout: Layout, valid: np.ndarray) -> np.ndarray:
    """The clear sky by the layout's plant or model, or by Ineichen's in place of the user's column.

    Args:
        layout: The data that the model was built for.
        valid: UTC nanoseconds, in any shape.

    Returns:
        float32 in that shape and the target's unit. It is NaN for the power of a plant of which nothing is known.
    """
    target = "ghi" if layout.target == "map" else layout.target
    skies = Skies(target, _clear_sky_model(layout), layout.interval, [saved_plant(layout) or Site(**layout.site)])
    distinct, position = np.unique(valid, return_inverse=True)  # most valid times recur at every horizon
    return skies.clear_sky(np.zeros(len(distinct), int), distinct)[position].reshape(valid.shape)
