"""What a pyranometer and a tracking infrared camera read under a simulated sky.

The camera's geometry and radiometry are written apart from the operators that invert them, so that a
test of one against the other means something.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from solarnets.simulation.sky import LEAST_UP, Sky, sun_direction

LAPSE_RATE = 6.0e-3  # K/m
FRAME_SHAPE = (60, 80)  # rows and columns
FOCAL_LENGTH = 80.4  # pixels
SUN_PIXEL = (40.4, 29.6)  # column and row
SATURATION = 450.57  # K
LOWEST_EXPONENT = -30  # smaller exponentials add nothing, and denormal numbers are slow on a CPU

_EXTINCTION = 0.5  # of a ray, for each unit of optical depth along it
_LOWEST_SUN = 0.05  # the sine of its elevation; it bounds the beam's path through the cloud

# The pyranometer's light, as shares of clear-sky GHI.
_BEAM_SHARE = 0.85
_DIFFUSE_SHARE = 0.15
_SCATTERED_SHARE = 0.45  # if all the cloud overhead were fully bright
_DARKENING = 0.15  # of a cloud's underside, for each unit of optical depth
_RING_RADII = (0.4, 1.0)  # in heights of the layer; the cloud overhead is sampled on these rings
_RING_POINTS = 12

# The clear sky in the infrared.
_ZERO_CELSIUS = 273.15  # K
_COLDEST_SKY = 228.0  # K, through no air mass and in the usual weather
_USUAL_AIR = 278.0  # K
_USUAL_DEW = 268.0  # K
_SKY_WARMING = 0.3  # K for each K by which the air, or the dew point, is over the usual
_AIR_ABSORPTION = 0.11  # for each unit of air mass

# The infrared camera's faults.
_STAINS = 8
_GLARE_STRENGTH = 390.0  # K px^3, for a clear Sun
_GLARE_CORE = 0.5  # pixels
_PIXEL_NOISE = 0.15  # K
_FRAME_NOISE = 0.3  # K; an offset that all pixels of a frame share


def beam_transmittance(sky: Sky, sun: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0)) -> Tensor:
    """The share of the direct beam that passes the cloud.

    Args:
        sky: What is overhead.
        sun: Elevation and azimuth in degrees, ``(time, 2)``.
        seconds: The sky's clock, ``(time,)``.
        position: Metres east and north of the site.

    Returns:
        From 0 to 1, ``(time,)``.
    """
    direction = sun_direction(sun)
    depth = sky.along(direction[:, None], seconds, position)[:, 0]
    up = direction[:, 2].clamp(min=_LOWEST_SUN)
    return (-_EXTINCTION * depth / up).exp()


def _scattered_light(sky: Sky, seconds: Tensor, position: tuple[float, float]) -> Tensor:
    """How bright the cloud on two rings around the zenith is, from 0 for none, ``(time,)``."""
    bearing = torch.linspace(0, 2 * torch.pi, _RING_POINTS + 1)[:-1]
    radius = sky.layer.height * torch.tensor(_RING_RADII)[:, None]
    ring_east = (radius * bearing.sin()).flatten().expand(len(seconds), -1)
    ring_north = (radius * bearing.cos()).flatten().expand(len(seconds), -1)
    east, north = position
    depth = sky.optical_depth(east + ring_east, north + ring_north, seconds)
    intercepted = 1 - (-depth).exp()
    return (intercepted / (1 + _DARKENING * depth)).mean(1)


def pyranometer_index(sky: Sky, sun: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0)) -> Tensor:
    """The clear-sky index of GHI: the beam, the blue sky, and light scattered by the cloud overhead.

    Args:
        sky: What is overhead.
        sun: Elevation and azimuth in degrees, ``(time, 2)``.
        seconds: The sky's clock, ``(time,)``.
        position: Metres east and north of the site.

    Returns:
        The index, ``(time,)``. It is 1 without clouds, and more when the Sun shines between them.
    """
    beam = _BEAM_SHARE * beam_transmittance(sky, sun, seconds, position)
    from_clouds = _SCATTERED_SHARE * _scattered_light(sky, seconds, position)
    return beam + _DIFFUSE_SHARE + from_clouds


def window_stains(seed: int) -> Tensor:
    """A few warm Gaussian spots on the camera's window, in kelvin, ``(height, width)``."""
    height, width = FRAME_SHAPE
    generator = torch.Generator().manual_seed(seed)
    row_draw, column_draw, warmth_draw, radius_draw = torch.rand(4, _STAINS, 1, 1, generator=generator)
    warmth = 0.5 + 1.5 * warmth_draw  # 0.5 to 2 K
    radius = 1.5 + 3 * radius_draw  # 1.5 to 4.5 pixels

    down = torch.arange(height)[:, None] - row_draw * height
    right = torch.arange(width) - column_draw * width
    exponent = -0.5 * (down**2 + right**2) / radius**2
    spots = warmth * exponent.clamp(min=LOWEST_EXPONENT).exp()
    return spots.sum(0)


def _offsets_from_sun() -> tuple[Tensor, Tensor]:
    """How many pixels each column lies right of the Sun, ``(1, width)``, and each row below it, ``(height, 1)``."""
    height, width = FRAME_SHAPE
    sun_column, sun_row = SUN_PIXEL
    right = torch.arange(width) - sun_column
    down = torch.arange(height) - sun_row
    return right[None, :], down[:, None]


def _camera_rays(sun: Tensor) -> Tensor:
    """Where the pixels of a level camera that follows the Sun look, as unit vectors ``(time, height, width, 3)``."""
    axis = sun_direction(sun)
    east, north, _ = axis.unbind(1)
    to_right = normalize(torch.stack([north, -east, torch.zeros_like(east)], 1))
    to_bottom = torch.linalg.cross(axis, to_right)

    right, down = _offsets_from_sun()
    ahead = FOCAL_LENGTH * axis[:, None, None]
    sideways = right[..., None] * to_right[:, None, None]
    downwards = down[..., None] * to_bottom[:, None, None]
    return normalize(ahead + sideways + downwards, dim=3)


def _clear_sky_temperature(air: Tensor, dew: Tensor, air_mass: Tensor) -> Tensor:
    """How warm a cloudless sky looks: cold overhead, and nearly as warm as the air at the horizon. All in kelvin."""
    from_warmth = _SKY_WARMING * (air - _USUAL_AIR)
    from_moisture = _SKY_WARMING * (dew - _USUAL_DEW)
    colder_than_air = air - _COLDEST_SKY - from_warmth - from_moisture
    transmittance = (-_AIR_ABSORPTION * air_mass).exp()
    return air - colder_than_air * transmittance


def _scene_temperature(sky: Sky, rays: Tensor, seconds: Tensor, weather: Tensor) -> Tensor:
    """The kelvin of sky, cloud and ground along the rays, ``(time, height, width)``."""
    kelvin = weather + _ZERO_CELSIUS
    air, dew = kelvin[:, :, None, None].unbind(1)
    up = rays[..., 2]
    air_mass = 1 / up.clamp(min=LEAST_UP)
    clear = _clear_sky_temperature(air, dew, air_mass)

    cloud = air - LAPSE_RATE * sky.layer.height
    emissivity = 1 - (-_EXTINCTION * sky.along(rays, seconds) * air_mass).exp()
    above_horizon = clear + emissivity * (cloud - clear).clamp(min=0.0)
    return torch.where(up > 0, above_horizon, air)


def _sun_glare(sky: Sky, sun: Tensor, seconds: Tensor) -> Tensor:
    """The kelvin that the Sun's halo adds, ``(time, height, width)``."""
    right, down = _offsets_from_sun()
    falloff = (right * right + down * down + _GLARE_CORE**2) ** -1.5
    strength = _GLARE_STRENGTH * beam_transmittance(sky, sun, seconds)
    return strength[:, None, None] * falloff


def infrared_frames(
    sky: Sky, sun: Tensor, seconds: Tensor, weather: Tensor, stains: Tensor, generator: torch.Generator
) -> Tensor:
    """What an infrared camera on a solar tracker records.

    Args:
        sky: What is seen.
        sun: Elevation and azimuth in degrees, ``(time, 2)``.
        seconds: The sky's clock, ``(time,)``.
        weather: Air temperature and dew point in Celsius, ``(time, 2)``.
        stains: Kelvin, ``(height, width)``.
        generator: The source of the noise.

    Returns:
        Whole centikelvin, ``(time, height, width)``.
    """
    scene = _scene_temperature(sky, _camera_rays(sun), seconds, weather)
    glare = _sun_glare(sky, sun, seconds)
    pixel_noise = _PIXEL_NOISE * torch.randn(scene.shape, generator=generator)
    frame_noise = _FRAME_NOISE * torch.randn(len(scene), 1, 1, generator=generator)
    kelvin = scene + glare + stains + pixel_noise + frame_noise
    return (100 * kelvin.clamp(max=SATURATION)).round()
