"""A satellite and imperfect weather models over the simulated sky, which is stretched to their scales."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.signal import lfilter

from solarnets.console import track
from solarnets.simulation.scenario import Scenario
from solarnets.simulation.sky import Sky
from solarnets.solar.clear_sky import clear_sky

STRETCH = 12.0  # of lengths and times, which leaves the wind as it is
SIDE, PIXEL, STEP = 33, 3000.0, 900  # pixels, metres and seconds
METRES_PER_DEGREE = 111_195.0


def _indices(site: Scenario, day: int) -> tuple[np.ndarray, np.ndarray]:
    """A day's times, and its clear-sky indices ``(time, north, east)``."""
    time, seconds, _ = site.clock(day, STEP)
    across = (torch.arange(SIDE) - SIDE // 2) * PIXEL / STRETCH
    north, east = (part.expand(len(time), -1, -1) for part in torch.meshgrid(across, across, indexing="ij"))
    depth = Sky(site.layer(day)).optical_depth(east, north, seconds / STRETCH)
    return time, (0.2 + 0.8 / (1 + 0.6 * depth)).numpy()


def write_satellite(site: Scenario, root: Path) -> None:
    """``fields/`` with each day's cloud index, ``winds.nc``, and ``members.csv`` with a station and two models."""
    draw, tables, winds = np.random.default_rng(site.seed), [], []
    degrees, (latitude, longitude) = (
        (np.arange(SIDE) - SIDE // 2) * PIXEL / METRES_PER_DEGREE,
        (site.place.latitude or 0, site.place.longitude or 0),
    )
    grid = {"lat": latitude + degrees, "lon": longitude + degrees / np.cos(np.radians(latitude))}
    (root / "fields").mkdir()
    for day in track(range(site.days), "Simulating days", site.days):
        time, index = _indices(site, day)
        stamps, seen = time.astype("datetime64[ns]"), 1 - index + draw.normal(0, 0.01, index.shape)
        packing = {"cloud_index": {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -999}}
        fields = xr.Dataset({"cloud_index": (("time", "lat", "lon"), seen)}, {"time": stamps, **grid})
        fields.to_netcdf(root / "fields" / f"{day:03}.nc", encoding=packing)
        near = slice(SIDE // 2 - 3, SIDE // 2 + 4)
        drift = lfilter([0.04], [1, -0.95], draw.normal(size=(2, len(time))))
        indices = {
            "ghi": index[:, SIDE // 2, SIDE // 2] + draw.normal(0, 0.02, len(time)),
            "fine_model": index[:, near, near].mean((1, 2)) + drift[0],
            "coarse_model": 0.1 + 0.9 * index.mean((1, 2)) + 0.5 * drift[1],
        }
        clear = clear_sky(time, site.place)
        tables.append(
            pd.DataFrame(
                {"time": pd.to_datetime(time, utc=True), **{n: k.clip(0.05) * clear for n, k in indices.items()}}
            )
        )
        winds.append(np.broadcast_to(np.add(site.layer(day).wind, draw.normal(0, 0.5, 2)), (len(time), 2, 2, 2)))
    table, wind = pd.concat(tables), np.concatenate(winds)
    table.to_csv(root / "members.csv", index=False, float_format="%.1f")
    corners = {
        "time": table["time"].dt.tz_localize(None).to_numpy(),
        **{name: values[[0, -1]] for name, values in grid.items()},
    }
    xr.Dataset({name: (("time", "lat", "lon"), wind[..., i]) for i, name in enumerate("uv")}, corners).to_netcdf(
        root / "winds.nc"
    )
