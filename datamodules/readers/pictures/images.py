"""Finding and decoding image files. A decoder raises ``OSError`` or ``ValueError`` for a bad one."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from solarnets.errors import InputError

FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP")
SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp")
MAX_PIXELS = 120_000_000
SAMPLE = 31  # files that vote on a camera's size


@contextmanager
def open_image(path: Any) -> Iterator[Image.Image]:
    """An image of one of ``FORMATS``, whatever its name, not yet decoded."""
    too_large = f"it has over {MAX_PIXELS // 10**6} megapixels"
    with path.open("rb") as file:
        try:
            with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
                image = Image.open(file, formats=FORMATS)
        except Image.DecompressionBombError as error:
            raise ValueError(too_large) from error
        except Image.UnidentifiedImageError as error:
            raise ValueError("it is no JPEG, PNG or TIFF image") from error
        if image.width * image.height > MAX_PIXELS:
            raise ValueError(too_large)
        yield image


def _is_image(path: Path) -> bool:
    if path.suffix.lower() in SUFFIXES:
        return True
    with suppress(OSError, ValueError), open_image(path):
        return True
    return False


def natural_order(path: Path) -> list[Any]:
    """A key that puts ``2.png`` before ``10.png``."""
    return [int(part) if i % 2 else part.lower() for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def find_images(folder: Any, key: str, notes: list[str] | None = None) -> list[Path]:
    """The images in and under a folder, in natural order. Other files are noted."""
    root = Path(str(folder)).expanduser()
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Check {key}; it is relative to {Path.cwd()}.")
    files = [
        file
        for file in root.rglob("*")
        if file.is_file() and not any(part.startswith((".", "__MACOSX")) for part in file.relative_to(root).parts)
    ]
    images = sorted(filter(_is_image, files), key=natural_order)
    if not images:
        raise InputError(f"{root} holds no JPEG, PNG or TIFF image. Check {key}.")
    if notes is not None and (stray := sorted(set(files) - set(images))):
        notes.append(f"{len(stray)} files in {root} are no images and were ignored; one is {stray[0].name}.")
    return images


def sampled_sizes(paths: Sequence[Any]) -> list[tuple[int, int]]:
    """The sizes (columns and rows) among some of the images, the most common first."""
    sizes, fault = Counter[tuple[int, int]](), ""
    for path in paths[:: max(1, len(paths) // SAMPLE)]:
        try:
            with open_image(path) as image:
                sizes[image.size] += 1
        except (OSError, ValueError) as error:
            fault = f"{path} ({error})"
    if not sizes:
        raise InputError(f"The images cannot be used; one is {fault}. Give the original files, or smaller ones.")
    return [size for size, _ in sizes.most_common()]


def working_size(size: tuple[int, int], longest: int) -> tuple[int, int]:
    """``size``, shrunk until its longer side is at most ``longest``."""
    if not isinstance(longest, int) or longest < 24:
        raise InputError(f"data.size={longest} cannot be used. Give whole pixels from 24.")
    scale = min(1.0, longest / max(size))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def _eight_bit(image: Image.Image, mode: str) -> Image.Image:
    if image.mode.startswith("I"):  # Pillow would clip 16-bit grey instead of scaling it
        values = np.asarray(image)
        image = Image.fromarray((values >> 8 if values.max() > 255 else values).astype("uint8"))
    return image.convert(mode)


def decode_picture(path: Any, size: tuple[int, int] | None = None, aspect: float | None = None) -> np.ndarray:
    """As uint8 RGB, resized to ``size`` if given. It must have ``aspect``, columns over rows, if that is given."""
    with open_image(path) as image:
        if aspect and abs(image.width / image.height / aspect - 1) > 0.01:
            raise ValueError(f"it is {image.width} x {image.height}, which is not the shape of the others")
        if size:
            image.draft("RGB", size)  # a JPEG decodes straight to a fraction of its size
        picture = _eight_bit(image, "RGB")
    return np.asarray(picture.resize(size, Image.Resampling.BILINEAR) if size else picture)


def check_sky(frame: np.ndarray) -> np.ndarray:
    """The frame, if its clouds can be seen."""
    middle = frame[len(frame) // 4 : -len(frame) // 4, frame.shape[1] // 4 : -frame.shape[1] // 4]
    if np.median(middle.max(2)) < 15:
        raise ValueError("it is dark")
    if (middle.min(2) >= 250).mean() > 0.9:
        raise ValueError("it is overexposed")
    if (frame[..., 0] == frame[..., 2]).all():
        raise ValueError("it has no colour")
    return frame


def decode_sky(path: Any, size: tuple[int, int], aspect: float) -> np.ndarray:
    """:func:`decode_picture`, then :func:`check_sky`."""
    return check_sky(decode_picture(path, size, aspect))


def decode_radiometric(path: Path) -> np.ndarray:
    """A 16-bit, one-channel frame as uint16."""
    with open_image(path) as image:
        if not image.mode.startswith("I"):
            raise ValueError(f"its mode is {image.mode}, not 16-bit grey")
        frame = np.asarray(image).astype("uint16")
    if frame.min() == frame.max():
        raise ValueError("all its pixels are equal")
    return frame


def decode_grey(path: Path, size: tuple[int, int] | None = None) -> np.ndarray:
    """A label picture as uint8 grey. One of zeros and ones is scaled to 255."""
    with open_image(path) as image:
        grey = _eight_bit(image, "L")
    values = np.asarray(grey.resize(size, Image.Resampling.NEAREST) if size else grey)
    return values * np.uint8(255) if values.max() == 1 else values


def decode_mask(path: Path, size: tuple[int, int] | None = None, undefined: int | None = None) -> np.ndarray:
    """Int8: 1 where the picture is light, 0 where it is dark, and -1 at the grey level ``undefined``."""
    grey = decode_grey(path, size)
    return np.where(grey == undefined, -1, grey > 127).astype("int8")
