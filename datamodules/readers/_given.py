"""Data that a program holds in memory, read through the same stages as files."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from PIL import Image

from solarnets.datamodules.readers._given_table import GivenTable
from solarnets.datamodules.readers.interface import FrameArrays, FrameFiles, Reader, Recording
from solarnets.datamodules.readers.pictures.images import check_sky, working_size
from solarnets.datamodules.readers.sky_images import SkyImageReader, _without_sensor
from solarnets.datamodules.readers.table import TableReader
from solarnets.errors import InputError


class Frames(NamedTuple):
    """A source's frames ``(time, ...)``, and their ascending times in UTC nanoseconds."""

    time: np.ndarray
    values: np.ndarray


def frames_of(name: str, given: Any) -> Frames:
    """From a pair of times and an array, or from an xarray with a coordinate ``time``, which is in UTC."""
    if hasattr(given, "coords") and "time" in given.coords:
        given = (pd.to_datetime(given["time"].to_numpy(), utc=True), given.transpose("time", ...).to_numpy())
    if not (isinstance(given, tuple) and len(given) == 2):
        raise InputError(f"frames['{name}'] cannot be used. Give (times, array), or a DataArray with a time.")
    times = pd.DatetimeIndex(given[0])
    values = np.asarray(given[1])
    if times.tz is None or len(times) != len(values) or times.has_duplicates:
        raise InputError(f"frames['{name}'] needs one time for each frame, each with a zone and none twice.")
    if name == "images" and not (values.dtype == np.uint8 and values.ndim in (4, 5) and values.shape[-1] == 3):
        raise InputError("frames['images'] must be uint8 RGB, as (time, rows, columns, 3) or with cameras after time.")
    time = times.as_unit("ns").asi8
    order = slice(None) if times.is_monotonic_increasing else time.argsort()
    return Frames(time[order], values[order])


class _Held(NamedTuple):
    """One frame, where a file would stand."""

    name: str
    pixels: np.ndarray

    def __str__(self) -> str:
        return self.name


def _sky_views(frames: Frames, size: tuple[int, int] | None) -> dict[str, FrameFiles | FrameArrays]:
    """Each camera's frames, resized and judged as decoded ones are."""
    by_camera = frames.values if frames.values.ndim == 5 else frames.values[:, None]
    height, width = by_camera.shape[2:4]
    size = size or working_size((width, height), SkyImageReader.size)

    def decode(held: Any) -> np.ndarray:
        return check_sky(np.asarray(Image.fromarray(held.pixels).resize(size, Image.Resampling.BILINEAR)))

    views: dict[str, FrameFiles | FrameArrays] = {}
    for view in range(by_camera.shape[1]):
        held = [_Held(f"frame {number} of images", pixels) for number, pixels in enumerate(by_camera[:, view])]
        views[f"images.{view}"] = FrameFiles(frames.time, cast(Any, held), decode)
    return views


@dataclass(frozen=True)
class GivenData:
    """Measurements and frames in memory, as a reader that has no files.

    Attributes:
        table: The measurements, if there are any.
        frames: By the name of their source.
        size: The width and height to which all-sky frames are resized; by default as a folder's are.
        files: The reader of a field, whose own table is used if there is no other.
        devices: The inverters that are summed, if the table does not say.
    """

    table: GivenTable | None
    frames: Mapping[str, Frames] = field(default_factory=dict)
    size: tuple[int, int] | None = None
    files: Reader | None = None
    devices: list[str] | None = None

    @property
    def path(self) -> str:
        """What messages call it."""
        return str(self.table.path) if self.table else "the frames"

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        if self.table:
            digest.update(repr(list(self.table.table)).encode())
            digest.update(pd.util.hash_pandas_object(self.table.table).to_numpy().tobytes())
        for frames in self.frames.values():
            digest.update(frames.time.tobytes())
            digest.update(np.ascontiguousarray(frames.values).data)
        return digest.hexdigest()

    def __repr__(self) -> str:
        """It changes with the data, since it names the store."""
        return repr((self.table, list(self.frames), self.size, self.files, self._digest))

    def as_files(self) -> Reader:
        """The reader of the same data in files, which a saved model remembers."""
        settings = {each.name: getattr(self.table, each.name) for each in fields(TableReader)} if self.table else {}
        kind = SkyImageReader if "images" in self.frames else type(self.files) if self.files else TableReader
        return kind(**settings | {"path": None})

    def sources(self) -> list[Path]:
        return []

    def read(self) -> Recording:
        of_files = self.files.read() if self.files else None
        cameras: dict[str, FrameFiles | FrameArrays] = {}
        for name, frames in self.frames.items():
            if name == "images":
                cameras |= _sky_views(frames, self.size)
            else:
                cameras[name] = FrameArrays(frames.time, frames.values.__getitem__)
        if self.table:
            recording = replace(self.table, devices=self.table.devices or self.devices).read()
        else:
            recording = of_files or _without_sensor(cast(Any, list(self.frames.values())))
        if of_files and self.table:
            details = of_files.details | recording.details
            details["field"] = details["field"] | {"station": True}
            notes = recording.notes + of_files.notes
            of_field = {"site": of_files.site, "cameras": of_files.cameras, "grids": of_files.grids}
            recording = replace(recording, details=details, notes=notes, **cast(Any, of_field))
        return replace(recording, cameras=recording.cameras | cameras)
