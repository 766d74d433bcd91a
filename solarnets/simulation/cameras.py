"""Colour fisheye cameras and spread pyranometers under the simulated sky."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from PIL import Image
from torch import Tensor

from solarnets.console import track
from solarnets.simulation.instruments import pyranometer_index
from solarnets.simulation.scenario import Scenario
from solarnets.simulation.sky import Sky, sun_direction
from solarnets.solar.clear_sky import clear_sky

SIZE = 96  # pixels on a side
RADIUS = 0.48 * SIZE  # of the horizon; the lens is equidistant
NORTHS = (20.0, 140.0, 260.0)  # degrees clockwise from the top; the cameras go round these


class View(NamedTuple):
    """Frames ``(time, size, size, 3)`` in uint8, where they show cloud, and where they show the sky at all."""

    frames: Tensor
    cloud: Tensor
    sky: Tensor


def fisheye_frames(
    sky: Sky, sun: Tensor, seconds: Tensor, position: tuple[float, float] = (0.0, 0.0), north: float = NORTHS[0]
) -> View:
    """What a level camera at ``position`` (metres east and north) sees. It is written apart from ``geometry``."""
    offset = torch.arange(SIZE) - (SIZE - 1) / 2
    right, down = offset[None], offset[:, None]
    elevation = 90 * (1 - torch.hypot(right, down) / RADIUS)
    azimuth = north - torch.rad2deg(torch.atan2(right.expand(SIZE, -1), -down.expand(-1, SIZE)))
    rays = sun_direction(torch.stack([elevation, azimuth], 2).view(-1, 2)).view(1, SIZE, SIZE, 3)
    rays = rays.expand(len(seconds), -1, -1, -1)
    depth, mass = sky.along(rays, seconds, position), 1 / rays[..., 2].clamp(min=0.15)
    apart = torch.rad2deg((rays * sun_direction(sun)[:, None, None]).sum(3).clamp(-1, 1).acos())
    haze = (0.04 * (mass - 1) + 0.4 * (-apart / 12).exp())[..., None]
    blue = torch.lerp(torch.tensor([70.0, 115.0, 195.0]), torch.tensor([215.0, 222.0, 235.0]), haze)
    grey = (95 + 130 / (1 + 0.12 * depth) + 40 * (-apart / 20 - 0.2 * depth).exp())[..., None] * torch.tensor(
        [0.97, 0.98, 1.0]
    )
    opacity = 1 - (-1.5 * depth * mass).exp()
    glare = 2000 * (-0.5 * (apart / 2.5).square() - 0.5 * depth * mass).clamp(min=-30).exp()
    noise = 1.5 * torch.randn(grey.shape, generator=torch.Generator().manual_seed(int(seconds[0]) + sky.layer.seed))
    visible = elevation > 4 + 3 * torch.sin(torch.deg2rad(3 * azimuth))
    colour = torch.where(visible[..., None], torch.lerp(blue, grey, opacity[..., None]) + glare[..., None], 8.0)
    return View((colour + noise).clamp(0, 255).round().byte(), opacity > 0.5, visible)


def save_pictures(pictures: Tensor, paths: list[Path]) -> None:
    """Write uint8 pictures."""
    for picture, path in zip(pictures.numpy(), paths, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(path, compress_level=1)


def write_cameras(site: Scenario, root: Path) -> None:
    """``camera1/`` and so on with a frame a minute, and ``irradiance.csv`` with a pyranometer beside each."""
    tables = []
    for day in track(range(site.days), "Simulating days", site.days):
        time, seconds, sun = site.clock(day, 60)
        sky, table = Sky(site.layer(day)), pd.DataFrame({"time": pd.to_datetime(time, utc=True)})
        for number, (east, north) in enumerate(site.cameras, 1):
            index = pyranometer_index(sky, sun, seconds, (east, north)).numpy()
            table["ghi" if len(site.cameras) == 1 else f"ghi{number}"] = index * clear_sky(time, site.place)
            frames = fisheye_frames(sky, sun, seconds, (east, north), NORTHS[(number - 1) % len(NORTHS)]).frames
            save_pictures(frames, [root / f"camera{number}" / f"{t:%Y%m%d_%H%M%S}Z.png" for t in table["time"]])
        tables.append(table)
    pd.concat(tables).to_csv(root / "irradiance.csv", index=False, float_format="%.2f")


def write_masks(site: Scenario, root: Path) -> None:
    """``images/`` and ``masks/``, every ten minutes. Cloud is white, sky is grey and the rest is black."""
    for day in track(range(site.days), "Simulating days", site.days):
        _, seconds, sun = site.clock(day, 600)
        view = fisheye_frames(Sky(site.layer(day)), sun, seconds)
        masks = (torch.where(view.cloud, 255, 100) * view.sky).byte()
        for folder, pictures in (("images", view.frames), ("masks", masks)):
            save_pictures(pictures, [root / folder / f"{day:03}_{i:03}.png" for i in range(len(seconds))])
