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

# The pyranometer's light.
_BEAM_SHARE = 0.85  # of clear-sky GHI
_REFLECTION = 0.11  # for each unit of optical depth: 0.75 (1 - g) in the two-stream model, with g = 0.85 for droplets
_FORWARD_SHARE = 0.4  # of the scattered light, which comes from the cloud around the Sun
_AUREOLE = 0.25  # the tangent of the angle from the Sun within which that cloud lies
_AUREOLE_RAYS = 24
_DOME_RAYS = 64
_GOLDEN_ANGLE = 2.39996  # radians; a spiral with this turn covers a disc evenly
_SAMPLE_NOISE = 0.003  # the deviation of a reading, as a share of clear sky
_HAZE_SPREAD = 0.015  # the deviation of a day's clear sky from the model's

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
    depth = sky.through(direction[:, None], seconds, position)[:, 0]
    up = direction[:, 2].clamp(min=_LOWEST_SUN)
    return (-_EXTINCTION * depth / up).exp()


def _disc(points: int) -> Tensor:
    """Points spread evenly over the unit disc, ``(point, 2)``."""
    number = torch.arange(points) + 0.5
    radius = (number / points).sqrt()
    bearing = _GOLDEN_ANGLE * number
    return radius[:, None] * torch.stack([bearing.sin(), bearing.cos()], 1)


def _dome_rays(times: int) -> Tensor:
    """Unit vectors ``(time, ray, 3)``, each for a piece of sky that lights a level sensor equally."""
    level = _disc(_DOME_RAYS)
    up = (1 - level.square().sum(1, keepdim=True)).sqrt()
    return torch.cat([level, up], 1).expand(times, -1, -1)


def _axes_across(axis: Tensor) -> tuple[Tensor, Tensor]:
    """The directions right and down for one who looks along ``axis``, all ``(time, 3)``."""
    east, north, _ = axis.unbind(1)
    to_right = normalize(torch.stack([north, -east, torch.zeros_like(east)], 1))
    return to_right, torch.linalg.cross(axis, to_right)


def _aureole_rays(sun: Tensor) -> Tensor:
    """Unit vectors ``(time, ray, 3)`` around the Sun."""
    axis = sun_direction(sun)
    across = torch.stack(_axes_across(axis), 1)
    return normalize(axis[:, None] + _AUREOLE * _disc(_AUREOLE_RAYS) @ across, dim=2)


def _diffuse_light(depth: Tensor, sun: Tensor) -> Tensor:
    """The diffuse share of clear-sky GHI under the optical depths ``(time, ray)``, as their mean ``(time,)``.

    It is all that a cloud lets through (Bohren 1987), less the beam. Thin cloud thus gives more than blue sky does.
    """
    up = sun_direction(sun)[:, 2:].clamp(min=_LOWEST_SUN)
    transmitted = 1 / (1 + _REFLECTION * depth)
    exponent = -_EXTINCTION * depth / up
    beam = _BEAM_SHARE * exponent.clamp(min=LOWEST_EXPONENT).exp()
    return (transmitted - beam).mean(1)


def pyranometer_index(sky: Sky, sun: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0)) -> Tensor:
    """The clear-sky index of GHI: the beam, and the diffuse light of the whole sky and of the part around the Sun.

    Args:
        sky: What is overhead.
        sun: Elevation and azimuth in degrees, ``(time, 2)``.
        seconds: The sky's clock, ``(time,)``.
        position: Metres east and north of the site.

    Returns:
        The index, ``(time,)``. It is 1 without clouds, and most when the Sun shines past the edge of one.
    """
    beam = _BEAM_SHARE * beam_transmittance(sky, sun, seconds, position)
    from_dome = _diffuse_light(sky.through(_dome_rays(len(seconds)), seconds, position), sun)
    from_aureole = _diffuse_light(sky.through(_aureole_rays(sun), seconds, position), sun)
    return beam + torch.lerp(from_dome, from_aureole, _FORWARD_SHARE)


def spread_indices(sky: Sky, sun: Tensor, seconds: Tensor, positions: list[list[float]]) -> Tensor:
    """:func:`pyranometer_index` at places so near to the site that they share its diffuse light, ``(time, place)``."""
    diffuse = pyranometer_index(sky, sun, seconds) - _BEAM_SHARE * beam_transmittance(sky, sun, seconds)
    beams = [beam_transmittance(sky, sun, seconds, (east, north)) for east, north in positions]
    return _BEAM_SHARE * torch.stack(beams, 1) + diffuse[:, None]


def as_measured(index: Tensor, sky: Sky, generator: torch.Generator) -> Tensor:
    """A true index as it is read: off by the day's haze, which all sensors share, and by each reading's noise."""
    haze_generator = torch.Generator().manual_seed(sky.layer.seed)
    haze = 1 + _HAZE_SPREAD * torch.randn((), generator=haze_generator)
    noise = _SAMPLE_NOISE * torch.randn(index.shape, generator=generator)
    return haze * index + noise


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
    to_right, to_bottom = _axes_across(axis)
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

    seen = _clear_sky_temperature(air, dew, air_mass)
    for layer_sky in sky.from_the_top():
        cloud = air - LAPSE_RATE * layer_sky.layer.height
        emissivity = 1 - (-_EXTINCTION * layer_sky.along(rays, seconds) * air_mass).exp()
        seen = seen + emissivity * (cloud - seen).clamp(min=0.0)
    return torch.where(up > 0, seen, air)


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
