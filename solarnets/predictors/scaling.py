"""Standardising features."""

import torch
from torch import Tensor, nn


class Standardise(nn.Module):
    """Centres and scales the last axis. A constant or missing feature becomes 0.

    The result is clipped at 5 standard deviations, since linear terms extrapolate without bound.
    """

    centre: Tensor
    spread: Tensor

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(shape))
        self.register_buffer("spread", torch.ones(shape))

    def fit(self, features: Tensor) -> None:
        """Take the means and standard deviations of training rows."""
        self.centre = features.nanmean(0).nan_to_num()
        spread = (features - self.centre).square().nanmean(0).sqrt()
        self.spread = torch.where(spread > 1e-5 * (1 + self.centre.abs()), spread, torch.inf)

    def forward(self, features: Tensor) -> Tensor:
        return ((features - self.centre) / self.spread).nan_to_num().clamp(-5.0, 5.0)
