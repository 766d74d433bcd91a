"""An export for single pictures on a folder of them: each one's cloud cover or class."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.console import say
from solarnets.datamodules.readers.ceilometer import read_ceilometer, samples_before
from solarnets.datamodules.readers.interface import Reader
from solarnets.datamodules.readers.labelled_images import LabelledImageReader
from solarnets.datamodules.readers.pictures.frame_times import frame_times
from solarnets.datamodules.readers.pictures.images import decode_picture, find_images
from solarnets.deploy.exported import Deployed
from solarnets.devices import moved
from solarnets.errors import InputError

_BLACK = 20  # of 255; a pixel with no brighter channel lies outside the lens
_CLOUDY = 0.5  # the probability above which a pixel counts as cloud


class _Picture(NamedTuple):
    """A file, and the ceilometer's samples before it, ``(sample, layer, 2)``, if the model reads them."""

    path: Path
    samples: np.ndarray | None = None


def _reads_ceilometer(model: Deployed) -> bool:
    was_in_data = model.layout.cameras["picture"]["details"]["ceilometer"]
    return bool(was_in_data and getattr(model.module, "ceilometer", False))


def _with_samples(paths: list[Path], reader: LabelledImageReader, notes: list[str]) -> list[_Picture]:
    """The pictures that show their time, in that order, each with the ceilometer's samples."""
    if not reader.ceilometer:
        raise InputError("The model reads a ceilometer. Add data.ceilometer=FILE.")
    times, paths = frame_times(paths, "auto", None, reader.timezone, notes)
    soundings = read_ceilometer(reader.ceilometer, reader.timezone, reader.date_order)
    samples = samples_before(soundings.time, soundings.samples, times)
    return [_Picture(path, own) for path, own in zip(paths, samples, strict=True)]


def _find_pictures(model: Deployed, reader: LabelledImageReader, root: Path) -> list[_Picture]:
    """The pictures under ``root``. In a set with masks, only those under ``images`` count."""
    is_mask_set = model.layout.target == "mask" and (root / "images").is_dir()
    folder = root / "images" if is_mask_set else root
    notes: list[str] = []
    paths = find_images(folder, "data.path", notes)
    pictures = _with_samples(paths, reader, notes) if _reads_ceilometer(model) else list(map(_Picture, paths))
    for note in notes:
        say(note)
    return pictures


def _inputs(model: Deployed, picture: _Picture) -> dict[str, Tensor]:
    """The model's inputs as a batch of one. It raises what a decoder does if the picture cannot be used."""
    height, width, _ = model.layout.cameras["picture"]["shape"]
    pixels = decode_picture(picture.path, (width, height))
    inputs = {"picture": torch.tensor(pixels)[None]}
    if picture.samples is not None:
        if np.isnan(picture.samples).all():
            raise ValueError("the ceilometer has no sample in the 5 minutes before it")
        inputs["ceilometer"] = torch.tensor(picture.samples)[None]
    return moved(inputs, model.device)


def _cloud_cover(model: Deployed, inputs: dict[str, Tensor]) -> dict[str, object]:
    inside_lens = inputs["picture"].amax(3) > _BLACK
    probability, _ = model.module.step({**inputs, "valid": inside_lens}, {})  # (1, height, width)
    is_cloud = probability[inside_lens] > _CLOUDY
    return {"cover": float(is_cloud.float().mean())}


def _cloud_type(model: Deployed, inputs: dict[str, Tensor]) -> dict[str, object]:
    probabilities, _ = model.module.step(inputs, {})  # (1, class)
    probability, answer = probabilities[0].max(0)
    return {"forecast": model.layout.classes[answer], "probability": float(probability)}


@torch.no_grad()
def picture_rows(model: Deployed, reader: Reader) -> Iterator[pd.DataFrame]:
    """Run a model of masks or types on every picture. One that cannot be used is skipped, and the user is told.

    Args:
        model: The export.
        reader: Names the folder, and the ceilometer if the model reads one.

    Yields:
        A table of one row for each ``picture``: its ``cover``, or its class as ``forecast`` with its ``probability``.
    """
    settings = cast(LabelledImageReader, reader)  # of a reader of masks, only the path is used
    root = Path(str(settings.path)).expanduser()
    describe = _cloud_cover if model.layout.target == "mask" else _cloud_type
    for picture in _find_pictures(model, settings, root):
        try:
            inputs = _inputs(model, picture)
        except (OSError, ValueError, SyntaxError) as error:  # Pillow raises SyntaxError on a broken PNG chunk
            say(f"Skipped {picture.path} ({error})")
            continue
        name = str(picture.path.relative_to(root))
        yield pd.DataFrame([{"picture": name, **describe(model, inputs)}])
