"""Small stores whose values tell their own times, so that a test sees which row or frame it was given."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import MINUTE, SECOND
from solarnets.datamodules.store import CameraBlocks, Store, StoreInfo, write_store
from tests.support import STATION

START = pd.Timestamp("2024-06-03 09:00", tz="UTC").value
CLEAR_SKY_AT_START = 10_000


def at(minutes):
    """UTC nanoseconds, so many minutes after ``START``."""
    return START + np.round(np.asarray(minutes, float) * 60).astype("int64") * SECOND


def telling_store(path, minutes, frames=None, interval=0, site=STATION, **columns):
    """A table with a step of a minute, and a row at each of ``minutes`` after ``START``.

    A row's measurement is its minute, and its clear sky is ``CLEAR_SKY_AT_START`` more. ``columns`` replace or add
    series. ``frames`` gives the minutes of each camera's frames, and every pixel holds its frame's minute.
    """
    minutes = np.asarray(minutes, float)
    series = {
        "observed": minutes,
        "clear_sky": CLEAR_SKY_AT_START + minutes,
        "elevation": np.full(len(minutes), 45.0),
        "azimuth": np.full(len(minutes), 180.0),
        **columns,
    }
    series = {name: np.asarray(values, "float32") for name, values in series.items()}
    cameras = {}
    for name, taken in (frames or {}).items():
        pixels = np.tile(np.asarray(taken, "float32")[:, None, None], (1, 2, 2))
        cameras[name] = CameraBlocks(at(taken), [pixels])
    info = StoreInfo("a.csv", "ghi", "W/m2", MINUTE, interval, asdict(site), "ineichen", False, [], {})
    write_store(path, info, {"time": at(minutes), **series}, cameras, {})
    return Store(path)


def daily_minutes(days, rows=60):
    """So many consecutive minutes on each day."""
    return (1440 * np.arange(days)[:, None] + np.arange(rows)).ravel()
