"""What all-sky frames show of their camera: the image circle, the horizon, and the Sun. Frames are uint8 RGB."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

ROUND = 0.55  # the least share of the Sun's glare that its inscribed circle covers


class Circle(NamedTuple):
    """In pixels."""

    column: float
    row: float
    radius: float


def _largest(found: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(found)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else found


def _usual_blue(frames: np.ndarray) -> np.ndarray:
    """Each pixel's blue against that of the frame's middle, at the upper quartile of the frames."""
    blue = frames[..., 2].astype("float32")
    rows, columns = (slice(size // 4, size - size // 4) for size in blue.shape[1:])
    return np.quantile(blue / np.median(blue[:, rows, columns], (1, 2), keepdims=True).clip(min=1), 0.75, 0)


def find_sky(frames: np.ndarray) -> np.ndarray:
    """The pixels that see the sky in frames ``(n, rows, columns, 3)``. Whatever stays dark does not."""
    return ndimage.binary_erosion(_largest(_usual_blue(frames) > 0.45), border_value=1)


def find_circle(frames: np.ndarray) -> Circle:
    """The edge of the lens's image. Trees and roofs only ever push it inwards, so the outermost points count most."""
    lit = ndimage.binary_fill_holes(_largest(_usual_blue(frames) > 0.3))
    rows, columns = np.nonzero(lit & ~ndimage.binary_erosion(lit, border_value=1))
    start = Circle((lit.shape[1] - 1) / 2, (lit.shape[0] - 1) / 2, min(lit.shape) / 2)
    if len(rows) < start.radius:  # the sky fills the frame
        return start

    def misfit(circle: np.ndarray) -> np.ndarray:
        outside = (np.hypot(columns - circle[0], rows - circle[1]) + 0.5 - circle[2]) / max(1, 0.01 * start.radius)
        return np.where(outside > 0, 2 * np.arcsinh(outside), np.tanh(outside))

    enclosing = columns.mean(), rows.mean(), np.quantile(np.hypot(columns - columns.mean(), rows - rows.mean()), 0.9)
    return Circle(*optimize.least_squares(misfit, enclosing).x.tolist())


def find_sun(frame: np.ndarray) -> np.ndarray:
    """The centre of the Sun's glare as (column, row); NaN unless it is bright and round."""
    white = ndimage.gaussian_filter(frame.min(2).astype("float32"), max(0.5, len(frame) / 300))
    glare = ndimage.binary_fill_holes(_largest(white >= 0.97 * white.max()))  # some sensors blacken the disc
    area = glare.sum()
    if white.max() < 200 or area > 0.05 * glare.size:
        return np.full(2, np.nan)
    depth = ndimage.distance_transform_edt(glare)
    if np.pi * depth.max() ** 2 < ROUND * area:
        return np.full(2, np.nan)
    return np.array(ndimage.center_of_mass(depth))[::-1]
