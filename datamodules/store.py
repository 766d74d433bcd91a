"""The HDF5 store: one prepared data set.

Layout of format 1::

    attrs           format, version, info (JSON of StoreInfo)
    series/time     int64 UTC nanoseconds; a mean is stamped at its end
    series/<name>   float32: observed, clear_sky, elevation, azimuth, and any weather and labels
    cameras/<name>/time, frames, sun (elevation and azimuth)
"""

import json
import os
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
    """What a store says of itself. ``step`` and ``interval`` are nanoseconds; see ``Layout`` for the rest."""

    source: str
    target: str
    unit: str
    step: int
    interval: int
    site: dict[str, float | None]
    clear_sky: str
    simulated: bool
    notes: list[str]


@dataclass(frozen=True)
class CameraBlocks:
    """A camera to write: every frame's time and sun angles, and the frames in consecutive blocks."""

    time: np.ndarray
    sun: np.ndarray
    blocks: Iterable[np.ndarray]


def write_store(path: Path, info: StoreInfo, series: dict[str, np.ndarray], cameras: dict[str, CameraBlocks]) -> None:
    """Write a store atomically."""
    with atomic_path(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(format=FORMAT, version=VERSION, info=json.dumps(asdict(info)))
        for name, values in series.items():
            file[f"series/{name}"] = values.astype("int64" if name == "time" else "float32")
        for name, camera in cameras.items():
            group = file.create_group(f"cameras/{name}")
            group["time"], group["sun"] = camera.time, camera.sun.astype("float32")
            start = 0
            for block in camera.blocks:
                frames = group.require_dataset("frames", (len(camera.time), *block.shape[1:]), block.dtype)
                frames[start : start + len(block)] = block
                start += len(block)


class Store:
    """Reads a store. The series are held in memory, and frames are read on demand."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._handle: tuple[int, h5py.File] | None = None
        with self._checked() as file:
            self.info = StoreInfo(**json.loads(file.attrs["info"]))
            self.series = {name: values[:] for name, values in file["series"].items()}
            cameras = file.get("cameras", {})
            self.frame_times = {name: group["time"][:] for name, group in cameras.items()}
            self.frame_suns = {name: group["sun"][:] for name, group in cameras.items()}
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

    def frames(self, camera: str, index: np.ndarray) -> np.ndarray:
        """The frames at ``index``, which may be in any order."""
        # An h5py handle survives neither a fork nor pickling, so each process opens its own.
        if self._handle is None or self._handle[0] != os.getpid():
            self._handle = os.getpid(), h5py.File(self.path, "r")
        frames = self._handle[1][f"cameras/{camera}/frames"]
        distinct, position = np.unique(index, return_inverse=True)
        if distinct[-1] - distinct[0] + 1 == len(distinct):
            return frames[distinct[0] : distinct[-1] + 1][position]
        return frames[distinct][position]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_handle": None}
