"""A pinhole camera on a solar tracker."""

import math

import torch
from kornia.geometry import create_meshgrid
from torch import Tensor, nn

EARTH_RADIUS = 6.371e6  # m


class TrackerCamera(nn.Module):
    """A level pinhole camera whose axis follows the Sun. Row 0 is up.

    Args:
        shape: Rows and columns.
        focal_length: In pixels.
        min_elevation: Rays under this many degrees may meet the ground.
    """

    pixels: Tensor

    def __init__(self, shape: tuple[int, int], focal_length: float, min_elevation: float = 7.0) -> None:
        super().__init__()
        self.focal_length = float(focal_length)
        self.lowest_ray = math.sin(math.radians(min_elevation))
        self.earth_radius = EARTH_RADIUS
        grid = create_meshgrid(shape[0], shape[1], normalized_coordinates=False)
        self.register_buffer("pixels", grid[0].permute(2, 0, 1).contiguous(), persistent=False)

    def offsets(self, sun_pixel: Tensor) -> Tensor:
        """Column and row of each pixel minus the Sun's ``(batch, 2)``, as ``(batch, 2, height, width)``."""
        return self.pixels - sun_pixel[:, :, None, None]

    def rays(self, sun_pixel: Tensor, elevation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The right, forward and up parts of each pixel's unit vector, each ``(batch, height, width)``."""
        a = (self.pixels[0, :1] - sun_pixel[:, 0, None, None]) / self.focal_length
        b = (self.pixels[1, :, :1] - sun_pixel[:, 1, None, None]) / self.focal_length
        angle = torch.deg2rad(elevation)[:, None, None]
        unit = (1 + a * a + b * b).rsqrt()
        return a * unit, (angle.cos() + b * angle.sin()) * unit, (angle.sin() - b * angle.cos()) * unit

    def sky(self, sun_pixel: Tensor, elevation: Tensor) -> Tensor:
        """True where a pixel looks high enough to be trusted as sky, ``(batch, height, width)``."""
        return self.rays(sun_pixel, elevation)[2] > self.lowest_ray

    def slant_range(self, up: Tensor, height: Tensor) -> Tensor:
        """Metres along a ray with vertical component ``up`` to a spherical layer at ``height`` metres."""
        rise = self.earth_radius * up
        shell = height * (2 * self.earth_radius + height)
        # sqrt(rise^2 + shell) - rise, written so that float32 keeps its digits.
        return shell / ((rise * rise + shell).sqrt() + rise)

    def forward(self, sun_pixel: Tensor, elevation: Tensor, height: Tensor) -> Tensor:
        """Each pixel's place on a cloud layer, ``(batch, 2, height, width)``.

        It is in metres to the right of, and beyond, the point in front of the Sun.

        Args:
            sun_pixel: Column and row, ``(batch, 2)``.
            elevation: The Sun's, in degrees, ``(batch,)``.
            height: The layer's, in metres, ``(batch,)``.
        """
        right, forward, up = self.rays(sun_pixel, elevation)
        reach = self.slant_range(up.clamp(min=0.02), height[:, None, None])
        angle = torch.deg2rad(elevation)
        beyond = self.slant_range(angle.sin().clamp(min=0.02), height) * angle.cos()
        return torch.stack([reach * right, reach * forward - beyond[:, None, None]], 1)
