"""Particle image velocimetry: two passes of FFT cross-correlation (Thielicke and Stamhuis 2014)."""

from typing import Final, NamedTuple

import torch
from torch import Tensor, nn

from solarnets.errors import InputError
from solarnets.motion.advection import advect
from solarnets.motion.interface import Motion
from solarnets.tensors import Separable, gaussian_blur

SMALLEST_WINDOW = 8  # pixels; the second pass then has 4, enough for a peak and its two neighbours

_NEIGHBOURHOOD = 0.7  # windows; the standard deviation of the blur by which a vector is held against its neighbours


def _interpolation_matrix(size: int, window: int) -> Tensor:
    """Linear interpolation from the centres of half-overlapping windows to the pixels, ``(size, window count)``."""
    spacing = window // 2
    count = (size - window) // spacing + 1
    first_centre = (window - 1) / 2
    place = (torch.arange(size) - first_centre) / spacing  # of each pixel, counted in windows
    place = place.clamp(0, count - 1)
    distance = (place[:, None] - torch.arange(count)).abs()
    return (1 - distance).clamp(min=0.0)


def _vertex_offset(lower: Tensor, peak: Tensor, upper: Tensor) -> Tensor:
    """How far from ``peak`` towards ``upper`` the parabola through three neighbouring values has its top."""
    curvature = (2 * peak - lower - upper).clamp(min=1e-12)
    return (0.5 * (upper - lower) / curvature).clamp(-0.5, 0.5)


class _Peak(NamedTuple):
    """The top of each window's correlation.

    Attributes:
        shift: Pixels to the right and down, ``(batch, 2, window rows, window columns)``.
        height: The correlation there, ``(batch, window rows, window columns)``.
    """

    shift: Tensor
    height: Tensor


def _find_peak(correlation: Tensor) -> _Peak:
    """The peaks of circular correlations ``(batch, window rows, window columns, size, size)``, to part of a pixel."""
    size = correlation.shape[4]
    surface = correlation.flatten(3)
    height, place = surface.max(3, keepdim=True)
    row = place // size
    column = place % size

    left = surface.gather(3, row * size + (column - 1) % size)
    right = surface.gather(3, row * size + (column + 1) % size)
    above = surface.gather(3, (row - 1) % size * size + column)
    below = surface.gather(3, (row + 1) % size * size + column)
    fraction = torch.cat([_vertex_offset(left, height, right), _vertex_offset(above, height, below)], 3)

    # In a circular correlation, places beyond the middle stand for negative shifts.
    middle = size // 2
    whole_pixels = (torch.cat([column, row], 3) + middle) % size - middle
    shift = whole_pixels + fraction
    return _Peak(shift.permute(0, 3, 1, 2), height[..., 0])


class _Pass(nn.Module):
    """One vector for each window, from the peak of its circular correlation.

    Args:
        shape: Rows and columns of the images.
        window: Pixels on a side of a window. Windows overlap by half.
    """

    _FLAT_ENERGY: Final[float] = 1e-3  # of the windows' mean; a window with less is flat, and its match means nothing
    _QUALITY_POWER: Final[int] = 4  # on the correlation coefficient, so that only a close match counts for much

    taper: Tensor  # fades a window towards its edges, where the correlation wraps round

    def __init__(self, shape: tuple[int, int], window: int) -> None:
        super().__init__()
        self.window = window
        height, width = shape
        to_rows = _interpolation_matrix(height, window)
        to_columns = _interpolation_matrix(width, window)
        window_counts = (to_rows.shape[1], to_columns.shape[1])
        self.to_pixels = Separable(to_rows, to_columns)
        self.smooth = gaussian_blur(window_counts, _NEIGHBOURHOOD)
        phase = torch.pi * (torch.arange(window) + 0.5) / window
        fade = phase.sin().sqrt()
        self.register_buffer("taper", fade[:, None] * fade, persistent=False)

    def _windows(self, image: Tensor) -> Tensor:
        """The tapered windows without their means, ``(batch, window rows, window columns, size, size)``."""
        spacing = self.window // 2
        strips = image.unfold(1, self.window, spacing)
        windows = strips.unfold(2, self.window, spacing).contiguous()
        centred = windows - windows.mean((3, 4), keepdim=True)
        return centred.mul_(self.taper)

    def _correlation(self, before: Tensor, after: Tensor) -> Tensor:
        """The circular cross-correlation of each pair of windows, in their shape."""
        spectrum = torch.fft.rfft2(after) * torch.fft.rfft2(before).conj()
        return torch.fft.irfft2(spectrum, (self.window, self.window))

    def _quality(self, peak_height: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """How well each pair of windows matches at its peak, from 0 to 1."""
        energy = before.flatten(3).norm(2, 3) * after.flatten(3).norm(2, 3)
        flat_energy = self._FLAT_ENERGY * energy.mean((1, 2), keepdim=True)
        coefficient = peak_height / (energy + flat_energy + 1e-9)
        return coefficient.clamp(0.0, 1.0) ** self._QUALITY_POWER

    def _local_mean(self, vectors: Tensor, weight: Tensor) -> Tensor:
        return self.smooth(weight * vectors) / (self.smooth(weight) + 1e-6)

    def _validated(self, vectors: Tensor, quality: Tensor) -> Tensor:
        """The windows' vectors, after weak and stray ones have given way to their neighbours."""
        weight = quality[:, None]
        expected = self._local_mean(vectors, weight)
        squared_miss = (vectors - expected).square().sum(1, keepdim=True)
        return self._local_mean(vectors, weight / (1 + squared_miss))

    def forward(self, previous: Tensor, current: Tensor) -> Motion:
        before = self._windows(previous)
        after = self._windows(current)
        peak = _find_peak(self._correlation(before, after))
        quality = self._quality(peak.height, before, after)
        flow = self._validated(peak.shift, quality)
        return Motion(self.to_pixels(flow), self.to_pixels(quality))


class Piv(nn.Module):
    """Motion from two passes of window correlation.

    The second pass has windows of half the size, and matches the image that the first has deformed.

    Args:
        shape: Rows and columns of the images.
        window: Pixels on a side of the first pass's windows; by default near a third of the short side. It finds
            shifts up to about a third of itself.
    """

    def __init__(self, shape: tuple[int, int], window: int | None = None) -> None:
        super().__init__()
        short_side = min(shape)
        # The second pass spaces its windows by a quarter of this one, so it must be a multiple of 4.
        third_of_side = short_side // 12 * 4
        window = window or max(SMALLEST_WINDOW, third_of_side)
        if not SMALLEST_WINDOW <= window <= short_side or window % 4 != 0:
            raise InputError(
                f"The PIV window must be a multiple of 4 from {SMALLEST_WINDOW} to {short_side} pixels, not {window}."
            )
        self.coarse = _Pass(shape, window)
        self.fine = _Pass(shape, window // 2)

    def _centred(self, image: Tensor, weight: Tensor | None) -> Tensor:
        """The image with its ignored pixels faded to the mean of the rest, so that they show no pattern to follow."""
        if weight is None:
            return image
        total = (image * weight).sum((1, 2), keepdim=True)
        mean = total / (weight.sum((1, 2), keepdim=True) + 1e-9)
        return (image - mean) * weight

    def forward(self, previous: Tensor, current: Tensor, weight: Tensor | None = None) -> Motion:
        """Find the motion between two images.

        Args:
            previous: The earlier image, ``(batch, height, width)``.
            current: The later image.
            weight: How much each pixel counts, from 0 to 1; by default all count alike.

        Returns:
            The flow in pixels and its confidence, on the pixels of the later image.
        """
        previous = self._centred(previous, weight)
        current = self._centred(current, weight)
        first = self.coarse(previous, current)

        moved = advect(previous[:, None], first.flow)
        # What came from outside the view is taken from the later image, so it asks for no correction.
        deformed = torch.where(moved.valid, moved.image[:, 0], current)
        correction = self.fine(deformed, current)

        confidence = correction.confidence
        if weight is not None:
            confidence = confidence * weight
        return Motion(first.flow + correction.flow, confidence)
