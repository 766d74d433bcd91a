"""Layers of cloud that drift, grow and dissolve. Every simulated instrument looks at this."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

TILE = 512  # cells on a side of the periodic pattern
CELL = 80.0  # metres
LEAST_UP = 0.02  # the sine of about a degree; lower rays are raised to it, so that each meets the layer

_SPECTRAL_SLOPE = -1.25  # of the amplitude against the squared frequency
# Quarter turns in a lifetime, of each pair of patterns. They differ, so that the sky does not soon repeat.
_SLOW_RATE = 0.7
_FAST_RATE = 1.3
_THICKEST = 3.0  # standard deviations of the field over the threshold, or over its mean if that is higher
_PATCH_WAVELENGTH = 25_000.0  # metres across a field of clouds and the gap to the next one
_PATCH_SLOPE = -2.5  # steep, so that the patches have no detail of their own


@dataclass(frozen=True)
class CloudLayer:
    """The truth of a simulated day.

    Attributes:
        height: Metres above the ground.
        wind: Metres per second towards the east and the north.
        cover: The share of the layer that is cloud, from 0 to 1.
        optical_depth: Of a typical cloud.
        size: Metres across a typical cloud.
        lifetime: Seconds in which the pattern turns into an unrelated one; infinite for frozen clouds.
        seed: Of the pattern.
        edge: The power by which clouds thicken inwards. Under 1 they have the sharp edges of cumulus, and over 1 they
            fade out like cirrus.
        patchiness: The share of the pattern's variance that lies in patches some kilometres wide, which bring clear
            and cloudy spells.
    """

    height: float = 3000.0
    wind: tuple[float, float] = (5.0, 2.0)
    cover: float = 0.5
    optical_depth: float = 4.0
    size: float = 1500.0
    lifetime: float = 900.0
    seed: int = 0
    edge: float = 1.5
    patchiness: float = 0.0


def _filtered(noise: Tensor, wavelength: float, slope: float) -> Tensor:
    """White noise ``(1, pattern, TILE, TILE)`` as periodic patterns with mean 0 and variance 1.

    Detail finer than ``wavelength`` metres falls off as a power law.
    """
    northward_frequency = torch.fft.fftfreq(TILE, CELL)[:, None]  # cycles per metre
    eastward_frequency = torch.fft.rfftfreq(TILE, CELL)
    squared_frequency = northward_frequency.square() + eastward_frequency.square()
    amplitude = (1 + squared_frequency * wavelength**2) ** slope
    patterns = torch.fft.irfft2(torch.fft.rfft2(noise) * amplitude)
    centred = patterns - patterns.mean((2, 3), keepdim=True)
    return centred / patterns.std((2, 3), keepdim=True)


def _random_patterns(layer: CloudLayer) -> Tensor:
    """Four unrelated patterns of clouds and then one of patches, ``(1, 5, TILE, TILE)``."""
    generator = torch.Generator().manual_seed(layer.seed)
    cloud_noise = torch.randn(1, 4, TILE, TILE, generator=generator)
    patch_noise = torch.randn(1, 1, TILE, TILE, generator=generator)
    cloud_and_gap = 2 * layer.size
    clouds = _filtered(cloud_noise, cloud_and_gap, _SPECTRAL_SLOPE)
    patches = _filtered(patch_noise, _PATCH_WAVELENGTH, _PATCH_SLOPE)
    return torch.cat([clouds, patches], 1)


class Sky:
    """The optical depth of a layer at any place and time. The ground is flat.

    Cloud is where a Gaussian random field, which drifts with the wind and slowly changes, exceeds a threshold.

    Args:
        layer: The lowest layer.
        upper: A second one above it, which has its own wind.
    """

    def __init__(self, layer: CloudLayer, upper: CloudLayer | None = None) -> None:
        self.layer = layer
        self.above = Sky(upper) if upper else None
        # The first row and column are repeated at the end, so that sampling is smooth across the tile's seam.
        self._pattern = nn.functional.pad(_random_patterns(layer), (0, 1, 0, 1), mode="circular")
        open_share = torch.tensor(1 - layer.cover)
        self._threshold = float(torch.special.ndtri(open_share))
        self._thickest = _THICKEST + min(max(-self._threshold, 0.0), _THICKEST)

    def from_the_top(self) -> list["Sky"]:
        """Each layer's own sky, the highest first."""
        return [self.above, self] if self.above else [self]

    def _drifted_patterns(self, east: Tensor, north: Tensor, seconds: Tensor) -> Tensor:
        """The patterns at places ``(time, ...)`` and ``seconds`` ``(time, 1)``, as ``(pattern, time, place)``."""
        place = torch.stack([east.flatten(1), north.flatten(1)], 2)
        drift = seconds[..., None] * east.new_tensor(self.layer.wind)
        share_of_tile = (place - drift) / (TILE * CELL) % 1.0
        grid = (2 * share_of_tile - 1).float()
        # Kornia's remap would only copy the grid before this same call.
        return nn.functional.grid_sample(self._pattern, grid[None], align_corners=True)[0]

    def _blend(self, patterns: Tensor, seconds: Tensor) -> Tensor:
        """The field ``(time, place)``, of variance 1. Two pairs of patterns turn into each other; patches last."""
        quarter_turn = 0.5 * math.pi
        slow = quarter_turn * _SLOW_RATE * seconds / self.layer.lifetime
        fast = quarter_turn * _FAST_RATE * seconds / self.layer.lifetime
        weights = torch.stack([slow.cos(), slow.sin(), fast.cos(), fast.sin()])
        clouds = (weights * patterns[:-1]).sum(0) / math.sqrt(2)
        patches = patterns[-1]
        patchiness = self.layer.patchiness
        return math.sqrt(1 - patchiness) * clouds + math.sqrt(patchiness) * patches

    def optical_depth(self, east: Tensor, north: Tensor, seconds: Tensor) -> Tensor:
        """The cloud of the lowest layer above places on the ground.

        Args:
            east: Metres from the site, ``(time, ...)``.
            north: Metres from the site, of the same shape.
            seconds: The sky's clock, ``(time,)``.

        Returns:
            Vertical optical depth, ``(time, ...)``.
        """
        seconds = seconds.view(-1, 1)
        field = self._blend(self._drifted_patterns(east, north, seconds), seconds)
        thickness = (field - self._threshold).clamp(0.0, self._thickest)
        depth = self.layer.optical_depth * thickness**self.layer.edge
        return depth.view_as(east)

    def along(self, direction: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0)) -> Tensor:
        """The cloud that rays meet in the lowest layer.

        Args:
            direction: Unit vectors (east, north, up), ``(time, ..., 3)``.
            seconds: The sky's clock, ``(time,)``.
            position: Metres east and north of the site at which the rays start.

        Returns:
            Vertical optical depth where each ray meets the layer, ``(time, ...)``.
        """
        start_east, start_north = position
        east, north, up = direction.unbind(-1)
        slant_range = self.layer.height / up.clamp(min=LEAST_UP)
        return self.optical_depth(start_east + slant_range * east, start_north + slant_range * north, seconds)

    def through(self, direction: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0)) -> Tensor:
        """What :meth:`along` gives, summed over the layers."""
        depths = [sky.along(direction, seconds, position) for sky in self.from_the_top()]
        return torch.stack(depths).sum(0)


def sun_direction(sun: Tensor) -> Tensor:
    """Unit vectors (east, north, up), ``(time, 3)``, for elevation and azimuth in degrees, ``(time, 2)``."""
    elevation, azimuth = torch.deg2rad(sun).unbind(1)
    east = elevation.cos() * azimuth.sin()
    north = elevation.cos() * azimuth.cos()
    return torch.stack([east, north, elevation.sin()], 1)
