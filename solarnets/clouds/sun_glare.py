"""Finding the Sun in an infrared frame, and taking it out."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.tensors import gaussian_blur, last_where, take


class Deglared(NamedTuple):
    """A frame without the Sun.

    Attributes:
        temperature: Kelvin, ``(batch, height, width)``.
        glare: The halo's strength against a clear Sun's, ``(batch,)``. Cloud dims it.
    """

    temperature: Tensor
    glare: Tensor


class SunGlare(nn.Module):
    """The Sun's halo, ``strength / (r^2 + core^2)^(3/2)``, and its saturated disc.

    Args:
        shape: Rows and columns.
        strength: Of a clear Sun, in K px^3.
        disc: Radius in pixels within which the sky is filled in from around it.
        hot: Only the Sun reads above this many kelvin.
        search: How far from the frame's centre the Sun may be, in pixels.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        strength: float = 350.0,
        disc: float = 4.0,
        hot: float = 330.0,
        search: float = 8.0,
    ) -> None:
        super().__init__()
        self.strength, self.disc, self.hot, self.search = (float(strength), float(disc), float(hot), float(search))
        self.core = 0.5
        self.centre = (shape[1] / 2, shape[0] / 2)
        self.blur = gaussian_blur(shape, 0.5 * disc)

    def locate(self, temperature: Tensor, pixels: Tensor, last: Tensor) -> Tensor:
        """The Sun's column and row, ``(batch, time, 2)``. While it is hidden, its last place is kept.

        Args:
            temperature: Kelvin, ``(batch, time, height, width)``.
            pixels: Column and row of each pixel, ``(2, height, width)``.
            last: The place before the first frame, ``(batch, 2)``.
        """
        near = (pixels[0] - self.centre[0]) ** 2 + (pixels[1] - self.centre[1]) ** 2 <= self.search**2
        heat = ((temperature - self.hot).clamp(min=0.0) * near).flatten(2)
        total = heat.sum(2, keepdim=True)
        found = heat @ pixels.flatten(1).T / total.clamp(min=1e-6)
        return take(torch.cat([last[:, None], found], 1), last_where(total[..., 0] > 1.0))

    def forward(self, temperature: Tensor, squared_distance: Tensor) -> Deglared:
        """Take the Sun out of ``(batch, height, width)`` frames, given each pixel's distance from it."""
        halo = self.strength * (squared_distance + self.core**2).rsqrt() ** 3
        ring = (squared_distance >= (0.6 * self.disc) ** 2) & (squared_distance <= (1.6 * self.disc) ** 2)
        centred = (halo - (halo * ring).sum((1, 2), keepdim=True) / ring.sum((1, 2), keepdim=True)) * ring
        relative = temperature - temperature.mean((1, 2), keepdim=True)
        glare = ((centred * relative).sum((1, 2)) / (centred * centred).sum((1, 2))).clamp(0.0, 3.0)
        sky = temperature - glare[:, None, None] * halo
        outside = (squared_distance.sqrt() - self.disc + 0.5).clamp(0.0, 1.0)
        filled = self.blur(sky * outside) / self.blur(outside)
        return Deglared(outside * sky + (1 - outside) * filled, glare)
