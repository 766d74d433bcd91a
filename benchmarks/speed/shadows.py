"""The shadows' velocity over the Melpitz network."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

from benchmarks.harness import once, real, seconds, versus
from solarnets.datamodules.readers._sensor_network import NetworkReader
from solarnets.motion.shadows import ShadowMotion
from solarnets.solar.clear_sky import clear_sky

_LEAST_CORRELATION = 0.5  # of a pair that the plain loop uses


def _plain_loop(index: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each pair's best lag, and the slowness that fits those by least squares."""
    changes = np.diff(index, axis=0)
    changes /= np.linalg.norm(changes, axis=0)
    apart = []
    lags = []
    for first, second in zip(*np.triu_indices(len(places), 1), strict=True):
        correlation = np.correlate(changes[:, second], changes[:, first], "full")
        if correlation.max() > _LEAST_CORRELATION:
            apart.append(places[second] - places[first])
            lags.append(correlation.argmax() - (len(changes) - 1))
    slowness, *_ = np.linalg.lstsq(np.array(apart), np.array(lags))
    return slowness / (slowness @ slowness)


def _peer(index: np.ndarray, places: np.ndarray) -> tuple[str, np.ndarray, float]:
    """Its name, its velocity to the east and north, and its seconds."""
    try:
        from solarspatialtools import cmv
    except ImportError:
        return "a plain loop over the pairs", *once(lambda: _plain_loop(index, places))
    series = pd.DataFrame(index, pd.date_range("2013-09-08", periods=len(index), freq="1s"))
    (speed, angle, _), elapsed = once(lambda: cmv.compute_cmv(series, pd.DataFrame(places)))
    return "solarspatialtools, Jamaly's method", speed * np.array([math.cos(angle), math.sin(angle)]), elapsed


def network_motion() -> dict[str, Any]:
    """The shadows' velocity over Melpitz's hour, in m/s and degrees from north."""
    folder = real("networks")
    reader = NetworkReader(str(folder / "melpitz-20130908.csv.gz"), positions=str(folder / "melpitz-positions.csv"))
    recording = reader.read()
    network = recording.cameras["network"]
    clear = clear_sky(network.time, recording.site.with_altitude())
    index = network.read(np.arange(len(clear))) / clear[:, None]
    places = np.array([[sensor["east"], sensor["north"]] for sensor in recording.details["network"]["sensors"]])

    def ours() -> np.ndarray:
        motion = ShadowMotion(torch.tensor(places), step=1.0)
        return motion(torch.tensor(index).float()[None]).velocity[0].numpy()

    name, theirs, peer_seconds = _peer(index, places)
    found = {}
    for side, (east, north) in {"our": ours(), "peer": theirs}.items():
        found[f"{side}_speed"] = math.hypot(east, north)
        found[f"{side}_heading"] = math.degrees(math.atan2(east, north))
    return versus(seconds(ours), peer_seconds, name, **found)


CASES = [network_motion]
