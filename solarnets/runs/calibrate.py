"""Calibrating a camera from its frames. Sizes are (width, height), and pixels are (column, row)."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from matplotlib.figure import Figure
from omegaconf import DictConfig

from solarnets.console import track
from solarnets.datamodules.readers.interface import FramePath, listed
from solarnets.datamodules.readers.pictures._lens_file import CalibrationSource, read_calibration, write_calibration
from solarnets.datamodules.readers.pictures.images import decode_picture, find_images, sampled_sizes, working_size
from solarnets.datamodules.readers.sky_images import SkyImageReader
from solarnets.errors import InputError, check_choice
from solarnets.files import atomic_path
from solarnets.geometry.chessboard import BoardFit, find_corners, fit_boards
from solarnets.geometry.fisheye import Calibration
from solarnets.geometry.landmarks import find_sun
from solarnets.geometry.sun_track import MIN_SIGHTINGS, SHORT_TRACK, TrackFit, fit_track, from_circle, sun_pixels
from solarnets.report._lens_picture import plot_boards, plot_track
from solarnets.runs.data import reader_of, site_of
from solarnets.solar.site import sun_angles

MAX_FRAMES = 200  # in which the Sun is sought, evenly spread over the daytime frames
SEARCH_SIZE = 640  # pixels on the longer side of the frames in which the Sun is sought
MIN_VIEWS = 4  # of a chessboard

_LOWEST_SUN = 5  # degrees of elevation under which a frame is not searched
_CIRCLE_FRAMES = 30  # from which the image circle is found
_DEGREES_PER_HOUR = 15  # at which the Sun moves, roughly
_STRONG_TILT = 10  # degrees. A camera is mounted about level, so more points to a wrong clock or site.
_POOR_FIT = 0.03  # the median miss in focal lengths, which is about 2 degrees
_FEWEST_CORNERS = 3  # along either side of a board
_STRAY_PIXELS = 1.0  # a view is left out if its worst corner misses by more than this,
_STRAY_FACTOR = 3  # and by more than this many times the worst corner of the median view
_GREEN = 1  # the channel that serves as grey
_PICTURE_DPI = 110


class Result(NamedTuple):
    """A calibration, how good it is, a picture to check it by, and sentences for the user."""

    calibration: Calibration
    quality: dict[str, str | int | float]
    figure: Figure
    notes: list[str]


class _Daytime(NamedTuple):
    """Frames with the Sun up.

    Attributes:
        frames: Shrunk for the search, ``(frame, height, width, 3)``.
        sun: Its elevation and azimuth in degrees, ``(frame, 2)``.
        size: Of the frames in their files.
    """

    frames: np.ndarray
    sun: np.ndarray
    size: tuple[int, int]


class _Sightings(NamedTuple):
    """Where the Sun was found.

    Attributes:
        frame: The position of each one's frame among the daytime frames, ``(sighting,)``.
        sun: Its elevation and azimuth in degrees, ``(sighting, 2)``.
        pixels: In a frame of full size, ``(sighting, 2)``.
    """

    frame: np.ndarray
    sun: np.ndarray
    pixels: np.ndarray


def _decoded(
    paths: Sequence[FramePath], size: tuple[int, int], aspect: float, notes: list[str]
) -> dict[int, np.ndarray]:
    """The pictures that can be read, at this size, by their position in ``paths``. The others go into ``notes``."""

    def attempt(path: FramePath) -> np.ndarray | None:
        try:
            return decode_picture(path, size, aspect)
        except (OSError, ValueError, SyntaxError) as error:
            notes.append(f"Skipped {path} ({error}).")
            return None

    with ThreadPoolExecutor() as pool:
        attempts = list(pool.map(attempt, paths))
    frames = {number: frame for number, frame in enumerate(attempts) if frame is not None}
    if not frames:
        raise InputError(f"No frame in {paths[0].parent} can be read. {notes[-1]} Restore the original files.")
    return frames


def _rms(errors: np.ndarray) -> float:
    """The root mean square, to the three decimals that the file shows."""
    return round(float(np.sqrt(np.mean(errors**2))), 3)


def _thinned(values: np.ndarray, most: int) -> np.ndarray:
    """At most so many, evenly spaced."""
    stride = math.ceil(len(values) / most)
    return values[::stride]


def _daytime_frames(config: DictConfig, reader: SkyImageReader, notes: list[str]) -> _Daytime:
    (only_camera,) = reader.timed_frames(notes)
    time, paths = only_camera
    first_frame = reader.frame_paths()[0][0]
    site = site_of(config, first_frame.parent / first_frame.name)  # a frame inside an archive is no Path
    sun = sun_angles(time, site.with_altitude())
    elevation = sun[:, 0]
    daytime = np.flatnonzero(elevation > _LOWEST_SUN)
    if not len(daytime):
        raise InputError(f"The Sun is down in every frame of {reader.images}. Check data.timezone and the site.")

    chosen = _thinned(daytime, MAX_FRAMES)
    size = sampled_sizes(paths)[0]
    width, height = size
    frames = _decoded([paths[number] for number in chosen], working_size(size, SEARCH_SIZE), width / height, notes)
    readable = chosen[list(frames)]
    return _Daytime(np.stack(list(frames.values())), sun[readable], size)


def _first_guess(reader: SkyImageReader, daytime: _Daytime) -> Calibration:
    """The user's lens, or else one from the image circle, for frames of full size."""
    if reader.calibration:
        guess = read_calibration(cast(CalibrationSource, reader.calibration))  # one camera has one
    else:
        guess = from_circle(_thinned(daytime.frames, _CIRCLE_FRAMES))
    width, height = daytime.size
    optics = guess.optics((height, width))
    return replace(guess, size=[width, height], centre=optics.centre.tolist(), focal=float(optics.focal[0]))


def _find_sun(daytime: _Daytime, source: object) -> _Sightings:
    frames = daytime.frames
    shrunk_pixels = np.array([find_sun(frame) for frame in track(frames, "Finding the Sun", len(frames))])
    shrunk_height, shrunk_width = frames.shape[1:3]
    # A frame is scaled about its corner, which lies half a pixel before the centre of the first pixel.
    pixels = (shrunk_pixels + 0.5) * np.array(daytime.size) / (shrunk_width, shrunk_height) - 0.5
    found = np.flatnonzero(np.isfinite(pixels[:, 0]))
    if len(found) < 2 * MIN_SIGHTINGS:  # half of them must do for the check on the other half
        raise InputError(
            f"The Sun stands out in only {len(found)} frames of {source}, which is too little. "
            "Give some hours of sunshine."
        )
    return _Sightings(found, daytime.sun[found], pixels[found])


def _left_out_rms(start: Calibration, sightings: _Sightings, trusted: np.ndarray, fits_lens: bool) -> float:
    """In pixels: how far a fit to the even sightings misses the trusted odd ones."""
    even_fit = fit_track(start, sightings.sun[::2], sightings.pixels[::2], fits_lens)
    predicted = sun_pixels(even_fit.calibration, sightings.sun[1::2])
    misses = np.linalg.norm(predicted - sightings.pixels[1::2], axis=1)
    return _rms(misses[trusted[1::2]])


def _track_warnings(fit: TrackFit, focal: float) -> list[str]:
    """Reasons to doubt a fit, for a lens of about ``focal`` pixels."""
    warnings = []
    if fit.span < SHORT_TRACK:
        hours = fit.span / _DEGREES_PER_HOUR
        warnings.append(
            f"{fit.span:.0f} degrees of the Sun's track, about {hours:.1f} hours, are too little to fix the "
            "lens and the tilt. They stay near a level camera's, so north may be some degrees off. Give a whole day."
        )
    is_tilted = np.linalg.norm(fit.calibration.tilt) > _STRONG_TILT
    is_poor = np.median(fit.errors) > _POOR_FIT * focal
    if is_tilted or is_poor:
        warnings.append("The fit is poor or strongly tilted. Check data.timezone and the site.")
    return warnings


def from_sun(config: DictConfig) -> Result:
    """Calibrate from the Sun's track. A lens given as ``data.calibration`` is kept, and only turned.

    Args:
        config: Of ``conf/calibrate.yaml``.

    Returns:
        The calibration, which is not yet written.
    """
    notes: list[str] = []
    reader = cast(SkyImageReader, reader_of(config.data))
    daytime = _daytime_frames(config, reader, notes)
    start = _first_guess(reader, daytime)
    sightings = _find_sun(daytime, reader.images)

    fits_lens = not reader.calibration
    fit = fit_track(start, sightings.sun, sightings.pixels, fits_lens)
    left_out_rms = _left_out_rms(start, sightings, fit.trusted, fits_lens)
    trusted = int(fit.trusted.sum())
    quality: dict[str, str | int | float] = {
        "method": "sun",
        "sightings": trusted,
        "track_degrees": round(fit.span, 1),
        "rms_pixels": _rms(fit.errors[fit.trusted]),
        "left_out_rms_pixels": left_out_rms,
    }
    notes.append(
        f"The Sun was seen in {len(sightings.frame)} of {len(daytime.frames)} frames, and {trusted} fit one track. "
        f"Fitted on every other one, the rest are {left_out_rms:.1f} pixels RMS off. North is "
        f"{fit.calibration.north:.1f} degrees clockwise from the top."
    )
    notes += _track_warnings(fit, start.focal)

    best_frame = daytime.frames[sightings.frame[fit.errors.argmin()]]
    figure = plot_track(best_frame, fit, sightings.sun, sightings.pixels)
    return Result(fit.calibration, quality, figure, notes)


def _checked_board(config: DictConfig) -> list[int]:
    """The board's inner corners along its two sides."""
    board = listed(config.board)
    are_counts = all(isinstance(count, int) and count >= _FEWEST_CORNERS for count in board)
    if len(board) != 2 or not are_counts:
        raise InputError(f"board={config.board} cannot be used. Give the inner corners, like board=[8,6]")
    return board


def _find_boards(frames: dict[int, np.ndarray], board: list[int], source: object) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the frames that show the whole board, ``(view,)``, and its corners, ``(view, corner, 2)``."""
    views = {}
    for number in track(frames, "Finding corners", len(frames)):
        grey = frames[number][..., _GREEN].copy()
        corners = find_corners(grey, board)
        if corners is not None:
            views[number] = corners
    if len(views) < MIN_VIEWS:
        columns, rows = board
        raise InputError(
            f"A board of {columns} x {rows} inner corners shows in {len(views)} images of {source}, "
            f"and {MIN_VIEWS} are needed. Check board=[COLUMNS,ROWS], or take more views."
        )
    return np.array(list(views)), np.stack(list(views.values()))


def _corner_misses(fit: BoardFit, corners: np.ndarray) -> np.ndarray:
    """In pixels, ``(view, corner)``."""
    return np.linalg.norm(fit.pixels - corners, axis=2)


def _stray_views(fit: BoardFit, corners: np.ndarray) -> np.ndarray:
    """Which views have a corner that lies far from the fit, ``(view,)``."""
    worst_miss = _corner_misses(fit, corners).max(1)
    return worst_miss > max(_STRAY_PIXELS, _STRAY_FACTOR * np.median(worst_miss))


def from_chessboard(config: DictConfig) -> Result:
    """Calibrate the lens alone, from views of a chessboard.

    Args:
        config: Of ``conf/calibrate.yaml``.

    Returns:
        The calibration, which is not yet written and does not know where north is.
    """
    notes: list[str] = []
    board = _checked_board(config)
    paths = find_images(config.data.images, "data.images", notes)
    size = sampled_sizes(paths)[0]
    width, height = size
    frames = _decoded(paths, size, width / height, notes)
    views, corners = _find_boards(frames, board, config.data.images)

    fit = fit_boards(corners, board, size)
    stray = _stray_views(fit, corners)
    if stray.any():
        names = ", ".join(paths[number].name for number in views[stray])
        notes.append(f"Left out {names}, in which a corner lies far from the fit.")
        views = views[~stray]
        corners = corners[~stray]
        fit = fit_boards(corners, board, size)

    rms = _rms(_corner_misses(fit, corners))
    notes.append(
        f"{len(views)} of {len(frames)} views were used, and their corners are {rms:.2f} pixels RMS off. North "
        "is not known yet: training finds it from the Sun, as does `solarnets calibrate data.calibration=THIS_FILE`."
    )
    figure = plot_boards(frames[views[0]], corners, fit.pixels)
    return Result(fit.calibration, {"method": "chessboard", "views": len(views), "rms_pixels": rms}, figure, notes)


def calibrate(config: DictConfig) -> Result:
    """Calibrate an all-sky camera, and write the calibration with a picture beside it.

    Args:
        config: Of ``conf/calibrate.yaml``.

    Returns:
        What was written, and notes for the user.
    """
    check_choice("method", config.method, ("sun", "chessboard"))
    output = Path(config.output).expanduser()
    picture = output.with_suffix(".png")
    if len(listed(config.data.images)) != 1:
        raise InputError("Name the frames of one camera with data.images=FOLDER.")
    if (output.exists() or picture.exists()) and not config.overwrite:
        raise InputError(f"{output} or its picture exists. Name another output, or add overwrite=true.")

    result = from_sun(config) if config.method == "sun" else from_chessboard(config)
    with atomic_path(picture) as scratch:
        result.figure.savefig(scratch, dpi=_PICTURE_DPI)
    write_calibration(output, result.calibration, result.quality)
    return result
