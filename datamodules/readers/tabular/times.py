"""Written stamps as int64 UTC nanoseconds."""

import re
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import DAY, SECOND
from solarnets.datamodules.readers.tabular.dates import NO_OFFSET, UNREAD, WallClock, wall_clock
from solarnets.datamodules.readers.tabular.numbers import to_numbers
from solarnets.datamodules.readers.tabular.vendors import ZONE_ABBREVIATIONS
from solarnets.errors import InputError

UNIX_RANGE = (3e8, 4.2e9)  # seconds: 1979 to 2103
SERIAL_RANGE = (28_000, 75_000)  # a spreadsheet's days: 1976 to 2105

_SERIAL_OF_1970 = 25_569
_SECONDS_PER_DAY = DAY // SECOND
_MILLISECOND = SECOND // 1000
_MOST_OFFSET_HOURS = 14
_NUMBER = r"\d+(?:[.,]\d+)*(?:[eE]\+?\d+)?|\d{1,3}(?:[\s']\d{3})+(?:[.,]\d+)?"
_COMPACT_STAMP = r"(?:19[7-9]|20\d)\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?"  # 2024063012
_FIXED_CLOCK = "If the clock ignores daylight saving, give data.timezone=UTC+1 or such"


class Localized(NamedTuple):
    """Times in int64 UTC nanoseconds, and what had to be assumed for them."""

    time: np.ndarray
    notes: list[str]


def parse_zone(name: str) -> tzinfo:
    """An IANA zone such as ``Europe/Berlin``, or a fixed offset such as ``UTC+1`` or ``-07:00``."""
    fixed = re.fullmatch(r"(?:UTC|GMT)?(?P<sign>[+-]?)(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?", str(name).upper())
    if fixed and int(fixed["hours"]) <= _MOST_OFFSET_HOURS:
        size = timedelta(hours=int(fixed["hours"]), minutes=int(fixed["minutes"] or 0))
        return timezone(-size if fixed["sign"] == "-" else size)
    try:
        return ZoneInfo("UTC" if str(name).upper() == "UTC" else str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(f"data.timezone={name} is no zone. Write it like Europe/Berlin or UTC+1.") from error


def _offset_name(hours: float) -> str:
    whole_hours, minutes = divmod(round(abs(hours) * 60), 60)
    sign = "-" if hours < 0 else "+"
    return f"UTC{sign}{whole_hours}" + (f":{minutes:02}" if minutes else "") if hours else "UTC"


def known_zone(written: str) -> str | None:
    """The zone that a file names, as :func:`parse_zone` takes it; ``None`` if the text is none."""
    text = written.strip().lower()
    if text.startswith("universal time") or text in ZONE_ABBREVIATIONS:
        return _offset_name(ZONE_ABBREVIATIONS.get(text, 0))
    if re.fullmatch(r"[+-]?\d\d?(\.\d+)?", text):
        return _offset_name(float(text)) if abs(float(text)) <= _MOST_OFFSET_HOURS else None
    name = written.replace(" ", "")
    try:
        parse_zone(name)
    except InputError:
        return None
    return name


def _refuse(cells: pd.Series, bad: np.ndarray, path: Path, problem: str) -> None:
    if bad.any():
        first = cells[bad]
        where = "" if path.is_dir() else f", line {first.index[0]}"
        raise InputError(f"{path}{where}: the time '{first.iloc[0]}' {problem}")


def from_unix(cells: pd.Series, path: Path) -> np.ndarray:
    """Unix seconds, milliseconds, microseconds or nanoseconds, to the millisecond."""
    seconds = to_numbers(cells, path, "time")
    for _ in ("milliseconds", "microseconds", "nanoseconds"):
        if (seconds > 1000 * UNIX_RANGE[0]).any():
            seconds = seconds / 1000
    inside = (seconds > UNIX_RANGE[0]) & (seconds < UNIX_RANGE[1])
    _refuse(cells, ~inside, path, "is not unix seconds or milliseconds. Write those, or 2024-06-30 12:00:00.")
    return np.round(seconds * 1000).astype("int64") * _MILLISECOND


def _from_serial_dates(days: np.ndarray) -> WallClock:
    """A spreadsheet's days, to the second."""
    inside = (days > SERIAL_RANGE[0]) & (days < SERIAL_RANGE[1])
    seconds = np.round((np.where(inside, days, 0) - _SERIAL_OF_1970) * _SECONDS_PER_DAY).astype("int64")
    return WallClock(np.where(inside, seconds * SECOND, UNREAD), np.full(len(days), NO_OFFSET))


def read_clock(cells: pd.Series, path: Path, date_order: str | None) -> WallClock:
    """What a column of stamps says, be they written out or plain numbers."""
    first = cells.iloc[0]
    is_dotted_date = re.fullmatch(r"\d+\.\d\d?\.\d+", first)
    if not re.fullmatch(_NUMBER, first) or is_dotted_date:
        return wall_clock(cells, path, date_order)
    values = to_numbers(cells, path, "time")
    if SERIAL_RANGE[0] < values[0] < SERIAL_RANGE[1]:
        return _from_serial_dates(values)
    first_digits = f"{values[0]:.0f}"
    if re.fullmatch(_COMPACT_STAMP, first_digits):
        digits = pd.Series(np.nan_to_num(values).round().astype("int64"), cells.index).astype(str)
        # Ten digits may be an hour or a unix time from 2032 on, which would not spell an hour in every row.
        if len(first_digits) != 10 or digits.str.fullmatch(_COMPACT_STAMP).all():
            return wall_clock(digits, path, date_order)
    return WallClock(from_unix(cells, path), np.zeros(len(cells), "int64"))


def _in_winter_time(clock: np.ndarray, follows_earlier_rows: bool) -> np.ndarray | None:
    """Which of one series' rows in the repeated hour are its second pass; ``None`` if they do not show it."""
    steps_back = np.r_[False, np.diff(clock) <= 0]
    if steps_back.sum() == 1:
        return steps_back.cumsum() > 0
    if not steps_back.any():
        return np.full(len(clock), not follows_earlier_rows)
    occurrence = pd.Series(clock).groupby(clock).cumcount().to_numpy()  # the rows were sorted by their stamps
    return occurrence == 1 if 2 * (occurrence == 1).sum() == len(clock) else None


def _through_daylight_saving(
    clock: np.ndarray, cells: pd.Series, zone: tzinfo, path: Path, series: np.ndarray
) -> Localized:
    naive = pd.DatetimeIndex(clock.view("datetime64[ns]"))
    summer = naive.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="NaT")
    winter = naive.tz_localize(zone, ambiguous=np.zeros(len(clock), bool), nonexistent="NaT")
    _refuse(cells, summer.isna(), path, f"does not exist in {zone}. {_FIXED_CLOCK}.")
    time = summer.asi8.copy()
    notes = []
    repeated = np.flatnonzero(summer != winter)
    if clock[0] > clock[-1]:  # the newest row comes first
        repeated = repeated[::-1]
    for _, group in pd.Series(repeated).groupby([clock[repeated] // DAY, series[repeated]]):
        rows = group.to_numpy()
        second_pass = _in_winter_time(clock[rows], clock.min() < clock[rows].min())
        if second_pass is None or (len(repeated) == len(clock) and second_pass.all()):
            problem = f"occurs twice in {zone}, and the rows do not show which is meant"
            _refuse(cells.iloc[rows], rows >= 0, path, f"{problem}. {_FIXED_CLOCK}; else delete that hour.")
        elif not second_pass.any() and clock.max() > clock[rows].max():
            day = naive[rows[0]].date()
            notes.append(f"The hour that {zone} repeats on {day} is written once, and was taken as summer time.")
        time[rows[second_pass]] = winter.asi8[rows[second_pass]]
    return Localized(time, notes)


def to_utc(
    clock: WallClock, cells: pd.Series, path: Path, zone: str | None, series: np.ndarray | None = None
) -> Localized:
    """Apply the stamps' own offsets, or else the zone.

    Args:
        clock: What the stamps say.
        cells: Their text, indexed by line number, for messages.
        path: For messages.
        zone: Of stamps that carry none.
        series: In a long table, whose row each is. Each series passes through autumn's repeated hour on its own.
    """
    _refuse(cells, clock.time == UNREAD, path, "cannot be read. Write it like 2024-06-30 12:00:00, or delete the line.")
    zoned = clock.offset != NO_OFFSET
    if zoned.any():
        _refuse(cells, ~zoned, path, "has no zone while others have one. Write all of them alike.")
        return Localized(clock.time - clock.offset, [])
    if zone is None:
        raise InputError(
            f"{path}: times such as '{cells.iloc[0]}' carry no zone. "
            "Add data.timezone=UTC, or the zone that they are in, such as data.timezone=Europe/Berlin"
        )
    series = np.zeros(len(cells), "int8") if series is None else series
    return _through_daylight_saving(clock.time, cells, parse_zone(zone), path, series)


def parse_times(cells: pd.Series, path: Path, zone: str | None, date_order: str | None = None) -> np.ndarray:
    """A column of stamps as int64 UTC nanoseconds.

    Args:
        cells: Text, indexed by line number.
        path: For messages.
        zone: Of stamps that carry none.
        date_order: ``dmy``, ``mdy`` or ``ymd``, for dates that do not start with a year of four digits.
    """
    return to_utc(read_clock(cells, path, date_order), cells, path, zone).time


def parse_instant(value: object, key: str) -> int | None:
    """A time that the user typed, as UTC nanoseconds. Without a zone it is in UTC."""
    if value is None:
        return None
    time = pd.to_datetime(str(value), format="ISO8601", utc=True, errors="coerce")
    if pd.isna(time):
        raise InputError(f"{key}={value} is no time. Write it like 2024-06-01T10:00Z")
    return int(time.as_unit("ns").value)
