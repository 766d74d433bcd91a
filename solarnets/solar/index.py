"""The clear-sky index."""

import torch
from torch import Tensor

MIN_ELEVATION = 5.0  # degrees; under it, sensor and clear-sky errors swamp the index


def usable_clear_sky(clear: Tensor, elevation: Tensor) -> Tensor:
    """Clear-sky values, NaN where the Sun's ``elevation`` in degrees is too low to divide by them."""
    usable = (elevation >= MIN_ELEVATION) & (clear > 0)
    return torch.where(usable, clear, torch.nan)


def clear_sky_index(measured: Tensor, clear: Tensor) -> Tensor:
    """Measured over clear-sky value.

    Args:
        measured: Irradiance or power.
        clear: What it would be without clouds, in the same unit.

    Returns:
        The index. Where that is undefined it is NaN, since 0 would read as overcast.
    """
    defined = clear > 0
    divisor = torch.where(defined, clear, 1.0)  # a division by 0 would spoil the gradient, even where it is not used
    return torch.where(defined, measured / divisor, torch.nan)


def _ghi_index(cloud_index: Tensor) -> Tensor:
    """The clear-sky index of GHI for a cloud index n (Rigollier, Lefevre and Wald 2004).

    It is 1 - n, but levels off at both ends: even the thickest cloud lets some light through.
    """
    clearest = -0.2
    thick = 0.8  # from here a parabola takes over
    thickest = 1.1  # where the parabola is lowest
    n = cloud_index.clamp(clearest, thickest)
    under_thick_cloud = 2.0667 - 3.6667 * n + 1.6667 * n * n
    return torch.where(n > thick, under_thick_cloud, 1 - n)


def _beam_index(ghi_index: Tensor) -> Tensor:
    """The clear-sky index of DNI for that of GHI (Hammer et al. 2009)."""
    most = 1.02  # clouds can raise GHI well over its clear-sky value, but not the beam
    base = ghi_index - 0.38 * (1 - ghi_index)
    return base.clamp(0.0, most) ** 2.5


def ground_index(field: Tensor, from_cloud_index: bool, beam: bool) -> Tensor:
    """The clear-sky index on the ground, from a satellite field's value.

    Args:
        field: The field's values.
        from_cloud_index: Whether they are 1 - n for a cloud index n. Otherwise they are the clear-sky index of GHI.
        beam: Whether the index of DNI is wanted, and not that of GHI.

    Returns:
        The index, in the field's shape.
    """
    ghi_index = _ghi_index(1 - field) if from_cloud_index else field
    return _beam_index(ghi_index) if beam else ghi_index


def _persistence(inputs: dict[str, Tensor], clear_sky: Tensor) -> Tensor:
    """Smart persistence: the last clear-sky index of a predictor's inputs, held. NaN without a history."""
    if "history" not in inputs:
        return torch.full_like(clear_sky, torch.nan)
    return clear_sky_index(inputs["history"][:, -1:], inputs["history_clear_sky"][:, -1:]) * clear_sky
