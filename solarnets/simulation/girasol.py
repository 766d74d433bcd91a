"""The infrared camera, the pyranometer and the weather station, written in the Girasol layout."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from PIL import Image

from solarnets.console import track
from solarnets.simulation.instruments import infrared_frames, pyranometer_index, window_stains
from solarnets.simulation.scenario import Scenario
from solarnets.simulation.sky import Sky
from solarnets.solar.clear_sky import clear_sky

SAMPLES_PER_FRAME = 15  # of the pyranometer, which reads once a second


def write_girasol(site: Scenario, root: Path) -> None:
    """One folder for each day."""
    for day in track(range(site.days), "Simulating days", site.days):
        _write_day(site, root, day)


def _write_day(site: Scenario, root: Path, day: int) -> None:
    layer, (time, clock, sun) = site.layer(day), site.clock(day, 1)
    sky, seconds, unix = Sky(layer), clock.numpy(), time / 1e9
    generator = torch.Generator().manual_seed(layer.seed)

    index = pyranometer_index(sky, sun, clock) + 0.003 * torch.randn(len(clock), generator=generator)
    warmth, dryness = torch.rand(2, generator=generator).tolist()
    air = 12 + 8 * warmth + seconds / 3600
    dew = air - 10 - 8 * dryness
    constant = np.ones_like(air)
    heading, humidity = math.atan2(*layer.wind) + math.pi, 100 * np.exp(0.06 * (dew - air))
    tables = {
        "pyranometer": [index.numpy() * clear_sky(time, site.place)],
        "sun_position": list(sun.numpy().T),
        "weather_station": [air, dew, 760 * constant, heading * constant, 2 * constant, humidity],
    }
    name = pd.Timestamp(time[len(time) // 2]).strftime("%Y_%m_%d")
    for part, columns in tables.items():
        (root / name / part).mkdir(parents=True)
        np.savetxt(root / name / part / f"{name}.csv", np.column_stack([unix, *columns]), "%.4f", ",")

    (root / name / "infrared").mkdir()
    weather, stains = (torch.tensor(np.column_stack([air, dew]), dtype=torch.float32), window_stains(site.seed))
    for rows in torch.arange(SAMPLES_PER_FRAME - 1, len(clock), SAMPLES_PER_FRAME).split(64):
        images = infrared_frames(sky, sun[rows], clock[rows], weather[rows], stains, generator)
        for stamp, image in zip(unix[rows.numpy()], images.numpy().astype("uint16"), strict=True):
            Image.fromarray(image).save(root / name / "infrared" / f"{round(stamp)}IR.png", compress_level=1)
