"""Stains on the camera's window, learned from clear frames."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class WindowState(NamedTuple):
    """What a stream remembers of its window.

    Attributes:
        stains: The pattern in force, in kelvin, ``(batch, height, width)``.
        recent: A ring of clear frames' residuals, NaN while empty, ``(batch, pixel, frames + 1)``.
            The last slot takes the frames that are not clear.
        counts: Frames seen, and clear frames seen, ``(batch, 2)``.
    """

    stains: Tensor
    recent: Tensor
    counts: Tensor


class WindowModel(nn.Module):
    """The per-pixel median of the latest clear frames' residuals.

    The median takes effect after every ``refresh`` frames. A stream that is fed in runs which end at
    those points gets the same numbers as one that is fed frame by frame.

    Args:
        shape: Rows and columns.
        frames: How many clear frames are kept.
        refresh: Frames between updates, and the fewest clear frames that replace the fitted pattern.
    """

    fitted: Tensor

    def __init__(self, shape: tuple[int, int], frames: int = 250, refresh: int = 32) -> None:
        super().__init__()
        self.frames = frames
        self.refresh = min(refresh, frames)
        self.register_buffer("fitted", torch.zeros(shape))

    def fit(self, residuals: Tensor) -> None:
        """Set the pattern that streams start with, from clear frames ``(n, height, width)``."""
        if len(residuals) >= self.refresh:
            self.fitted = residuals[-self.frames :].median(0).values

    def initial_state(self, batch: int) -> WindowState:
        return WindowState(
            self.fitted.repeat(batch, 1, 1),
            self.fitted.new_full([batch, self.fitted.numel(), self.frames + 1], torch.nan),
            torch.zeros([batch, 2], dtype=torch.int64, device=self.fitted.device),
        )

    def forward(self, residual: Tensor, clear: Tensor, state: WindowState) -> WindowState:
        """Take in residuals ``(batch, time, height, width)``, of which ``clear`` ``(batch, time)`` count."""
        stored = state.counts[:, 1:] + clear.cumsum(1)
        slot = torch.where(clear, (stored - 1) % self.frames, self.frames)
        values = residual.detach().flatten(2).transpose(1, 2)
        recent = state.recent.scatter(2, slot[:, None].expand_as(values), values)
        counts = torch.stack([state.counts[:, 0] + clear.shape[1], stored[:, -1]], 1)
        due = (counts[:, 0] % self.refresh == 0) & (counts[:, 1] >= self.refresh)
        median = recent[..., :-1].nanmedian(2).values.view_as(state.stains)
        return WindowState(torch.where(due[:, None, None], median, state.stains), recent, counts)
