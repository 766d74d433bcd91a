"""Colour fisheye cameras and spread pyranometers under the simulated sky."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from PIL import Image
from torch import Tensor

from solarnets.simulation.instruments import LOWEST_EXPONENT, as_measured, pyranometer_index
from solarnets.simulation.scenario import Scenario
from solarnets.simulation.sky import Sky, sun_direction
from solarnets.solar.clear_sky import clear_sky

SIZE = 96  # pixels on a side
RADIUS = 0.48 * SIZE  # of the horizon; the lens is equidistant
NORTHS = (20.0, 140.0, 260.0)  # degrees clockwise from the top; the cameras go round these

_FRAME_STEP = 60  # seconds
_MASK_STEP = 600  # seconds
_MASK_CLOUD = 255  # grey levels in a mask's file
_MASK_SKY = 100

# The look of the sky is invented. Colours are RGB levels from 0 to 255.
_BLUE = (70.0, 115.0, 195.0)
_HAZE = (215.0, 222.0, 235.0)
_CLOUD_TINT = (0.97, 0.98, 1.0)  # factors on a grey
_GROUND = 8.0
_NOISE = 1.5
_GLARE_PEAK = 2000  # far over white, so that the Sun saturates a disc
_GLARE_WIDTH = 2.5  # degrees
_LOWEST_RAY = 0.15  # the sine of its elevation; it bounds the air mass at the horizon
_OPACITY_PER_DEPTH = 1.5  # how fast optical depth along a ray hides the blue
_CLOUD_OPACITY = 0.5  # above it, the true mask says cloud


class View(NamedTuple):
    """What a camera records, and the truth about it.

    Attributes:
        frames: uint8 RGB, ``(time, size, size, 3)``.
        cloud: Where they show cloud, ``(time, size, size)``.
        sky: Where they show the sky at all, ``(size, size)``.
    """

    frames: Tensor
    cloud: Tensor
    sky: Tensor


def _pixel_angles(north: float) -> Tensor:
    """Each pixel's elevation and azimuth in degrees, ``(size, size, 2)``. The camera looks up, so east is left."""
    offset = torch.arange(SIZE) - (SIZE - 1) / 2
    right = offset[None].expand(SIZE, -1)
    down = offset[:, None].expand(-1, SIZE)
    elevation = 90 * (1 - torch.hypot(right, down) / RADIUS)
    clockwise_from_top = torch.rad2deg(torch.atan2(right, -down))
    return torch.stack([elevation, north - clockwise_from_top], 2)


def _above_skyline(angles: Tensor) -> Tensor:
    """True where a pixel looks over three hills, between 1 and 7 degrees high."""
    elevation, azimuth = angles.unbind(2)
    skyline = 4 + 3 * torch.sin(torch.deg2rad(3 * azimuth))
    return elevation > skyline


def _degrees_from_sun(rays: Tensor, sun: Tensor) -> Tensor:
    cosine = (rays * sun_direction(sun)[:, None, None]).sum(3)
    return torch.rad2deg(cosine.clamp(-1, 1).acos())


def _sky_colour(air_mass: Tensor, from_sun: Tensor) -> Tensor:
    """The RGB of clear sky: blue, which pales towards the horizon and within some degrees of the Sun."""
    horizon_haze = 0.04 * (air_mass - 1)
    aureole = 0.4 * (-from_sun / 12).exp()
    haze = horizon_haze + aureole
    return torch.lerp(torch.tensor(_BLUE), torch.tensor(_HAZE), haze[..., None])


def _cloud_colour(depth: Tensor, from_sun: Tensor) -> Tensor:
    """The RGB of cloud: a grey that darkens from 225 to 95 with optical depth. Thin cloud near the Sun is brighter."""
    grey = 95 + 130 / (1 + 0.12 * depth)
    silver_lining = 40 * (-from_sun / 20 - 0.2 * depth).exp()
    return (grey + silver_lining)[..., None] * torch.tensor(_CLOUD_TINT)


def _sun_glare(depth: Tensor, air_mass: Tensor, from_sun: Tensor) -> Tensor:
    """What the Sun adds to every channel, ``(..., 1)``: a Gaussian spot, dimmed by the cloud in front of it."""
    spot = -0.5 * (from_sun / _GLARE_WIDTH).square()
    extinction = 0.5 * depth * air_mass
    glare = _GLARE_PEAK * (spot - extinction).clamp(min=LOWEST_EXPONENT).exp()
    return glare[..., None]


def fisheye_frames(
    sky: Sky, sun: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0), north: float = NORTHS[0]
) -> View:
    """What a level all-sky camera sees. It is written apart from ``geometry``, so that each can test the other.

    Args:
        sky: What is seen.
        sun: Elevation and azimuth in degrees, ``(time, 2)``.
        seconds: The sky's clock, ``(time,)``.
        position: Metres east and north of the site.
        north: Degrees clockwise from the top of the frame.

    Returns:
        The frames, with their true masks.
    """
    angles = _pixel_angles(north)
    rays = sun_direction(angles.view(-1, 2)).view(1, SIZE, SIZE, 3)
    rays = rays.expand(len(seconds), -1, -1, -1)
    depth = sky.through(rays, seconds, position)
    air_mass = 1 / rays[..., 2].clamp(min=_LOWEST_RAY)
    from_sun = _degrees_from_sun(rays, sun)

    opacity = 1 - (-_OPACITY_PER_DEPTH * depth * air_mass).exp()
    colour = torch.lerp(_sky_colour(air_mass, from_sun), _cloud_colour(depth, from_sun), opacity[..., None])
    colour = colour + _sun_glare(depth, air_mass, from_sun)
    visible = _above_skyline(angles)
    colour = torch.where(visible[..., None], colour, _GROUND)

    generator = torch.Generator().manual_seed(int(seconds[0]) + sky.layer.seed)
    noise = _NOISE * torch.randn(colour.shape, generator=generator)
    frames = (colour + noise).clamp(0, 255).round().byte()
    return View(frames, cloud=opacity > _CLOUD_OPACITY, sky=visible)


def picture_names(time: np.ndarray) -> list[str]:
    """File names that hold the pictures' times, from int64 UTC nanoseconds."""
    return [f"{stamp:%Y%m%d_%H%M%S}Z.png" for stamp in pd.to_datetime(time)]


def save_pictures(pictures: Tensor, paths: list[Path]) -> None:
    """Write uint8 pictures, grey or RGB, one to each path."""
    for picture, path in zip(pictures.numpy(), paths, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(path, compress_level=1)


def _record_day(site: Scenario, root: Path, day: int) -> pd.DataFrame:
    """Write every camera's frames of a day, and return the table of the pyranometers beside them."""
    sky = site.sky(day)
    generator = torch.Generator().manual_seed(sky.layer.seed)
    clock = site.clock(day, _FRAME_STEP)
    ghi_clear = clear_sky(clock.time, site.place)
    names = picture_names(clock.time)
    table = pd.DataFrame({"time": pd.to_datetime(clock.time, utc=True)})
    for number, (east, north) in enumerate(site.cameras, start=1):
        position = (east, north)
        index = pyranometer_index(sky, clock.sun, clock.seconds, position)
        column = "ghi" if len(site.cameras) == 1 else f"ghi{number}"
        table[column] = as_measured(index, sky, generator).numpy() * ghi_clear

        camera_north = NORTHS[(number - 1) % len(NORTHS)]
        view = fisheye_frames(sky, clock.sun, clock.seconds, position, camera_north)
        folder = root / f"camera{number}"
        save_pictures(view.frames, [folder / name for name in names])
    return table


def write_cameras(site: Scenario, root: Path) -> None:
    """Write ``camera1/`` and so on with a frame a minute, and ``irradiance.csv`` with a pyranometer beside each."""
    tables = [_record_day(site, root, day) for day in site.each_day()]
    pd.concat(tables).to_csv(root / "irradiance.csv", index=False, float_format="%.2f")


def write_masks(site: Scenario, root: Path) -> None:
    """Write ``images/`` and ``masks/``, every ten minutes. Cloud is white, sky is grey and the rest is black."""
    for day in site.each_day():
        clock = site.clock(day, _MASK_STEP)
        view = fisheye_frames(site.sky(day), clock.sun, clock.seconds)
        masks = torch.where(view.cloud, _MASK_CLOUD, _MASK_SKY)
        masks = torch.where(view.sky, masks, 0).byte()
        names = [f"{day:03}_{number:03}.png" for number in range(len(masks))]
        save_pictures(view.frames, [root / "images" / name for name in names])
        save_pictures(masks, [root / "masks" / name for name in names])
