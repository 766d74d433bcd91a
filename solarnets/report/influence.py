"""The map of the pixels that moved a forecast."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from solarnets.report.plots import new_figure

_TOP_PERCENTILE = 99.5  # the top of a colour scale, which a few pixels would otherwise take up
_HOTTEST_PERCENTILE = 98.5  # likewise for an infrared frame and its Sun
_WHITE = 255  # of an 8-bit frame


def _show_frame(axes: Axes, frame: np.ndarray) -> None:
    axes.set_title("Latest frame")
    if frame.ndim == 3:
        axes.imshow(frame / _WHITE)
    else:
        axes.imshow(frame, cmap="gray", vmax=np.percentile(frame, _HOTTEST_PERCENTILE))


def plot_influence(title: str, simulated: bool, frame: np.ndarray, maps: dict[float, np.ndarray], unit: str) -> Figure:
    """Draw a frame, and beside it how much each of its pixels moves the mean forecast.

    Args:
        title: Of the figure.
        simulated: Whether the data is.
        frame: Infrared ``(rows, columns)``, or RGB from 0 to 255, ``(rows, columns, 3)``.
        maps: By minutes ahead, the size of the forecast's gradient, ``(rows, columns)``.
        unit: Of that gradient.
    """
    figure = new_figure(title, simulated, height=3.5)
    frame_panel, *map_panels = figure.subplots(1, 1 + len(maps))
    _show_frame(frame_panel, frame)
    top = np.percentile(list(maps.values()), _TOP_PERCENTILE) or None  # a forecast may ignore nearly every pixel
    for axes, (minutes, size) in zip(map_panels, maps.items(), strict=True):
        axes.set_title(f"{minutes:g} min ahead" if minutes else "Now")
        shown = axes.imshow(size, cmap="magma", vmin=0, vmax=top)
    for axes in (frame_panel, *map_panels):
        axes.set(xticks=[], yticks=[])
    figure.colorbar(shown, ax=map_panels, label=unit, shrink=0.8)
    return figure
