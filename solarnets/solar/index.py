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


def ground_index(field: Tensor, from_cloud_index: bool, beam: bool) -> Tensor:
    """The clear-sky index of GHI, or of DNI if ``beam``, from a satellite field's value.

    A field from a cloud index n holds 1 - n, which is bent at both ends as in Rigollier, Lefevre and Wald 2004.
    The beam's index is that of Hammer et al. 2009.
    """
    if from_cloud_index:
        cloud = (1 - field).clamp(-0.2, 1.1)
        field = torch.where(cloud > 0.8, 2.0667 - 3.6667 * cloud + 1.6667 * cloud * cloud, 1 - cloud)
    return (field - 0.38 * (1 - field)).clamp(0.0, 1.02) ** 2.5 if beam else field
