"""Heuristic motion detection (Magnone et al. 2017), and persistence."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from solarnets.motion.interface import Motion

VECTORS = 400  # section III-D


class Persistence(nn.Module):
    """Nothing moves."""

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__()

    def forward(self, previous: Tensor, current: Tensor, weight: Tensor | None = None) -> Motion:
        still = torch.zeros_like(current)
        return Motion(torch.stack([still, still], 1), still + 1)


class HeuristicMotion(nn.Module):
    """The one of some random shifts that leaves the least share of mismatched pixels between two cloud maps.

    Pixels above 0.5 are cloud. One FFT scores all shifts. Ties go to the shortest, and the first is no shift.

    Args:
        shape: Rows and columns of the maps.
        reach: The longest shift along each axis, in pixels; by default an eighth of the short side.
        vectors: How many distinct whole-pixel shifts are drawn, with a fixed seed.
    """

    shifts: Tensor
    overlap: Tensor

    def __init__(self, shape: tuple[int, int], reach: int | None = None, vectors: int = VECTORS) -> None:
        super().__init__()
        reach = reach or max(2, min(shape) // 8)
        every = torch.cartesian_prod(*2 * [torch.arange(-reach, reach + 1)])
        order = torch.rand(len(every), generator=torch.Generator().manual_seed(0)) * every.any(1)
        shifts = every[order.argsort()[:vectors]]
        shifts = shifts[shifts.square().sum(1).argsort(stable=True)]
        self.padded = [next_fast_len(size + reach, True) for size in shape]
        self.register_buffer("shifts", shifts, persistent=False)
        self.register_buffer("overlap", (torch.tensor(shape[::-1]) - shifts.abs()).prod(1).float(), persistent=False)

    def _matches(self, previous: Tensor, current: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(current, self.padded) * torch.fft.rfft2(previous, self.padded).conj()
        return torch.fft.irfft2(spectrum, self.padded)[:, self.shifts[:, 1], self.shifts[:, 0]].round()

    def forward(self, previous: Tensor, current: Tensor, weight: Tensor | None = None) -> Motion:
        before, after = (previous - 0.5).sign_(), (current - 0.5).sign_()
        if weight is None:
            agreement = self._matches(before, after) / self.overlap
        else:
            seen = (weight > 0.5).float()
            agreement = self._matches(before * seen, after * seen) / self._matches(seen, seen).clamp(min=1.0)
        best, choice = agreement.max(1)
        flow = self.shifts[choice].to(current.dtype)[:, :, None, None]
        confidence = (best - agreement.mean(1)).clamp(0.0, 1.0)[:, None, None]
        return Motion(flow.expand(-1, -1, current.shape[1], current.shape[2]), confidence.expand_as(current))
