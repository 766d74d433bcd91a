"""Calibrating a fisheye lens from views of a chessboard (Zhang 2000; Kannala and Brandt 2006)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from scipy.spatial.transform import Rotation

from solarnets.errors import InputError
from solarnets.geometry.fisheye import Calibration, project, rays, rotation_by

_DETECTOR_SCALES = (1.0, 0.5, 2.0)  # sizes at which a picture is searched, for boards that are near or far
_REFINING_REACH = (4, 4)  # pixels to each side of a corner
_REFINING_STEPS = 50
_REFINING_TOLERANCE = 1e-3  # pixels
# The fit starts from the best of several lenses, whose horizon is so many times as wide as the frame's long side.
_HORIZON_SHARES = (0.6, 0.8, 1.0, 1.3, 1.7)
_MOST_EVALUATIONS = 60


class BoardFit(NamedTuple):
    """A lens, and the pixels ``(view, corner, 2)`` at which it puts the corners."""

    calibration: Calibration
    pixels: np.ndarray


def find_corners(grey: np.ndarray, board: Sequence[int]) -> np.ndarray | None:
    """Find a chessboard with OpenCV.

    Args:
        grey: A uint8 picture, ``(rows, columns)``.
        board: How many columns and rows of inner corners it has.

    Returns:
        The corners' pixels, ``(corner, 2)``, or ``None`` unless all are found.
    """
    try:
        import cv2
    except ImportError as error:
        raise InputError("Finding a chessboard needs OpenCV. Install solarnets with the extra [chessboard].") from error
    pattern = (board[0], board[1])

    precise = cv2.CALIB_CB_ACCURACY
    thorough = cv2.CALIB_CB_EXHAUSTIVE | cv2.CALIB_CB_NORMALIZE_IMAGE
    for flags in (precise, thorough):
        found, corners = cv2.findChessboardCornersSB(grey, pattern, flags=flags)
        if found:
            return corners.reshape(-1, 2).astype("float64")

    # The older detector copes with other views, but its corners need refining.
    either_limit = cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_MAX_ITER
    stop = (either_limit, _REFINING_STEPS, _REFINING_TOLERANCE)
    no_dead_zone = (-1, -1)
    for scale in _DETECTOR_SCALES:
        resized = cv2.resize(grey, None, fx=scale, fy=scale)
        found, corners = cv2.findChessboardCorners(resized, pattern)
        if found:
            corners = (corners + 0.5) / scale - 0.5  # pixels scale about the picture's corner, half a pixel out
            corners = cv2.cornerSubPix(grey, corners, _REFINING_REACH, no_dead_zone, stop)
            return corners.reshape(-1, 2).astype("float64")
    return None


def _board_points(board: Sequence[int]) -> np.ndarray:
    """The inner corners in the board's own frame, row by row and in squares, ``(corner, 3)``. They lie in z = 0."""
    columns, rows = board
    y, x = np.indices((rows, columns)).reshape(2, -1)
    return np.column_stack([x, y, np.zeros(len(x))])


def _homography(directions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix that takes each board point (x, y, 1) onto its ray, by the direct linear transform.

    Its columns are the board's x axis, its y axis and its origin, as the camera sees them.
    """
    homogeneous = np.column_stack([points[:, :2], np.ones(len(points))])
    # A point is on its ray if the cross product of the two is 0, which is linear in the matrix's nine entries.
    cross_matrices = np.cross(np.eye(3), directions[:, None])
    equations = np.einsum("nij,nk->nijk", cross_matrices, homogeneous).reshape(-1, 9)
    _, _, singular_vectors = np.linalg.svd(equations)
    homography = singular_vectors[-1].reshape(3, 3)

    # That leaves the scale free. The board must lie along the rays and not behind, and its axes be of unit length.
    placed = homogeneous @ homography.T
    side = np.sign((directions * placed).sum())
    axis_length = np.linalg.norm(homography[:, :2], axis=0).mean()
    return homography * (side / axis_length)


def _pose(directions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The rotation vector and the shift that put the board's points on their rays, ``(6,)``."""
    x_axis, y_axis, origin = _homography(directions, points).T
    axes = np.column_stack([x_axis, y_axis, np.cross(x_axis, y_axis)])
    left, _, right = np.linalg.svd(axes)
    nearest_rotation = Rotation.from_matrix(left @ right)
    return np.concatenate([nearest_rotation.as_rotvec(), origin])


class _Adjustment:
    """The least-squares problem of one lens and the board's pose in every view.

    Its unknowns are one vector: the lens's centre (2), focal length, aspect and distortion (3), and then each view's
    rotation vector (3) and shift (3).
    """

    LENS_UNKNOWNS = 7
    POSE_UNKNOWNS = 6

    def __init__(self, corners: np.ndarray, board: Sequence[int], size: Sequence[int]) -> None:
        self.corners = corners
        self.points = _board_points(board)
        self.size = list(size)

    def lens(self, unknowns: np.ndarray) -> Calibration:
        column, row, focal, aspect, *distortion = unknowns[: self.LENS_UNKNOWNS].tolist()
        return Calibration(self.size, [column, row], abs(focal), "kannala_brandt", distortion, abs(aspect))

    def pixels(self, unknowns: np.ndarray) -> np.ndarray:
        """Where the corners would be seen, ``(view, corner, 2)``."""
        poses = torch.tensor(unknowns[self.LENS_UNKNOWNS :]).view(-1, self.POSE_UNKNOWNS)
        rotation_vector, shift = poses.split(3, dim=1)
        placed = torch.tensor(self.points) @ rotation_by(rotation_vector).mT + shift[:, None]
        return project(self.lens(unknowns).optics(), placed).numpy()

    def misfit(self, unknowns: np.ndarray) -> np.ndarray:
        return (self.pixels(unknowns) - self.corners).ravel()

    def mean_misfit(self, unknowns: np.ndarray) -> float:
        return np.abs(self.misfit(unknowns)).mean()

    def first_guess(self, focal: float) -> np.ndarray:
        """The unknowns for a centred equidistant lens of this focal length."""
        columns, rows = self.size
        centre = [(columns - 1) / 2, (rows - 1) / 2]
        aspect = 1.0
        distortion = [0.0, 0.0, 0.0]
        lens_unknowns = np.array([*centre, focal, aspect, *distortion])
        optics = self.lens(lens_unknowns).optics()
        directions = rays(optics, torch.tensor(self.corners)).numpy()
        poses = [_pose(view, self.points) for view in directions]
        return np.concatenate([lens_unknowns, *poses])


def fit_boards(corners: np.ndarray, board: Sequence[int], size: Sequence[int]) -> BoardFit:
    """Fit a Kannala-Brandt lens to views of a chessboard.

    Args:
        corners: From :func:`find_corners`, ``(view, corner, 2)``.
        board: How many columns and rows of inner corners it has.
        size: Columns and rows of the frames.

    Returns:
        The lens, and where it puts the corners.
    """
    problem = _Adjustment(corners, board, size)
    focal_lengths = [share * max(size) / math.pi for share in _HORIZON_SHARES]
    guesses = [problem.first_guess(focal) for focal in focal_lengths]
    start = min(guesses, key=problem.mean_misfit)
    result = optimize.least_squares(problem.misfit, start, loss="soft_l1", x_scale="jac", max_nfev=_MOST_EVALUATIONS)
    return BoardFit(problem.lens(result.x), problem.pixels(result.x))
