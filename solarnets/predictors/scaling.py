"""Standardising features."""

import torch
from torch import Tensor, nn

_CONSTANT = 1e-5  # a spread under this share of a feature's size is float32's rounding
_MOST_DEVIATIONS = 5.0


class Standardise(nn.Module):
    """Centres and scales the last axis. A constant or missing feature becomes 0.

    The result is clipped at 5 standard deviations, since linear terms extrapolate without bound.
    """

    centre: Tensor
    spread: Tensor

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.limit = _MOST_DEVIATIONS
        self.register_buffer("centre", torch.zeros(shape))
        self.register_buffer("spread", torch.ones(shape))

    def fit(self, features: Tensor) -> None:
        """Take the means and standard deviations of training rows."""
        self.centre = features.nanmean(0).nan_to_num()
        spread = (features - self.centre).square().nanmean(0).sqrt()
        varies = spread > _CONSTANT * (1 + self.centre.abs())
        self.spread = torch.where(varies, spread, torch.inf)

    def forward(self, features: Tensor) -> Tensor:
        """The features in standard deviations from their training means."""
        deviations = (features - self.centre) / self.spread
        return deviations.nan_to_num().clamp(-self.limit, self.limit)
