"""``data=sky_images``: folders of all-sky frames, with a table or without."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import SECOND, FrameArrays, FrameFiles, FramePath, Recording, listed
from solarnets.datamodules.readers.pictures._lens_file import CalibrationSource, plain_calibration, read_calibration
from solarnets.datamodules.readers.pictures.frame_times import TimedFrames, frame_times
from solarnets.datamodules.readers.pictures.images import (
    decode_mask,
    decode_sky,
    find_images,
    same_aspect,
    sampled_sizes,
    working_size,
)
from solarnets.datamodules.readers.table import TableReader
from solarnets.errors import InputError, check_number
from solarnets.geometry.fisheye import Calibration

_Setting = TypeVar("_Setting")
_SPARE_FRAMES = 64  # kept from before the time that is needed, so that the usual size and step still show


class _Views(NamedTuple):
    """The cameras' frames by view, the width and height to which all are resized, and each one's own aspect."""

    frames: dict[str, FrameFiles | FrameArrays]
    size: tuple[int, int] | None
    aspects: list[float]


def _per_camera(key: str, given: list[_Setting], cameras: int) -> list[_Setting]:
    """The entries of a setting, if there is none or one for each camera, and the files among them exist."""
    if given and len(given) != cameras:
        raise InputError(f"data.{key} names {len(given)} for {cameras} cameras. Give one each, or null.")
    for name in given:
        if isinstance(name, str) and not Path(name).expanduser().is_file():
            raise InputError(f"{name} does not exist. Check data.{key}; it is relative to {Path.cwd()}.")
    return given


def _file_on_disk(frame: FramePath) -> Path:
    """The frame's own file, or the archive that holds it."""
    return cast(Path, getattr(frame, "archive", frame))


def _without_sensor(timed: list[TimedFrames[FramePath]]) -> Recording:
    """A table with an empty row at each frame."""
    time = np.unique(np.concatenate([camera.time for camera in timed]))
    table = pd.DataFrame({"observed": np.nan}, index=time)
    return Recording(table, target="map", unit="", label="instant")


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

    images: str | Sequence[str] | None = None
    clock: str = "auto"
    time_pattern: str | None = None
    image_timezone: str | None = None
    clock_offset: float = 0.0
    size: int = 256
    calibration: CalibrationSource | Sequence[CalibrationSource] | None = None
    horizon_mask: str | Sequence[str] | None = None

    def frame_paths(self, notes: list[str] | None = None) -> Sequence[Sequence[FramePath]]:
        """Each camera's files. ``notes`` gains what else lies in their folders."""
        folders = listed(self.images)
        if not folders:
            raise InputError("No frames are named. Add data.images=FOLDER, or a list of folders, one per camera.")
        watch = self.live.watch if self.live else None
        return [self.recent(find_images(folder, "data.images", notes, watch)) for folder in folders]

    def timed_frames(self, notes: list[str]) -> list[TimedFrames[FramePath]]:
        """Each camera's times, with ``clock_offset``, and its files. ``notes`` gains what was left out."""
        check_number("data.clock_offset", self.clock_offset, "seconds")
        zone = self.image_timezone or self.timezone
        offset = round(self.clock_offset * SECOND)
        cameras = []
        for paths in self.frame_paths(notes):
            found = frame_times(paths, self.clock, self.time_pattern, zone, notes)
            camera = TimedFrames(found.time + offset, found.paths)
            cameras.append(camera)
            if self.live:
                past = int(np.searchsorted(camera.time, self.live.since))
                self.live.forget(camera.paths[: max(0, past - _SPARE_FRAMES)])
        return cameras

    def sources(self) -> list[Path]:
        cameras = self.frame_paths()
        named = [*self._calibration_sources(len(cameras)), *self._mask_names(len(cameras))]
        settings_files = [Path(name).expanduser() for name in named if isinstance(name, str)]
        frames = [path for paths in cameras for path in paths]
        on_disk = dict.fromkeys(map(_file_on_disk, frames))
        tables = super().sources() if self.path else []
        return [*tables, *on_disk, *settings_files]

    def read(self) -> Recording:
        notes: list[str] = []
        timed = self.timed_frames(notes)
        views = self._views(timed, notes)
        calibrations = self._calibrations(views.aspects)
        masks = self._horizon_masks(len(timed), views.size)
        table = self.read_table() if self.path else _without_sensor(timed)
        plain = [plain_calibration(lens) if lens else None for lens in calibrations]
        details = {**table.details, "images": {"calibrations": plain}}
        return replace(table, cameras=views.frames, notes=table.notes + notes, details=details, grids=masks)

    def _calibration_sources(self, cameras: int) -> list[CalibrationSource]:
        sources: list[CalibrationSource] = listed(self.calibration)
        return _per_camera("calibration", sources, cameras)

    def _mask_names(self, cameras: int) -> list[str]:
        return _per_camera("horizon_mask", listed(self.horizon_mask), cameras)

    def _views(self, timed: list[TimedFrames[FramePath]], notes: list[str]) -> _Views:
        """The first camera's usual frames set the size for all."""
        frames: dict[str, FrameFiles | FrameArrays] = {}
        size = None
        aspects = []
        for view, camera in enumerate(timed):
            usual, *others = sampled_sizes(camera.paths)
            if others:
                notes.append(f"Camera {view + 1} changes its resolution. Frames in the shape of {usual} are resized.")
            size = size or working_size(usual, self.size)
            width, height = usual
            aspect = width / height
            decode = partial(decode_sky, size=size, aspect=aspect)
            frames[f"images.{view}"] = FrameFiles(camera.time, camera.paths, decode)
            aspects.append(aspect)
        return _Views(frames, size, aspects)

    def _calibrations(self, aspects: list[float]) -> list[Calibration | None]:
        """Each camera's, or ``None`` for one that has none. The list is empty if no camera has one."""
        sources = self._calibration_sources(len(aspects))
        calibrations = [read_calibration(source) if source else None for source in sources]
        for calibration, aspect in zip(calibrations, aspects, strict=False):
            if calibration and not same_aspect(calibration.size, aspect):
                raise InputError(
                    f"data.calibration is for frames of {calibration.size}, a different shape. Calibrate again."
                )
        return calibrations

    def _horizon_masks(self, cameras: int, size: tuple[int, int] | None) -> dict[str, np.ndarray]:
        """Where each camera sees the sky, ``(height, width)``, by its name among the grids."""
        masks = {}
        for view, name in enumerate(self._mask_names(cameras)):
            try:
                masks[f"horizon_mask.{view}"] = decode_mask(Path(name).expanduser(), size) > 0
            except (OSError, ValueError) as error:
                raise InputError(f"{name} cannot be read ({error}). Save data.horizon_mask as PNG.") from error
        return masks
