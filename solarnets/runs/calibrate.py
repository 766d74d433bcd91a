"""Calibrating a camera from its frames."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from omegaconf import DictConfig

from solarnets.console import track
from solarnets.datamodules.readers.interface import listed
from solarnets.datamodules.readers.pictures.calibration import read_calibration, write_calibration
from solarnets.datamodules.readers.pictures.images import decode_picture, find_images, sampled_sizes, working_size
from solarnets.errors import InputError, check_choice
from solarnets.files import atomic_path
from solarnets.geometry.chessboard import find_corners, fit_boards
from solarnets.geometry.fisheye import Calibration
from solarnets.geometry.landmarks import find_sun
from solarnets.geometry.sun_track import MIN_SIGHTINGS, SHORT_TRACK, fit_track, from_circle, sun_pixels
from solarnets.report.calibration import plot_boards, plot_track
from solarnets.runs.data import reader_of, site_of
from solarnets.solar.site import sun_angles

MAX_FRAMES = 200
SEARCH_SIZE = 640  # pixels on the longer side of the frames in which the Sun is sought
MIN_VIEWS = 4


class Result(NamedTuple):
    """A calibration, how good it is, a picture to check it by, and sentences for the user."""

    calibration: Calibration
    quality: dict[str, Any]
    figure: Figure
    notes: list[str]


def _decoded(paths: list[Path], size: tuple[int, int], aspect: float, notes: list[str]) -> dict[int, np.ndarray]:
    def attempt(path: Path) -> np.ndarray | None:
        try:
            return decode_picture(path, size, aspect)
        except (OSError, ValueError, SyntaxError) as error:
            notes.append(f"Skipped {path} ({error}).")
            return None

    with ThreadPoolExecutor() as pool:
        frames = {number: frame for number, frame in enumerate(pool.map(attempt, paths)) if frame is not None}
    if not frames:
        raise InputError(f"No frame in {paths[0].parent} can be read. {notes[-1]} Restore the original files.")
    return frames


def _rms(errors: np.ndarray) -> float:
    return round(float(np.sqrt(np.mean(errors**2))), 3)


def from_sun(config: DictConfig) -> Result:
    """From the Sun's track. A lens given as ``data.calibration`` is kept, and only turned."""
    notes: list[str] = []
    reader = reader_of(config.data)
    ((time, paths),), site = reader.timed_frames(notes), site_of(config, reader.frame_paths()[0][0])
    sun = sun_angles(time, site.with_altitude())
    day = np.flatnonzero(sun[:, 0] > 5)
    if not len(day):
        raise InputError(f"The Sun is down in every frame of {reader.images}. Check data.timezone and the site.")
    day = day[:: -(-len(day) // MAX_FRAMES)]
    size = sampled_sizes(paths)[0]
    frames = _decoded([paths[i] for i in day], working_size(size, SEARCH_SIZE), size[0] / size[1], notes)
    stack, sun = np.stack(list(frames.values())), sun[day[list(frames)]]
    start = read_calibration(reader.calibration) if reader.calibration else from_circle(stack[:: -(-len(stack) // 30)])
    optics = start.optics(size[::-1])
    start = replace(start, size=list(size), centre=optics.centre.tolist(), focal=float(optics.focal[0]))
    seen = np.array([find_sun(frame) for frame in track(stack, "Finding the Sun", len(stack))])
    seen, found = (seen + 0.5) * np.array(size) / stack.shape[2:0:-1] - 0.5, np.isfinite(seen[:, 0])
    if found.sum() < 2 * MIN_SIGHTINGS:
        raise InputError(
            f"The Sun stands out in only {found.sum()} frames of {reader.images}, which is too little. "
            "Give some hours of sunshine."
        )
    sun, seen, lens = sun[found], seen[found], not reader.calibration
    fit, half = fit_track(start, sun, seen, lens), fit_track(start, sun[::2], seen[::2], lens)
    left_out = np.linalg.norm(sun_pixels(half.calibration, sun[1::2]) - seen[1::2], axis=1)[fit.trusted[1::2]]
    quality = {"method": "sun", "sightings": int(fit.trusted.sum()), "track_degrees": round(fit.span, 1)}
    quality.update(rms_pixels=_rms(fit.errors[fit.trusted]), left_out_rms_pixels=_rms(left_out))
    notes.append(
        f"The Sun was seen in {len(seen)} of {len(stack)} frames, and {fit.trusted.sum()} fit one track. Fitted on "
        f"every other one, the rest are {quality['left_out_rms_pixels']:.1f} pixels RMS off. North is "
        f"{fit.calibration.north:.1f} degrees clockwise from the top."
    )
    if fit.span < SHORT_TRACK:
        notes.append(
            f"{fit.span:.0f} degrees of the Sun's track, about {fit.span / 15:.1f} hours, are too little to fix the "
            "lens and the tilt. They stay near a level camera's, so north may be some degrees off. Give a whole day."
        )
    if np.linalg.norm(fit.calibration.tilt) > 10 or np.median(fit.errors) > 0.03 * start.focal:
        notes.append("The fit is poor or strongly tilted. Check data.timezone and the site.")
    frame = stack[np.flatnonzero(found)[fit.errors.argmin()]]
    return Result(fit.calibration, quality, plot_track(frame, fit, sun, seen), notes)


def from_chessboard(config: DictConfig) -> Result:
    """The lens alone, from views of a chessboard."""
    notes, board = list[str](), listed(config.board)
    if len(board) != 2 or not all(isinstance(count, int) and count > 2 for count in board):
        raise InputError(f"board={config.board} cannot be used. Give the inner corners, like board=[8,6]")
    paths = find_images(config.data.images, "data.images", notes)
    size = sampled_sizes(paths)[0]
    frames = _decoded(paths, size, size[0] / size[1], notes)
    numbers = track(frames, "Finding corners", len(frames))
    views = {n: found for n in numbers if (found := find_corners(frames[n][..., 1].copy(), board)) is not None}
    if len(views) < MIN_VIEWS:
        raise InputError(
            f"A board of {board[0]} x {board[1]} inner corners shows in {len(views)} images of {config.data.images}, "
            f"and {MIN_VIEWS} are needed. Check board=[COLUMNS,ROWS], or take more views."
        )
    corners = np.stack(list(views.values()))
    fit = fit_boards(corners, board, size)
    by_view = np.linalg.norm(fit.pixels - corners, axis=2).max(1)
    if (stray := by_view > max(1.0, 3 * np.median(by_view))).any():
        names = ", ".join(paths[number].name for number in np.array(list(views))[stray])
        notes.append(f"Left out {names}, in which a corner lies far from the fit.")
        views = {number: view for (number, view), bad in zip(views.items(), stray, strict=True) if not bad}
        corners = corners[~stray]
        fit = fit_boards(corners, board, size)
    rms = _rms(np.linalg.norm(fit.pixels - corners, axis=2))
    notes.append(
        f"{len(views)} of {len(frames)} views were used, and their corners are {rms:.2f} pixels RMS off. North "
        "is not known yet: training finds it from the Sun, as does `solarnets calibrate data.calibration=THIS_FILE`."
    )
    figure = plot_boards(frames[next(iter(views))], corners, fit.pixels)
    return Result(fit.calibration, {"method": "chessboard", "views": len(views), "rms_pixels": rms}, figure, notes)


def calibrate(config: DictConfig) -> Result:
    """Write the calibration that ``conf/calibrate.yaml`` describes, and its picture beside it."""
    check_choice("method", config.method, ("sun", "chessboard"))
    output = Path(config.output).expanduser()
    if len(listed(config.data.images)) != 1:
        raise InputError("Name the frames of one camera with data.images=FOLDER.")
    if (output.exists() or output.with_suffix(".png").exists()) and not config.overwrite:
        raise InputError(f"{output} or its picture exists. Name another output, or add overwrite=true.")
    result = from_sun(config) if config.method == "sun" else from_chessboard(config)
    with atomic_path(output.with_suffix(".png")) as scratch:
        result.figure.savefig(scratch, dpi=110)
    write_calibration(output, result.calibration, result.quality)
    return result
