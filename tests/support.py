"""Small files and known truths that several tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import yaml
from hydra import compose, initialize_config_module
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.signal import lfilter

import solarnets
from solarnets.runs.data import load_data
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site

ROOT = Path(__file__).parent.parent
STATION = Site(48.0, 11.0, 500.0)
AT_STATION = ["site.latitude=48", "site.longitude=11", "site.altitude=500"]
SMALL = ["data.days=4", "data.hours=0.5", "horizons=[3,5]"]
SHORT = ["trainer.max_epochs=2", "model.min_batches=6"]
CAMERAS = ["data.days=4", "data.hours=0.75"]
SATELLITE = ["data.days=6", "data.hours=6", "horizons=[15,30]"]
NETWORK = ["data.days=4", "data.hours=0.4", "horizons=[10s,90s]"]
CASES = {
    "infrared": ["experiment=infrared", *SMALL],
    "station": ["experiment=station", *SMALL, "model.strategy=chain", "kernel=matern32"],
    "variational": ["experiment=station", *SMALL, "model=variational_gp", "kernel=rbf", *SHORT],
    "sky_intervals": ["experiment=sky_intervals", *CAMERAS, "horizons=[1,2]", "camera.size=48"],
    "cloud_mask": ["experiment=cloud_mask", "data.days=6", "trainer.max_epochs=1", "model.min_batches=20"],
    "multiview_cnn": ["experiment=multiview_cnn", *CAMERAS, *SHORT, "model.batch_size=8"],
    "cloud_types": ["experiment=cloud_types", "data.days=5", "split=days", "model.trees=30"],
    "satellite_gp": ["experiment=satellite_gp", *SATELLITE, "model.factors=3", "model.steps=5"],
    "satellite_motion": ["experiment=satellite_motion", *SATELLITE, "trainer.max_epochs=1"],
    "blend": ["experiment=blend", *SATELLITE, "split=days"],
    "nowcaster": ["experiment=nowcaster", *SMALL, *SHORT],
    "network": ["experiment=nowcaster", "data.instrument=network", *NETWORK, *SHORT],
}


def station_table(days=4, start="2024-06-03", hours=(9, 13), minutes=1):
    """GHI whose clear-sky index returns to 0.7 by a tenth each row."""
    time = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min", tz="UTC").as_unit("ns")
    time = time[(time.hour >= hours[0]) & (time.hour < hours[1])]
    index = 0.7 + lfilter([0.06], [1, -0.9], np.random.default_rng(0).normal(size=len(time)))
    ghi = index.clip(0.05, 1.2) * clear_sky(time.asi8, STATION)
    return pd.DataFrame({"time": time.strftime("%Y-%m-%dT%H:%M:%SZ"), "ghi": ghi.round(2)})


def station_overrides(path, table=None):
    """Write the table, and give the overrides that train on it."""
    (station_table() if table is None else table).to_csv(path, index=False)
    return ["experiment=station", "data=table", f"data.path={path}", *AT_STATION]


def config_of(*overrides):
    with initialize_config_module("solarnets.conf", version_base="1.3"):
        return compose("train", [str(override) for override in overrides])


def windows_of(*overrides):
    return load_data(config_of(*overrides))


def warped_pair(shape, flow, seed=0):
    """A cloud-like image before and after ``flow`` ``(2, height, width)``, by scipy's splines."""
    pad = 24
    noise = np.random.default_rng(seed).normal(size=(shape[0] + 2 * pad, shape[1] + 2 * pad))
    scene = gaussian_filter(noise, 1.5) + 3 * gaussian_filter(noise, 5)
    rows, columns = np.indices(shape) + pad
    pair = scene[pad:-pad, pad:-pad], map_coordinates(scene, [rows - flow[1], columns - flow[0]], order=3)
    return [torch.tensor((image - scene.min()) / np.ptp(scene), dtype=torch.float32)[None] for image in pair]


def keywords_of(*overrides):
    pairs = (override.split("=", 1) for override in overrides)
    return {key: yaml.safe_load(value) for key, value in pairs}


def built(*overrides, **keywords):
    """``solarnets.build`` with the overrides of a command line."""
    return solarnets.build(**keywords_of(*overrides) | keywords)


def quiet_trainer(**settings):
    from lightning import Trainer

    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(**silent | {"enable_model_summary": False} | settings)


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())
