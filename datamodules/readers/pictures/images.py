"""Finding and decoding image files. A decoder raises ``OSError`` or ``ValueError`` for a bad one."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL import Image

from solarnets.datamodules.readers._watch import FolderWatch
from solarnets.datamodules.readers.interface import FramePath
from solarnets.errors import InputError

FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "WEBP")
SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp")
MAX_PIXELS = 120_000_000  # a larger image is refused before it can fill the memory
SAMPLE = 31  # files that vote on a camera's size

_SMALLEST_SIZE = 24  # pixels on the longer side of a stored picture
_ASPECT_TOLERANCE = 0.01  # a resized frame's sides are rounded to whole pixels
_WHITE = 255
_MID_GREY = 127

# What the middle of a frame must show for its clouds to be seen, in levels from 0 to 255.
_DARK = 15  # the median pixel's brightest channel is at least this
_SATURATED = 250  # a pixel with all channels from here is burnt out
_MOST_SATURATED = 0.9  # share of such pixels


@contextmanager
def open_image(path: FramePath) -> Iterator[Image.Image]:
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


def natural_order(path: Path) -> list[str | int]:
    """A key that puts ``2.png`` before ``10.png``."""
    parts = re.split(r"(\d+)", str(path))  # text and numbers take turns
    return [int(part) if part.isdecimal() else part.lower() for part in parts]


def _is_hidden(path: Path) -> bool:
    """Whether a file or one of its folders is hidden, or was left by macOS in an archive."""
    return any(part.startswith((".", "__MACOSX")) for part in path.parts)


def find_images(
    folder: str | Path, key: str, notes: list[str] | None = None, watch: FolderWatch | None = None
) -> list[Path]:
    """Find the images in and under a folder.

    Args:
        folder: Where.
        key: The setting that names it, for messages.
        notes: Gains a note on the files that are no images.
        watch: If given, it is asked in place of the folder.

    Returns:
        The images, in natural order. There is at least one.
    """
    root = Path(str(folder)).expanduser()
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Check {key}; it is relative to {Path.cwd()}.")
    every_file = watch.files(root) if watch else filter(Path.is_file, root.rglob("*"))
    files = [file for file in every_file if not _is_hidden(file.relative_to(root))]
    images = sorted(filter(_is_image, files), key=natural_order)
    if not images:
        raise InputError(f"{root} holds no JPEG, PNG or TIFF image. Check {key}.")
    if notes is not None and (stray := sorted(set(files) - set(images))):
        notes.append(f"{len(stray)} files in {root} are no images and were ignored; one is {stray[0].name}.")
    return images


def sampled_sizes(paths: Sequence[FramePath]) -> list[tuple[int, int]]:
    """The sizes (columns and rows) among some of the images, the most common first."""
    sizes: Counter[tuple[int, int]] = Counter()
    fault = ""
    stride = max(1, len(paths) // SAMPLE)
    for path in paths[::stride]:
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
    if not isinstance(longest, int) or longest < _SMALLEST_SIZE:
        raise InputError(f"data.size={longest} cannot be used. Give whole pixels from {_SMALLEST_SIZE}.")
    scale = min(1.0, longest / max(size))
    width, height = size
    return max(1, round(width * scale)), max(1, round(height * scale))


def same_aspect(size: Sequence[float], aspect: float) -> bool:
    """Whether a width and a height are in this ratio."""
    width, height = size
    return abs(width / height / aspect - 1) <= _ASPECT_TOLERANCE


def _eight_bit(image: Image.Image, mode: str) -> Image.Image:
    if image.mode.startswith("I"):  # Pillow would clip 16-bit grey instead of scaling it
        values = np.asarray(image)
        if values.max() > _WHITE:
            values = values >> 8
        image = Image.fromarray(values.astype("uint8"))
    return image.convert(mode)


def decode_picture(path: FramePath, size: tuple[int, int] | None = None, aspect: float | None = None) -> np.ndarray:
    """Decode a colour picture.

    Args:
        path: Its file.
        size: The width and height to which it is resized, if any.
        aspect: The width over the height that it must have, if any.

    Returns:
        uint8 RGB, ``(height, width, 3)``.
    """
    with open_image(path) as image:
        if aspect and not same_aspect(image.size, aspect):
            raise ValueError(f"it is {image.width} x {image.height}, which is not the shape of the others")
        if size:
            image.draft("RGB", size)  # a JPEG decodes straight to a fraction of its size
        picture = _eight_bit(image, "RGB")
    return np.asarray(picture.resize(size, Image.Resampling.BILINEAR) if size else picture)


def check_sky(frame: np.ndarray) -> np.ndarray:
    """The frame, if its clouds can be seen."""
    height, width, _ = frame.shape
    middle = frame[height // 4 : -height // 4, width // 4 : -width // 4]  # the corners lie outside the lens
    if np.median(middle.max(2)) < _DARK:
        raise ValueError("it is dark")
    is_saturated = middle.min(2) >= _SATURATED
    if is_saturated.mean() > _MOST_SATURATED:
        raise ValueError("it is overexposed")
    red = frame[..., 0]
    blue = frame[..., 2]
    if (red == blue).all():
        raise ValueError("it has no colour")
    return frame


def decode_sky(path: FramePath, size: tuple[int, int], aspect: float) -> np.ndarray:
    """An all-sky frame of this ``aspect`` as uint8 RGB at ``size``, if its clouds can be seen."""
    return check_sky(decode_picture(path, size, aspect))


def decode_radiometric(path: FramePath) -> np.ndarray:
    """A 16-bit, one-channel frame as uint16."""
    with open_image(path) as image:
        if not image.mode.startswith("I"):
            raise ValueError(f"its mode is {image.mode}, not 16-bit grey")
        frame = np.asarray(image).astype("uint16")
    if frame.min() == frame.max():
        raise ValueError("all its pixels are equal")
    return frame


def decode_grey(path: FramePath, size: tuple[int, int] | None = None) -> np.ndarray:
    """A label picture as uint8 grey. One of zeros and ones is scaled to 255."""
    with open_image(path) as image:
        grey = _eight_bit(image, "L")
    values = np.asarray(grey.resize(size, Image.Resampling.NEAREST) if size else grey)
    return values * np.uint8(_WHITE) if values.max() == 1 else values


def decode_mask(path: FramePath, size: tuple[int, int] | None = None, undefined: int | None = None) -> np.ndarray:
    """Int8: 1 where the picture is light, 0 where it is dark, and -1 at the grey level ``undefined``."""
    grey = decode_grey(path, size)
    return np.where(grey == undefined, -1, grey > _MID_GREY).astype("int8")
