"""Pictures of the all-sky chain."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from solarnets.report.plots import FLOW_COLOUR, new_figure

_SKY_COLOUR = "#4a86c5"
_UNSEEN_COLOUR = "#222"
_MAP = ListedColormap([_SKY_COLOUR, "white"]).with_extremes(bad=_UNSEEN_COLOUR)
_OUTCOME_COLOURS = {"sky": _SKY_COLOUR, "missed cloud": "#2a9d4a", "false cloud": "#8e44ad", "cloud": "white"}
_SKY, _MISSED_CLOUD, _FALSE_CLOUD, _CLOUD = range(4)  # their positions among those colours
_OUTCOMES = ListedColormap(list(_OUTCOME_COLOURS.values())).with_extremes(bad=_UNSEEN_COLOUR)
_ARROWS = 8  # along each side of a map
_SUN_OUTLINE = 0.5  # of the highest weight around the Sun, at which it is outlined


def _show_map(axes: Axes, cloud: np.ndarray, valid: np.ndarray) -> None:
    axes.imshow(np.ma.masked_array(cloud, ~valid), cmap=_MAP, vmin=0, vmax=1, interpolation="nearest")


def _show_errors(axes: Axes, forecast: np.ndarray, actual: np.ndarray, valid: np.ndarray) -> None:
    """Colour each pixel by its outcome, from three boolean maps."""
    where_cloud_came = np.where(forecast, _CLOUD, _MISSED_CLOUD)
    where_sky_came = np.where(forecast, _FALSE_CLOUD, _SKY)
    outcome = np.where(actual, where_cloud_came, where_sky_came)
    axes.imshow(np.ma.masked_array(outcome, ~valid), cmap=_OUTCOMES, vmin=_SKY, vmax=_CLOUD, interpolation="nearest")


def _show_motion(axes: Axes, shift: np.ndarray, valid: np.ndarray) -> None:
    """Arrows on a coarse grid, each as long as the way that the cloud goes."""
    spacing = len(valid) // _ARROWS
    on_grid = np.zeros_like(valid)
    on_grid[spacing // 2 :: spacing, spacing // 2 :: spacing] = True
    drawn = on_grid & valid
    rows, columns = np.nonzero(drawn)
    rightward, downward = shift[:, drawn]
    axes.quiver(
        columns, rows, rightward, downward, color=FLOW_COLOUR, angles="xy", scale_units="xy", scale=1, width=0.008
    )


def _finish(figure: Figure) -> None:
    """Add the key to the outcomes' colours, and take the ticks off every panel."""
    entries = [Patch(facecolor=colour, edgecolor="grey", label=name) for name, colour in _OUTCOME_COLOURS.items()]
    figure.legend(handles=entries, loc="outside lower right", ncols=4, frameon=False)
    for axes in figure.axes:
        axes.set(xticks=[], yticks=[])


def plot_maps(
    title: str, simulated: bool, frame: np.ndarray, shift: np.ndarray, sun: np.ndarray, maps: np.ndarray
) -> Figure:
    """Draw a frame with its motion, the forecast map, the map that came, and the errors (Magnone et al., figure 2).

    Args:
        title: Of the figure.
        simulated: Whether the data is.
        frame: On the cloud plane, ``(size, size, 3)`` from 0 to 1.
        shift: Pixels moved until the horizon, ``(2, size, size)``.
        sun: The weight around the Sun, ``(size, size)``.
        maps: The forecast, what came, and where both are valid, as booleans ``(3, size, size)``.
    """
    forecast, actual, valid = maps
    figure = new_figure(title, simulated, height=3.5)
    frame_panel, forecast_panel, actual_panel, error_panel = figure.subplots(1, 4)

    frame_panel.set_title("Frame and motion, north up")
    frame_panel.imshow(frame * valid[..., None])
    _show_motion(frame_panel, shift, valid)

    forecast_panel.set_title("Forecast map")
    _show_map(forecast_panel, forecast, valid)

    actual_panel.set_title("What came")
    _show_map(actual_panel, actual, valid)

    wrong_share = (forecast != actual)[valid].mean()
    error_panel.set_title(f"Errors: {100 * wrong_share:.1f} %")
    _show_errors(error_panel, forecast, actual, valid)

    for axes in (frame_panel, forecast_panel, actual_panel):
        axes.contour(sun, [_SUN_OUTLINE * sun.max()], colors="gold")
    _finish(figure)
    return figure


def plot_masks(simulated: bool, pictures: np.ndarray, cloud: np.ndarray, labels: np.ndarray) -> Figure:
    """Draw some pictures, and under each the errors of its mask.

    Args:
        simulated: Whether the data is.
        pictures: ``(picture, height, width, 3)``.
        cloud: The model's masks, as booleans ``(picture, height, width)``.
        labels: The true masks in that shape: 1 for cloud, 0 for sky, and -1 where there is no label.
    """
    figure = new_figure("Test pictures from the worst to the best, by the saved model", simulated, height=5.2)
    picture_panels, error_panels = figure.subplots(2, len(pictures), squeeze=False)
    for axes, picture in zip(picture_panels, pictures, strict=True):
        axes.imshow(picture)
    for axes, found, label in zip(error_panels, cloud, labels, strict=True):
        _show_errors(axes, found, actual=label > 0, valid=label >= 0)
    _finish(figure)
    return figure
