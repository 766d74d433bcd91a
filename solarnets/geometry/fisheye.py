"""Fisheye cameras that look at the zenith, and the cloud plane above them.

Directions are unit vectors (east, north, up). Pixels are (column, row), with (0, 0) at the first pixel's centre.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import torch
from kornia.geometry import remap
from torch import Tensor, nn

from solarnets.errors import InputError

# The radius is focal * t * (1 + k1 t^2 + k2 t^4 + ...) at the angle t from the axis (Kannala and Brandt 2006).
# The equal-area lens, 2 sin(t / 2), is its Taylor series, which is exact to 1e-8 down to the horizon.
LENSES = {
    "equidistant": (),
    "equal_area": (-1 / 24, 1 / 1920, -1 / 322560, 1 / 92897280),
    "kannala_brandt": None,  # each calibration brings its own coefficients
}
_DISTORTION_TERMS = 4


def direction_of(angles: Tensor) -> Tensor:
    """Unit vectors ``(..., 3)`` for elevation and azimuth in degrees, ``(..., 2)``."""
    elevation, azimuth = torch.deg2rad(angles).unbind(-1)
    level = elevation.cos()
    east = level * azimuth.sin()
    north = level * azimuth.cos()
    return torch.stack([east, north, elevation.sin()], -1)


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


def _radius(angle: Tensor, distortion: Tensor) -> Tensor:
    """How many focal lengths from the centre a ray lands, at ``angle`` radians from the axis."""
    k1, k2, k3, k4 = distortion.unbind()
    square = angle * angle
    higher_terms = k2 + square * (k3 + square * k4)
    return angle * (1 + square * (k1 + square * higher_terms))


def _angle(radius: Tensor, distortion: Tensor) -> Tensor:
    """The inverse of :func:`_radius`, by Newton's method."""
    iterations = 8
    nudge = 1e-3  # radians to each side, for the slope
    # Beyond its image circle a lens's polynomial may level off or turn. These keep the steps finite there.
    least_slope = 0.1
    widest_angle = 2.5  # radians

    angle = radius
    for _ in range(iterations):
        rise = _radius(angle + nudge, distortion) - _radius(angle - nudge, distortion)
        slope = (rise / (2 * nudge)).clamp(min=least_slope)
        overshoot = _radius(angle, distortion) - radius
        angle = (angle - overshoot / slope).clamp(0.0, widest_angle)
    return angle


def _length(vectors: Tensor) -> Tensor:
    """The lengths ``(..., 1)`` of vectors. They are never quite 0, so that they can be divided by."""
    return (vectors.square().sum(-1, keepdim=True) + 1e-18).sqrt()


def project(optics: Optics, directions: Tensor) -> Tensor:
    """Where a camera sees directions.

    Args:
        optics: The camera.
        directions: East, north and up, ``(..., 3)``. They may have any length.

    Returns:
        Column and row, ``(..., 2)``.
    """
    in_camera = directions @ optics.rotation.T
    sideways, along_axis = in_camera.split([2, 1], -1)
    from_axis = _length(sideways)
    radius = _radius(torch.atan2(from_axis, along_axis), optics.distortion)
    return optics.centre + optics.focal * radius * sideways / from_axis


def rays(optics: Optics, pixels: Tensor) -> Tensor:
    """Where a camera's pixels look: the inverse of :func:`project`.

    Args:
        optics: The camera.
        pixels: Column and row, ``(..., 2)``.

    Returns:
        Unit vectors east, north and up, ``(..., 3)``.
    """
    offset = (pixels - optics.centre) / optics.focal
    radius = _length(offset)
    angle = _angle(radius, optics.distortion)
    sideways = angle.sin() * offset / radius
    in_camera = torch.cat([sideways, angle.cos()], -1)
    return in_camera @ optics.rotation


def rotation_by(vector: Tensor) -> Tensor:
    """The matrices ``(..., 3, 3)`` that turn about ``vector`` ``(..., 3)`` by its length in radians."""
    identity = torch.eye(3, dtype=vector.dtype, device=vector.device)
    axes = identity.expand(*vector.shape[:-1], 3, 3)
    cross_product_matrix = torch.linalg.cross(axes, vector[..., None, :].expand_as(axes))
    return torch.linalg.matrix_exp(cross_product_matrix)


def _doubles(values: Sequence[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _is_finite_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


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
        pairs = [self.size, self.centre, self.tilt]
        numbers = [*chain(*pairs), *self.distortion, self.focal, self.aspect, self.north or 0]
        right_lengths = all(len(pair) == 2 for pair in pairs) and len(self.distortion) <= _DISTORTION_TERMS
        if not (right_lengths and all(map(_is_finite_number, numbers))):
            raise InputError("size, centre and tilt must be pairs of numbers, and distortion at most four")
        if self.lens not in LENSES or min(*self.size, self.focal, self.aspect) <= 0:
            raise InputError(f"lens must be one of {', '.join(LENSES)}, and size, focal and aspect above 0")

    def _distortion_terms(self) -> Tensor:
        """k1 to k4: those of the named lens, or else this camera's own. The rest are 0."""
        series = LENSES[self.lens]
        terms = self.distortion if series is None else series
        padding = [0.0] * (_DISTORTION_TERMS - len(terms))
        return _doubles([*terms, *padding])

    def _rotation(self) -> Tensor:
        """The matrix from (east, north, up) to (right, down, along the axis)."""
        # A level camera with north at the top looks up, so east is on its left unless a mirror flips it.
        east_to_right = 1 if self.mirrored else -1
        north_to_down = -1
        signs = _doubles([east_to_right, north_to_down, 1])
        turn = rotation_by(_doubles([0, 0, self.north or 0]).deg2rad())
        zenith_right, zenith_down = self.tilt
        lean = rotation_by(_doubles([-zenith_down, zenith_right, 0]).deg2rad())
        return lean @ turn * signs

    def optics(self, shape: Sequence[int] | None = None) -> Optics:
        """This camera as tensors.

        Args:
            shape: Rows and columns to which its frames are resized; by default they keep their size.

        Returns:
            The optics, in float64 on the CPU.
        """
        new_size = [shape[1], shape[0]] if shape else self.size
        scale = _doubles(new_size) / _doubles(self.size)
        # A frame is resized about its corner, which is half a pixel from (0, 0).
        centre = (_doubles(self.centre) + 0.5) * scale - 0.5
        focal = self.focal * _doubles([1, self.aspect]) * scale
        return Optics(centre, focal, self._distortion_terms(), self._rotation())


def plane_directions(size: int, max_zenith: float) -> Tensor:
    """The directions of a square map of the cloud plane, with north up and east right.

    Args:
        size: Pixels on a side.
        max_zenith: Degrees from the zenith to the map's inscribed circle.

    Returns:
        Unit vectors, ``(size, size, 3)``.
    """
    half_width = math.tan(math.radians(max_zenith))  # in heights of the plane
    across = half_width * torch.linspace(-1, 1, size)
    north, east = torch.meshgrid(-across, across, indexing="ij")
    on_plane = torch.stack([east, north, torch.ones_like(east)], 2)
    return nn.functional.normalize(on_plane, dim=2)


def dome_directions(size: int) -> Tensor:
    """The directions of a square map of the whole sky in equidistant projection, with north up and east right.

    Args:
        size: Pixels on a side. The map's inscribed circle is the horizon.

    Returns:
        Unit vectors, ``(size, size, 3)``.
    """
    across = torch.linspace(-90, 90, size)  # degrees from the zenith
    north, east = torch.meshgrid(-across, across, indexing="ij")
    elevation = 90 - torch.hypot(east, north)
    azimuth = torch.rad2deg(torch.atan2(east, north))
    return direction_of(torch.stack([elevation, azimuth], 2))


def sun_directions(sun: Tensor, size: int) -> Tensor:
    """The directions of square maps with the Sun in the middle and the zenith above it.

    Args:
        sun: Elevation and azimuth in degrees, ``(batch, 2)``.
        size: Pixels on a side. The map's inscribed circle is 90 degrees from the Sun.

    Returns:
        Unit vectors, ``(batch, size, size, 3)``.
    """
    magnifying_power = 1.5  # the angle from the Sun grows as the radius to this power, which enlarges the middle

    # Three perpendicular unit vectors, each (batch, 3).
    to_sun = direction_of(sun)
    azimuth = sun[:, 1]
    to_right = direction_of(torch.stack([torch.zeros_like(azimuth), azimuth + 90], 1))
    to_top = torch.cross(to_right, to_sun, 1)

    across = torch.linspace(-1, 1, size, device=sun.device)
    right = across[None, :, None]
    up = -across[:, None, None]
    radius = (right * right + up * up).sqrt() + 1e-6
    outwards = (right * to_right[:, None, None] + up * to_top[:, None, None]) / radius
    from_sun = 0.5 * math.pi * radius**magnifying_power
    return from_sun.cos() * to_sun[:, None, None] + from_sun.sin() * outwards


def _inscribed_lens(rows: int, columns: int) -> Calibration:
    """An equidistant lens whose horizon touches the edges of the frame."""
    middle = [(columns - 1) / 2, (rows - 1) / 2]
    return Calibration(size=[columns, rows], centre=middle, focal=min(rows, columns) / math.pi)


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
        self.register_buffer("sky", torch.ones(self.shape, dtype=torch.bool))
        self.calibrate(calibration or _inscribed_lens(*self.shape))

    def calibrate(self, calibration: Calibration) -> None:
        """Take the optics of a calibration, scaled to the working size."""
        optics = calibration.optics(self.shape)
        for name, value in optics._asdict().items():
            self.register_buffer(name, value.to(self.sky.device, torch.float32))

    def optics(self) -> Optics:
        """The camera's tensors, for :func:`project` and :func:`rays`."""
        return Optics(self.centre, self.focal, self.distortion, self.rotation)

    @torch.jit.export
    def sun_pixel(self, sun: Tensor) -> Tensor:
        """The Sun's column and row ``(..., 2)``, for its elevation and azimuth in degrees, ``(..., 2)``."""
        return project(self.optics(), direction_of(sun))

    def forward(self, images: Tensor, directions: Tensor) -> Tensor:
        """Resample frames onto a map.

        Args:
            images: ``(batch, channel, rows, columns)``.
            directions: Where the map's pixels look, ``(size, size, 3)`` or ``(batch, size, size, 3)``.

        Returns:
            ``(batch, channel, size, size)``; 0 where a direction is outside the frame.
        """
        pixels = project(self.optics(), directions)
        if pixels.dim() == 3:
            pixels = pixels[None]
        column, row = pixels.unbind(-1)
        # From -1 to 1 across the frame. Kornia would copy its factors to the device in every step.
        across = column * (2 / (images.shape[3] - 1)) - 1
        down = row * (2 / (images.shape[2] - 1)) - 1
        return remap(images, across, down, align_corners=True, normalized_coordinates=True)
