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

_LEAST_PIXEL_ERROR = 0.5  # of a sighting, however small the frame
_UNKNOWNS = 7  # north, two of tilt, two of the centre, the focal length and the distortion

# Standard deviations of the priors.
_TILT_PRIOR = 3.0  # degrees
_CENTRE_PRIOR = 0.03  # focal lengths
_FOCAL_PRIOR = 0.08  # of its logarithm
_DISTORTION_PRIOR = 0.03  # of k1

# Cauchy's loss guards against bright clouds taken for the Sun. Its scale, in sighting errors, goes from wide to narrow.
_CAUCHY_SCALES = (20.0, 2.0)

# A short track fits about as well mirrored as not, so a mirror must halve the cost, and then gain some more.
_MIRRORED_COST_SHARE = 0.5
_MIRRORED_COST_MARGIN = 5.0

# A sighting is trusted if its error is within either of these.
_TRUSTED_MEDIANS = 3.0  # times the median error
_TRUSTED_ANGLE = 0.01  # radians


class TrackFit(NamedTuple):
    """A camera fitted to sightings of the Sun.

    Attributes:
        calibration: The camera.
        errors: Each sighting's distance in pixels from where the camera puts the Sun, ``(n,)``.
        trusted: The sightings that are near enough to be the Sun, ``(n,)``.
        span: The widest angle between two trusted sightings, in degrees.
    """

    calibration: Calibration
    errors: np.ndarray
    trusted: np.ndarray
    span: float


class _Candidate(NamedTuple):
    """A fitted camera, and the loss that it leaves."""

    calibration: Calibration
    cost: float


def from_circle(frames: np.ndarray) -> Calibration:
    """An equidistant lens whose horizon is the image circle of frames ``(n, rows, columns, 3)``. North is unknown."""
    rows, columns = frames.shape[1:3]
    circle = find_circle(frames)
    focal = circle.radius / (math.pi / 2)
    return Calibration(size=[columns, rows], centre=[circle.column, circle.row], focal=focal)


def sun_pixels(calibration: Calibration, sun: np.ndarray) -> np.ndarray:
    """The columns and rows ``(n, 2)`` at which the Sun appears, for its elevations and azimuths ``(n, 2)``."""
    angles = torch.tensor(sun, dtype=torch.float64, device="cpu")
    return project(calibration.optics(), direction_of(angles)).numpy()


def _varied(start: Calibration, unknowns: np.ndarray, fit_lens: bool) -> Calibration:
    """The camera that the fit's unknowns stand for.

    The first is north in degrees. The rest are departures from ``start``, in standard deviations of their priors.
    """
    north, tilt_right, tilt_down, centre_right, centre_down, log_focal, distortion = unknowns.tolist()
    tilt = [_TILT_PRIOR * tilt_right, _TILT_PRIOR * tilt_down]
    turned = replace(start, north=north % 360, tilt=tilt)
    if not fit_lens:
        return turned

    column, row = start.centre
    centre_prior = _CENTRE_PRIOR * start.focal
    centre = [column + centre_prior * centre_right, row + centre_prior * centre_down]
    focal = start.focal * math.exp(_FOCAL_PRIOR * log_focal)
    k1 = _DISTORTION_PRIOR * distortion
    return replace(turned, centre=centre, focal=focal, lens="kannala_brandt", distortion=[k1])


def _bearings(pixels: np.ndarray, calibration: Calibration) -> np.ndarray:
    """The directions of pixels from the lens's centre, as complex numbers of length 1."""
    right, down = (pixels - calibration.centre).T
    return np.exp(1j * np.arctan2(down, right))


def _first_north(start: Calibration, sun: np.ndarray, seen: np.ndarray) -> float:
    """The median turn, in degrees clockwise, from where the Sun would be with north at the top to where it is seen."""
    expected = sun_pixels(replace(start, north=0.0), sun)
    turns = _bearings(seen, start) / _bearings(expected, start)
    median_turn = np.median(turns.real) + 1j * np.median(turns.imag)  # angles themselves would wrap round
    return np.degrees(np.angle(median_turn))


def _cauchy_residuals(miss: np.ndarray, scale: float) -> np.ndarray:
    """The misses ``(n, 2)``, shrunk so that each one's squared length is Cauchy's loss of it."""
    squared = (miss**2).sum(1, keepdims=True) + 1e-12
    loss = scale**2 * np.log1p(squared / scale**2)
    return miss * np.sqrt(loss / squared)


def _fit(start: Calibration, sun: np.ndarray, seen: np.ndarray, fit_lens: bool) -> _Candidate:
    """The most probable camera that is mirrored, or not, as ``start`` is."""
    pixel_error = max(_LEAST_PIXEL_ERROR, SIGHTING_ERROR * start.focal)

    def residuals(unknowns: np.ndarray, scale: float) -> np.ndarray:
        camera = _varied(start, unknowns, fit_lens)
        miss = (sun_pixels(camera, sun) - seen) / pixel_error
        from_priors = unknowns[1:]  # north has none
        return np.concatenate([_cauchy_residuals(miss, scale).ravel(), from_priors])

    unknowns = np.zeros(_UNKNOWNS)
    unknowns[0] = _first_north(start, sun, seen)
    for scale in _CAUCHY_SCALES:
        result = optimize.least_squares(residuals, unknowns, args=(scale,))
        unknowns = result.x
    return _Candidate(_varied(start, unknowns, fit_lens), result.cost)


def _span(sun: np.ndarray) -> float:
    """The widest angle between two of the Sun's positions, in degrees."""
    directions = direction_of(torch.tensor(sun, device="cpu")).numpy()
    least_cosine = (directions @ directions.T).min()
    return math.degrees(math.acos(min(1.0, least_cosine)))


def fit_track(start: Calibration, sun: np.ndarray, seen: np.ndarray, lens: bool = True) -> TrackFit:
    """Fit the orientation, and the lens if asked, to ``MIN_SIGHTINGS`` or more.

    Args:
        start: Priors keep the lens near this one, and the camera near level.
        sun: Elevation and azimuth in degrees, ``(n, 2)``.
        seen: The Sun's pixels, ``(n, 2)``.
        lens: False keeps the lens, as for one from a chessboard.

    Returns:
        The camera, and how well the sightings agree with it.
    """
    plain = _fit(replace(start, mirrored=False), sun, seen, lens)
    mirrored = _fit(replace(start, mirrored=True), sun, seen, lens)
    clearly_mirrored = mirrored.cost < _MIRRORED_COST_SHARE * plain.cost - _MIRRORED_COST_MARGIN
    calibration = mirrored.calibration if clearly_mirrored else plain.calibration

    errors = np.linalg.norm(sun_pixels(calibration, sun) - seen, axis=1)
    tolerance = max(_TRUSTED_MEDIANS * np.median(errors), _TRUSTED_ANGLE * start.focal)
    trusted = errors <= tolerance
    return TrackFit(calibration, errors, trusted, _span(sun[trusted]))
