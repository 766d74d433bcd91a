"""The infrared camera, the pyranometer and the weather station, written in the Girasol layout."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from PIL import Image
from torch import Tensor

from solarnets.simulation.instruments import as_measured, infrared_frames, pyranometer_index, window_stains
from solarnets.simulation.scenario import NS_PER_SECOND, Clock, Scenario
from solarnets.simulation.sky import CloudLayer, Sky
from solarnets.solar.clear_sky import clear_sky

SAMPLES_PER_FRAME = 15  # of the pyranometer, which reads once a second

_PRESSURE = 760.0  # mmHg; the Girasol station reduces it to sea level
_WIND_SPEED = 2.0  # m/s, at the ground
_VAPOUR_GROWTH = 0.06  # of the logarithm of the saturation vapour pressure, per K
_FRAMES_AT_ONCE = 64  # bounds the memory


class _Weather(NamedTuple):
    """The weather station's readings, each ``(time,)``, in the order and the units of its file."""

    temp_air: np.ndarray  # Celsius
    temp_dew: np.ndarray  # Celsius
    pressure: np.ndarray  # mmHg
    wind_direction: np.ndarray  # whence it blows, in radians clockwise from north
    wind_speed: np.ndarray  # m/s
    relative_humidity: np.ndarray  # %


def write_girasol(site: Scenario, root: Path) -> None:
    """Write a folder for each day, with ``infrared/``, ``pyranometer/``, ``sun_position/`` and ``weather_station/``."""
    for day in site.each_day():
        _write_day(site, root, day)


def _write_day(site: Scenario, root: Path, day: int) -> None:
    sky = site.sky(day)
    clock = site.clock(day, step=1)
    generator = torch.Generator().manual_seed(sky.layer.seed)

    index = as_measured(pyranometer_index(sky, clock.sun, clock.seconds), sky, generator)
    ghi = index.numpy() * clear_sky(clock.time, site.place)
    weather = _draw_weather(sky.layer, clock, generator)

    noon = pd.Timestamp(clock.time[len(clock.time) // 2])
    folder = root / noon.strftime("%Y_%m_%d")
    _write_table(folder, "pyranometer", clock, [ghi])
    _write_table(folder, "sun_position", clock, clock.sun.numpy().T)
    _write_table(folder, "weather_station", clock, weather)
    _write_frames(folder / "infrared", sky, clock, weather, window_stains(site.seed), generator)


def _draw_weather(layer: CloudLayer, clock: Clock, generator: torch.Generator) -> _Weather:
    """A mild, dry day that warms by a degree an hour, with a light wind that blows the way the clouds go."""
    warmth, dryness = torch.rand(2, generator=generator).tolist()
    hours = clock.seconds.numpy() / 3600
    temp_air = 12 + 8 * warmth + hours  # it starts at 12 to 20 Celsius
    temp_dew = temp_air - 10 - 8 * dryness  # 10 to 18 K lower
    relative_humidity = 100 * np.exp(_VAPOUR_GROWTH * (temp_dew - temp_air))

    east, north = layer.wind
    upwind = math.atan2(east, north) + math.pi
    return _Weather(
        temp_air,
        temp_dew,
        pressure=np.full_like(temp_air, _PRESSURE),
        wind_direction=np.full_like(temp_air, upwind),
        wind_speed=np.full_like(temp_air, _WIND_SPEED),
        relative_humidity=relative_humidity,
    )


def _write_table(day_folder: Path, instrument: str, clock: Clock, columns: Iterable[np.ndarray]) -> None:
    """Write an instrument's CSV file. It has no header, and seconds since 1970 come before the columns."""
    folder = day_folder / instrument
    folder.mkdir(parents=True)
    table = np.column_stack([clock.time / NS_PER_SECOND, *columns])
    np.savetxt(folder / f"{day_folder.name}.csv", table, fmt="%.4f", delimiter=",")


def _write_frames(
    folder: Path, sky: Sky, clock: Clock, weather: _Weather, stains: Tensor, generator: torch.Generator
) -> None:
    """Write a 16-bit PNG, named by its second since 1970, at the end of every ``SAMPLES_PER_FRAME`` samples."""
    folder.mkdir()
    air_and_dew = torch.tensor(np.column_stack([weather.temp_air, weather.temp_dew]), dtype=torch.float32)
    frame_rows = torch.arange(SAMPLES_PER_FRAME - 1, len(clock.time), SAMPLES_PER_FRAME)
    for rows in frame_rows.split(_FRAMES_AT_ONCE):
        frames = infrared_frames(sky, clock.sun[rows], clock.seconds[rows], air_and_dew[rows], stains, generator)
        stamps = clock.time[rows.numpy()] // NS_PER_SECOND
        for stamp, frame in zip(stamps, frames.numpy().astype("uint16"), strict=True):
            Image.fromarray(frame).save(folder / f"{stamp}IR.png", compress_level=1)
