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
            latest = residuals[-self.frames :]
            self.fitted = latest.median(0).values

    def initial_state(self, batch: int) -> WindowState:
        """The state of ``batch`` streams that have seen no frame: the fitted pattern and an empty ring."""
        pixels = self.fitted.numel()
        return WindowState(
            stains=self.fitted.repeat(batch, 1, 1),
            recent=self.fitted.new_full([batch, pixels, self.frames + 1], torch.nan),
            counts=torch.zeros([batch, 2], dtype=torch.int64, device=self.fitted.device),
        )

    def _store(self, recent: Tensor, residual: Tensor, clear: Tensor, clear_count: Tensor) -> Tensor:
        """Write frames into the ring. ``clear_count`` ``(batch, time)`` is the stream's, with that frame counted."""
        ring_slot = (clear_count - 1) % self.frames
        spare_slot = self.frames  # every frame is written somewhere, so that no shape depends on the data
        slot = torch.where(clear, ring_slot, spare_slot)
        values = residual.flatten(2).transpose(1, 2)  # (batch, pixel, time)
        return recent.scatter(2, slot[:, None].expand_as(values), values)

    def forward(self, residual: Tensor, clear: Tensor, state: WindowState) -> WindowState:
        """Take in a run of frames.

        Args:
            residual: Kelvin over each frame's own atmosphere profile, ``(batch, time, height, width)``.
            clear: Which frames are cloudless, ``(batch, time)``. Only those count.
            state: The state before the run.

        Returns:
            The state after it.
        """
        seen_before, clear_before = state.counts.unbind(1)
        running_clear = clear_before[:, None] + clear.cumsum(1)
        recent = self._store(state.recent, residual, clear, running_clear)
        frames_seen = seen_before + clear.shape[1]
        clear_seen = running_clear[:, -1]

        at_refresh = frames_seen % self.refresh == 0
        enough_clear = clear_seen >= self.refresh
        due = at_refresh & enough_clear
        ring = recent[..., :-1]
        median = ring.nanmedian(2).values.view_as(state.stains)
        stains = torch.where(due[:, None, None], median, state.stains)
        return WindowState(stains, recent, counts=torch.stack([frames_seen, clear_seen], 1))
