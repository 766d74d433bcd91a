"""Decoding image files."""

from pathlib import Path

import numpy as np
from PIL import Image


def decode_radiometric(path: Path) -> np.ndarray:
    """A 16-bit, one-channel frame as uint16."""
    with Image.open(path, formats=["PNG", "TIFF"]) as image:
        if not image.mode.startswith("I"):
            raise ValueError(f"its mode is {image.mode}, not 16-bit grey")
        frame = np.asarray(image).astype("uint16")
    if frame.min() == frame.max():
        raise ValueError("all its pixels are equal")
    return frame


def decode_mask(path: Path) -> np.ndarray:
    """A picture with white cloud on black sky, as uint8 ones and zeros."""
    with Image.open(path, formats=["PNG", "TIFF", "JPEG"]) as image:
        grey = np.asarray(image.convert("L"))
    return (grey > (127 if grey.max() > 1 else 0)).astype("uint8")
