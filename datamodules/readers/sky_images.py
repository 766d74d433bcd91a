"""``data=sky_images``: folders of all-sky frames, with a table or without."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import SECOND, FrameArrays, FrameFiles, Recording, listed
from solarnets.datamodules.readers.pictures.calibration import plain_calibration, read_calibration
from solarnets.datamodules.readers.pictures.frame_times import frame_times
from solarnets.datamodules.readers.pictures.images import (
    decode_mask,
    decode_sky,
    find_images,
    sampled_sizes,
    working_size,
)
from solarnets.datamodules.readers.table import TableReader
from solarnets.errors import InputError, check_number


@dataclass(frozen=True)
class SkyImageReader(TableReader):
    """Adds frames to the table at ``path``. Without one, there are only cloud maps to forecast.

    Attributes:
        images: A folder, or one for each camera.
        clock: Where a frame's time comes from: ``auto``, ``name``, ``exif`` or ``file``.
        time_pattern: Of the time within a name, in ``strftime`` codes.
        image_timezone: Of those times, if it is not ``timezone``.
        clock_offset: Seconds that are added to them.
        size: Pixels, at most, on the longer side of a stored frame.
        calibration: A file from ``solarnets calibrate``, or one for each camera.
        horizon_mask: A picture that is white where the camera sees the sky, or one for each.
    """

    images: Any = None
    clock: str = "auto"
    time_pattern: str | None = None
    image_timezone: str | None = None
    clock_offset: float = 0.0
    size: int = 256
    calibration: Any = None
    horizon_mask: Any = None

    def frame_paths(self, notes: list[str] | None = None) -> list[list[Any]]:
        """Each camera's files."""
        if not listed(self.images):
            raise InputError("No frames are named. Add data.images=FOLDER, or a list of folders, one per camera.")
        return [self.recent(find_images(folder, "data.images", notes)) for folder in listed(self.images)]

    def timed_frames(self, notes: list[str]) -> list[tuple[np.ndarray, list[Any]]]:
        """Each camera's times and files."""
        check_number("data.clock_offset", self.clock_offset, "seconds")
        zone, offset = self.image_timezone or self.timezone, round(self.clock_offset * SECOND)
        found = [frame_times(paths, self.clock, self.time_pattern, zone, notes) for paths in self.frame_paths(notes)]
        return [(time + offset, paths) for time, paths in found]

    def _per_camera(self, key: str, cameras: int) -> list[Any]:
        given = listed(getattr(self, key))
        if given and len(given) != cameras:
            raise InputError(f"data.{key} names {len(given)} for {cameras} cameras. Give one each, or null.")
        for name in given:
            if isinstance(name, str) and not Path(name).expanduser().is_file():
                raise InputError(f"{name} does not exist. Check data.{key}; it is relative to {Path.cwd()}.")
        return given

    def sources(self) -> list[Path]:
        cameras = self.frame_paths()
        named = [name for key in ("calibration", "horizon_mask") for name in self._per_camera(key, len(cameras))]
        frames = dict.fromkeys(getattr(path, "archive", path) for paths in cameras for path in paths)
        extra = [Path(name).expanduser() for name in named if isinstance(name, str)]
        return [*(super().sources() if self.path else []), *frames, *extra]

    def read(self) -> Recording:
        notes: list[str] = []
        timed, size, aspects = self.timed_frames(notes), None, []
        cameras: dict[str, FrameFiles | FrameArrays] = {}
        for view, (time, paths) in enumerate(timed):
            usual, *others = sampled_sizes(paths)
            size = size or working_size(usual, self.size)
            aspects.append(usual[0] / usual[1])
            if others:
                notes.append(f"Camera {view + 1} changes its resolution. Frames in the shape of {usual} are resized.")
            cameras[f"images.{view}"] = FrameFiles(time, paths, partial(decode_sky, size=size, aspect=aspects[-1]))
        calibrations = [given and read_calibration(given) for given in self._per_camera("calibration", len(timed))]
        for calibration, aspect in zip(calibrations, aspects, strict=False):
            if calibration and abs(calibration.size[0] / calibration.size[1] / aspect - 1) > 0.01:
                raise InputError(
                    f"data.calibration is for frames of {calibration.size}, a different shape. Calibrate again."
                )
        grids = {}
        for view, name in enumerate(self._per_camera("horizon_mask", len(timed))):
            try:
                grids[f"horizon_mask.{view}"] = decode_mask(Path(name).expanduser(), size) > 0
            except (OSError, ValueError) as error:
                raise InputError(f"{name} cannot be read ({error}). Save data.horizon_mask as PNG.") from error
        if self.path:
            table = self.read_table()
        else:
            table = Recording(
                pd.DataFrame({"observed": np.nan}, index=np.unique(np.concatenate([t for t, _ in timed]))),
                "map",
                "",
                "instant",
            )
        details = {**table.details, "images": {"calibrations": [c and plain_calibration(c) for c in calibrations]}}
        return replace(table, cameras=cameras, notes=table.notes + notes, details=details, grids=grids)
