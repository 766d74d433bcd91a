"""A simulated site, written in the Girasol layout."""

import json
import math
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image

from solarnets.console import track
from solarnets.errors import InputError
from solarnets.simulation.instruments import infrared_frames, pyranometer_index, window_stains
from solarnets.simulation.sky import CloudLayer, Sky
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site, sun_angles

SITE = Site(35.0, -106.0, 1500.0)
FIRST_NOON = int(pd.Timestamp("2024-04-01 19:00", tz="UTC").timestamp())
FRAME_SECONDS = 15
SAMPLES_PER_FRAME = 15  # of the pyranometer
COVERS = (0.0, 0.45, 0.7, 0.3, 0.95, 0.55, 0.4, 0.6)  # the days go round these


@dataclass(frozen=True)
class SimulatedSite:
    """Days of infrared frames, irradiance and weather under drifting clouds. The first day is clear.

    Attributes:
        days: How many.
        hours: Recorded each day, around noon.
        seed: The same seed gives the same files.
    """

    days: int = 12
    hours: float = 1.5
    seed: int = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.days, int) and self.days >= 1 and 0.1 <= self.hours <= 10 and self.seed >= 0):
            raise InputError(f"{self} cannot be simulated. Give whole days from 1, 0.1 to 10 hours and a seed from 0.")

    def layer(self, day: int) -> CloudLayer:
        """The true clouds of a day."""
        draw = np.random.default_rng([self.seed, day])
        height, heading = draw.uniform(2500, 4500), draw.uniform(0, 2 * math.pi)
        speed = height * draw.uniform(0.9e-3, 1.8e-3)  # so that the camera sees about 8 minutes upwind
        wind = speed * math.sin(heading), speed * math.cos(heading)
        cover, seed = COVERS[day % len(COVERS)], int(draw.integers(2**31))
        return CloudLayer(
            height, wind, cover, draw.uniform(2, 6), draw.uniform(900, 1800), draw.uniform(600, 1200), seed
        )

    def write(self, folder: Path) -> None:
        """Write the days, and the truth as ``simulation.json``, into a new or empty folder."""
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not empty. Name a new folder.")
        scratch = folder.absolute().with_name(f".{folder.absolute().name}.partial")
        shutil.rmtree(scratch, ignore_errors=True)
        layers = dict(self._write_day(scratch, day) for day in track(range(self.days), "Simulating days", self.days))
        truth = {"settings": asdict(self), "site": asdict(SITE), "layers": layers}
        (scratch / "simulation.json").write_text(json.dumps(truth, indent=1), encoding="utf-8")
        scratch.replace(folder)

    def _write_day(self, root: Path, day: int) -> tuple[str, dict[str, object]]:
        layer, frames = self.layer(day), round(self.hours * 3600 / FRAME_SECONDS)
        start = FIRST_NOON + 86400 * day - frames // 2 * FRAME_SECONDS
        seconds = np.arange(1, frames * SAMPLES_PER_FRAME + 1) * (FRAME_SECONDS / SAMPLES_PER_FRAME)
        unix, clock = start + seconds, torch.tensor(seconds, dtype=torch.float32)
        time = (unix * 1e3).astype("int64") * 10**6
        angles = sun_angles(time, SITE)
        sky, sun = Sky(layer), torch.tensor(angles, dtype=torch.float32)
        generator = torch.Generator().manual_seed(layer.seed)

        index = pyranometer_index(sky, sun, clock) + 0.003 * torch.randn(len(clock), generator=generator)
        warmth, dryness = torch.rand(2, generator=generator).tolist()
        air = 12 + 8 * warmth + seconds / 3600
        dew = air - 10 - 8 * dryness
        constant = np.ones_like(air)
        heading, humidity = math.atan2(*layer.wind) + math.pi, 100 * np.exp(0.06 * (dew - air))
        tables = {
            "pyranometer": [index.numpy() * clear_sky(time, SITE)],
            "sun_position": list(angles.T),
            "weather_station": [air, dew, 760 * constant, heading * constant, 2 * constant, humidity],
        }
        name = pd.Timestamp(FIRST_NOON + 86400 * day, unit="s").strftime("%Y_%m_%d")
        for part, columns in tables.items():
            (root / name / part).mkdir(parents=True)
            np.savetxt(root / name / part / f"{name}.csv", np.column_stack([unix, *columns]), "%.4f", ",")

        (root / name / "infrared").mkdir()
        weather, stains = (torch.tensor(np.column_stack([air, dew]), dtype=torch.float32), window_stains(self.seed))
        for rows in torch.arange(SAMPLES_PER_FRAME - 1, len(clock), SAMPLES_PER_FRAME).split(64):
            images = infrared_frames(sky, sun[rows], clock[rows], weather[rows], stains, generator)
            for stamp, image in zip(unix[rows.numpy()], images.numpy().astype("uint16"), strict=True):
                Image.fromarray(image).save(root / name / "infrared" / f"{round(stamp)}IR.png", compress_level=1)
        return name, asdict(layer)
