"""One cloud layer that drifts, grows and dissolves. Every simulated instrument looks at this."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

TILE = 512  # cells on a side of the periodic pattern
CELL = 80.0  # metres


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
    """

    height: float = 3000.0
    wind: tuple[float, float] = (5.0, 2.0)
    cover: float = 0.5
    optical_depth: float = 4.0
    size: float = 1500.0
    lifetime: float = 900.0
    seed: int = 0


class Sky:
    """The optical depth of a layer at any place and time. The ground is flat."""

    def __init__(self, layer: CloudLayer) -> None:
        self.layer = layer
        noise = torch.randn(1, 4, TILE, TILE, generator=torch.Generator().manual_seed(layer.seed))
        frequency = torch.fft.fftfreq(TILE, CELL).square()[:, None] + torch.fft.rfftfreq(TILE, CELL).square()
        spectrum = (1 + frequency * (2 * layer.size) ** 2) ** -1.25
        pattern = torch.fft.irfft2(torch.fft.rfft2(noise) * spectrum)
        pattern = (pattern - pattern.mean((2, 3), keepdim=True)) / pattern.std((2, 3), keepdim=True)
        self._pattern = nn.functional.pad(pattern, (0, 1, 0, 1), mode="circular")
        self._threshold = float(torch.special.ndtri(torch.tensor(1 - layer.cover)))

    def optical_depth(self, east: Tensor, north: Tensor, seconds: Tensor) -> Tensor:
        """Vertical optical depth at metres from the site, ``(time, ...)``, at ``seconds`` ``(time,)``."""
        seconds = seconds.view(-1, 1)
        place = torch.stack([east.flatten(1), north.flatten(1)], 2) - seconds[..., None] * east.new_tensor(
            self.layer.wind
        )
        grid = (2 * (place / (TILE * CELL) % 1.0) - 1).float()
        patterns = nn.functional.grid_sample(self._pattern, grid[None], align_corners=True)[0]
        # Two pairs of patterns turn into each other at unrelated rates, which keeps the variance at 1.
        slow, fast = (0.5 * math.pi * rate * seconds / self.layer.lifetime for rate in (0.7, 1.3))
        field = (torch.stack([slow.cos(), slow.sin(), fast.cos(), fast.sin()]) * patterns).sum(0) / math.sqrt(2)
        thickness = (field - self._threshold).clamp(0.0, 3.0)
        return (self.layer.optical_depth * thickness**1.5).view_as(east)

    def along(self, direction: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0)) -> Tensor:
        """Vertical optical depth where rays (east, north, up), ``(time, ..., 3)``, from ``position`` meet the layer."""
        reach = self.layer.height / direction[..., 2].clamp(min=0.02)
        return self.optical_depth(
            position[0] + reach * direction[..., 0], position[1] + reach * direction[..., 1], seconds
        )


def sun_direction(sun: Tensor) -> Tensor:
    """Unit vectors (east, north, up) for elevation and azimuth in degrees, ``(time, 2)``."""
    elevation, azimuth = torch.deg2rad(sun).unbind(1)
    return torch.stack([elevation.cos() * azimuth.sin(), elevation.cos() * azimuth.cos(), elevation.sin()], 1)
