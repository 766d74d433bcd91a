"""Pictures to check a calibration by."""

import numpy as np
from matplotlib.figure import Figure

from solarnets.geometry.sun_track import TrackFit, sun_pixels
from solarnets.report.plots import BLUE, ORANGE, new_figure


def _two_panels(title: str, frame: np.ndarray, size: tuple[int, int], misses: np.ndarray) -> Figure:
    figure = new_figure(title, False, height=6)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    left.imshow(frame, extent=(-0.5, size[0] - 0.5, size[1] - 0.5, -0.5))
    left.set_autoscale_on(False)
    right.plot(*misses.T, ".", color=BLUE)
    right.set(
        xlabel="Columns, pixels",
        ylabel="Rows, pixels",
        title="Fitted minus found",
        aspect="equal",
        adjustable="datalim",
    )
    right.grid(alpha=0.3)
    return figure


def plot_track(frame: np.ndarray, fit: TrackFit, sun: np.ndarray, seen: np.ndarray) -> Figure:
    """The Sun's track, with circles of elevation and the compass."""
    calibration, fitted = fit.calibration, sun_pixels(fit.calibration, sun)
    size = calibration.size[0], calibration.size[1]
    figure = _two_panels("Circles at 0, 30 and 60 degrees of elevation", frame, size, (fitted - seen)[fit.trusted])
    axes = figure.axes[0]
    for elevation in (0, 30, 60):
        axes.plot(
            *sun_pixels(calibration, np.c_[np.full(181, elevation), np.arange(0, 361, 2)]).T,
            color="gold",
            linewidth=0.8,
        )
    for letter, pixel in zip(
        "NESW", sun_pixels(calibration, np.c_[np.full(4, 15), np.arange(0, 360, 90)]), strict=True
    ):
        axes.text(
            pixel[0], pixel[1], letter, color="gold", fontsize=16, ha="center", va="center", backgroundcolor="#0008"
        )
    axes.plot(*seen[fit.trusted].T, "o", color=ORANGE, fillstyle="none", label="Sun found")
    axes.plot(*seen[~fit.trusted].T, "x", color="red", label="not trusted")
    axes.plot(*fitted.T, "+", color="black", label="Sun fitted")
    axes.legend(loc="lower right")
    return figure


def plot_boards(frame: np.ndarray, corners: np.ndarray, fitted: np.ndarray) -> Figure:
    """The first view, with the corners of all views to show what they cover."""
    figure = _two_panels(
        "Chessboard corners", frame, (frame.shape[1], frame.shape[0]), (fitted - corners).reshape(-1, 2)
    )
    figure.axes[0].plot(*corners[1:].reshape(-1, 2).T, ".", color=BLUE, markersize=2, label="other views")
    figure.axes[0].plot(*fitted[0].T, "+", color=ORANGE, label="fitted")
    figure.axes[0].legend(loc="lower right")
    return figure
