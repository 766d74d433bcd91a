"""An infrared frame with its flow, streamline and probability contours."""

import numpy as np
import pandas as pd
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from solarnets.batch import Layout
from solarnets.motion.wind import Wind, potential, stream_function
from solarnets.predictors.infrared import Trace
from solarnets.report.plots import FLOW_COLOUR, new_figure

CONTOUR_MASS = 0.5  # of the probability, inside each contour
ARROW_SPACING = 6  # pixels

_CENTIKELVIN_PER_KELVIN = 100
_HOTTEST_PERCENTILE = 98.5  # the top of the colour scale, which the Sun would otherwise take up
_LEAST_CONFIDENCE = 0.1  # of the frame's highest, under which a pixel gets no arrow
_FAST_PERCENTILE = 90  # of the speeds in the sky: a flow this fast gets an arrow of the full length
_FULL_ARROW = 0.8 * ARROW_SPACING  # pixels, so that it ends before the next begins
_LEAST_FAST_SPEED = 0.1  # pixels per frame, so that the noise of a still sky is not blown up
_JUST_UNDER = 0.999  # times a pixel's value, so that the contour at it encloses that pixel
_STREAMLINE_COLOUR = "#12702d"
_OTHER_STREAMLINES_COLOUR = "#2a9d4a"


def _last(frames: Tensor) -> np.ndarray:
    return frames[-1].cpu().numpy()


def _draw_flow(axes: Axes, trace: Trace, sky: np.ndarray) -> None:
    """Arrows on a coarse grid, wherever the flow can be trusted."""
    rightward, downward = _last(trace.motion.flow)  # pixels per frame, each (height, width)
    confidence = _last(trace.motion.confidence)
    on_grid = np.zeros_like(sky)
    on_grid[ARROW_SPACING // 2 :: ARROW_SPACING, ARROW_SPACING // 2 :: ARROW_SPACING] = True
    drawn = on_grid & sky & (confidence > _LEAST_CONFIDENCE * confidence.max())
    rows, columns = np.nonzero(drawn)

    speed = np.hypot(rightward, downward)
    fast = max(float(np.percentile(speed[sky], _FAST_PERCENTILE)), _LEAST_FAST_SPEED)
    axes.quiver(
        columns,
        rows,
        rightward[drawn],
        downward[drawn],
        color=FLOW_COLOUR,
        angles="xy",
        scale_units="xy",
        scale=fast / _FULL_ARROW,
        width=0.006,
    )


def _draw_streamlines(axes: Axes, trace: Trace, sky: np.ndarray) -> Line2D:
    """The wind's streamlines, and in bold the one that leads to the Sun. Returns that one's entry in the legend."""
    wind = Wind(*(part[-1:] for part in trace.wind))
    points = trace.plane[-1:].flatten(2)  # (1, 2, pixel)
    # Both are 0 at the Sun. The stream function stays 0 along the Sun's streamline, and the potential grows downwind.
    stream = _last(stream_function(wind, points)).reshape(sky.shape)
    downwind = _last(potential(wind, points)).reshape(sky.shape) > 0

    stream_upwind = np.ma.masked_array(stream, ~sky | downwind)
    in_view = stream_upwind.count() and stream_upwind.min() < 0 < stream_upwind.max()
    if in_view:
        deciles = np.unique(np.percentile(stream[sky], range(10, 100, 10)))
        stream_in_sky = np.ma.masked_array(stream, ~sky)
        axes.contour(stream_in_sky, deciles, colors=_OTHER_STREAMLINES_COLOUR, linewidths=0.7, linestyles="solid")
        axes.contour(stream_upwind, [0.0], colors=_STREAMLINE_COLOUR, linewidths=2.0)
    return Line2D([], [], color=_STREAMLINE_COLOUR, linewidth=2, label="streamline")


def _contour_level(probability: Tensor) -> float:
    """The level above which the pixels ``(pixel,)`` hold ``CONTOUR_MASS`` of the probability."""
    likeliest_first = probability.sort(descending=True).values
    last_inside = torch.searchsorted(likeliest_first.cumsum(0), CONTOUR_MASS)
    return _JUST_UNDER * float(likeliest_first[last_inside])


def _draw_cover(axes: Axes, trace: Trace, sky: np.ndarray, horizons: list[float]) -> list[Line2D]:
    """A contour for each horizon around the air that will then cover the Sun. Returns their entries in the legend."""
    cover = trace.cover[-1].cpu()  # (horizon, pixel)
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(horizons)))
    entries = []
    for probability, minutes, colour in zip(cover, horizons, colours, strict=True):
        level = _contour_level(probability)
        axes.contour(probability.view(sky.shape).numpy(), [level], colors=[colour], linewidths=1.5)
        entries.append(Line2D([], [], color=colour, label=f"{minutes:g} min"))
    return entries


def _draw_legend(axes: Axes, entries: list[Line2D]) -> None:
    """A legend where a colour bar would be. It is taller than one, and must not push the panels apart."""
    legend = axes.legend(
        handles=entries,
        loc="upper center",
        ncols=4,
        frameon=False,
        columnspacing=0.8,
        handlelength=0.9,
        handletextpad=0.4,
        borderaxespad=0,
    )
    legend.set_in_layout(False)
    axes.set_axis_off()


def plot_frame(trace: Trace, raw: Tensor, layout: Layout, time: pd.Timestamp) -> Figure:
    """Draw one frame three times: as it was taken, with its clouds' flow, and with the air that will cover the Sun.

    Args:
        trace: The chain's steps for a run of frames, of which the last is drawn.
        raw: That frame in centikelvin, ``(height, width)``.
        layout: The data.
        time: When it was taken, in UTC.
    """
    sky = _last(trace.survey.sky)
    excess = np.ma.masked_array(_last(trace.clouds.excess), ~sky)
    kelvin = raw.cpu().numpy() / _CENTIKELVIN_PER_KELVIN

    figure = new_figure(f"The frame of {time:%Y-%m-%d %H:%M:%S} UTC", layout.simulated, height=3.8)
    panels, keys = figure.subplots(2, 3, height_ratios=[1, 0.05])
    raw_panel, flow_panel, cover_panel = panels
    raw_key, flow_key, cover_key = keys

    raw_panel.set_title("Raw frame")
    shown = raw_panel.imshow(kelvin, cmap="inferno", vmax=np.percentile(kelvin, _HOTTEST_PERCENTILE))
    figure.colorbar(shown, raw_key, orientation="horizontal", label="K")

    flow_panel.set_title("Clouds and their flow")
    shown = flow_panel.imshow(excess, cmap="gray")
    figure.colorbar(shown, flow_key, orientation="horizontal", label="K over the clear sky")
    _draw_flow(flow_panel, trace, sky)

    cover_panel.set_title("Air that will cover the Sun (50 % contours)")
    cover_panel.imshow(excess, cmap="gray", alpha=0.6)
    streamline = _draw_streamlines(cover_panel, trace, sky)
    contours = _draw_cover(cover_panel, trace, sky, layout.horizons)
    _draw_legend(cover_key, [streamline, *contours])

    height, width = sky.shape
    for axes in panels:  # pixel centres are whole numbers, so the frame's edges lie half a pixel beyond them
        axes.set(xticks=[], yticks=[], xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5))
    sun_column, sun_row = trace.survey.sun_pixel[-1].tolist()
    for axes in (flow_panel, cover_panel):
        axes.plot(sun_column, sun_row, "o", color="gold", markeredgecolor="black", markersize=8)
    return figure
