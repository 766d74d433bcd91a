"""Particle image velocimetry: two passes of FFT cross-correlation (Thielicke and Stamhuis 2014)."""

import torch
from torch import Tensor, nn

from solarnets.errors import InputError
from solarnets.motion.advection import advect
from solarnets.motion.interface import Motion
from solarnets.tensors import Separable, gaussian_blur


def _spread(size: int, window: int) -> Tensor:
    """Linear interpolation from the centres of half-overlapping windows to the pixels, ``(size, window count)``."""
    count = (size - window) // (window // 2) + 1
    place = ((torch.arange(size) - (window - 1) / 2) / (window // 2)).clamp(0, count - 1)
    return (1 - (place[:, None] - torch.arange(count)).abs()).clamp(min=0.0)


class _Pass(nn.Module):
    """One vector for each window, from the peak of its circular correlation."""

    taper: Tensor

    def __init__(self, shape: tuple[int, int], window: int) -> None:
        super().__init__()
        self.window = window
        rows, columns = _spread(shape[0], window), _spread(shape[1], window)
        self.to_pixels, self.smooth = Separable(rows, columns), gaussian_blur((rows.shape[1], columns.shape[1]), 0.7)
        edge = torch.sin(torch.pi * (torch.arange(window) + 0.5) / window).sqrt()
        self.register_buffer("taper", edge[:, None] * edge, persistent=False)

    def _windows(self, image: Tensor) -> Tensor:
        windows = image.unfold(1, self.window, self.window // 2).unfold(2, self.window, self.window // 2).contiguous()
        return (windows - windows.mean((3, 4), keepdim=True)).mul_(self.taper)

    def _offset(self, lower: Tensor, peak: Tensor, upper: Tensor) -> Tensor:
        """Of the vertex of the parabola through three points."""
        return (0.5 * (upper - lower) / (2 * peak - lower - upper).clamp(min=1e-12)).clamp(-0.5, 0.5)

    def forward(self, previous: Tensor, current: Tensor) -> Motion:
        size, before, after = self.window, self._windows(previous), self._windows(current)
        surface = torch.fft.irfft2(torch.fft.rfft2(after) * torch.fft.rfft2(before).conj(), (size, size)).flatten(3)
        peak, place = surface.max(3, keepdim=True)
        row, column = place // size, place % size
        beside = [row * size + (column + step) % size for step in (-1, 1)]
        beside += [(row + step) % size * size + column for step in (-1, 1)]
        left, right, above, below = surface.gather(3, torch.cat(beside, 3)).split(1, 3)
        whole = (torch.cat([column, row], 3) + size // 2) % size - size // 2
        vector = whole + torch.cat([self._offset(left, peak, right), self._offset(above, peak, below)], 3)
        energy = before.flatten(3).norm(2, 3) * after.flatten(3).norm(2, 3)
        quality = (peak[..., 0] / (energy + 1e-3 * energy.mean((1, 2), keepdim=True) + 1e-9)).clamp(0.0, 1.0) ** 4
        # Weak and stray vectors give way to their neighbours.
        vector, weight = vector.permute(0, 3, 1, 2), quality[:, None]
        local = self.smooth(weight * vector) / (self.smooth(weight) + 1e-6)
        weight = weight / (1 + (vector - local).square().sum(1, keepdim=True))
        flow = self.smooth(weight * vector) / (self.smooth(weight) + 1e-6)
        return Motion(self.to_pixels(flow), self.to_pixels(quality))


class Piv(nn.Module):
    """The second pass has windows of half the size, and matches the image that the first has deformed.

    Args:
        shape: Rows and columns of the images.
        window: Of the first pass, in pixels; by default near a third of the short side. It finds shifts up to
            about a third of itself.
    """

    def __init__(self, shape: tuple[int, int], window: int | None = None) -> None:
        super().__init__()
        window = window or max(8, min(shape) // 12 * 4)
        if not 8 <= window <= min(shape) or window % 4:
            raise InputError(f"The PIV window must be a multiple of 4 from 8 to {min(shape)} pixels, not {window}.")
        self.coarse, self.fine = _Pass(shape, window), _Pass(shape, window // 2)

    def _centred(self, image: Tensor, weight: Tensor | None) -> Tensor:
        if weight is None:
            return image
        mean = (image * weight).sum((1, 2), keepdim=True) / (weight.sum((1, 2), keepdim=True) + 1e-9)
        return (image - mean) * weight

    def forward(self, previous: Tensor, current: Tensor, weight: Tensor | None = None) -> Motion:
        previous, current = self._centred(previous, weight), self._centred(current, weight)
        first = self.coarse(previous, current).flow
        moved = advect(previous[:, None], first)
        second = self.fine(torch.where(moved.valid, moved.image[:, 0], current), current)
        return Motion(first + second.flow, second.confidence if weight is None else second.confidence * weight)
