"""From a site's files, as they are now, to a model's inputs. Nothing is stored, and little is held at once."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from solarnets.batch import Layout
from solarnets.console import say
from solarnets.datamodules.decode import try_decoding
from solarnets.datamodules.frames import nearest_within
from solarnets.datamodules.plant import plant_clear_sky, saved_plant
from solarnets.datamodules.prepare import check_fits, derive, name_of, read_recording
from solarnets.datamodules.readers.interface import MINUTE, SECOND, FrameArrays, FrameFiles, Recording, usual_step
from solarnets.datamodules.store import Record, StoreInfo
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.solar.array import stated_array
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site

SPAN_BYTES = 2**26  # of frames that are decoded at once
SPAN_STEPS = 1000
MIN_ROWS = 20  # from which a table shows its step
LOOK_BACK = 4  # frames before a span, of which the last good one may still be current


class _Span(Record):
    """Some rows, and their frames in memory."""

    def __init__(
        self, info: StoreInfo, series: dict[str, np.ndarray], frames: dict[str, tuple[np.ndarray, np.ndarray]]
    ) -> None:
        self.path, self.info, self.series, self.grids, self._frames = Path(), info, series, {}, frames
        self.frame_times = {name: time for name, (time, _) in frames.items()}
        self.frame_shapes = {name: list(values.shape[1:]) for name, (_, values) in frames.items()}

    def _read(self, camera: str, index: np.ndarray) -> np.ndarray:
        return self._frames[camera][1][index]


class Feed:
    """One reading of the files.

    Attributes:
        first: The earliest issue time, in UTC nanoseconds.
        newest: The latest.
        complete: Up to when every source that sets the pace has delivered.
    """

    def __init__(self, reader: Any, layout: Layout, operation: dict[str, Any]) -> None:
        recording = read_recording(reader, reader.sources()[0])
        self.layout = layout
        self.window = operation["window"]
        self.grids = recording.grids
        self.step = round(layout.step * SECOND)
        self.own_clear_sky = "clear_sky" in recording.table
        info = self._derive(recording, name_of(reader), operation["quality"])
        self.info = replace(info, target=layout.target, interval=round(layout.interval * SECOND))
        self.cameras: dict[str, list[int]] = {}
        for name, camera in layout.cameras.items():
            views = [f"images.{view}" for view in range(camera["shape"][0])] if name == "images" else [name]
            if not set(views) & set(recording.cameras) and not layout.held:
                raise InputError(
                    f"The model reads {name}, and {info.source} has none. Choose the data= that reads them."
                )
            self.cameras |= dict.fromkeys(views, camera["shape"][name == "images" :])
        if "wind" in recording.cameras and "field" in self.cameras:
            self.cameras["wind"] = [2, *self.cameras["field"]]
        self.frames = {
            name: recording.cameras.get(name, FrameFiles(np.zeros(0, "int64"), [], np.array)) for name in self.cameras
        }
        self._set_times()

    def _derive(self, recording: Recording, source: str, quality: str | None) -> StoreInfo:
        """Set the series, with the clear sky and the quality control that the model was trained with."""
        layout = self.layout
        plant = saved_plant(layout)
        peak = layout.ac_limit or (plant.peak if plant else None)
        info, self.series = derive(recording, source, Site(**layout.site), _model_of(layout), quality, self.step, peak)
        rows = self.series["time"]
        check_fits(replace(info, step=usual_step(rows)) if len(rows) > MIN_ROWS else info, layout)
        if plant and info.learns_plant:
            self.series["clear_sky"] = plant_clear_sky(plant, self.series, info.interval)
        return info

    def _set_times(self) -> None:
        rows, first = self.series["time"], next(iter(self.layout.cameras), None)
        if self.own_clear_sky:  # such tables run on into the future
            measured = rows[np.isfinite(self.series["observed"])]
            rows = rows[rows <= (measured[-1] if len(measured) else rows[0])]
        paced = first and not (self.layout.held and self.layout.cameras[first]["step"] > 10 * self.layout.step)
        clocks = [frames.time for name, frames in self.frames.items() if paced and name.partition(".")[0] == first]
        ends = [int(time[-1]) if len(time) else 0 for time in clocks]
        self.pace = min(self.step, round(self.layout.cameras[first]["step"] * SECOND)) if first and paced else self.step
        if self.layout.history:
            clocks.append(rows)
            ends.append(int(rows[-1]) + self.step - 1)
        self.times = np.unique(np.concatenate(clocks))
        if not len(self.times):
            raise InputError(f"{self.info.source} has nothing to forecast from. Check data.path and data.images.")
        self.first, self.newest = int(self.times[0]), int(self.times[-1])
        self.complete = min(*ends, self.newest)

    def _decoded(self, name: str, after: int, until: int, settled: int) -> tuple[np.ndarray, np.ndarray, int]:
        """A camera's good frames, and up to when that is final: a bad one after ``settled`` may be half written."""
        frames, shape = self.frames[name], self.cameras[name]
        index = np.arange(*np.searchsorted(frames.time, [after, until], "right") - [LOOK_BACK, 0]).clip(min=-1)
        index, kind = index[index >= 0], "uint8" if name.startswith("images") else "float32"
        if isinstance(frames, FrameArrays):
            found: list[Any] = list(frames.read(index)) if len(index) else []
        else:
            found = [try_decoding(frames, frames.paths[position]) for position in index]
        good = [not isinstance(frame, str) and list(frame.shape) == shape for frame in found]
        for time, frame in zip(frames.time[index], found, strict=True):
            if not isinstance(frame, str) and list(frame.shape) != shape and isinstance(frames, FrameArrays):
                raise InputError(
                    f"{self.info.source} gives {name} of {list(frame.shape)}, not {shape}. Give the same kind."
                )
            if isinstance(frame, str) or list(frame.shape) != shape:
                if time > max(after, settled):
                    until = min(until, int(time) - 1)
                elif time > after and "it is dark" not in str(frame):
                    say(
                        f"Skipped {frame if isinstance(frame, str) else f'a frame of {list(frame.shape)}, not {shape}'}"
                    )
        values = np.array([frame for frame, kept in zip(found, good, strict=True) if kept], kind).reshape(-1, *shape)
        return frames.time[index[np.array(good, bool)]], values, until

    def spans(self, after: int, until: int, settled: int) -> Iterator[tuple[Windows, np.ndarray, int]]:
        """Windows, their rows in ``(after, until]`` and the time that they reach, span by span."""
        length = max(
            1, min(SPAN_STEPS, SPAN_BYTES // (1 + sum(4 * int(np.prod(shape)) for shape in self.cameras.values())))
        )
        while len(pending := self.times[(self.times > after) & (self.times <= until)]):
            end = int(pending[:length][-1])
            end = int(pending[pending <= end + self.pace // 4][-1])  # with the other views of that moment
            decoded = {name: self._decoded(name, after, end, settled) for name in self.cameras}
            reached = min([end, *(final for _, _, final in decoded.values())])
            time = self.series["time"]
            rows = (time >= pending[0] - (self.layout.history + 8) * self.step) & (time <= end)
            rows[max(0, np.searchsorted(time, pending[0]) - 1)] = True
            series = {name: values[rows] for name, values in self.series.items()}
            span = _Span(self.info, series, {name: found[:2] for name, found in decoded.items()})
            windows = Windows(span, self.layout.horizons, **self.window, trained=self.layout)
            yield windows, np.flatnonzero((windows.time > after) & (windows.time <= reached)), reached
            if reached < end:
                return
            after = end

    def clear_sky(self, issue: np.ndarray) -> np.ndarray:
        """At each horizon, ``(issue, horizon)``; 0 at night."""
        layout = self.layout
        valid = issue[:, None] + (np.array(layout.horizons) * MINUTE).round().astype("int64")
        modelled = model_clear_sky(layout, valid)
        if not self.own_clear_sky:
            return modelled
        row = nearest_within(self.series["time"], valid, self.step // 2)
        if layout.clear_sky == "column" and ((row < 0) & (modelled > 0)).all():
            raise InputError(
                f"{self.info.source} has no clear sky for the valid times. Let that column run on into the future."
            )
        own = np.where(row >= 0, self.series["clear_sky"][row], np.nan)
        return np.where(np.isnan(own), modelled, own).astype("float32")


def _model_of(layout: Layout) -> str:
    return "ineichen" if layout.clear_sky == "column" else layout.clear_sky


def model_clear_sky(layout: Layout, valid: np.ndarray) -> np.ndarray:
    """By the layout's plant or model, or by Ineichen's in place of the user's column."""
    site = Site(**layout.site)
    target = "ghi" if layout.target == "map" else layout.target
    interval = round(layout.interval * SECOND)
    if plant := saved_plant(layout):
        clear = plant.power(valid.ravel(), interval)
    elif target == "power" and stated_array(site) is None:
        clear = np.full(valid.size, np.nan)
    else:
        clear = clear_sky(valid.ravel(), site, target, _model_of(layout), interval)
    return clear.reshape(valid.shape).astype("float32")
