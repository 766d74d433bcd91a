"""Advecting and diffusing a satellite field, with a smoothing for each horizon that can be learned."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from solarnets.errors import InputError, check_choice
from solarnets.motion.advection import advect, diffuse
from solarnets.motion.lucas_kanade import LucasKanade
from solarnets.motion.piv import Piv
from solarnets.tensors import gaussian_blur, resize

MOTIONS = ("lucas_kanade", "piv", "winds")
NODE_SPACING = 4  # pixels between the nodes on which the flow is smoothed


class FieldAdvection(nn.Module):
    """Each pixel takes the value upwind along its streamline, blurred at two scales and mixed with what is there now.

    Args:
        shape: Rows and columns.
        seconds: The horizons.
        step: The usual seconds between two fields, which sets the first smoothing.
        motion: One of ``MOTIONS``; ``winds`` takes them as given.
    """

    seconds: Tensor

    def __init__(
        self, shape: tuple[int, int], seconds: Sequence[float], step: float, motion: str = "lucas_kanade"
    ) -> None:
        super().__init__()
        check_choice("model.motion", motion, MOTIONS)
        if min(shape) < 8:
            raise InputError(
                f"Motion needs a field of at least 8 x 8 pixels, not {shape}. Use experiment=satellite_gp."
            )
        nodes = max(2, shape[0] // NODE_SPACING), max(2, shape[1] // NODE_SPACING)
        self.flow = (
            Piv(shape, max(8, min(32, min(shape) // 8 * 4)))
            if motion == "piv"
            else LucasKanade(shape, 4.0, iterations=3)
        )
        self.fill, self.pool, self.to_pixels = (
            gaussian_blur(shape, 3.0),
            gaussian_blur(shape, 2.0, nodes),
            resize(nodes, shape),
        )
        self.register_buffer("seconds", torch.tensor(seconds, dtype=torch.float32), persistent=False)
        steps = self.seconds / step
        # The logarithms of the blur of the flow, in nodes, and of the fine, the coarse and the still field, in pixels.
        self.log_blur = nn.Parameter(
            torch.stack([1.5 + 0 * steps, 0.7 * steps**0.8, 4 * steps**0.8, 6 * steps**0.5]).log()
        )
        self.speed, self.bias = nn.Parameter(torch.ones_like(steps)), nn.Parameter(torch.zeros_like(steps))
        self.mixing = nn.Parameter(torch.tensor([0.75, 0.25, 0.0])[:, None].repeat(1, len(steps)))

    def filled(self, field: Tensor) -> Tensor:
        """With missing pixels taken from those around them."""
        seen, values = field.isfinite(), field.nan_to_num()
        mean = values.sum((1, 2), keepdim=True) / seen.sum((1, 2), keepdim=True).clamp(min=1)
        return torch.where(seen, values, (self.fill(values) + 1e-3 * mean) / (self.fill(seen.to(field.dtype)) + 1e-3))

    def measure(self, previous: Tensor, current: Tensor, elapsed: Tensor, max_gap: float) -> tuple[Tensor, Tensor]:
        """Pixels a second ``(batch, 2, rows, columns)``, and their confidence. After a gap, nothing moves."""
        weight = (previous.isfinite() & current.isfinite()).to(current.dtype)
        flow, confidence = self.flow(self.filled(previous), self.filled(current), weight)
        rate = torch.where((elapsed > 0) & (elapsed <= max_gap), 1 / elapsed, 0.0).to(flow.dtype)
        return flow * rate[:, None, None, None], confidence * weight

    def forward(self, field: Tensor, wind: Tensor, confidence: Tensor) -> Tensor:
        """``(batch, horizon, rows, columns)``, from a field and the result of :meth:`measure`."""
        field, blur, count = self.filled(field)[:, None], self.log_blur.exp(), self.seconds.shape[0]
        trust = confidence[:, None] + 1e-3
        sums = diffuse(self.pool(torch.cat([trust * wind, trust], 1)).flatten(0, 1)[:, None], blur[0]).unflatten(
            0, [-1, 3]
        )
        shift = self.to_pixels(
            (sums[:, :2] / sums[:, 2:]).transpose(1, 2) * (self.speed * self.seconds)[:, None, None, None]
        )
        moved = advect(field.expand(-1, count, -1, -1).flatten(0, 1)[:, None], shift.flatten(0, 1), 2).image
        moved, mean = moved.view(-1, count, field.shape[2], field.shape[3]), field.mean((2, 3), keepdim=True)
        parts = torch.stack([diffuse(moved, blur[1]), diffuse(moved, blur[2]), diffuse(field, blur[3])], 1)
        return mean + 0.1 * self.bias[:, None, None] + ((parts - mean[:, None]) * self.mixing[:, :, None, None]).sum(1)
