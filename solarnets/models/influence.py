"""Which pixels moved a forecast: its gradient to the latest frame."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from solarnets.models.illustrations import most_changeable
from solarnets.predictors.base import Predictor, as_one_stream
from solarnets.report.influence import plot_influence
from solarnets.report.tables import spoken_unit
from solarnets.report.tested import Tested

_WARM_UP_ROWS = 24  # that a predictor with a memory sees up to the forecast, so that it knows the wind
_SHOWN_HORIZONS = 3  # that fit beside the frame


class _PixelUnit(NamedTuple):
    """The unit in which a camera's pixels are spoken of, and how many of its raw ``levels`` make one."""

    name: str
    levels: float


_PIXEL_UNITS = {"infrared": _PixelUnit("kelvin", 100.0), "images": _PixelUnit("colour level", 1.0)}


def pixel_gradients(predictor: Predictor, rows: dict[str, Tensor], camera: str, horizons: list[int]) -> Tensor:
    """The gradient of the last row's mean forecast to the latest frame. Earlier frames are held fixed.

    Args:
        predictor: A fitted one.
        rows: The inputs of consecutive issue times, each ``(time, ...)``.
        camera: The name of the frames' input.
        horizons: Positions among the predictor's horizons.

    Returns:
        In the target's unit per raw level, ``(horizon, *frame shape)``.
    """
    frame_time = rows.get(f"{camera}_time", rows["time"])
    has_latest = frame_time == frame_time[-1]  # a slow camera's frame serves several rows
    state = predictor.initial_state(1)
    if not has_latest.all():
        earlier = {name: value[~has_latest] for name, value in rows.items()}
        with torch.no_grad():
            _, state = predictor.run(as_one_stream(earlier), state)

    latest = {name: value[has_latest] for name, value in rows.items()}
    # A horizon beyond the record has no clear sky, and its NaN would reach the gradients of all the others.
    clear_sky = latest["clear_sky"]
    latest["clear_sky"] = torch.where(clear_sky.isnan(), clear_sky.nanmean(1, keepdim=True), clear_sky).nan_to_num()
    with torch.enable_grad():
        frame = latest[camera][-1].float().clone().requires_grad_()
        latest[camera] = frame.expand_as(latest[camera])
        forecast, _ = predictor.run(as_one_stream(latest), state)
        means = forecast.mean[0, -1, horizons]
        gradients = [torch.autograd.grad(mean, frame, retain_graph=True)[0] for mean in means]
    return torch.stack(gradients)


def influence_figures(predictor: Predictor, tested: Tested, cameras: list[str]) -> list[Figure]:
    """For each infrared or all-sky camera among these, the pixels that moved the forecast before the largest change."""
    layout = tested.data.layout
    shown_cameras = [camera for camera in cameras if camera in _PIXEL_UNITS]
    if not shown_cameras:
        return []
    moment = most_changeable(tested.data, tested.table)
    count = _WARM_UP_ROWS if predictor.own_state(1) else 1
    first = max(0, moment.row + 1 - count)
    rows = tested.data.batch(np.arange(first, moment.row + 1), frames=True).inputs
    horizons = np.unique(np.linspace(0, len(layout.horizons) - 1, _SHOWN_HORIZONS).astype(int)).tolist()
    title = f"The pixels that moved the forecast of {moment.issue:%Y-%m-%d %H:%M} UTC"

    figures = []
    for camera in shown_cameras:
        unit = _PIXEL_UNITS[camera]
        frame = rows[camera][-1]
        sizes = unit.levels * pixel_gradients(predictor, rows, camera, horizons).abs()
        if camera == "images":  # the first view, with its three colours together
            frame = frame[0]
            sizes = sizes[:, 0].sum(-1)
        maps = {layout.horizons[horizon]: size.numpy() for horizon, size in zip(horizons, sizes, strict=True)}
        label = f"{spoken_unit(layout.unit)} per {unit.name}"
        figures.append(plot_influence(title, layout.simulated, frame.numpy(), maps, label))
    return figures
