"""Cloud types, seen by a fisheye camera and a CHM 15k ceilometer."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from solarnets.simulation.cameras import fisheye_frames, picture_names, save_pictures
from solarnets.simulation.scenario import NS_PER_SECOND, Clock, Scenario
from solarnets.simulation.sky import CloudLayer, Sky

EPISODE = 120  # the ceilometer's samples under one type of sky
OFFSET = 100  # metres that the instrument adds to its heights

_SAMPLE_SECONDS = 15
_SAMPLES_PER_PICTURE = 40
_MULTICLOUD = "multicloud"  # the label of a sky with two layers

# How the layers of one type differ.
_LOWEST_BASE = 200.0  # metres
_THINNEST = 30.0  # metres
_LOOK_SPREAD = 0.35  # the deviation of the logarithm of each factor on the type's look
_WIND_SPREAD = 8.0  # m/s, of each component

# The ceilometer.
_CEILOMETER_LAYERS = 3
_NO_RETURN = -1.0
_DETECTABLE_DEPTH = 0.02  # the least optical depth that gives a return
_BASE_NOISE = 0.02  # as a share of the base
_DEPTH_NOISE = 0.2  # as a share of the depth


class CloudType(NamedTuple):
    """A type of cloud. Base and depth are from Huertas Tato 2019, Table 3.1, and its look is invented.

    Attributes:
        base: Mean and standard deviation of its height, in metres.
        depth: Mean and standard deviation of its thickness, in metres.
        cover: The usual share of the layer that is cloud.
        optical_depth: Of a typical cloud.
        size: The width of a typical cloud over its height above the ground.
    """

    base: tuple[float, float]
    depth: tuple[float, float]
    cover: float
    optical_depth: float
    size: float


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


class _Layer(NamedTuple):
    """One layer of cloud, and the mean depth in metres that the ceilometer reports for it."""

    sky: Sky
    depth: float


class _Episode(NamedTuple):
    """Half an hour under one type of sky.

    Attributes:
        label: The type.
        picture_names: The files of its pictures.
        time: Of the ceilometer's samples, in int64 UTC nanoseconds.
        returns: The ceilometer's base and depth in whole metres, ``(time, layer, 2)``.
    """

    label: str
    picture_names: list[str]
    time: np.ndarray
    returns: np.ndarray


def _draw_layer(kind: CloudType, draw: np.random.Generator) -> _Layer:
    """A random layer of one type."""
    height = max(_LOWEST_BASE, draw.normal(*kind.base))
    depth_factor, size_factor, cover_power = draw.lognormal(0, _LOOK_SPREAD, 3)
    wind_east = draw.normal(0, _WIND_SPREAD)
    wind_north = draw.normal(0, _WIND_SPREAD)
    layer = CloudLayer(
        height=height,
        wind=(wind_east, wind_north),
        cover=kind.cover**cover_power,  # a power keeps it between 0 and 1
        optical_depth=kind.optical_depth * depth_factor,
        size=kind.size * size_factor * height,
        seed=int(draw.integers(2**31)),
    )
    depth = max(_THINNEST, draw.normal(*kind.depth))
    return _Layer(Sky(layer), depth)


def _draw_layers(label: str, draw: np.random.Generator) -> list[_Layer]:
    """The layers of a sky with this label: one, or a low and then a high one."""
    if label != _MULTICLOUD:
        return [_draw_layer(TYPES[label], draw)]
    low = draw.choice(["cumulus", "stratocumulus"])
    high = draw.choice(["cirrus", "altocumulus"])
    return [_draw_layer(TYPES[low], draw), _draw_layer(TYPES[high], draw)]


def _photograph(layers: list[_Layer], clock: Clock) -> Tensor:
    """Frames in which the clouds of each layer hide the layers that follow it."""
    views = [fisheye_frames(layer.sky, clock.sun, clock.seconds) for layer in layers]
    frames = views.pop().frames
    for view in reversed(views):
        frames = torch.where(view.cloud[..., None], view.frames, frames)
    return frames


def _ceilometer_returns(layers: list[_Layer], clock: Clock, draw: np.random.Generator) -> np.ndarray:
    """Noisy base and depth of each layer while its cloud is overhead, ``(time, layer, 2)``."""
    samples = len(clock.time)
    at_site = torch.zeros(samples, 1)
    returns = np.full((samples, _CEILOMETER_LAYERS, 2), _NO_RETURN)
    for number in reversed(range(len(layers))):
        sky, depth = layers[number]
        overhead = sky.optical_depth(at_site, at_site, clock.seconds) > _DETECTABLE_DEPTH
        noise_factor = draw.normal(1, [_BASE_NOISE, _DEPTH_NOISE], (samples, 2))
        reported = noise_factor * [sky.layer.height, depth] + [OFFSET, 0]
        returns[:, number] = np.where(overhead.numpy(), reported, _NO_RETURN)
    return returns.astype("int16")


def _record_episode(clock: Clock, folder: Path, draw: np.random.Generator) -> _Episode:
    """Draw a sky, write its pictures into ``folder``, and return the rest of what was recorded."""
    label = draw.choice([*TYPES, _MULTICLOUD])
    layers = _draw_layers(label, draw)
    shots = clock.at(slice(_SAMPLES_PER_PICTURE - 1, None, _SAMPLES_PER_PICTURE))
    names = picture_names(shots.time)
    save_pictures(_photograph(layers, shots), [folder / name for name in names])
    return _Episode(label, names, clock.time, _ceilometer_returns(layers, clock, draw))


def _write_labels(episodes: list[_Episode], path: Path) -> None:
    rows = [(name, episode.label) for episode in episodes for name in episode.picture_names]
    pd.DataFrame(rows, columns=["file", "label"]).to_csv(path, index=False)


def _write_ceilometer(episodes: list[_Episode], path: Path) -> None:
    """Write netCDF with the CHM 15k's names and its clock, which counts from 1904."""
    time = np.concatenate([episode.time for episode in episodes])
    since_1904 = time / NS_PER_SECOND - pd.Timestamp("1904-01-01").timestamp()
    coordinates = {"time": ("time", since_1904, {"units": "seconds since 1904-01-01 00:00:00.000 00:00"})}

    returns = np.concatenate([episode.returns for episode in episodes])
    base, depth = np.moveaxis(returns, 2, 0)
    axes = ("time", "layer")
    variables = {"cbh": (axes, base), "cdp": (axes, depth), "cho": OFFSET}
    xr.Dataset(variables, coordinates).to_netcdf(path)


def write_types(site: Scenario, root: Path) -> None:
    """Write ``images/``, ``labels.csv`` and ``ceilometer.nc``. The type changes every half hour."""
    draw = np.random.default_rng(site.seed)
    episodes = []
    for day in site.each_day():
        clock = site.clock(day, _SAMPLE_SECONDS)
        for end in range(EPISODE, len(clock.time) + 1, EPISODE):
            half_hour = clock.at(slice(end - EPISODE, end))
            episodes.append(_record_episode(half_hour, root / "images", draw))
    _write_labels(episodes, root / "labels.csv")
    _write_ceilometer(episodes, root / "ceilometer.nc")
