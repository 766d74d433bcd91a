"""A frame with its flow, streamline and probability contours."""

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from solarnets.batch import Layout
from solarnets.motion.wind import Wind, potential, stream_function
from solarnets.predictors.infrared import Trace
from solarnets.report.plots import new_figure

CONTOUR_MASS = 0.5  # of the probability, inside each contour
ARROW_SPACING = 6  # pixels


def plot_frame(trace: Trace, raw: Tensor, layout: Layout, time: pd.Timestamp) -> Figure:
    """Three panels for the last frame of ``trace``, whose centikelvin are ``raw``."""
    figure = new_figure(f"The frame of {time:%Y-%m-%d %H:%M:%S} UTC", layout.simulated, height=3.8)
    (left, middle, right), (left_key, middle_key, right_key) = figure.subplots(2, 3, height_ratios=[1, 0.05])
    sky, excess = trace.survey.sky[-1].cpu().numpy(), trace.clouds.excess[-1].cpu().numpy()
    kelvin, excess = raw.cpu().numpy() / 100, np.ma.masked_array(excess, ~sky)
    shown = left.imshow(kelvin, cmap="inferno", vmax=np.percentile(kelvin, 98.5))
    figure.colorbar(shown, left_key, orientation="horizontal", label="K")
    figure.colorbar(
        middle.imshow(excess, cmap="gray"), middle_key, orientation="horizontal", label="K over the clear sky"
    )
    right.imshow(excess, cmap="gray", alpha=0.6)

    nodes = (slice(ARROW_SPACING // 2, None, ARROW_SPACING),) * 2
    rows, columns = np.mgrid[: sky.shape[0], : sky.shape[1]]
    u, v = trace.motion.flow[-1].cpu().numpy()
    confidence = trace.motion.confidence[-1].cpu().numpy()
    trusted = (sky & (confidence > 0.1 * confidence.max()))[nodes]
    longest = max(float(np.percentile(np.hypot(u, v)[sky], 90)), 0.1)
    arrows = (part[nodes][trusted] for part in (columns, rows, u, v))
    middle.quiver(
        *arrows, color="#ff9d00", angles="xy", scale_units="xy", scale=longest / (0.8 * ARROW_SPACING), width=0.006
    )

    wind, points = Wind(*(part[-1:] for part in trace.wind)), trace.plane[-1:].flatten(2)
    stream, along = (field(wind, points).view(sky.shape).cpu().numpy() for field in (stream_function, potential))
    upwind = np.ma.masked_array(stream, ~sky | (along > 0))
    if upwind.count() and upwind.min() < 0 < upwind.max():
        right.contour(np.ma.masked_array(stream, ~sky), np.unique(np.percentile(stream[sky], range(10, 100, 10))),
                      colors="#2a9d4a", linewidths=0.7, linestyles="solid")  # fmt: skip
        right.contour(upwind, [0.0], colors="#12702d", linewidths=2.0)
    handles = [Line2D([], [], color="#12702d", linewidth=2, label="streamline")]
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(layout.horizons)))
    for cover, horizon, colour in zip(trace.cover[-1].cpu(), layout.horizons, colours, strict=True):
        ordered = cover.sort(descending=True).values
        level = float(ordered[torch.searchsorted(ordered.cumsum(0), CONTOUR_MASS)])
        right.contour(cover.view(sky.shape).numpy(), [0.999 * level], colors=[colour], linewidths=1.5)
        handles.append(Line2D([], [], color=colour, label=f"{horizon:g} min"))
    right_key.legend(
        handles=handles,
        loc="upper center",
        ncols=4,
        frameon=False,
        columnspacing=0.8,
        handlelength=0.9,
        handletextpad=0.4,
        borderaxespad=0,
    ).set_in_layout(False)
    right_key.set_axis_off()

    titles = "Raw frame", "Clouds and their flow", "Air that will cover the Sun (50 % contours)"
    for axes, title in zip((left, middle, right), titles, strict=True):
        axes.set(title=title, xticks=[], yticks=[], xlim=(-0.5, sky.shape[1] - 0.5), ylim=(sky.shape[0] - 0.5, -0.5))
    for axes in (middle, right):
        axes.plot(*trace.survey.sun_pixel[-1].tolist(), "o", color="gold", markeredgecolor="black", markersize=8)
    return figure
