"""Pictures to check a camera's calibration by. Pixels are ``(..., 2)``: the column, then the row."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from solarnets.geometry.fisheye import Calibration
from solarnets.geometry.sun_track import TrackFit, sun_pixels
from solarnets.report.plots import BLUE, ORANGE, new_figure

_CIRCLE_ELEVATIONS = (0, 30, 60)  # degrees
_COMPASS = {"N": 0, "E": 90, "S": 180, "W": 270}  # azimuths in degrees
_COMPASS_ELEVATION = 15  # degrees: the letters stand between the two lowest circles


def _frame_and_misses(title: str, frame: np.ndarray, size: Sequence[int], misses: np.ndarray) -> tuple[Figure, Axes]:
    """A figure of a frame beside the fit's misses ``(point, 2)``, and the frame's panel to draw on.

    The frame is stretched to ``size``, the width and height in which the calibration counts its pixels.
    """
    width, height = size
    figure = new_figure(title, simulated=False, height=6)
    frame_panel, miss_panel = figure.subplots(1, 2, width_ratios=[3, 2])
    frame_panel.imshow(frame, extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    frame_panel.set_autoscale_on(False)

    miss_panel.plot(*misses.T, ".", color=BLUE)
    miss_panel.set(title="Fitted minus found", xlabel="Columns, pixels", ylabel="Rows, pixels")
    miss_panel.set_aspect("equal", adjustable="datalim")
    miss_panel.grid(alpha=0.3)
    return figure, frame_panel


def _pixels_at(calibration: Calibration, elevation: float, azimuths: np.ndarray) -> np.ndarray:
    """Where the camera sees these azimuths at one elevation, all in degrees: ``(azimuth, 2)``."""
    elevations = np.full(len(azimuths), elevation)
    return sun_pixels(calibration, np.column_stack([elevations, azimuths]))


def _draw_sky_grid(axes: Axes, calibration: Calibration) -> None:
    """Circles of elevation, and the points of the compass."""
    whole_turn = np.arange(0, 361, 2)
    for elevation in _CIRCLE_ELEVATIONS:
        circle = _pixels_at(calibration, elevation, whole_turn)
        axes.plot(*circle.T, color="gold", linewidth=0.8)
    places = _pixels_at(calibration, _COMPASS_ELEVATION, np.array(list(_COMPASS.values())))
    for letter, (column, row) in zip(_COMPASS, places, strict=True):
        axes.text(column, row, letter, color="gold", fontsize=16, ha="center", va="center", backgroundcolor="#0008")


def plot_track(frame: np.ndarray, fit: TrackFit, sun: np.ndarray, seen: np.ndarray) -> Figure:
    """Draw the Sun's track as it was found and as it was fitted, with circles of elevation and the compass.

    Args:
        frame: Any frame of the camera, ``(height, width, 3)``.
        fit: The calibration that was fitted to the sightings.
        sun: Its elevation and azimuth in degrees at each sighting, ``(sighting, 2)``.
        seen: The pixel at which it was found, ``(sighting, 2)``.
    """
    fitted = sun_pixels(fit.calibration, sun)
    misses = (fitted - seen)[fit.trusted]
    title = "Circles at 0, 30 and 60 degrees of elevation"
    figure, axes = _frame_and_misses(title, frame, fit.calibration.size, misses)
    _draw_sky_grid(axes, fit.calibration)
    axes.plot(*seen[fit.trusted].T, "o", color=ORANGE, fillstyle="none", label="Sun found")
    axes.plot(*seen[~fit.trusted].T, "x", color="red", label="not trusted")
    axes.plot(*fitted.T, "+", color="black", label="Sun fitted")
    axes.legend(loc="lower right")
    return figure


def plot_boards(frame: np.ndarray, corners: np.ndarray, fitted: np.ndarray) -> Figure:
    """Draw the first view of a chessboard, with the corners of all views to show how much of the lens they cover.

    Args:
        frame: The first view, ``(height, width, 3)``.
        corners: The pixels at which they were found, ``(view, corner, 2)``.
        fitted: The pixels at which the fitted lens puts them, in the same shape.
    """
    height, width = frame.shape[:2]
    misses = (fitted - corners).reshape(-1, 2)
    in_other_views = corners[1:].reshape(-1, 2)
    figure, axes = _frame_and_misses("Chessboard corners", frame, (width, height), misses)
    axes.plot(*in_other_views.T, ".", color=BLUE, markersize=2, label="other views")
    axes.plot(*fitted[0].T, "+", color=ORANGE, label="fitted")
    axes.legend(loc="lower right")
    return figure
