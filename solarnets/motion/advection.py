"""Carrying an image along a flow."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Advected(NamedTuple):
    """An image ``(batch, channel, height, width)``, and where it came from inside, ``(batch, height, width)``."""

    image: Tensor
    valid: Tensor


def advect(image: Tensor, shift: Tensor, steps: int = 1) -> Advected:
    """Semi-Lagrangian advection, differentiable in both arguments. Outside, the nearest edge's value is taken.

    Args:
        image: ``(batch, channel, height, width)``.
        shift: Pixels to the right and down over the whole time, ``(batch, 2, height, width)`` or ``(batch, 2, 1, 1)``.
        steps: Parts in which each pixel's streamline is traced upwind.
    """
    height, width = image.shape[2], image.shape[3]
    rows = torch.linspace(-1, 1, height, device=image.device, dtype=image.dtype)[:, None]
    columns = torch.linspace(-1, 1, width, device=image.device, dtype=image.dtype)
    step = torch.stack([shift[:, 0] * (2 / (width - 1)), shift[:, 1] * (2 / (height - 1))], 1) / steps
    step = step.expand(-1, -1, height, width)
    source = torch.stack([columns - step[:, 0], rows - step[:, 1]], 3)
    for _ in range(steps - 1):
        there = nn.functional.grid_sample(step, source, padding_mode="border", align_corners=True)
        source = source - there.permute(0, 2, 3, 1)
    moved = nn.functional.grid_sample(image, source, padding_mode="border", align_corners=True)
    return Advected(moved, torch.maximum(source[..., 0].abs(), source[..., 1].abs()) <= 1.0 + 1e-6)


def diffuse(image: Tensor, sigma: Tensor) -> Tensor:
    """A Gaussian blur of ``(batch, channel, height, width)`` by ``sigma`` pixels per channel, with gradients."""
    for _ in range(2):
        place = torch.arange(image.shape[3], device=image.device, dtype=image.dtype)
        band = (-0.5 * ((place[:, None] - place) / sigma.clamp(min=0.1)[:, None, None]).square()).clamp(min=-30.0)
        image = band.softmax(2) @ image.transpose(2, 3)
    return image
