"""What a cell spells of a date and a time of day. Each distinct spelling is read once, however many rows have it."""

import re
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from solarnets.datamodules.readers.interface import DAY, MINUTE, SECOND
from solarnets.datamodules.readers.tabular.vendors import MONTHS, ZONE_ABBREVIATIONS
from solarnets.errors import InputError, check_choice

HOUR = 60 * MINUTE
DATE_ORDERS = ("dmy", "mdy", "ymd")
UNREAD = np.iinfo("int64").min  # in place of a date or a time that cannot be read
NO_OFFSET = np.iinfo("int64").max  # in place of the offset of a stamp that carries none

_EPOCH = date(1970, 1, 1)
_YEARS = range(1970, 2201)
_CENTURY_PIVOT = 70  # a year of two digits is from 1970 to 2069
_LEAST_DAYS_TO_SHOW_ORDER = 3
_SHORTEST_MONTH = 28

_WORD = r"[^\d\s.,:;/()\[\]|=#+-]{3,10}\.?"
_DATE_FORMS = (
    r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}",  # 2024-06-30, 30.06.24
    r"(?:19|20)\d{6}",  # 20240630
    rf"\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_WORD}[-/, ]*\d{{1,4}}",  # 30-Jun-24, 30. Juni 2024, 2024-Jun-30
    rf"{_WORD}[-/ ]\d{{1,2}}(?:st|nd|rd|th)?[-/, ]+\d{{2,4}}",  # June 30, 2024
    "\\d{4}\u5e74\\d{1,2}\u6708\\d{1,2}\u65e5",
)
_ISO_DATE = r"\d{4}-\d\d-\d\d"
_ISO_DATE_LENGTH = 10
_WEEKDAY = r"(?:[^\d\s.,]{2,10}\.?,? )??"
DATE = rf"'?{_WEEKDAY}(?P<date>{'|'.join(_DATE_FORMS)})"
_STAMP = rf"^(?:(?P<before>\d{{1,2}}:\d\d(?::\d\d)?(?: ?[APap][Mm])?),? )?{DATE}(?P<after>.*)$"
_TIME_OF_DAY = re.compile(
    r"(?:[T\s,_:.@-]|at|um)*"
    r"(?:(?P<hour>\d\d?)(?:[:.h-]??(?P<minute>\d\d)(?:[:.-]??(?P<second>\d\d(?:[.,]\d+)?))?)??)?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?|h|uhr)?"
    r"\s*\(?(?P<zone>[a-z]{1,4})?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?(?:\[.*\])?",
    re.IGNORECASE,
)
_DASHED_TIME = re.compile(r"^([T _]\d\d)-(\d\d)-(\d\d)")


class UnclearDatesError(InputError):
    """The dates of one file do not show which part is the day."""


class WallClock(NamedTuple):
    """What a column of stamps says.

    Attributes:
        time: Nanoseconds since 1970 on the file's own clock, or ``UNREAD``.
        offset: Nanoseconds by which that clock is ahead of UTC, or ``NO_OFFSET``.
        date_order: Of dates that could have had another.
    """

    time: np.ndarray
    offset: np.ndarray
    date_order: str | None = None


class _TimeOfDay(NamedTuple):
    since_midnight: int
    offset: int


def _offset(written: re.Match[str]) -> int | None:
    """That of a stamp's zone; ``None`` for letters that are no zone."""
    zone = (written["zone"] or "").lower()
    if zone and zone not in ZONE_ABBREVIATIONS:
        return None
    if written["sign"]:
        size = int(written["hours"]) * HOUR + int(written["minutes"] or 0) * MINUTE
        return -size if written["sign"] == "-" else size
    return ZONE_ABBREVIATIONS[zone] * HOUR if zone else NO_OFFSET


def _time_of_day(text: str) -> _TimeOfDay:
    """From ``T13:05:00Z``, ``1.05 PM``, ``1305`` and the like. Nothing at all is midnight, as spreadsheets have it."""
    unread = _TimeOfDay(UNREAD, NO_OFFSET)
    written = _TIME_OF_DAY.fullmatch(_DASHED_TIME.sub(r"\1:\2:\3", text))
    if written is None or (offset := _offset(written)) is None:
        return unread
    hour = int(written["hour"] or 0)
    minute = int(written["minute"] or 0)
    second = float((written["second"] or "0").replace(",", "."))
    if written["half"] and hour <= 12:
        hour = hour % 12 + (12 if written["half"].lower() == "p" else 0)
    since_midnight = hour * HOUR + minute * MINUTE + round(second * SECOND)
    if since_midnight > DAY or minute >= 60 or second >= 61:
        return unread
    return _TimeOfDay(since_midnight, offset)


def times_of_day(cells: pd.Series) -> WallClock:
    """Nanoseconds since midnight, with any offsets."""
    codes, spellings = pd.factorize(cells)
    read = np.array([_time_of_day(text) for text in spellings], "int64")
    return WallClock(*read[codes].T)


def month_number(name: str) -> int:
    """From 1, or 0 if the word is no month's name."""
    return next((number for number, start in enumerate(MONTHS, 1) if re.match(start, name.lower())), 0)


def _day_number(year: int, month: int, day: int) -> int:
    """Days since 1970, or ``UNREAD``."""
    if year < 100:
        year += 1900 if year >= _CENTURY_PIVOT else 2000
    try:
        return (date(year, month, day) - _EPOCH).days if year in _YEARS else UNREAD
    except ValueError:
        return UNREAD


def _date(text: str, order: str) -> int:
    """Days since 1970, or ``UNREAD``. The order applies only where the spelling leaves it open."""
    if text.isdigit():
        return _day_number(int(text[:4]), int(text[4:6]), int(text[6:]))
    parts = re.findall(r"\d+", text)
    if not parts:
        return UNREAD
    if len(parts[0]) == 4:
        order = "ymd"
    if len(parts) == 2:
        month = month_number(re.findall(r"[^\W\d]{3,}", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text) + " none")[0])
        year, day = parts if order == "ymd" else parts[::-1]
        return _day_number(int(year), month, int(day))
    named = dict(zip(order, map(int, parts), strict=True))
    return _day_number(named["y"], named["m"], named["d"])


def _leaves_order_open(text: str) -> bool:
    return bool(re.fullmatch(r"\d\d?[-./]\d\d?[-./]\d+", text))


def _shown_order(spellings: list[str]) -> str | None:
    """The order in which most of them are dates. Between several, the one in which they are consecutive days."""
    days = {order: np.array([_date(text, order) for text in spellings]) for order in DATE_ORDERS}
    readable = {order: int((found != UNREAD).sum()) for order, found in days.items()}
    possible = [order for order, count in readable.items() if count == max(readable.values())]
    if len(spellings) >= _LEAST_DAYS_TO_SHOW_ORDER or "ymd" in possible:
        steps = {order: np.diff(np.unique(days[order][days[order] != UNREAD])) for order in possible}
        consecutive = [order for order, step in steps.items() if len(step) and np.median(step) < _SHORTEST_MONTH]
        if len(consecutive) == 1:
            return consecutive[0]
    # A year of two digits in front is so rare that it must show itself.
    usual = [order for order in possible if order != "ymd"] or possible
    return usual[0] if len(usual) == 1 or not max(readable.values()) else None


def _days(dates: pd.Series, order: str | None, unclear: Callable[[], InputError]) -> tuple[np.ndarray, str | None]:
    codes, spellings = pd.factorize(dates)
    open_spellings = [text for text in spellings if _leaves_order_open(text)]
    if order is not None:
        check_choice("data.date_order", order, DATE_ORDERS)
    elif open_spellings and (order := _shown_order(open_spellings)) is None:
        raise unclear()
    days = np.array([_date(text, order or "dmy") for text in spellings], "int64")
    return days[codes], order if open_spellings else None


def _date_and_rest(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each stamp's date, and all else that it has. Both are empty where there is no date."""
    if cells.str.match(_ISO_DATE).all():  # cutting is much quicker than searching
        return cells.str[:_ISO_DATE_LENGTH], cells.str[_ISO_DATE_LENGTH:]
    parts = pc.extract_regex(pa.array(cells, pa.large_string()), _STAMP)
    text = {name: pc.struct_field(parts, name).fill_null("").to_pandas() for name in ("before", "date", "after")}
    return text["date"], text["before"] + text["after"]


def wall_clock(cells: pd.Series, path: Path, date_order: str | None) -> WallClock:
    """Read a column of dates, each perhaps with a time of day and an offset."""
    dates, rest = _date_and_rest(cells)

    def unclear() -> InputError:
        return UnclearDatesError(
            f"{path}: '{cells.iloc[0]}' may have the day or the month first. "
            "Add data.date_order=dmy or data.date_order=mdy"
        )

    days, date_order = _days(dates, date_order, unclear)
    clock = times_of_day(rest)
    unread = (days == UNREAD) | (clock.time == UNREAD)
    return WallClock(np.where(unread, UNREAD, days * DAY + clock.time), clock.offset, date_order)
