"""The sensors of a network, and how the shadows crossed them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from solarnets.batch import Layout
from solarnets.report.plots import BLUE, GREY, ORANGE, new_figure

_ARROW = 0.35  # of the network's width
_MARGIN = 0.1  # likewise, around the sensors


class DriftRecord(NamedTuple):
    """The shadows' drift at some times.

    Attributes:
        time: In UTC.
        velocity: Metres a second towards the east and the north, ``(time, 2)``.
        confidence: ``(time,)``.
    """

    time: pd.DatetimeIndex
    velocity: np.ndarray
    confidence: np.ndarray


def _heading(velocity: np.ndarray) -> np.ndarray:
    """Degrees clockwise from north, towards which the shadows move."""
    return np.degrees(np.arctan2(velocity[..., 0], velocity[..., 1])) % 360


def _draw_map(figure: Figure, axes: Axes, places: np.ndarray, index: np.ndarray, velocity: np.ndarray) -> None:
    works = np.isfinite(index)
    east, north = places.T
    dots = axes.scatter(east[works], north[works], c=index[works], cmap="cividis", vmin=0, s=70, edgecolors="black")
    if not works.all():
        axes.scatter(east[~works], north[~works], marker="x", color=GREY, label="masked")
        axes.legend(frameon=False)
    figure.colorbar(dots, ax=axes, label="Clear-sky index")

    speed = np.linalg.norm(velocity)
    if speed > 0:
        arrow = _ARROW * np.ptp(places, axis=0).max() * velocity / speed
        style = {"arrowstyle": "-|>", "color": ORANGE, "linewidth": 2.5, "mutation_scale": 22}
        axes.annotate("", xy=tuple(arrow / 2), xytext=tuple(-arrow / 2), arrowprops=style)
        axes.set_title(f"{speed:.1f} m/s towards {_heading(velocity):.0f} degrees", fontsize="medium")
    axes.set(xlabel="Metres east", ylabel="Metres north")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(_MARGIN)


def plot_network(index: np.ndarray, drift: DriftRecord, layout: Layout) -> Figure:
    """The sensors' map with the shadows' velocity, and that velocity in the time before.

    Args:
        index: Each sensor's clear-sky index at the last time of ``drift``; NaN if it is masked.
        drift: Up to the moment that is shown.
        layout: The data.
    """
    sensors = layout.cameras["network"]["details"]["sensors"]
    places = np.array([[sensor["east"], sensor["north"]] for sensor in sensors])
    figure = new_figure(f"The sensors and the shadows at {drift.time[-1]:%Y-%m-%d %H:%M:%S} UTC", layout.simulated, 4.8)
    panels = figure.subplot_mosaic([["map", "speed"], ["map", "heading"], ["map", "confidence"]])
    _draw_map(figure, panels["map"], places, index, drift.velocity[-1])

    speed = np.linalg.norm(drift.velocity, axis=1)
    is_known = speed > 0
    curves = {
        "speed": ("Speed, m/s", speed, None),
        "heading": ("Towards, degrees", _heading(drift.velocity), 360),
        "confidence": ("Confidence", drift.confidence, None),
    }
    for name, (label, values, most) in curves.items():
        axes = panels[name]
        axes.plot(drift.time[is_known], values[is_known], ".", color=BLUE)
        axes.set(ylabel=label, ylim=(0, most or 1.2 * values.max() or 1))
        axes.xaxis.set_major_formatter(DateFormatter("%H:%M"))
        axes.grid(alpha=0.3)
    panels["confidence"].set_xlabel("Time, UTC")
    return figure
