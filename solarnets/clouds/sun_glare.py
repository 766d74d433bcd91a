"""Finding the Sun in an infrared frame, and taking it out."""

from typing import Final, NamedTuple

import torch
from torch import Tensor, nn

from solarnets.tensors import gaussian_blur, last_where, root, take

_CORE = 0.5  # pixels; the radius within which the halo levels off
_FILL_BLUR = 0.5  # of the disc's radius: wide enough for the sky around the disc to reach its middle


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
        strength: The halo's strength for a clear Sun, in K px^3.
        disc: Radius in pixels within which the sky is filled in from around it.
        hot: Only the Sun reads above this many kelvin.
        search: How far from the frame's centre the Sun may be, in pixels.
    """

    _LEAST_HEAT: Final[float] = 1.0  # kelvin over ``hot``, summed over pixels, from which the Sun counts as seen
    # The halo is measured on a ring between these multiples of the disc's radius: nearer pixels saturate, and
    # farther ones hold more cloud than halo.
    _RING_INNER: Final[float] = 0.6
    _RING_OUTER: Final[float] = 1.6
    _MOST_GLARE: Final[float] = 3.0  # times a clear Sun's

    def __init__(
        self,
        shape: tuple[int, int],
        strength: float = 350.0,
        disc: float = 4.0,
        hot: float = 330.0,
        search: float = 8.0,
    ) -> None:
        super().__init__()
        rows, columns = shape
        self.strength = float(strength)
        self.disc = float(disc)
        self.hot = float(hot)
        self.search = float(search)
        self.core = _CORE
        self.centre = (columns / 2, rows / 2)
        self.blur = gaussian_blur(shape, _FILL_BLUR * disc)

    def _search_area(self, pixels: Tensor) -> Tensor:
        """True where the Sun may be, ``(height, width)``."""
        centre_column, centre_row = self.centre
        columns, rows = pixels.unbind()
        squared_distance = (columns - centre_column) ** 2 + (rows - centre_row) ** 2
        return squared_distance <= self.search**2

    def locate(self, temperature: Tensor, pixels: Tensor, last: Tensor) -> Tensor:
        """Find the Sun as the centroid of the hot pixels. While it is hidden, its last place is kept.

        Args:
            temperature: Kelvin, ``(batch, time, height, width)``.
            pixels: Column and row of each pixel, ``(2, height, width)``.
            last: The place before the first frame, ``(batch, 2)``.

        Returns:
            The Sun's column and row, ``(batch, time, 2)``.
        """
        heat = (temperature - self.hot).clamp(min=0.0) * self._search_area(pixels)
        heat = heat.flatten(2)  # (batch, time, pixel)
        total_heat = heat.sum(2)
        centroid = heat @ pixels.flatten(1).T / total_heat[..., None].clamp(min=1e-6)

        seen = total_heat > self._LEAST_HEAT
        places = torch.cat([last[:, None], centroid], 1)  # place 0 is for the frames before the first sighting
        return take(places, last_where(seen))

    def _glare(self, temperature: Tensor, halo: Tensor, squared_distance: Tensor) -> Tensor:
        """The slope of the temperature against a clear Sun's ``halo``, by least squares on a ring, ``(batch,)``."""
        inner = self._RING_INNER * self.disc
        outer = self._RING_OUTER * self.disc
        ring = (squared_distance >= inner**2) & (squared_distance <= outer**2)
        mean_halo = (halo * ring).sum((1, 2), keepdim=True) / ring.sum((1, 2), keepdim=True)
        centred_halo = (halo - mean_halo) * ring
        # Any constant leaves the slope as it is. Taking one off saves float32 its digits.
        centred_temperature = temperature - temperature.mean((1, 2), keepdim=True)
        covariance = (centred_halo * centred_temperature).sum((1, 2))
        variance = (centred_halo * centred_halo).sum((1, 2))
        return (covariance / variance).clamp(0.0, self._MOST_GLARE)

    def _fill_disc(self, sky: Tensor, squared_distance: Tensor) -> Tensor:
        """Replace the saturated disc by a weighted mean of the sky around it."""
        # From 0 on the disc to 1 off it, across an edge one pixel wide.
        outside = (root(squared_distance) - self.disc + 0.5).clamp(0.0, 1.0)
        surroundings = self.blur(sky * outside) / self.blur(outside)
        return outside * sky + (1 - outside) * surroundings

    def forward(self, temperature: Tensor, squared_distance: Tensor) -> Deglared:
        """Take the Sun out of frames.

        Args:
            temperature: Kelvin, ``(batch, height, width)``.
            squared_distance: Of each pixel from the Sun, in square pixels, of the same shape.

        Returns:
            The frames without the Sun, and how strong it was.
        """
        clear_halo = self.strength * (squared_distance + self.core**2).rsqrt() ** 3
        glare = self._glare(temperature, clear_halo, squared_distance)
        sky = temperature - glare[:, None, None] * clear_halo
        return Deglared(self._fill_disc(sky, squared_distance), glare)
