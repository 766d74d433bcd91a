"""When a frame was taken: from its name, its EXIF data or its file."""

import re
from collections.abc import Sequence
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import AnyFramePath, FramePath
from solarnets.datamodules.readers.pictures.images import open_image
from solarnets.datamodules.readers.tabular.times import parse_times
from solarnets.errors import InputError, check_choice

CLOCKS = ("auto", "name", "exif", "file")

# A stamp in a name, such as 2020-06-01_12.30.15: year, month and day, then hour, minute and perhaps second.
_DATE = r"(?<!\d)((?:19|20)\d\d)[-_./]?(0[1-9]|1[0-2])[-_./]?(0[1-9]|[12]\d|3[01])"
_CLOCK = r"(2[0-3]|[01]\d)[-_.:h]?([0-5]\d)(?:[-_.:m]?([0-5]\d))?(?:\d{3})?(?!\d)"
_STAMP = re.compile(rf"{_DATE}[-_ T/]{{0,3}}{_CLOCK}")
# Unix seconds, and perhaps milliseconds.
_UNIX = re.compile(r"(?<!\d)(1\d{9})(\d{3})?(?!\d)")
# What may follow a stamp: Z, or an offset's sign, hours and minutes, as in UTC-7, UTCp1 or +0100.
_ZONE = re.compile(
    r"s?(?:[-_.]\d{3}(?!\d))?[-_ ]?(?:(Z)(?![a-z])|(?:UTC|GMT|(?=\+\d\d:?\d\d))(?:([-+pm])(\d\d?)(?::?(\d\d))?)?)", re.I
)
# What each strftime code matches. Any other stands for two digits.
_CODES = {"%Y": r"\d{4}", "%j": r"\d{3}", "%b": "[A-Za-z]{3}", "%f": r"\d+", "%z": r"(?:Z|[-+]\d\d:?\d\d)"}
_FOLDERS_SEARCHED = 3  # year, month and day
_DATE_IN_FOLDERS = len("2020/06/01/")
_NS_PER_MS = 10**6
_FEWEST_DISTINCT = Fraction(2, 3)  # of the times; with fewer, a folder mixes several cameras or exposures

# EXIF tags
_EXIF = 0x8769
_TAKEN = 0x9003
_OFFSET = 0x9011
_CHANGED = 0x0132


class TimedFrames(NamedTuple, Generic[AnyFramePath]):
    """Times in int64 UTC nanoseconds, and the file of each."""

    time: np.ndarray
    paths: list[AnyFramePath]


def _by_pattern(name: str, pattern: str) -> str | None:
    """The time that a ``strftime`` pattern finds anywhere in a name, as ISO 8601."""
    parts = re.split("(%.)", pattern)
    expression = "".join(_CODES.get(part, r"\d\d") if part.startswith("%") else re.escape(part) for part in parts)
    found = re.search(expression, name)
    try:
        return datetime.strptime(found[0], pattern).isoformat() if found else None
    except ValueError:
        return None
    except re.error as error:
        raise InputError(f"data.time_pattern={pattern} cannot be used. Give each code once.") from error


def _zone_after(stamp: re.Match[str]) -> str:
    """The offset that follows a stamp in a name, such as ``Z`` or ``UTCp1``, as ISO 8601 writes it."""
    zone = _ZONE.match(stamp.string, stamp.end())
    if zone is None:
        return ""
    _, sign, hours, minutes = zone.groups()
    sign = "-" if sign in ("-", "m") else "+"
    return f"{sign}{int(hours or 0):02}:{minutes or '00'}"


def stamp_in_name(path: FramePath, pattern: str | None = None) -> str | None:
    """The time in a file's name as ISO 8601, with a zone if it has one. The date may be in the folders' names."""
    last_parts = Path(str(path)).parts[-1 - _FOLDERS_SEARCHED :]
    with_folders = "/".join(last_parts)
    if pattern:
        return _by_pattern(path.name, pattern) or _by_pattern(with_folders, pattern)
    found = _STAMP.search(path.name)
    if found is None and (unix := _UNIX.search(path.name)):
        milliseconds = int(unix[1] + (unix[2] or "000"))
        return f"{np.datetime64(milliseconds, 'ms')}Z"
    if found is None:
        date_start = max(0, len(with_folders) - len(path.name) - _DATE_IN_FOLDERS)
        found = _STAMP.search(with_folders, date_start)
    if found is None:
        return None
    year, month, day, hour, minute, second = found.groups("00")
    return f"{year}-{month}-{day}T{hour}:{minute}:{second}{_zone_after(found)}"


def _from_exif(path: FramePath) -> str | None:
    """When a picture was taken, or else last changed, by its EXIF data, as ISO 8601."""
    try:
        with open_image(path) as image:
            exif = image.getexif()
            tags = exif.get_ifd(_EXIF)
    except (OSError, ValueError):
        return None
    # A camera that does not know a field fills it with blanks or NULs, and keeps its colons.
    for written in (tags.get(_TAKEN), exif.get(_CHANGED)):
        if taken := re.match(r"((?:19|20)\d\d):(\d\d):(\d\d.{0,9})", str(written)):
            offset = re.search(r"[-+]\d\d:?\d\d|Z", str(tags.get(_OFFSET, "")))
            return "-".join(taken.groups()) + (offset[0] if offset else "")
    return None


def _stamped_times(
    paths: Sequence[AnyFramePath], clock: str, pattern: str | None, zone: str | None, notes: list[str]
) -> TimedFrames[AnyFramePath]:
    """The times in the names or the EXIF data, and the files that have one."""
    stamps = [None if clock == "exif" else stamp_in_name(path, pattern) for path in paths]
    names_show_none = not pattern and not any(stamps)
    if clock == "exif" or (clock == "auto" and names_show_none):
        stamps = [_from_exif(path) for path in paths]
    kept = [path for path, stamp in zip(paths, stamps, strict=True) if stamp]
    if timeless := len(paths) - len(kept):
        example = paths[stamps.index(None)]
        if timeless > len(kept):
            raise InputError(
                f"{example} shows no time. Add data.time_pattern=%d%m%Y_%H%M%S or such for the "
                "names, data.clock=exif, or data.clock=file for the files' own times."
            )
        notes.append(f"{timeless} images show no time and were ignored; one is {example}.")
    numbers_from_one = range(1, len(kept) + 1)  # by which a message names a bad stamp
    cells = pd.Series([stamp for stamp in stamps if stamp], numbers_from_one)
    return TimedFrames(parse_times(cells, kept[0].parent, zone), kept)


def frame_times(
    paths: Sequence[AnyFramePath], clock: str, pattern: str | None, zone: str | None, notes: list[str]
) -> TimedFrames[AnyFramePath]:
    """Find when each frame was taken.

    Args:
        paths: The frames.
        clock: One of ``CLOCKS``. ``auto`` tries names and then EXIF; a file's time is too easily lost.
        pattern: Of the time within a name, in ``strftime`` codes; common ones are found without it.
        zone: Of times that carry none.
        notes: Gains what was left out.

    Returns:
        Ascending, distinct times, and their files.
    """
    check_choice("data.clock", clock, CLOCKS)
    if clock == "file":
        kept = list(paths)
        changed = np.array([path.stat().st_mtime_ns for path in paths])
        time = changed // _NS_PER_MS * _NS_PER_MS
    else:
        time, kept = _stamped_times(paths, clock, pattern, zone, notes)
    distinct, first = np.unique(time, return_index=True)
    if len(distinct) < len(time):
        repeated = np.setdiff1d(np.arange(len(time)), first)
        repeat = kept[repeated[0]]
        if len(distinct) < _FEWEST_DISTINCT * len(time):
            raise InputError(
                f"Many frames share their time; one is {repeat}. Give each camera and exposure its own folder, or "
                "a data.time_pattern that takes only one of them, with the seconds."
            )
        notes.append(f"{len(time) - len(distinct)} images repeat another's time and were ignored; one is {repeat}.")
    return TimedFrames(distinct, [kept[position] for position in first])
