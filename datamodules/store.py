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
from typing import Any

import h5py
import numpy as np

from solarnets.errors import InputError
from solarnets.files import atomic_path

FORMAT = "solarnets-store"
VERSION = 1


@dataclass(frozen=True)
class StoreInfo:
    """What a store says of itself. ``step`` and ``interval`` are nanoseconds; see ``Layout`` for the rest.

    With ``learns_plant`` the series ``clear_sky`` is all NaN, since each fold learns its own clear-sky power.
    """

    source: str
    target: str
    unit: str
    step: int
    interval: int
    site: dict[str, Any]
    clear_sky: str
    simulated: bool
    notes: list[str]
    details: dict[str, Any]
    learns_plant: bool = False


@dataclass(frozen=True)
class CameraBlocks:
    """A camera to write: every frame's time, and the frames in consecutive blocks."""

    time: np.ndarray
    blocks: Iterable[np.ndarray]


def write_store(
    path: Path,
    info: StoreInfo,
    series: dict[str, np.ndarray],
    cameras: dict[str, CameraBlocks],
    grids: dict[str, np.ndarray],
) -> None:
    """Write a store atomically."""
    with atomic_path(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, info=json.dumps(asdict(info)))
        for name, values in series.items():
            file[f"series/{name}"] = values
        for name, values in grids.items():
            file[f"grids/{name}"] = values
        for name, camera in cameras.items():
            group = file.create_group(f"cameras/{name}")
            group["time"] = camera.time
            start = 0
            for block in camera.blocks:
                frames = group.require_dataset("frames", (len(camera.time), *block.shape[1:]), block.dtype)
                frames[start : start + len(block)] = block
                start += len(block)


class Record(ABC):
    """Series in memory, and frames on demand."""

    path: Path
    info: StoreInfo
    series: dict[str, np.ndarray]
    grids: dict[str, np.ndarray]
    frame_times: dict[str, np.ndarray]
    frame_shapes: dict[str, list[int]]

    @abstractmethod
    def _read(self, camera: str, index: np.ndarray) -> np.ndarray:
        """The frames at ascending, distinct positions, of which there may be none."""

    def frames(self, camera: str, index: np.ndarray) -> np.ndarray:
        """The frames at an index of any shape and order. At -1 the frame is blank: NaN, or 0 for integers."""
        distinct, position = np.unique(index, return_inverse=True)
        frames = self._read(camera, distinct[distinct >= 0])
        if len(frames) < len(distinct):
            blank = np.full((1, *frames.shape[1:]), np.nan if frames.dtype.kind == "f" else 0, frames.dtype)
            frames = np.concatenate([blank, frames])
        return frames[position.reshape(index.shape)]


class Store(Record):
    """Reads a store."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._handle: tuple[int, h5py.File] | None = None
        with self._checked() as file:
            self.info = StoreInfo(**json.loads(file.attrs["info"]))
            self.series = {name: values[:] for name, values in file["series"].items()}
            cameras = file.get("cameras", {})
            self.frame_times = {name: group["time"][:] for name, group in cameras.items()}
            self.grids = {name: values[:] for name, values in file.get("grids", {}).items()}
            self.frame_shapes = {name: list(group["frames"].shape[1:]) for name, group in cameras.items()}

    @contextmanager
    def _checked(self) -> Iterator[h5py.File]:
        mend = "Delete it, and it is built again from the source files."
        try:
            with h5py.File(self.path, "r") as file:
                if file.attrs.get("format") != FORMAT:
                    raise InputError(f"{self.path} is not a solarnets store. Move it away.")
                if (version := file.attrs["version"]) > VERSION:
                    raise InputError(
                        f"{self.path} has store format {version}, newer than {VERSION}. Upgrade solarnets."
                    )
                yield file
        except (OSError, KeyError, TypeError, json.JSONDecodeError) as error:
            raise InputError(f"{self.path} is damaged ({error}). {mend}") from error

    def _read(self, camera: str, index: np.ndarray) -> np.ndarray:
        # An h5py handle survives neither a fork nor pickling, so each process opens its own.
        if self._handle is None or self._handle[0] != os.getpid():
            self._handle = os.getpid(), h5py.File(self.path, "r")
        frames = self._handle[1][f"cameras/{camera}/frames"]
        if not len(index):
            return frames[:0]
        span = index[-1] - index[0] + 1
        if span == len(index) or (span < 50 * len(index) and frames.nbytes < 4096 * len(frames)):
            return frames[index[0] : index[-1] + 1][index - index[0]]  # one read beats many small ones
        return frames[index]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_handle": None}
