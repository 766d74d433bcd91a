"""Carrying an image along a flow."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Advected(NamedTuple):
    """An image after it has moved.

    Attributes:
        image: ``(batch, channel, height, width)``.
        valid: True where a pixel came from inside the first image, ``(batch, height, width)``.
    """

    image: Tensor
    valid: Tensor


def sample(image: Tensor, source: Tensor) -> Tensor:
    """Bilinear samples of ``(batch, channel, height, width)``. Outside, the nearest edge's value is taken.

    ``source`` is ``(batch, height, width, 2)``, in grid units: x and y run from -1 at the first pixel to 1 at the last.
    """
    # Kornia's remap takes 1.8 times as long, since it copies the grid.
    return nn.functional.grid_sample(image, source, padding_mode="border", align_corners=True)


def advect(image: Tensor, shift: Tensor, steps: int = 1) -> Advected:
    """Semi-Lagrangian advection: each pixel takes the value that lies upwind. It is differentiable in both tensors.

    Args:
        image: ``(batch, channel, height, width)``.
        shift: Pixels to the right and down over the whole time, ``(batch, 2, height, width)`` or ``(batch, 2, 1, 1)``.
        steps: Parts in which each pixel's streamline is traced upwind.

    Returns:
        The moved image, and which of its pixels came from inside. The others take the nearest edge's value.
    """
    height, width = image.shape[2:]
    # One step's shift in the grid units of `sample`, in which the image is 2 wide and 2 high.
    shift_x = shift[:, 0] * (2 / (width - 1))
    shift_y = shift[:, 1] * (2 / (height - 1))
    step = torch.stack([shift_x, shift_y], 1) / steps
    step = step.expand(-1, -1, height, width)

    x = torch.linspace(-1, 1, width, device=image.device, dtype=image.dtype)
    y = torch.linspace(-1, 1, height, device=image.device, dtype=image.dtype)[:, None]
    source = torch.stack([x - step[:, 0], y - step[:, 1]], 3)  # (batch, height, width, 2)
    for _ in range(steps - 1):
        step_at_source = sample(step, source)
        source = source - step_at_source.permute(0, 2, 3, 1)

    source_x, source_y = source.unbind(3)
    edge = 1.0 + 1e-6  # so that rounding does not put the border's own pixels outside
    inside = torch.maximum(source_x.abs(), source_y.abs()) <= edge
    return Advected(sample(image, source), inside)


def _blur_matrices(size: int, sigma: Tensor, like: Tensor) -> Tensor:
    """A Gaussian blur along one axis for each ``sigma``, as matrices ``(channel, size, size)`` whose rows sum to 1."""
    narrowest = 0.1  # pixels; such a blur already changes nothing
    lowest_exponent = -30.0  # smaller weights add nothing, and their denormal products are slow on a CPU
    place = torch.arange(size, device=like.device, dtype=like.dtype)
    distance = place[:, None] - place
    sigma = sigma.clamp(min=narrowest)[:, None, None]
    exponent = -0.5 * (distance / sigma).square()
    return exponent.clamp(min=lowest_exponent).softmax(2)


def diffuse(image: Tensor, sigma: Tensor) -> Tensor:
    """A Gaussian blur with a gradient for its width, so that the width can be learned.

    Args:
        image: ``(batch, channel, height, width)``.
        sigma: Each channel's standard deviation in pixels, ``(channel,)``.

    Returns:
        The blurred image. One channel is blurred by every ``sigma``, and gives as many channels.
    """
    # Kornia's gaussian_blur2d does not script, and takes 4.5 times as long at a sigma of 4 pixels.
    height, width = image.shape[2:]
    blurred_across = _blur_matrices(width, sigma, image) @ image.transpose(2, 3)  # (batch, channel, width, height)
    return _blur_matrices(height, sigma, image) @ blurred_across.transpose(2, 3)
