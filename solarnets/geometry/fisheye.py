"""Fisheye cameras that look at the zenith, and the cloud plane above them.

Directions are unit vectors (east, north, up). Pixels are (column, row), with (0, 0) at the first pixel's centre.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.errors import InputError

# The radius is focal * t * (1 + k1 t^2 + k2 t^4 + ...) at the angle t from the axis (Kannala and Brandt 2006).
# The equal-area lens, 2 sin(t / 2), is its Taylor series, which is exact to 1e-8 down to the horizon.
LENSES = {"equidistant": (), "equal_area": (-1 / 24, 1 / 1920, -1 / 322560, 1 / 92897280), "kannala_brandt": None}


def direction_of(angles: Tensor) -> Tensor:
    """Unit vectors for elevation and azimuth in degrees, ``(..., 2)``."""
    elevation, azimuth = torch.deg2rad(angles).unbind(-1)
    return torch.stack([elevation.cos() * azimuth.sin(), elevation.cos() * azimuth.cos(), elevation.sin()], -1)


class Optics(NamedTuple):
    """A camera as tensors.

    Attributes:
        centre: The pixel of the axis, ``(2,)``.
        focal: Pixels per radian along columns and rows, ``(2,)``.
        distortion: k1 to k4.
        rotation: From directions to (right, down, along the axis), ``(3, 3)``.
    """

    centre: Tensor
    focal: Tensor
    distortion: Tensor
    rotation: Tensor


def _radius(angle: Tensor, k: Tensor) -> Tensor:
    square = angle * angle
    return angle * (1 + square * (k[0] + square * (k[1] + square * (k[2] + square * k[3]))))


def project(optics: Optics, directions: Tensor) -> Tensor:
    """The pixels ``(..., 2)`` of directions ``(..., 3)``, which may have any length."""
    seen = directions @ optics.rotation.T
    across = (seen[..., :2].square().sum(-1, keepdim=True) + 1e-18).sqrt()
    radius = _radius(torch.atan2(across, seen[..., 2:]), optics.distortion)
    return optics.centre + optics.focal * radius * seen[..., :2] / across


def rays(optics: Optics, pixels: Tensor) -> Tensor:
    """The directions of pixels: the inverse of :func:`project`."""
    offset = (pixels - optics.centre) / optics.focal
    radius = (offset.square().sum(-1, keepdim=True) + 1e-18).sqrt()
    angle = radius
    for _ in range(8):  # Newton's method
        slope = (_radius(angle + 1e-3, optics.distortion) - _radius(angle - 1e-3, optics.distortion)) / 2e-3
        angle = (angle - (_radius(angle, optics.distortion) - radius) / slope.clamp(min=0.1)).clamp(0.0, 2.5)
    return torch.cat([angle.sin() * offset / radius, angle.cos()], -1) @ optics.rotation


def rotation_by(vector: Tensor) -> Tensor:
    """The matrices ``(..., 3, 3)`` that turn about ``vector`` by its length in radians."""
    axes = torch.eye(3, dtype=vector.dtype, device=vector.device).expand(*vector.shape[:-1], 3, 3)
    return torch.linalg.matrix_exp(torch.linalg.cross(axes, vector[..., None, :].expand_as(axes)))


@dataclass(frozen=True)
class Calibration:
    """A camera in plain values. Level, with north at the top, it has east on the left.

    Attributes:
        size: Columns and rows of the frames that the rest refers to.
        centre: The pixel of the axis.
        focal: Pixels per radian at the axis.
        lens: One of ``LENSES``.
        distortion: Up to four coefficients, for ``kannala_brandt``.
        aspect: The focal length along rows over that along columns.
        north: Degrees clockwise from the top of the frame; ``None`` if unknown.
        tilt: Degrees by which the zenith lies to the right of and below the axis.
        mirrored: Whether the frames are flipped, as those of a mirror imager are.
    """

    size: Sequence[int]
    centre: Sequence[float]
    focal: float
    lens: str = "equidistant"
    distortion: Sequence[float] = ()
    aspect: float = 1.0
    north: float | None = None
    tilt: Sequence[float] = (0.0, 0.0)
    mirrored: bool = False

    def __post_init__(self) -> None:
        numbers = [*self.size, *self.centre, *self.tilt, *self.distortion, self.focal, self.aspect, self.north or 0]
        pairs = len(self.size) == len(self.centre) == len(self.tilt) == 2 and len(self.distortion) <= 4
        if not (pairs and all(isinstance(n, int | float) and math.isfinite(n) for n in numbers)):
            raise InputError("size, centre and tilt must be pairs of numbers, and distortion at most four")
        if self.lens not in LENSES or min(*self.size, self.focal, self.aspect) <= 0:
            raise InputError(f"lens must be one of {', '.join(LENSES)}, and size, focal and aspect above 0")

    def optics(self, shape: Sequence[int] | None = None) -> Optics:
        """In float64 on the CPU, for frames resized to ``shape`` (rows and columns) if given."""
        like = torch.zeros(0, dtype=torch.float64, device="cpu")
        scale = like.new_tensor([shape[1], shape[0]] if shape else self.size) / like.new_tensor(self.size)
        series = LENSES[self.lens]
        terms = [*(self.distortion if series is None else series), 0, 0, 0, 0][:4]
        lean = rotation_by(like.new_tensor([-self.tilt[1], self.tilt[0], 0]).deg2rad())
        turn = rotation_by(like.new_tensor([0, 0, self.north or 0]).deg2rad())
        return Optics(
            (like.new_tensor(self.centre) + 0.5) * scale - 0.5,
            self.focal * like.new_tensor([1, self.aspect]) * scale,
            like.new_tensor(terms),
            lean @ turn * like.new_tensor([1 if self.mirrored else -1, -1, 1]),
        )


def plane_directions(size: int, max_zenith: float) -> Tensor:
    """The directions of a square map of the cloud plane, ``(size, size, 3)``, with north up and east right.

    The map's inscribed circle is ``max_zenith`` degrees from the zenith.
    """
    across = math.tan(math.radians(max_zenith)) * torch.linspace(-1, 1, size)
    north, east = torch.meshgrid(-across, across, indexing="ij")
    return nn.functional.normalize(torch.stack([east, north, torch.ones_like(east)], 2), dim=2)


def dome_directions(size: int) -> Tensor:
    """Likewise for the whole sky in equidistant projection: the inscribed circle is the horizon."""
    across = torch.linspace(-90, 90, size)
    north, east = torch.meshgrid(-across, across, indexing="ij")
    return direction_of(torch.stack([90 - torch.hypot(east, north), torch.rad2deg(torch.atan2(east, north))], 2))


def sun_directions(sun: Tensor, size: int) -> Tensor:
    """Maps ``(batch, size, size, 3)`` with the Sun in the middle and the zenith above it.

    They reach 90 degrees from the Sun. The angle grows as the radius to the power 1.5, which enlarges the middle.
    """
    aim, across = direction_of(sun), torch.linspace(-1, 1, size, device=sun.device)
    side = direction_of(torch.stack([torch.zeros_like(sun[:, 0]), sun[:, 1] + 90], 1))
    right, up = across[None, :, None], -across[:, None, None]
    radius = (right * right + up * up).sqrt() + 1e-6
    away = (right * side[:, None, None] + up * torch.cross(side, aim, 1)[:, None, None]) / radius
    angle = 0.5 * math.pi * radius**1.5
    return angle.cos() * aim[:, None, None] + angle.sin() * away


class Fisheye(nn.Module):
    """One camera at its working size, with the pixels that see the sky.

    Args:
        shape: Rows and columns.
        calibration: By default an equidistant lens whose horizon touches the frame's edges.
    """

    centre: Tensor
    focal: Tensor
    distortion: Tensor
    rotation: Tensor
    sky: Tensor

    def __init__(self, shape: Sequence[int], calibration: Calibration | None = None) -> None:
        super().__init__()
        self.shape = [shape[0], shape[1]]
        middle = [(shape[1] - 1) / 2, (shape[0] - 1) / 2]
        self.register_buffer("sky", torch.ones(self.shape, dtype=torch.bool))
        self.calibrate(calibration or Calibration(self.shape[::-1], middle, min(self.shape) / math.pi))

    def calibrate(self, calibration: Calibration) -> None:
        """Take these optics."""
        for name, value in calibration.optics(self.shape)._asdict().items():
            self.register_buffer(name, value.to(self.sky.device, torch.float32))

    def optics(self) -> Optics:
        return Optics(self.centre, self.focal, self.distortion, self.rotation)

    @torch.jit.export
    def sun_pixel(self, sun: Tensor) -> Tensor:
        """For elevation and azimuth in degrees, ``(..., 2)``."""
        return project(self.optics(), direction_of(sun))

    def forward(self, images: Tensor, directions: Tensor) -> Tensor:
        """Images ``(batch, channel, rows, columns)`` sampled along a map of directions; 0 outside the frame."""
        pixels = project(self.optics(), directions)
        grid = torch.stack([(2 * pixels[..., 0] + 1) / self.shape[1], (2 * pixels[..., 1] + 1) / self.shape[0]], -1) - 1
        return nn.functional.grid_sample(images, grid.expand(images.shape[0], -1, -1, -1), align_corners=False)
