"""When a frame was taken: from its name, its EXIF data or its file."""

import re
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.pictures.images import open_image
from solarnets.datamodules.readers.tabular.times import parse_times
from solarnets.errors import InputError, check_choice

CLOCKS = ("auto", "name", "exif", "file")
_DATE = r"(?<!\d)((?:19|20)\d\d)[-_./]?(0[1-9]|1[0-2])[-_./]?(0[1-9]|[12]\d|3[01])"
_CLOCK = r"(2[0-3]|[01]\d)[-_.:h]?([0-5]\d)(?:[-_.:m]?([0-5]\d))?(?:\d{3})?(?!\d)"
_STAMP = re.compile(rf"{_DATE}[-_ T/]{{0,3}}{_CLOCK}")
_UNIX = re.compile(r"(?<!\d)(1\d{9})(\d{3})?(?!\d)")
_ZONE = re.compile(
    r"s?(?:[-_.]\d{3}(?!\d))?[-_ ]?(?:(Z)(?![a-z])|(?:UTC|GMT|(?=\+\d\d:?\d\d))(?:([-+pm])(\d\d?)(?::?(\d\d))?)?)", re.I
)
_EXIF, _TAKEN, _OFFSET, _CHANGED = 0x8769, 0x9003, 0x9011, 0x0132


def _by_pattern(name: str, pattern: str) -> str | None:
    fields = {"%Y": r"\d{4}", "%j": r"\d{3}", "%b": "[A-Za-z]{3}", "%f": r"\d+", "%z": r"(?:Z|[-+]\d\d:?\d\d)"}
    parts = re.split("(%.)", pattern)
    found = re.search("".join(fields.get(p, r"\d\d") if p.startswith("%") else re.escape(p) for p in parts), name)
    try:
        return datetime.strptime(found[0], pattern).isoformat() if found else None
    except ValueError:
        return None
    except re.error as error:
        raise InputError(f"data.time_pattern={pattern} cannot be used. Give each code once.") from error


def stamp_in_name(path: Any, pattern: str | None = None) -> str | None:
    """ISO 8601, with a zone if the name has one. The date may be in the folders' names."""
    whole = "/".join(Path(str(path)).parts[-4:])
    if pattern:
        return _by_pattern(path.name, pattern) or _by_pattern(whole, pattern)
    if unix := None if _STAMP.search(path.name) else _UNIX.search(path.name):
        return f"{np.datetime64(int(unix[1] + (unix[2] or '000')), 'ms')}Z"
    found = _STAMP.search(path.name) or _STAMP.search(whole, max(0, len(whole) - len(path.name) - 11))
    if found is None:
        return None
    text = "{}-{}-{}T{}:{}:{}".format(*found.groups("00"))
    if zone := _ZONE.match(found.string, found.end()):
        text += f"{'-' if zone[2] in ('-', 'm') else '+'}{int(zone[3] or 0):02}:{zone[4] or '00'}"
    return text


def _from_exif(path: Any) -> str | None:
    try:
        with open_image(path) as image:
            exif = image.getexif()
            tags = exif.get_ifd(_EXIF)
    except (OSError, ValueError):
        return None
    taken = str(tags.get(_TAKEN) or exif.get(_CHANGED) or "")
    return taken[:19].replace(":", "-", 2) + str(tags.get(_OFFSET, "")) if re.match(r"(19|20)\d\d:", taken) else None


def frame_times(
    paths: Sequence[Any], clock: str, pattern: str | None, zone: str | None, notes: list[str]
) -> tuple[np.ndarray, list[Any]]:
    """Ascending, distinct int64 UTC nanoseconds, and their files.

    Args:
        paths: The frames.
        clock: One of ``CLOCKS``. ``auto`` tries names and then EXIF; a file's time is too easily lost.
        pattern: Of the time within a name, in ``strftime`` codes; common ones are found without it.
        zone: Of times that carry none.
        notes: Gains what was left out.
    """
    check_choice("data.clock", clock, CLOCKS)
    if clock == "file":
        time, kept = np.array([path.stat().st_mtime_ns for path in paths]) // 10**6 * 10**6, list(paths)
    else:
        stamps = [None if clock == "exif" else stamp_in_name(path, pattern) for path in paths]
        if clock == "exif" or (clock == "auto" and not pattern and not any(stamps)):
            stamps = [_from_exif(path) for path in paths]
        kept = [path for path, stamp in zip(paths, stamps, strict=True) if stamp]
        if 2 * len(kept) < len(paths):
            raise InputError(
                f"{paths[stamps.index(None)]} shows no time. Add data.time_pattern=%d%m%Y_%H%M%S or such for the "
                "names, data.clock=exif, or data.clock=file for the files' own times."
            )
        if len(kept) < len(paths):
            notes.append(
                f"{len(paths) - len(kept)} images show no time and were ignored; one is {paths[stamps.index(None)]}."
            )
        cells = pd.Series(list(filter(None, stamps)), range(1, len(kept) + 1))
        time = parse_times(cells, kept[0].parent, zone)
    distinct, first = np.unique(time, return_index=True)
    if len(distinct) < len(time):
        repeat = kept[int(np.setdiff1d(np.arange(len(time)), first)[0])]
        if 3 * len(distinct) < 2 * len(time):
            raise InputError(
                f"Many frames share their time; one is {repeat}. Give each camera and exposure its own folder, or "
                "a data.time_pattern that takes only one of them, with the seconds."
            )
        notes.append(f"{len(time) - len(distinct)} images repeat another's time and were ignored; one is {repeat}.")
    return distinct, [kept[position] for position in first]
