"""What a pyranometer and a tracking infrared camera read under a simulated sky.

The camera's geometry and radiometry are written apart from the operators that invert them, so that a
test of one against the other means something.
"""

import torch
from torch import Tensor

from solarnets.simulation.sky import Sky, sun_direction

LAPSE_RATE = 6.0e-3  # K/m
FRAME_SHAPE = (60, 80)
FOCAL_LENGTH = 80.4  # pixels
SUN_PIXEL = (40.4, 29.6)  # column and row
SATURATION = 450.57  # K


def beam_transmittance(sky: Sky, sun: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0)) -> Tensor:
    """The share of the direct beam that passes the cloud, ``(time,)``."""
    direction = sun_direction(sun)
    return (-0.5 * sky.along(direction[:, None], seconds, position)[:, 0] / direction[:, 2].clamp(min=0.05)).exp()


def pyranometer_index(sky: Sky, sun: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0)) -> Tensor:
    """The clear-sky index of GHI, ``(time,)``: the beam, and light scattered by the cloud overhead."""
    ring = torch.linspace(0, 2 * torch.pi, 13)[:-1]
    radius = sky.layer.height * torch.tensor([0.4, 1.0])[:, None]
    east, north = ((radius * wave).flatten().expand(len(seconds), -1) for wave in (ring.sin(), ring.cos()))
    depth = sky.optical_depth(position[0] + east, position[1] + north, seconds)
    scattered = ((1 - (-depth).exp()) / (1 + 0.15 * depth)).mean(1)
    return 0.85 * beam_transmittance(sky, sun, seconds, position) + 0.15 + 0.45 * scattered


def window_stains(seed: int) -> Tensor:
    """A few warm spots, in kelvin, ``(height, width)``."""
    draws = torch.rand(4, 8, 1, 1, generator=torch.Generator().manual_seed(seed))
    rows, columns = torch.arange(FRAME_SHAPE[0])[:, None], torch.arange(FRAME_SHAPE[1])
    squared = (rows - draws[0] * FRAME_SHAPE[0]) ** 2 + (columns - draws[1] * FRAME_SHAPE[1]) ** 2
    return ((0.5 + 1.5 * draws[2]) * (-0.5 * squared / (1.5 + 3 * draws[3]) ** 2).clamp(min=-30).exp()).sum(0)


def infrared_frames(
    sky: Sky, sun: Tensor, seconds: Tensor, weather: Tensor, stains: Tensor, generator: torch.Generator
) -> Tensor:
    """Frames in centikelvin, ``(time, height, width)``.

    Args:
        sky: What is seen.
        sun: Elevation and azimuth in degrees, ``(time, 2)``.
        seconds: The sky's clock, ``(time,)``.
        weather: Air temperature and dew point in Celsius, ``(time, 2)``.
        stains: Kelvin, ``(height, width)``.
        generator: Of the noise.
    """
    axis = sun_direction(sun)
    right = torch.nn.functional.normalize(torch.stack([axis[:, 1], -axis[:, 0], 0 * axis[:, 0]], 1))
    down = torch.linalg.cross(axis, right)
    x = (torch.arange(FRAME_SHAPE[1]) - SUN_PIXEL[0])[None, :, None]
    y = (torch.arange(FRAME_SHAPE[0]) - SUN_PIXEL[1])[:, None, None]
    rays = FOCAL_LENGTH * axis[:, None, None] + x * right[:, None, None] + y * down[:, None, None]
    rays = torch.nn.functional.normalize(rays, dim=3)
    mass = 1 / rays[..., 2].clamp(min=0.02)

    air, dew = (weather + 273.15)[:, :, None, None].unbind(1)
    clear = air - (air - 228.0 - 0.3 * (air - 278.0) - 0.3 * (dew - 268.0)) * (-0.11 * mass).exp()
    cloud = air - LAPSE_RATE * sky.layer.height
    emissivity = 1 - (-0.5 * sky.along(rays, seconds) * mass).exp()
    scene = torch.where(rays[..., 2] > 0, clear + emissivity * (cloud - clear).clamp(min=0.0), air)
    glare = 390.0 * beam_transmittance(sky, sun, seconds)[:, None, None] * (x * x + y * y + 0.25)[..., 0] ** -1.5
    noise = 0.15 * torch.randn(scene.shape, generator=generator)
    offset = 0.3 * torch.randn(len(scene), 1, 1, generator=generator)
    return (100 * (scene + glare + stains + noise + offset).clamp(max=SATURATION)).round()
