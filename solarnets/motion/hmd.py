"""Heuristic motion detection (Magnone et al. 2017), and persistence."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from solarnets.motion.interface import Motion

VECTORS = 400  # shifts that are tried; section III-D


class Persistence(nn.Module):
    """Nothing moves, with full confidence.

    Args:
        shape: Rows and columns. It is taken only because every method is built with one.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()

    def forward(self, previous: Tensor, current: Tensor, weight: Tensor | None = None) -> Motion:
        still = torch.zeros_like(current)
        return Motion(flow=torch.stack([still, still], 1), confidence=torch.ones_like(current))


def _draw_shifts(reach: int, count: int) -> Tensor:
    """Distinct shifts to the right and down of at most ``reach`` pixels, shortest first, ``(count, 2)``."""
    along_axis = torch.arange(-reach, reach + 1)
    candidates = torch.cartesian_prod(along_axis, along_axis)
    lot = torch.rand(len(candidates), generator=torch.Generator().manual_seed(0))
    moves = candidates.any(1)
    lot = torch.where(moves, lot, 0.0)  # the lowest lots are drawn, so staying still always is
    drawn = candidates[lot.argsort()[:count]]
    squared_length = drawn.square().sum(1)
    return drawn[squared_length.argsort(stable=True)]


class HeuristicMotion(nn.Module):
    """The one of some random shifts that leaves the least share of mismatched pixels between two cloud maps.

    Pixels above 0.5 are cloud. One FFT scores all shifts. Ties go to the shortest, and the first is no shift.
    The share is taken within the overlap of the two maps, since a count of mismatches would favour long shifts.
    The confidence is by how much the best shift beats the average one.

    Args:
        shape: Rows and columns of the maps.
        reach: The longest shift along each axis, in pixels; by default an eighth of the short side.
        vectors: How many distinct whole-pixel shifts are drawn, with a fixed seed.
    """

    shifts: Tensor  # pixels to the right and down, (shift, 2)
    overlap: Tensor  # how many pixels stay in view after each, (shift,)

    def __init__(self, shape: tuple[int, int], reach: int | None = None, vectors: int = VECTORS) -> None:
        super().__init__()
        rows, columns = shape
        reach = reach or max(2, min(shape) // 8)
        shifts = _draw_shifts(reach, vectors)
        right, down = shifts.abs().unbind(1)
        overlap = (columns - right) * (rows - down)
        # Padding by the reach keeps the FFT's circular correlation from wrapping round.
        self.padded = [next_fast_len(size + reach, real=True) for size in shape]
        self.register_buffer("shifts", shifts, persistent=False)
        self.register_buffer("overlap", overlap.float(), persistent=False)

    def _correlation(self, previous: Tensor, current: Tensor) -> Tensor:
        """The sum of ``current`` times the shifted ``previous``, ``(batch, shift)``, for images of whole numbers."""
        current_spectrum = torch.fft.rfft2(current, self.padded)
        previous_spectrum = torch.fft.rfft2(previous, self.padded)
        surface = torch.fft.irfft2(current_spectrum * previous_spectrum.conj(), self.padded)
        right, down = self.shifts.unbind(1)  # negative ones index from the far end, where the FFT puts them
        return surface[:, down, right].round()  # without the FFT's rounding errors, ties are exact

    def _agreement(self, previous: Tensor, current: Tensor, weight: Tensor | None) -> Tensor:
        """The share of matched pixels minus that of mismatched ones, ``(batch, shift)``."""
        # With 1 for cloud and -1 for sky, a product is 1 for a match and -1 for a mismatch.
        before = (previous - 0.5).sign_()
        after = (current - 0.5).sign_()
        if weight is None:
            return self._correlation(before, after) / self.overlap
        seen = (weight > 0.5).float()
        overlap = self._correlation(seen, seen).clamp(min=1.0)
        return self._correlation(before * seen, after * seen) / overlap

    def forward(self, previous: Tensor, current: Tensor, weight: Tensor | None = None) -> Motion:
        agreement = self._agreement(previous, current, weight)
        best, choice = agreement.max(1)
        shift = self.shifts[choice].to(current.dtype)
        lead = (best - agreement.mean(1)).clamp(0.0, 1.0)

        height, width = current.shape[1:]
        flow = shift[:, :, None, None].expand(-1, -1, height, width)
        confidence = lead[:, None, None].expand_as(current)
        return Motion(flow, confidence)
