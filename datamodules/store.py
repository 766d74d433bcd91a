"""The HDF5 store: one prepared data set.

Layout of format 1::

    attrs           format, version, info (JSON of StoreInfo)
    series/time     int64 UTC nanoseconds; a mean is stamped at its end
    series/<name>   float32: measured (as read), observed (after quality control),
                    clear_sky, elevation, azimuth, and any weather and labels;
                    for a PV plant, fault (1 throughout an outage or a stuck value)
    cameras/<name>/time, frames
    grids/<name>    arrays without a time axis
"""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from solarnets.datamodules.readers.interface import Plain
from solarnets.errors import InputError
from solarnets.files import atomic_path

FORMAT = "solarnets-store"
VERSION = 1

# Scattered frames are read in one piece, with those between them, if they are this small and lie this close.
_SMALL_FRAME_BYTES = 4096
_LONG_RECORD = 10**6  # rows
_MOST_READ_PER_WANTED = 50


@dataclass(frozen=True)
class StoreInfo:
    """What a store says of itself.

    Attributes:
        source: What the user calls the data.
        target: What ``observed`` holds, as in :class:`solarnets.batch.Layout`.
        unit: Of the target.
        step: The usual nanoseconds between two rows.
        interval: Nanoseconds over which each row is a mean; 0 for instants.
        site: The fields of :class:`solarnets.solar.site.Site`.
        clear_sky: The name of the clear-sky model, or ``column`` for the table's own.
        simulated: Whether the simulator wrote the files.
        notes: Whatever was left out or assumed, in sentences for the user.
        details: What the reader knows beside its arrays.
        learns_plant: Whether each fold learns its own clear-sky power. The series ``clear_sky`` is then all NaN.
    """

    source: str
    target: str
    unit: str
    step: int
    interval: int
    site: Plain
    clear_sky: str
    simulated: bool
    notes: list[str]
    details: Plain
    learns_plant: bool = False


@dataclass(frozen=True)
class CameraBlocks:
    """A camera to write: every frame's time, and the frames in consecutive blocks."""

    time: np.ndarray
    blocks: Iterable[np.ndarray]


def _write_camera(group: h5py.Group, camera: CameraBlocks) -> None:
    """Write block by block, so that only one is in memory."""
    group["time"] = camera.time
    start = 0
    for block in camera.blocks:
        shape = (len(camera.time), *block.shape[1:])
        frames = group.require_dataset("frames", shape, block.dtype)
        frames[start : start + len(block)] = block
        start += len(block)


def write_store(
    path: Path,
    info: StoreInfo,
    series: dict[str, np.ndarray],
    cameras: dict[str, CameraBlocks],
    grids: dict[str, np.ndarray],
) -> None:
    """Write a store atomically.

    Args:
        path: The file to write.
        info: Its description.
        series: ``time``, and the columns at those times.
        cameras: The frames of each view.
        grids: Arrays without a time axis.
    """
    with atomic_path(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, info=json.dumps(asdict(info)))
        for name, values in series.items():
            file[f"series/{name}"] = values
        for name, values in grids.items():
            file[f"grids/{name}"] = values
        for name, camera in cameras.items():
            _write_camera(file.create_group(f"cameras/{name}"), camera)


class Record(ABC):
    """Series in memory, and frames on demand.

    Attributes:
        path: The file, beside which whatever is derived from it is cached.
        info: Its description.
        series: ``time``, and the columns at those times.
        grids: Arrays without a time axis.
        frame_times: Each view's, in ascending UTC nanoseconds.
        frame_shapes: Of one frame of each view.
    """

    path: Path
    info: StoreInfo
    series: dict[str, np.ndarray]
    grids: dict[str, np.ndarray]
    frame_times: dict[str, np.ndarray]
    frame_shapes: dict[str, list[int]]

    @abstractmethod
    def _read(self, camera: str, index: np.ndarray) -> np.ndarray:
        """The frames at ascending, distinct positions, of which there may be none."""

    def _let_go(self) -> None:
        """Say that the series are not needed for now. A store then reads long ones again when it is asked."""
        return

    def frames(self, camera: str, index: np.ndarray) -> np.ndarray:
        """The frames at an index of any shape and order. At -1 the frame is blank: NaN, or 0 for integers."""
        distinct, position = np.unique(index, return_inverse=True)
        frames = self._read(camera, distinct[distinct >= 0])
        if len(frames) < len(distinct):  # -1 is among them, and comes first
            fill = np.nan if frames.dtype.kind == "f" else 0
            blank = np.full((1, *frames.shape[1:]), fill, frames.dtype)
            frames = np.concatenate([blank, frames])
        return frames[position.reshape(index.shape)]


class _Handle(NamedTuple):
    """An open store, and the id of the process that opened it."""

    process: int
    file: h5py.File


def _read_arrays(group: h5py.Group) -> dict[str, np.ndarray]:
    return {name: values[:] for name, values in group.items()}


class Store(Record):
    """Reads a store.

    Args:
        path: Its file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._handle: _Handle | None = None
        with self._checked() as file:
            self.info = StoreInfo(**json.loads(file.attrs["info"]))
            self.series = _read_arrays(file["series"])
            self.grids = _read_arrays(file.get("grids", {}))
            self.frame_times = {}
            self.frame_shapes = {}
            for name, camera in file.get("cameras", {}).items():
                self.frame_times[name] = camera["time"][:]
                self.frame_shapes[name] = list(camera["frames"].shape[1:])

    def __getattr__(self, name: str) -> dict[str, np.ndarray]:
        if name != "series":
            raise AttributeError(name)
        with self._checked() as file:
            self.series = _read_arrays(file["series"])
        return self.series

    def _let_go(self) -> None:
        if len(self.series["time"]) > _LONG_RECORD:
            del self.series

    @contextmanager
    def _checked(self) -> Iterator[h5py.File]:
        """The open file, if it is a store of a known format. Damage that shows within the block is reported too."""
        mend = "Delete it, and it is built again from the source files."
        try:
            with h5py.File(self.path, "r") as file:
                if file.attrs.get("format") != FORMAT:
                    raise InputError(f"{self.path} is not a solarnets store. Move it away.")
                version = file.attrs["version"]
                if version > VERSION:
                    raise InputError(
                        f"{self.path} has store format {version}, newer than {VERSION}. Upgrade solarnets."
                    )
                yield file
        except (OSError, KeyError, TypeError, json.JSONDecodeError) as error:
            raise InputError(f"{self.path} is damaged ({error}). {mend}") from error

    def _open_file(self) -> h5py.File:
        """This process's own handle, since one survives neither a fork nor pickling."""
        if self._handle is None or self._handle.process != os.getpid():
            self._handle = _Handle(os.getpid(), h5py.File(self.path, "r"))
        return self._handle.file

    def _read(self, camera: str, index: np.ndarray) -> np.ndarray:
        frames = self._open_file()[f"cameras/{camera}/frames"]
        if not len(index):
            return frames[:0]
        start = index[0]
        stop = index[-1] + 1
        are_contiguous = stop - start == len(index)
        are_close = stop - start < _MOST_READ_PER_WANTED * len(index)
        if are_contiguous or (are_close and frames.nbytes < _SMALL_FRAME_BYTES * len(frames)):
            return frames[start:stop][index - start]  # one read beats many small ones
        return frames[index]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_handle": None}
