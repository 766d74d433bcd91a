"""Pictures of the all-sky chain."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from solarnets.report.plots import new_figure

_MAP = ListedColormap(["#4a86c5", "white"]).with_extremes(bad="#222")
_ERRORS = {"sky": "#4a86c5", "missed cloud": "#2a9d4a", "false cloud": "#8e44ad", "cloud": "white"}


def _show_errors(axes: Axes, forecast: np.ndarray, actual: np.ndarray, valid: np.ndarray) -> None:
    colours = ListedColormap(list(_ERRORS.values())).with_extremes(bad="#222")
    axes.imshow(
        np.ma.masked_array(2 * forecast + actual, ~valid), cmap=colours, vmin=0, vmax=3, interpolation="nearest"
    )


def _with_key(figure: Figure) -> Figure:
    handles = [Patch(facecolor=colour, edgecolor="grey", label=name) for name, colour in _ERRORS.items()]
    figure.legend(handles=handles, loc="outside lower right", ncols=4, frameon=False)
    for axes in figure.axes:
        axes.set(xticks=[], yticks=[])
    return figure


def plot_maps(
    title: str, simulated: bool, frame: np.ndarray, shift: np.ndarray, sun: np.ndarray, maps: np.ndarray
) -> Figure:
    """Figure 2 of Magnone et al.

    Args:
        title: Of the figure.
        simulated: Whether the data is.
        frame: On the cloud plane, ``(size, size, 3)`` from 0 to 1.
        shift: Pixels moved until the horizon, ``(2, size, size)``.
        sun: The weight around the Sun, ``(size, size)``.
        maps: The forecast, what came, and where both are valid, as booleans.
    """
    figure = new_figure(title, simulated, height=3.5)
    panels, (forecast, actual, valid) = figure.subplots(1, 4), maps
    panels[0].imshow(frame * valid[..., None])
    nodes = (slice(len(valid) // 16, None, len(valid) // 8),) * 2
    arrows = (part[nodes][valid[nodes]] for part in (*np.indices(valid.shape)[::-1], *shift))
    panels[0].quiver(*arrows, color="#ff9d00", angles="xy", scale_units="xy", scale=1, width=0.008)
    for axes, cloud in ((panels[1], forecast), (panels[2], actual)):
        axes.imshow(np.ma.masked_array(cloud, ~valid), cmap=_MAP, vmin=0, vmax=1, interpolation="nearest")
    for axes in panels[:3]:
        axes.contour(sun, [0.5 * sun.max()], colors="gold")
    _show_errors(panels[3], forecast, actual, valid)
    wrong = f"Errors: {100 * (forecast != actual)[valid].mean():.1f} %"
    for axes, name in zip(panels, ("Frame and motion, north up", "Forecast map", "What came", wrong), strict=True):
        axes.set_title(name)
    return _with_key(figure)


def plot_masks(simulated: bool, pictures: np.ndarray, cloud: np.ndarray, labels: np.ndarray) -> Figure:
    """Some pictures, and under each the errors of its mask."""
    figure = new_figure("Test pictures from the worst to the best, by the saved model", simulated, height=5.2)
    for axes, picture, found, known in zip(
        figure.subplots(2, len(pictures), squeeze=False).T, pictures, cloud, labels, strict=True
    ):
        axes[0].imshow(picture)
        _show_errors(axes[1], found, known > 0, known >= 0)
    return _with_key(figure)
