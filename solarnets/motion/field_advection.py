"""Advecting and diffusing a satellite field, with a smoothing for each horizon that can be learned."""

from collections.abc import Sequence
from typing import Final

import torch
from torch import Tensor, nn

from solarnets.errors import InputError, check_choice
from solarnets.motion.advection import advect, diffuse
from solarnets.motion.interface import Motion
from solarnets.motion.lucas_kanade import LucasKanade
from solarnets.motion.piv import SMALLEST_WINDOW, Piv
from solarnets.tensors import gaussian_blur, resize

MOTIONS = ("lucas_kanade", "piv", "winds")
NODE_SPACING = 4  # pixels between the nodes on which the flow is smoothed

_LARGEST_PIV_WINDOW = 32  # pixels
_FILL_BLUR = 3.0  # pixels from which a missing one takes its value
_FIRST_MIX = (0.75, 0.25, 0.0)  # the weights of the fine, the coarse and the still field, from which learning starts


def _flow_method(motion: str, shape: tuple[int, int]) -> nn.Module:
    """The optical flow for one of ``MOTIONS``."""
    if motion != "piv":
        return LucasKanade(shape, window=4.0, iterations=3)
    half_side = min(shape) // 8 * 4  # rounded down to a multiple of 4, as PIV needs
    window = max(SMALLEST_WINDOW, min(_LARGEST_PIV_WINDOW, half_side))
    return Piv(shape, window)


def _first_blurs(steps: Tensor) -> Tensor:
    """The blurs from which learning starts, ``(4, horizon)``, for horizons that lie so many fields ahead.

    The flow's is in nodes. Those of the fine, the coarse and the still field are in pixels, and widen with the horizon.
    """
    flow = torch.full_like(steps, 1.5)
    fine = 0.7 * steps**0.8
    coarse = 4 * steps**0.8
    still = 6 * steps**0.5
    return torch.stack([flow, fine, coarse, still])


class FieldAdvection(nn.Module):
    """Each pixel takes the value upwind along its streamline, blurred at two scales and mixed with what is there now.

    For each horizon it can learn the blurs, their mix, a factor on the wind's speed and a bias.

    Args:
        shape: Rows and columns.
        seconds: The horizons.
        step: The usual seconds between two fields, which sets the first smoothing.
        motion: One of ``MOTIONS``; ``winds`` takes them as given.
    """

    _MEAN_WEIGHT: Final[float] = 1e-3  # of the field's mean in filling a pixel; it decides only far inside a hole
    _LEAST_TRUST: Final[float] = 1e-3  # in any vector, so that a field with no confidence still has a mean wind
    _STREAMLINE_STEPS: Final[int] = 2
    _BIAS_UNIT: Final[float] = 0.1  # makes the bias learn more slowly than the other parameters

    seconds: Tensor

    def __init__(
        self, shape: tuple[int, int], seconds: Sequence[float], step: float, motion: str = "lucas_kanade"
    ) -> None:
        super().__init__()
        check_choice("model.motion", motion, MOTIONS)
        if min(shape) < SMALLEST_WINDOW:
            raise InputError(
                f"Motion needs a field of at least {SMALLEST_WINDOW} x {SMALLEST_WINDOW} pixels, not {shape}. "
                "Use experiment=satellite_gp."
            )
        rows, columns = shape
        nodes = (max(2, rows // NODE_SPACING), max(2, columns // NODE_SPACING))
        self.flow = _flow_method(motion, shape)
        self.fill = gaussian_blur(shape, _FILL_BLUR)
        self.pool = gaussian_blur(shape, NODE_SPACING / 2, nodes)
        self.to_pixels = resize(nodes, shape)
        self.register_buffer("seconds", torch.tensor(seconds, dtype=torch.float32), persistent=False)

        steps = self.seconds / step
        self.log_blur = nn.Parameter(_first_blurs(steps).log())
        self.speed = nn.Parameter(torch.ones_like(steps))
        self.bias = nn.Parameter(torch.zeros_like(steps))
        first_mix = torch.tensor(_FIRST_MIX)[:, None]
        self.mixing = nn.Parameter(first_mix.repeat(1, len(steps)))

    def filled(self, field: Tensor) -> Tensor:
        """The field ``(batch, rows, columns)``, with missing pixels taken from those around them."""
        seen = field.isfinite()
        values = field.nan_to_num()
        seen_count = seen.sum((1, 2), keepdim=True).clamp(min=1)
        mean = values.sum((1, 2), keepdim=True) / seen_count
        nearby_sum = self.fill(values) + self._MEAN_WEIGHT * mean
        nearby_weight = self.fill(seen.to(field.dtype)) + self._MEAN_WEIGHT
        return torch.where(seen, values, nearby_sum / nearby_weight)

    def measure(self, previous: Tensor, current: Tensor, elapsed: Tensor, max_gap: float) -> Motion:
        """Measure the wind between two fields. After a gap, nothing moves.

        Args:
            previous: The earlier field, ``(batch, rows, columns)``, with NaN for missing pixels.
            current: The later field.
            elapsed: Seconds between them, ``(batch,)``.
            max_gap: The most seconds that are not a gap.

        Returns:
            The flow in pixels a second, ``(batch, 2, rows, columns)``, and its confidence.
        """
        seen_in_both = (previous.isfinite() & current.isfinite()).to(current.dtype)
        shift, confidence = self.flow(self.filled(previous), self.filled(current), seen_in_both)
        consecutive = (elapsed > 0) & (elapsed <= max_gap)
        per_second = torch.where(consecutive, 1 / elapsed, 0.0).to(shift.dtype)
        wind = shift * per_second[:, None, None, None]
        return Motion(wind, confidence * seen_in_both)

    def _shifts(self, wind: Tensor, confidence: Tensor, blur: Tensor) -> Tensor:
        """Pixels moved by each horizon, ``(batch, horizon, 2, rows, columns)``.

        The wind is averaged by its confidence, over ``blur`` ``(horizon,)`` nodes.
        """
        trust = confidence[:, None] + self._LEAST_TRUST
        sums = self.pool(torch.cat([trust * wind, trust], 1))  # (batch, 3, node rows, node columns)
        sums = diffuse(sums.flatten(0, 1)[:, None], blur)
        sums = sums.unflatten(0, [-1, 3])  # (batch, 3, horizon, node rows, node columns)
        weighted_wind, total_trust = sums.split([2, 1], 1)
        smooth_wind = (weighted_wind / total_trust).transpose(1, 2)
        travel_time = self.speed * self.seconds
        return self.to_pixels(smooth_wind * travel_time[:, None, None, None])

    def _moved(self, field: Tensor, shifts: Tensor) -> Tensor:
        """The field ``(batch, 1, rows, columns)`` carried to each horizon, ``(batch, horizon, rows, columns)``."""
        horizons = self.seconds.shape[0]
        rows, columns = field.shape[2:]
        copies = field.expand(-1, horizons, -1, -1).flatten(0, 1)[:, None]
        moved = advect(copies, shifts.flatten(0, 1), self._STREAMLINE_STEPS).image
        return moved.view(-1, horizons, rows, columns)

    def forward(self, field: Tensor, wind: Tensor, confidence: Tensor) -> Tensor:
        """Forecast the field.

        Args:
            field: The latest one, ``(batch, rows, columns)``, with NaN for missing pixels.
            wind: Pixels a second to the right and down, ``(batch, 2, rows, columns)``, as from :meth:`measure`.
            confidence: In the wind, from 0 to 1, ``(batch, rows, columns)``.

        Returns:
            ``(batch, horizon, rows, columns)``.
        """
        field = self.filled(field)[:, None]
        flow_blur, fine_blur, coarse_blur, still_blur = self.log_blur.exp().unbind()
        moved = self._moved(field, self._shifts(wind, confidence, flow_blur))

        fine = diffuse(moved, fine_blur)
        coarse = diffuse(moved, coarse_blur)
        still = diffuse(field, still_blur)
        parts = torch.stack([fine, coarse, still], 1)  # (batch, 3, horizon, rows, columns)

        # Departures from the field's mean are mixed, so weights that sum to less than 1 fade towards that mean.
        mean = field.mean((2, 3), keepdim=True)
        departures = parts - mean[:, None]
        mixed = (departures * self.mixing[:, :, None, None]).sum(1)
        bias = self._BIAS_UNIT * self.bias[:, None, None]
        return mean + bias + mixed
