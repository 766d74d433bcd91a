"""``data=masks``: pictures with their cloud masks."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import FrameFiles, Recording
from solarnets.datamodules.readers.pictures.images import (
    SAMPLE,
    SUFFIXES,
    decode_grey,
    decode_mask,
    decode_picture,
    find_images,
    sampled_sizes,
    working_size,
)
from solarnets.errors import InputError

# A mask that paints its sky grey has many pixels of one level that is neither black nor light enough for cloud.
_GREY_LEVELS = slice(50, 128)
_GREY_SHARE = 0.05  # of the pixels
_MASK_ENDING = r"[-_ ](gt|mask|label|seg)$"


def _stored_size(paths: list[Path], longest: int) -> tuple[int, int]:
    """The most common width and height, shrunk to at most ``longest`` pixels."""
    usual, *_ = sampled_sizes(paths)
    return working_size(usual, longest)


def picture_recording(paths: list[Path], root: Path, target: str, size: int, table: pd.DataFrame) -> Recording:
    """Single pictures as a recording, all resized to the most common shape. Their numbers stand in for times.

    Args:
        paths: The pictures.
        root: The folder from which they are named.
        target: ``mask`` or ``class``.
        size: Pixels, at most, on the longer side of a stored picture.
        table: Each one's ``label`` and ``day``.
    """
    decode = partial(decode_picture, size=_stored_size(paths, size))
    frames = FrameFiles(np.arange(len(paths)), paths, decode)
    names = np.array([bytes(path.relative_to(root)) for path in paths])
    return Recording(table, target, unit="", label="instant", cameras={"picture": frames}, grids={"names": names})


def _shared_name(path: Path, folder: Path) -> str:
    """What a picture and its mask have in common: the path in their folder, without a suffix or a mask's ending."""
    name = path.relative_to(folder)
    if name.suffix.lower() in SUFFIXES:
        name = name.with_suffix("")
    return re.sub(_MASK_ENDING, "", str(name).lower())


def _paired(root: Path, images: list[Path], masks: list[Path], notes: list[str]) -> dict[Path, Path]:
    """The mask of each picture that has one."""
    by_name = {_shared_name(mask, root / "masks"): mask for mask in masks}
    mask_of = {}
    for image in images:
        name = _shared_name(image, root / "images")
        if name in by_name:
            mask_of[image] = by_name[name]
    if not mask_of:
        raise InputError(f"No mask in {root / 'masks'} is named like a picture, such as {images[0].name}. Rename them.")
    unpaired = sorted({*images, *masks} - {*mask_of, *mask_of.values()})
    if unpaired:
        notes.append(f"{len(unpaired)} pictures or masks have no partner and were ignored; one is {unpaired[0]}.")
    return mask_of


def _has_grey_sky(path: Path) -> bool:
    try:
        grey = decode_grey(path)
    except (OSError, ValueError):
        return False
    pixels_by_level = np.bincount(grey.ravel(), minlength=_GREY_LEVELS.stop)
    return bool(pixels_by_level[_GREY_LEVELS].max() > _GREY_SHARE * grey.size)


def _unlabelled_level(masks: list[Path], notes: list[str]) -> int | None:
    """Black, if some masks paint the sky grey. Otherwise every pixel is labelled."""
    stride = max(1, len(masks) // SAMPLE)
    if any(_has_grey_sky(mask) for mask in masks[::stride]):
        notes.append("In the masks, white is cloud and grey is sky; black is unlabelled.")
        return 0
    notes.append("In the masks, white is cloud and black is sky.")
    return None


@dataclass(frozen=True)
class MaskReader:
    """Reads ``images/`` and ``masks/``. A mask has its picture's name, perhaps with ``_GT`` or ``_mask`` after it.

    Attributes:
        path: The folder that holds both.
        size: Pixels, at most, on the longer side of a stored picture.
        undefined: The grey level of unlabelled pixels, or ``None``. ``auto`` takes 0 if the sky is painted grey.
    """

    path: str | None = None
    size: int = 512
    undefined: int | Literal["auto"] | None = "auto"

    def _root(self) -> Path:
        if self.path is None:
            raise InputError("No data is named. Add data.path=FOLDER, the one that holds images/ and masks/.")
        return Path(str(self.path)).expanduser()

    def sources(self) -> list[Path]:
        root = self._root()
        return find_images(root / "images", "data.path") + find_images(root / "masks", "data.path")

    def read(self) -> Recording:
        notes: list[str] = []
        root = self._root()
        images = find_images(root / "images", "data.path", notes)
        masks = find_images(root / "masks", "data.path", notes)
        mask_of = _paired(root, images, masks, notes)
        undefined = _unlabelled_level(masks, notes) if self.undefined == "auto" else self.undefined

        pictures = list(mask_of)
        table = pd.DataFrame({"label": np.zeros(len(pictures)), "day": np.nan})
        recording = picture_recording(pictures, root, "mask", self.size, table)
        decode = partial(decode_mask, size=_stored_size(pictures, self.size), undefined=undefined)
        recording.cameras["mask"] = FrameFiles(np.arange(len(pictures)), list(mask_of.values()), decode)
        recording.notes.extend(notes)
        return recording
