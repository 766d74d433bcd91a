"""``data=masks``: pictures with their cloud masks."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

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


def picture_recording(paths: list[Path], root: Path, target: str, size: int, table: pd.DataFrame) -> Recording:
    """Pictures, all resized to the most common shape, with a table of their ``label`` and ``day``."""
    shape = working_size(sampled_sizes(paths)[0], size)
    frames = FrameFiles(np.arange(len(paths)), paths, partial(decode_picture, size=shape))
    names = np.array([bytes(path.relative_to(root)) for path in paths])
    return Recording(table, target, "", "instant", cameras={"picture": frames}, grids={"names": names})


def _key(path: Path, root: Path) -> str:
    name = path.relative_to(root)
    name = name.with_suffix("") if name.suffix.lower() in SUFFIXES else name
    return re.sub(r"[-_ ](gt|mask|label|seg)$", "", str(name).lower())


def _has_grey_sky(path: Path) -> bool:
    try:
        grey = decode_grey(path)
    except (OSError, ValueError):
        return False
    return bool(np.bincount(grey.ravel(), minlength=128)[50:128].max() > 0.05 * grey.size)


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
    undefined: Any = "auto"

    def _files(self, notes: list[str] | None = None) -> tuple[Path, list[Path], list[Path]]:
        if self.path is None:
            raise InputError("No data is named. Add data.path=FOLDER, the one that holds images/ and masks/.")
        root = Path(str(self.path)).expanduser()
        return root, find_images(root / "images", "data.path", notes), find_images(root / "masks", "data.path", notes)

    def sources(self) -> list[Path]:
        _, images, masks = self._files()
        return images + masks

    def read(self) -> Recording:
        notes: list[str] = []
        root, images, masks = self._files(notes)
        by_key = {_key(mask, root / "masks"): mask for mask in masks}
        pairs = {image: by_key[key] for image in images if (key := _key(image, root / "images")) in by_key}
        if not pairs:
            raise InputError(
                f"No mask in {root / 'masks'} is named like a picture, such as {images[0].name}. Rename them."
            )
        if unpaired := sorted({*images, *masks} - {*pairs, *pairs.values()}):
            notes.append(f"{len(unpaired)} pictures or masks have no partner and were ignored; one is {unpaired[0]}.")
        undefined = self.undefined
        if undefined == "auto":
            undefined = 0 if any(map(_has_grey_sky, masks[:: max(1, len(masks) // SAMPLE)])) else None
            notes.append(
                "In the masks, white is cloud and "
                + ("black is sky." if undefined is None else "grey is sky; black is unlabelled.")
            )
        table = pd.DataFrame({"label": np.zeros(len(pairs)), "day": np.nan})
        recording = picture_recording(list(pairs), root, "mask", self.size, table)
        size = working_size(sampled_sizes(list(pairs))[0], self.size)
        decode = partial(decode_mask, size=size, undefined=undefined)
        recording.cameras["mask"] = FrameFiles(np.arange(len(pairs)), list(pairs.values()), decode)
        recording.notes.extend(notes)
        return recording
