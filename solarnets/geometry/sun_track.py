"""Calibrating a fisheye camera from where the Sun appears."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize

from solarnets.geometry.fisheye import Calibration, direction_of, project
from solarnets.geometry.landmarks import find_circle

SHORT_TRACK = 30.0  # degrees of Sun under which lens and tilt rest on their priors
MIN_SIGHTINGS = 3
SIGHTING_ERROR = 0.003  # radians


class TrackFit(NamedTuple):
    """A calibration, each sighting's distance from it in pixels, which it trusted, and their span in degrees."""

    calibration: Calibration
    errors: np.ndarray
    trusted: np.ndarray
    span: float


def from_circle(frames: np.ndarray) -> Calibration:
    """An equidistant lens whose horizon is the image circle of these frames. Its north is unknown."""
    circle = find_circle(frames)
    return Calibration([frames.shape[2], frames.shape[1]], [circle.column, circle.row], circle.radius / (math.pi / 2))


def sun_pixels(calibration: Calibration, sun: np.ndarray) -> np.ndarray:
    """Where the Sun appears at these elevations and azimuths, ``(n, 2)``."""
    return project(calibration.optics(), direction_of(torch.tensor(sun, dtype=torch.float64, device="cpu"))).numpy()


def _varied(start: Calibration, step: np.ndarray, lens: bool) -> Calibration:
    """``step`` is in standard deviations of the priors, after the first, which is north in degrees."""
    north, right, down, column, row, focal, bend = step.tolist()
    turned = replace(start, north=north % 360, tilt=[3 * right, 3 * down])
    if not lens:
        return turned
    centre = [start.centre[0] + 0.03 * start.focal * column, start.centre[1] + 0.03 * start.focal * row]
    return replace(
        turned,
        centre=centre,
        focal=start.focal * math.exp(0.08 * focal),
        lens="kannala_brandt",
        distortion=[0.03 * bend],
    )


def _fit(start: Calibration, sun: np.ndarray, seen: np.ndarray, lens: bool) -> tuple[float, Calibration]:
    def bearings(pixels: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.arctan2(*(pixels - start.centre).T[::-1]))

    turns = bearings(seen) / bearings(sun_pixels(replace(start, north=0.0), sun))
    step = np.r_[np.degrees(np.angle(np.median(turns.real) + 1j * np.median(turns.imag))), np.zeros(6)]

    def misfit(step: np.ndarray, scale: float) -> np.ndarray:
        miss = (sun_pixels(_varied(start, step, lens), sun) - seen) / max(0.5, SIGHTING_ERROR * start.focal)
        squared = (miss**2).sum(1, keepdims=True) + 1e-12
        return np.r_[(miss * np.sqrt(scale**2 * np.log1p(squared / scale**2) / squared)).ravel(), step[1:]]

    for scale in (20.0, 2.0):  # Cauchy's loss, from wide to narrow, against bright clouds taken for the Sun
        result = optimize.least_squares(misfit, step, args=(scale,))
        step = result.x
    return result.cost, _varied(start, step, lens)


def fit_track(start: Calibration, sun: np.ndarray, seen: np.ndarray, lens: bool = True) -> TrackFit:
    """Fit the orientation, and the lens if asked, to ``MIN_SIGHTINGS`` or more.

    Args:
        start: Priors keep the lens near this one, and the camera near level.
        sun: Elevation and azimuth in degrees, ``(n, 2)``.
        seen: The Sun's pixels, ``(n, 2)``.
        lens: False keeps the lens, as for one from a chessboard.
    """
    (cost, plain), (mirrored_cost, mirrored) = (
        _fit(replace(start, mirrored=m), sun, seen, lens) for m in (False, True)
    )
    calibration = mirrored if mirrored_cost < 0.5 * cost - 5 else plain
    errors = np.linalg.norm(sun_pixels(calibration, sun) - seen, axis=1)
    trusted = errors <= max(3 * np.median(errors), 0.01 * start.focal)
    directions = direction_of(torch.tensor(sun[trusted], device="cpu")).numpy()
    return TrackFit(calibration, errors, trusted, math.degrees(math.acos(min(1.0, (directions @ directions.T).min()))))
