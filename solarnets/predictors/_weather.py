"""A weather model's forecast as the clear-sky index around each valid time."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import Layout, _weather_leads

# Minutes, as standard deviations: the curve itself, the hours in which a front may come early or late, and the day.
_WIDTHS = (15.0, 70.0, 180.0)
_CUT_OFF = 3.0  # widths, beyond which a value does not count, so that the last horizon does not change the others
_HIGHEST_INDEX = 2.0
_LEAST_WEIGHT = 1e-6


class Weather(NamedTuple):
    """What the weather model says of the issue time, and then of each valid time.

    Attributes:
        smoothed: Its clear-sky index, smoothed over each of the widths, ``(..., 1 + horizon, width)``; 0 where unknown.
        spread: The standard deviation of that index within the widest, ``(..., 1 + horizon)``.
        is_known: 1 or 0, ``(..., 1 + horizon)``.
    """

    smoothed: Tensor
    spread: Tensor
    is_known: Tensor


class WeatherView(nn.Module):
    """Reads the inputs ``weather_model`` and ``weather_clear_sky``. Without them, nothing is known.

    Attributes:
        kernels: The weight of each of their leads at each time and width, ``(lead, (1 + horizon) * width)``.
    """

    kernels: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.is_on = bool(layout.weather_model)
        self.shape = [1 + len(layout.horizons), len(_WIDTHS)]
        self.highest_index = _HIGHEST_INDEX
        self.least_weight = _LEAST_WEIGHT
        leads = torch.tensor(_weather_leads(layout.horizons) if self.is_on else [])
        middles = torch.tensor([0.0, *layout.horizons]) - layout.interval / 120
        widths_apart = (leads[:, None, None] - middles[:, None]) / torch.tensor(_WIDTHS)
        kernels = (-widths_apart.square() / 2).exp() * (widths_apart.abs() <= _CUT_OFF)
        self.register_buffer("kernels", kernels.flatten(1), persistent=False)

    def summed(self, values: Tensor) -> Tensor:
        """Values ``(..., lead)`` under each kernel, ``(..., 1 + horizon, width)``."""
        return (values @ self.kernels).unflatten(-1, self.shape)

    def forward(self, inputs: dict[str, Tensor]) -> Weather:
        """Each lead weighs as its clear sky does."""
        if not self.is_on or "weather_model" not in inputs:
            nothing = inputs["sun"].new_zeros(list(inputs["time"].shape) + self.shape)
            return Weather(nothing, nothing[..., 0], nothing[..., 0])
        clear = inputs["weather_clear_sky"]
        counts = inputs["weather_model"].isfinite() & (clear > 0)
        weight = torch.where(counts, clear, 0.0)
        weight = weight / weight.amax(-1, keepdim=True).clamp(min=1e-20)
        index = torch.where(counts, inputs["weather_model"] / clear.clamp(min=1e-20), 0.0).clamp(
            0.0, self.highest_index
        )

        total = self.summed(weight)
        is_known = (total[..., :1] > self.least_weight).to(total.dtype)
        total = total.clamp(min=self.least_weight)
        mean = is_known * self.summed(weight * index) / total
        variance = (self.summed(weight * index.square()) / total - mean.square())[..., -1]
        return Weather(mean, is_known[..., 0] * (variance.clamp(min=0.0) + 1e-4).sqrt(), is_known[..., 0])
