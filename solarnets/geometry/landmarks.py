"""What all-sky frames show of their camera: the image circle, the horizon, and the Sun. Frames are uint8 RGB."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

ROUND = 0.55  # the least share of the Sun's glare that its inscribed circle covers

_BRIGHT_QUANTILE = 0.75  # of a pixel over the frames, so that passing dark clouds do not hide the sky
# A pixel's usual blue, as a share of that in the frame's middle:
_SKY_BLUE = 0.45  # above it, the pixel sees the sky
_LIT_BLUE = 0.3  # above it, the pixel is within the lens's image, whose rim is dim
_ENCLOSED_SHARE = 0.9  # of the edge's pixels, in the circle from which the fit starts
_EDGE_TOLERANCE = 0.01  # of the radius; how far from the circle a pixel of its edge may lie

_ROWS_PER_BLUR = 300  # a frame is blurred against noise by one pixel for so many rows
_GLARE_LEVEL = 0.97  # of the frame's peak whiteness; from it on, a pixel is glare
_LEAST_SUN_WHITENESS = 200  # of 255; under it, the Sun is hidden
_LARGEST_GLARE = 0.05  # of the frame's area; a larger patch is bright cloud


class Circle(NamedTuple):
    """A circle in a frame: its centre and its radius, in pixels."""

    column: float
    row: float
    radius: float


def _largest_region(found: np.ndarray) -> np.ndarray:
    """The largest connected region of a boolean image."""
    labels, count = ndimage.label(found)
    if count == 0:
        return found
    areas = np.bincount(labels.ravel())
    areas[0] = 0  # label 0 is the background
    return labels == areas.argmax()


def _eroded(region: np.ndarray) -> np.ndarray:
    """A region without its outermost pixels. The frame's own border does not count as an edge."""
    return ndimage.binary_erosion(region, border_value=1)


def _middle_half(size: int) -> slice:
    margin = size // 4
    return slice(margin, size - margin)


def _usual_blue(frames: np.ndarray) -> np.ndarray:
    """Each pixel's blue against that of the frame's middle, at the upper quartile of the frames."""
    blue = frames[..., 2].astype("float32")
    _, rows, columns = blue.shape
    middle = blue[:, _middle_half(rows), _middle_half(columns)]
    exposure = np.median(middle, axis=(1, 2), keepdims=True).clip(min=1)
    return np.quantile(blue / exposure, _BRIGHT_QUANTILE, axis=0)


def find_sky(frames: np.ndarray) -> np.ndarray:
    """Find the pixels that see the sky. Whatever stays dark does not.

    Args:
        frames: Of one camera, ``(n, rows, columns, 3)``.

    Returns:
        True for sky, ``(rows, columns)``.
    """
    bright = _usual_blue(frames) > _SKY_BLUE
    return _eroded(_largest_region(bright))


def _fit_circle(columns: np.ndarray, rows: np.ndarray, tolerance: float) -> Circle:
    """The circle through the outermost of these pixels. Those over ``tolerance`` pixels inside it hardly pull on it."""

    def misfit(values: np.ndarray) -> np.ndarray:
        circle = Circle(*values)
        distance = np.hypot(columns - circle.column, rows - circle.row)
        outer_edge = distance + 0.5
        outside = (outer_edge - circle.radius) / tolerance
        # The misfit of a pixel outside keeps growing, while that of a pixel inside levels off.
        return np.where(outside > 0, 2 * np.arcsinh(outside), np.tanh(outside))

    distance_from_mean = np.hypot(columns - columns.mean(), rows - rows.mean())
    radius = np.quantile(distance_from_mean, _ENCLOSED_SHARE)
    start = Circle(columns.mean(), rows.mean(), radius)
    fitted = optimize.least_squares(misfit, start).x
    return Circle(*fitted.tolist())


def find_circle(frames: np.ndarray) -> Circle:
    """Find the edge of the lens's image. Trees and roofs only ever push it inwards, so the outermost points count most.

    Args:
        frames: Of one camera, ``(n, rows, columns, 3)``.

    Returns:
        The image circle; the frame's inscribed circle if the sky fills the frame.
    """
    lit = _largest_region(_usual_blue(frames) > _LIT_BLUE)
    lit = ndimage.binary_fill_holes(lit)
    edge_rows, edge_columns = np.nonzero(lit & ~_eroded(lit))

    height, width = lit.shape
    inscribed = Circle(column=(width - 1) / 2, row=(height - 1) / 2, radius=min(height, width) / 2)
    if len(edge_rows) < inscribed.radius:  # less than a radian of edge is in view
        return inscribed
    tolerance = max(1, _EDGE_TOLERANCE * inscribed.radius)
    return _fit_circle(edge_columns, edge_rows, tolerance)


def find_sun(frame: np.ndarray) -> np.ndarray:
    """Find the centre of the Sun's glare.

    Args:
        frame: ``(rows, columns, 3)``.

    Returns:
        Column and row; NaN unless the glare is bright, small and round.
    """
    not_found = np.full(2, np.nan)
    blur = max(0.5, len(frame) / _ROWS_PER_BLUR)
    darkest_channel = frame.min(2).astype("float32")  # only white is bright in it
    whiteness = ndimage.gaussian_filter(darkest_channel, blur)
    peak = whiteness.max()
    glare = _largest_region(whiteness >= _GLARE_LEVEL * peak)
    glare = ndimage.binary_fill_holes(glare)  # some sensors blacken the disc
    area = glare.sum()
    if peak < _LEAST_SUN_WHITENESS or area > _LARGEST_GLARE * glare.size:
        return not_found

    from_edge = ndimage.distance_transform_edt(glare)
    inscribed_area = np.pi * from_edge.max() ** 2
    if inscribed_area < ROUND * area:
        return not_found
    row, column = ndimage.center_of_mass(from_edge)  # weighted so, streaks and ragged edges count for little
    return np.array([column, row])
