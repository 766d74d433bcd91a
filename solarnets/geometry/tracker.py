"""A pinhole camera on a solar tracker."""

import math
from typing import Final, NamedTuple

import torch
from kornia.geometry import create_meshgrid
from torch import Tensor, nn

from solarnets.adjustment import Adjustment, turned

EARTH_RADIUS = 6.371e6  # m


class Rays(NamedTuple):
    """The parts of each pixel's unit vector, each ``(batch, height, width)``. Forward is level, towards the Sun."""

    right: Tensor
    forward: Tensor
    up: Tensor


class TrackerCamera(nn.Module):
    """A level pinhole camera whose axis follows the Sun. Row 0 is up.

    Args:
        shape: Rows and columns.
        focal_length: In pixels.
        min_elevation: Rays under this many degrees may meet the ground.
    """

    _LEAST_UP: Final[float] = 0.02  # about a degree; lower rays are raised to it, so that each meets the layer

    pixels: Tensor  # the column and row of each, (2, height, width)

    def __init__(self, shape: tuple[int, int], focal_length: float, min_elevation: float = 7.0) -> None:
        super().__init__()
        self.focal_length = float(focal_length)
        self.lowest_ray = math.sin(math.radians(min_elevation))
        self.earth_radius = EARTH_RADIUS
        self.roll = Adjustment("the camera's roll", usual=3.0, unit="degrees")
        rows, columns = shape
        grid = create_meshgrid(rows, columns, normalized_coordinates=False)
        self.register_buffer("pixels", grid[0].permute(2, 0, 1).contiguous(), persistent=False)

    def offsets(self, sun_pixel: Tensor) -> Tensor:
        """Column and row of each pixel minus the Sun's ``(batch, 2)``, as ``(batch, 2, height, width)``."""
        return self.pixels - sun_pixel[:, :, None, None]

    def rays(self, sun_pixel: Tensor, elevation: Tensor) -> Rays:
        """Where each pixel looks, given the Sun's column and row ``(batch, 2)`` and elevation ``(batch,)``."""
        sun_column, sun_row = sun_pixel[:, :, None, None].unbind(1)
        columns = self.pixels[0, :1]  # (1, width)
        rows = self.pixels[1, :, :1]  # (height, 1)
        # In the camera's own frame, a ray goes so far right and down for each unit towards the Sun.
        right = (columns - sun_column) / self.focal_length
        down = (rows - sun_row) / self.focal_length
        right, down = turned(right, down, self.roll())
        to_unit_length = (1 + right * right + down * down).rsqrt()

        pitch = torch.deg2rad(elevation)[:, None, None]
        forward = pitch.cos() + down * pitch.sin()
        up = pitch.sin() - down * pitch.cos()
        return Rays(right * to_unit_length, forward * to_unit_length, up * to_unit_length)

    def sky(self, sun_pixel: Tensor, elevation: Tensor) -> Tensor:
        """True where a pixel looks high enough to be trusted as sky, ``(batch, height, width)``."""
        return self.rays(sun_pixel, elevation).up > self.lowest_ray

    def slant_range(self, up: Tensor, height: Tensor) -> Tensor:
        """Metres along a ray with vertical component ``up`` to a spherical layer at ``height`` metres."""
        rise = self.earth_radius * up
        shell = height * (2 * self.earth_radius + height)  # the layer's squared radius minus the Earth's
        # sqrt(rise^2 + shell) - rise, written so that float32 keeps its digits.
        return shell / ((rise * rise + shell).sqrt() + rise)

    def forward(self, sun_pixel: Tensor, elevation: Tensor, height: Tensor) -> Tensor:
        """Project each pixel onto a cloud layer.

        Args:
            sun_pixel: Column and row, ``(batch, 2)``.
            elevation: The Sun's, in degrees, ``(batch,)``.
            height: The layer's, in metres, ``(batch,)``.

        Returns:
            Metres to the right of, and beyond, the point in front of the Sun, ``(batch, 2, height, width)``.
        """
        sun_angle = torch.deg2rad(elevation)
        sun_range = self.slant_range(sun_angle.sin().clamp(min=self._LEAST_UP), height)
        sun_forward = sun_range * sun_angle.cos()

        rays = self.rays(sun_pixel, elevation)
        pixel_range = self.slant_range(rays.up.clamp(min=self._LEAST_UP), height[:, None, None])
        right = pixel_range * rays.right
        beyond = pixel_range * rays.forward - sun_forward[:, None, None]
        return torch.stack([right, beyond], 1)
