"""Cloud types, seen by a fisheye camera and a CHM 15k ceilometer."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr

from solarnets.console import track
from solarnets.simulation.cameras import fisheye_frames, save_pictures
from solarnets.simulation.scenario import Scenario
from solarnets.simulation.sky import CloudLayer, Sky

EPISODE = 120  # samples of 15 s with one type; a picture is taken every 40
OFFSET = 100  # metres that the instrument adds to its heights


class CloudType(NamedTuple):
    """Mean and deviation of base and depth in metres (Huertas Tato 2019, Table 3.1), then an invented look."""

    base: tuple[float, float]
    depth: tuple[float, float]
    cover: float
    optical_depth: float
    size: float  # in heights


TYPES = {
    "clear": CloudType((3000, 0), (0, 0), 0.0, 1.0, 0.5),
    "cirrus": CloudType((9086, 1515), (951, 501), 0.6, 0.4, 0.5),
    "cirrostratus": CloudType((7684, 676), (1829, 422), 0.9, 0.6, 0.8),
    "cirrocumulus": CloudType((6832, 2023), (469, 238), 0.6, 1.5, 0.15),
    "altocumulus": CloudType((4494, 2257), (726, 516), 0.6, 3.0, 0.25),
    "altostratus": CloudType((6701, 1751), (1858, 607), 0.995, 4.0, 1.0),
    "stratus": CloudType((833, 485), (295, 276), 0.995, 6.0, 1.0),
    "stratocumulus": CloudType((1358, 372), (275, 126), 0.8, 5.0, 0.5),
    "cumulus": CloudType((1121, 513), (176, 32), 0.4, 6.0, 0.5),
    "nimbostratus": CloudType((702, 345), (448, 424), 0.999, 15.0, 1.0),
}


def _layer(name: str, draw: np.random.Generator) -> tuple[Sky, float]:
    kind = TYPES[name]
    height, (thick, wide, open_sky) = max(200.0, draw.normal(*kind.base)), draw.lognormal(0, 0.35, 3)
    wind = draw.normal(0, 8), draw.normal(0, 8)
    layer = CloudLayer(
        height,
        wind,
        kind.cover**open_sky,
        kind.optical_depth * thick,
        kind.size * wide * height,
        seed=int(draw.integers(2**31)),
    )
    return Sky(layer), max(30.0, draw.normal(*kind.depth))


def write_types(site: Scenario, root: Path) -> None:
    """``images/``, ``labels.csv`` and ``ceilometer.nc``. The type changes every half hour."""
    draw, labels, times, profiles = np.random.default_rng(site.seed), [], [], []
    for day in track(range(site.days), "Simulating days", site.days):
        time, seconds, sun = site.clock(day, 15)
        for start in range(0, len(time) - EPISODE + 1, EPISODE):
            name, rows = draw.choice([*TYPES, "multicloud"]), slice(start, start + EPISODE)
            names = (
                [draw.choice(["cumulus", "stratocumulus"]), draw.choice(["cirrus", "altocumulus"])]
                if name == "multicloud"
                else [name]
            )
            shots, frames, profile = slice(start + 39, start + EPISODE, 40), None, np.full((EPISODE, 3, 2), -1.0)
            for number, (sky, depth) in reversed(list(enumerate(_layer(part, draw) for part in names))):
                view, here = fisheye_frames(sky, sun[shots], seconds[shots]), torch.zeros(EPISODE, 1)
                frames = view.frames if frames is None else torch.where(view.cloud[..., None], view.frames, frames)
                hit = (sky.optical_depth(here, here, seconds[rows]) > 0.02).numpy()
                values = draw.normal(1, [0.02, 0.2], (EPISODE, 2)) * [sky.layer.height, depth] + [OFFSET, 0]
                profile[:, number] = np.where(hit, values, -1)
            files = [f"{stamp:%Y%m%d_%H%M%S}Z.png" for stamp in pd.to_datetime(time[shots])]
            assert frames is not None
            save_pictures(frames, [root / "images" / file for file in files])
            labels += [(file, name) for file in files]
            times.append(time[rows])
            profiles.append(profile.astype("int16"))
    pd.DataFrame(labels, columns=["file", "label"]).to_csv(root / "labels.csv", index=False)
    since_1904 = np.concatenate(times) / 1e9 - pd.Timestamp("1904-01-01").timestamp()
    base, depth = np.moveaxis(np.concatenate(profiles), 2, 0)
    clock = {"time": ("time", since_1904, {"units": "seconds since 1904-01-01 00:00:00.000 00:00"})}
    layers = {"cbh": (("time", "layer"), base), "cdp": (("time", "layer"), depth), "cho": OFFSET}
    xr.Dataset(layers, clock).to_netcdf(root / "ceilometer.nc")
