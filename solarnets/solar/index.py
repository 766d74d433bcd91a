"""The clear-sky index."""

import torch
from torch import Tensor

MIN_ELEVATION = 5.0  # degrees; under it, sensor and clear-sky errors swamp the index


def usable_clear_sky(clear: Tensor, elevation: Tensor) -> Tensor:
    """Clear-sky values, NaN where the Sun is too low to divide by them."""
    return torch.where((elevation >= MIN_ELEVATION) & (clear > 0), clear, torch.nan)


def clear_sky_index(measured: Tensor, clear: Tensor) -> Tensor:
    """Measured over clear-sky value. Where that is undefined it is NaN, since 0 would read as overcast."""
    defined = clear > 0
    return torch.where(defined, measured / torch.where(defined, clear, 1.0), torch.nan)
