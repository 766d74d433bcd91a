"""A small network, shared by all pixels, that corrects a forecast field from the clouds around each pixel."""

from typing import Final, NamedTuple

import torch
from torch import Tensor, nn

from solarnets.tensors import gaussian_blur

_SCALES = (0.7, 2.0, 5.0)  # pixels; the standard deviations of the Gaussian neighbourhoods
_FEATURES_PER_SCALE = 8
_OWN_FEATURES = 5  # a pixel's index, its change, its mean in training, and the cosine and sine of the time of day


class Surroundings(NamedTuple):
    """What the correction reads. Any of the fields may hold NaN.

    Attributes:
        previous: The index one step ago, ``(batch, rows, columns)``.
        current: The index now.
        forecast: What is to be corrected, ``(batch, horizon, rows, columns)``.
        usual: Each pixel's mean in training, ``(rows, columns)``.
        clock: The cosine and sine of the time of day, ``(batch, 2)``.
    """

    previous: Tensor
    current: Tensor
    forecast: Tensor
    usual: Tensor
    clock: Tensor


class _Neighbourhood(nn.Module):
    """Describes the known pixels around each pixel, at one scale.

    Args:
        shape: Rows and columns of the field.
        scale: The standard deviation of the Gaussian weights, in pixels.

    Attributes:
        reach: Pixels to the four neighbourhoods beside this one.
    """

    _LEAST_COVER: Final[float] = 1e-3  # of a neighbourhood's weight on known pixels, under which it is empty
    _LEAST_VARIANCE: Final[float] = 1e-5  # above rounding, and keeps the root's slope finite on an even field

    def __init__(self, shape: tuple[int, int], scale: float) -> None:
        super().__init__()
        self.blur = gaussian_blur(shape, scale)
        self.reach = round(2 * scale)

    def _on_each_side(self, field: Tensor) -> Tensor:
        """The values ``reach`` above, below, left and right, ``(batch, 4, rows, columns)``; 0 beyond the border."""
        rows, columns = field.shape[1:]
        reach = self.reach
        padded = nn.functional.pad(field, [reach, reach, reach, reach])
        above = padded[:, :rows, reach:-reach]
        below = padded[:, -rows:, reach:-reach]
        left = padded[:, reach:-reach, :columns]
        right = padded[:, reach:-reach, -columns:]
        return torch.stack([above, below, left, right], 1)

    def forward(self, index: Tensor, change: Tensor, known: Tensor) -> Tensor:
        """The features ``(batch, 8, rows, columns)`` of fields that are 0 wherever ``known`` is.

        The first four are the neighbourhood's contrast with the pixel, its spread, its change and its unrest. The
        others are its contrasts with those beside it, from which a network learns where clouds usually come from.
        """
        sums = self.blur(torch.stack([known, index, index.square(), change, change.abs()], 1))
        cover = sums[:, 0]
        means = sums[:, 1:] / cover[:, None].clamp(min=self._LEAST_COVER)
        mean, mean_square, mean_change, unrest = means.unbind(1)
        spread = (mean_square - mean.square() + self._LEAST_VARIANCE).sqrt()
        within = torch.stack([mean - index, spread, mean_change, unrest], 1)

        is_filled = (cover > self._LEAST_COVER).to(index.dtype)
        beside = (self._on_each_side(mean) - mean[:, None]) * self._on_each_side(is_filled)
        return torch.cat([within, beside], 1)


class LocalCorrection(nn.Module):
    """What to add to each pixel's forecast index. The number of weights does not depend on the field's size.

    Args:
        shape: Rows and columns of the field.
        horizons: How many.
        units: Of the one hidden layer.

    Attributes:
        centre: Each feature's mean in training.
        scale: Its standard deviation.
        trust: The share of the network's output that is applied at each horizon. It is 0 until fitted.
    """

    centre: Tensor
    scale: Tensor
    trust: Tensor

    _USUAL_ERROR: Final[float] = 0.1  # of the index, which is the unit of the output layer

    def __init__(self, shape: tuple[int, int], horizons: int, units: int) -> None:
        super().__init__()
        self.neighbourhoods = nn.ModuleList(_Neighbourhood(shape, scale) for scale in _SCALES)
        features = _OWN_FEATURES + horizons + _FEATURES_PER_SCALE * len(_SCALES)
        self.layers = nn.Sequential(nn.Linear(features, units), nn.SiLU(), nn.Linear(units, horizons))
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("scale", torch.ones(features))
        self.register_buffer("trust", torch.zeros(horizons))

    def features(self, surroundings: Surroundings) -> Tensor:
        """Describe each pixel in finite numbers, ``(batch, pixel, feature)``."""
        previous, current, forecast, usual, clock = surroundings
        rows, columns = usual.shape
        known = current.isfinite().to(current.dtype)
        index = current.nan_to_num()
        change = (current - previous).nan_to_num()
        own = torch.stack([index, change, usual.nan_to_num().expand_as(index)], 1)
        time_of_day = clock.to(index.dtype)[:, :, None, None].expand(-1, -1, rows, columns)
        forecast_change = (forecast - current[:, None]).nan_to_num()
        parts = [own, time_of_day, forecast_change]
        for neighbourhood in self.neighbourhoods:
            parts.append(neighbourhood(index, change, known))
        return torch.cat(parts, 1).flatten(2).transpose(1, 2)

    def expected_error(self, features: Tensor) -> Tensor:
        """The index that will come less its forecast, ``(..., horizon)``, for features ``(..., feature)``."""
        return self._USUAL_ERROR * self.layers((features - self.centre) / self.scale)

    def forward(self, surroundings: Surroundings) -> Tensor:
        """The correction, ``(batch, horizon, pixel)``. It is 0 at a pixel that is missing now."""
        correction = self.trust * self.expected_error(self.features(surroundings))
        is_known = surroundings.current.isfinite().flatten(1)
        return correction.transpose(1, 2) * is_known[:, None]
