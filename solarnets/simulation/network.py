"""A network of pyranometers under the simulated sky."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from solarnets.simulation.instruments import as_measured, spread_indices
from solarnets.simulation.scenario import Scenario
from solarnets.solar.clear_sky import clear_sky

_SIDE = 5  # sensors in a row of the grid
_SPACING = 150.0  # metres
_JITTER = 40.0  # metres by which each stands off the grid, at most
_GAIN_SPREAD = 0.04  # the deviation of the sensors' calibration errors
_STEP = 2  # seconds between two rows


def write_network(site: Scenario, root: Path) -> None:
    """Write ``network.csv``, with a column for each sensor, and their ``positions.csv`` in metres."""
    draw = np.random.default_rng(site.seed)
    across = _SPACING * (np.arange(_SIDE) - _SIDE // 2)
    grid = np.stack(np.meshgrid(across, across), 2).reshape(-1, 2)
    places = (grid + draw.uniform(-_JITTER, _JITTER, grid.shape)).round(1)
    gains = draw.normal(1.0, _GAIN_SPREAD, len(places))
    names = [f"S{number:02}" for number in range(1, len(places) + 1)]
    positions = pd.DataFrame({"sensor": names, "east": places[:, 0], "north": places[:, 1]})
    positions.to_csv(root / "positions.csv", index=False)

    tables = []
    for day in site.each_day():
        sky = site.sky(day)
        clock = site.clock(day, _STEP)
        true_index = spread_indices(sky, clock.sun, clock.seconds, places.tolist())
        index = as_measured(true_index, sky, torch.Generator().manual_seed(sky.layer.seed))
        ghi = gains * index.numpy() * clear_sky(clock.time, site.place)[:, None]
        tables.append(pd.DataFrame(ghi, pd.to_datetime(clock.time, utc=True), names))
    pd.concat(tables).to_csv(root / "network.csv", index_label="time", float_format="%.1f")
