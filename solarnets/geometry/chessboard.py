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


class BoardFit(NamedTuple):
    """A lens, and the pixels ``(view, corner, 2)`` at which it puts the corners."""

    calibration: Calibration
    pixels: np.ndarray


def find_corners(grey: np.ndarray, board: Sequence[int]) -> np.ndarray | None:
    """The inner corners of a board of so many columns and rows, ``(corner, 2)``, if OpenCV finds them all."""
    try:
        import cv2
    except ImportError as error:
        raise InputError("Finding a chessboard needs OpenCV. Install solarnets with the extra [chessboard].") from error
    size = board[0], board[1]
    for flags in (cv2.CALIB_CB_ACCURACY, cv2.CALIB_CB_EXHAUSTIVE | cv2.CALIB_CB_NORMALIZE_IMAGE):
        found, corners = cv2.findChessboardCornersSB(grey, size, flags=flags)
        if found:
            return corners.reshape(-1, 2).astype("float64")
    for scale in (1.0, 0.5, 2.0):  # the older detector copes with other views
        found, corners = cv2.findChessboardCorners(cv2.resize(grey, None, fx=scale, fy=scale), size)
        if found:
            stop = cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_MAX_ITER, 50, 1e-3
            corners = cv2.cornerSubPix(grey, (corners + 0.5) / scale - 0.5, (4, 4), (-1, -1), stop)
            return corners.reshape(-1, 2).astype("float64")
    return None


def _pose(directions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The rotation vector and the shift that put the board's points on their rays, from a homography."""
    flat = np.c_[points[:, :2], np.ones(len(points))]
    crossing = np.cross(np.eye(3), directions[:, None])
    homography = np.linalg.svd(np.einsum("nij,nk->nijk", crossing, flat).reshape(-1, 9))[2][-1].reshape(3, 3)
    homography *= np.sign((directions * (flat @ homography.T)).sum()) / np.linalg.norm(homography[:, :2], axis=0).mean()
    left, _, right = np.linalg.svd(np.c_[homography[:, :2], np.cross(*homography[:, :2].T)])
    return np.r_[Rotation.from_matrix(left @ right).as_rotvec(), homography[:, 2]]


def fit_boards(corners: np.ndarray, board: Sequence[int], size: Sequence[int]) -> BoardFit:
    """Fit a Kannala-Brandt lens to corners ``(view, corner, 2)`` in frames of ``size`` (columns and rows)."""
    points = np.c_[np.indices(board[::-1]).reshape(2, -1).T[:, ::-1], np.zeros(corners.shape[1])]

    def lens(values: np.ndarray) -> Calibration:
        column, row, focal, aspect, *distortion = values[:7].tolist()
        return Calibration(list(size), [column, row], abs(focal), "kannala_brandt", distortion, abs(aspect))

    def pixels(values: np.ndarray) -> np.ndarray:
        poses = torch.tensor(values[7:]).view(-1, 6)
        placed = torch.tensor(points) @ rotation_by(poses[:, :3]).mT + poses[:, None, 3:]
        return project(lens(values).optics(), placed).numpy()

    def start(focal: float) -> np.ndarray:
        values = np.array([(size[0] - 1) / 2, (size[1] - 1) / 2, focal, 1, 0, 0, 0])
        directions = rays(lens(values).optics(), torch.tensor(corners)).numpy()
        return np.concatenate([values, *(_pose(view, points) for view in directions)])

    def misfit(values: np.ndarray) -> np.ndarray:
        return (pixels(values) - corners).ravel()

    starts = [start(share * max(size) / math.pi) for share in (0.6, 0.8, 1.0, 1.3, 1.7)]
    best = min(starts, key=lambda values: np.abs(misfit(values)).mean())
    values = optimize.least_squares(misfit, best, loss="soft_l1", x_scale="jac", max_nfev=60).x
    return BoardFit(lens(values), pixels(values))
