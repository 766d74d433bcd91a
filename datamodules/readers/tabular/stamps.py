"""A sheet's times, from however many columns hold them, with their zone and what they mark."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import DAY, MINUTE, SECOND
from solarnets.datamodules.readers.tabular.dates import (
    DATE,
    HOUR,
    NO_OFFSET,
    UNREAD,
    WallClock,
    month_number,
    times_of_day,
)
from solarnets.datamodules.readers.tabular.times import known_zone, read_clock, to_utc
from solarnets.datamodules.readers.tabular.vendors import LABEL_HEADINGS
from solarnets.errors import InputError

if TYPE_CHECKING:
    from solarnets.datamodules.readers.tabular.sheet import Sheet

_CLOCK_ONLY = re.compile(r"\d\d?[:.h]\d\d(?!\d)|\d\d? ?[APap][Mm]|\d{1,4}([.,]\d+)?([eE]-\d+)?$")
_SPREADSHEET_DAY_ZERO = r"^(?:1899-12-3[01]|1900-01-0[01]) "  # the date that a lone time of day is given
_DASH = "-|\u2013|to|bis"
_INTERVAL_END = rf"(\d:\d\d(?::[\d.]+)?(?: ?[APap][Mm]|Z|[+-]\d\d:?\d\d)?)(?:/|\s+(?:{_DASH})\s+)[\dP].*$"
_CLOCK_RANGE_END = r"^(\d\d?:\d\d)-\d\d?:\d\d$"
_UTC_IN_HEADER = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z])(?:\s*(?P<offset>[+-]\s*[\d:]+))?")
_ZONE_IN_HEADER = re.compile(r"(?<![A-Za-z])(?:[A-Za-z]{3,4}|[A-Z][a-z]+/[A-Z][A-Za-z_]+)(?![A-Za-z])")
_ORDER_IN_HEADER = {"dmy": r"dd[./-]mm[./-]yy", "mdy": r"mm[./-]dd[./-]yy", "ymd": r"yy[./-]mm[./-]dd"}
_LAST_HOUR = 24


class Finding(NamedTuple):
    """Something that was taken, and why, in words that follow ``because``."""

    value: str
    reason: str


class ClockSettings(NamedTuple):
    """The user's ``data.timezone``, ``data.date_order`` and ``data.ignore_offsets``."""

    zone: str | None = None
    date_order: str | None = None
    ignore_offsets: bool = False


class Stamps(NamedTuple):
    """A sheet's times.

    Attributes:
        time: int64 UTC nanoseconds, one for each row.
        headers: Of the columns that they were read from.
        zone: That was applied.
        label: What they mark, if they or their headers say it.
        is_interval: Whether each cell spells a whole interval, of which ``time`` is the start.
        date_order: Of dates that could have had another.
        notes: What had to be assumed.
    """

    time: np.ndarray
    headers: list[str]
    zone: Finding
    label: Finding | None
    is_interval: bool
    date_order: str | None
    notes: list[str]


class _Reading(NamedTuple):
    """A clock, the columns that it was read from, and the label that their spelling implies."""

    clock: WallClock
    columns: list[int]
    label: Finding | None = None


_INTERVAL = Finding("start", "each row spells its interval")
_HOUR_ENDING = Finding("end", "the hours run from 1 to 24")


def _interval_starts(cells: pd.Series) -> tuple[pd.Series, Finding | None]:
    """The cells without the ends of intervals such as ``12:00/12:15``, and the label if they were such."""
    for pattern in (_INTERVAL_END, _CLOCK_RANGE_END):
        if re.search(pattern, cells.iloc[0]):
            return cells.str.replace(pattern, r"\1", regex=True), _INTERVAL
    return cells, None


def _nanoseconds(values: np.ndarray, unit: int, most: float) -> np.ndarray:
    """Counts of a unit, to the second; ``UNREAD`` outside 0 to ``most``."""
    inside = (values >= 0) & (values <= most)
    seconds = np.round(np.where(inside, values, 0) * (unit // SECOND)).astype("int64")
    return np.where(inside, seconds * SECOND, UNREAD)


def _sum(*parts: np.ndarray) -> np.ndarray:
    unread = np.any([part == UNREAD for part in parts], axis=0)
    return np.where(unread, UNREAD, np.sum(parts, axis=0))


def _numeric_time_of_day(sheet: "Sheet", column: int) -> _Reading:
    """From hours, from hours and minutes written as one number, or from a spreadsheet's fractions of a day."""
    values = sheet.numbers(column)
    says_hours = column in sheet.columns_of("hour")
    is_whole = (values % 1 == 0).all()
    is_padded = sheet.cells[column].str.fullmatch(r"\d{4}").all()
    is_logger_clock = not says_hours and sheet.find("day_of_year") is not None  # where 5 is five past midnight
    if not is_whole and not says_hours and np.nanmax(values) <= 1:
        time = _nanoseconds(values, DAY, 1)
    elif is_whole and (np.nanmax(values) > _LAST_HOUR or is_padded or is_logger_clock):
        hours, minutes = np.divmod(values, 100)
        time = _sum(_nanoseconds(hours, HOUR, _LAST_HOUR), _nanoseconds(minutes, MINUTE, 59))
    else:
        time = _nanoseconds(values, HOUR, _LAST_HOUR)
    is_hour_ending = time.max() == DAY and time.min() >= HOUR and not (time % HOUR).any()
    label = _HOUR_ENDING if is_hour_ending else None
    return _Reading(WallClock(time, np.full(len(time), NO_OFFSET)), [column], label)


def _time_of_day(sheet: "Sheet", column: int, minute: int | None) -> _Reading:
    cells = sheet.cells[column].str.replace(_SPREADSHEET_DAY_ZERO, "", regex=True)
    is_dotted_clock = cells.str.fullmatch(r"\d\d?\.[0-5]\d").all() and column not in sheet.columns_of("hour")
    if is_dotted_clock or not re.fullmatch(r"\d+([.,]\d+)?([eE]-\d+)?", cells.iloc[0]):
        cells, label = _interval_starts(cells)
        clock = times_of_day(cells)
        return _Reading(clock._replace(time=np.where(cells == "", UNREAD, clock.time)), [column], label)
    reading = _numeric_time_of_day(sheet, column)
    for part, unit in ((minute, MINUTE), (sheet.find("second"), SECOND)) if minute is not None else ():
        if part is not None:
            time = _sum(reading.clock.time, _nanoseconds(sheet.numbers(part), unit, 60))
            reading = _Reading(reading.clock._replace(time=time), [*reading.columns, part])
    return reading


def _date_in_parts(sheet: "Sheet", year: int) -> _Reading:
    """From a year with a month and a day, or with a day of the year."""
    years = sheet.cells[year].str.removesuffix(".0").str.zfill(2)
    month = sheet.find("month")
    day = sheet.find("day")
    if month is None or day is None:
        day = day if sheet.find("day_of_year") is None and day is not None else sheet.require("day_of_year")
        new_year = read_clock(years + "-01-01", sheet.path, "ymd")
        time = _sum(new_year.time, _nanoseconds(sheet.numbers(day) - 1, DAY, 366))
        return _Reading(WallClock(time, new_year.offset), [year, day])
    months = sheet.cells[month].str.removesuffix(".0")
    months = months.replace({name: str(month_number(name)) for name in months.unique() if name.isalpha()})
    dates = years + "-" + months + "-" + sheet.cells[day].str.removesuffix(".0")
    return _Reading(read_clock(dates, sheet.path, "ymd")._replace(date_order=None), [year, month, day])


def _date_order(sheet: "Sheet", column: int, settings: ClockSettings) -> str | None:
    headings = sheet.headings(column).lower()
    stated = next((order for order, pattern in _ORDER_IN_HEADER.items() if re.search(pattern, headings)), None)
    return settings.date_order or stated or sheet.preamble.vendor.date_order


def _whole_stamps(sheet: "Sheet", column: int, settings: ClockSettings, cells: pd.Series | None = None) -> _Reading:
    cells, label = _interval_starts(sheet.cells[column] if cells is None else cells)
    return _Reading(read_clock(cells, sheet.path, _date_order(sheet, column, settings)), [column], label)


def _holds_time_of_day(sheet: "Sheet", column: int) -> bool:
    first = re.sub(_SPREADSHEET_DAY_ZERO, "", sheet.cells[column].iloc[0])
    if re.fullmatch(r"\d\d?\.\d\d\.\d\d", first):  # seconds, or a short year
        return sheet.find("date") not in (None, column)
    return bool(_CLOCK_ONLY.match(first)) and not re.search(DATE, first)


def _read_columns(sheet: "Sheet", column: int, date: int | None, settings: ClockSettings) -> _Reading:
    """``column`` holds whole stamps, or times of day whose dates are in ``date`` or in a year's columns."""
    if not _holds_time_of_day(sheet, column):
        return _whole_stamps(sheet, column, settings)
    if date is not None and date != column:
        merged_cells = sheet.cells[date].mask(sheet.cells[date] == "").ffill().fillna("")
        days = _whole_stamps(sheet, date, settings, merged_cells)
    elif (year := sheet.find("year")) is not None:
        days = _date_in_parts(sheet, year)
    else:
        raise sheet.lacks(f"with the dates of times such as '{sheet.cells[column].iloc[0]}'", "date")
    of_day = _time_of_day(sheet, column, sheet.find("minute"))
    midnight = np.where(days.clock.time == UNREAD, UNREAD, days.clock.time // DAY * DAY)
    clock = WallClock(_sum(midnight, of_day.clock.time), of_day.clock.offset, days.clock.date_order)
    return _Reading(clock, days.columns + of_day.columns, of_day.label)


def _zone(sheet: "Sheet", headings: str, given: str | None) -> Finding | None:
    """UTC in a header is beyond doubt. Else the user's word goes before the file's, and that before its vendor's."""
    if utc := _UTC_IN_HEADER.search(headings.lower()):
        return Finding("UTC" + (utc["offset"] or "").replace(" ", ""), "the header says so")
    if given is not None:
        return Finding(str(given), "data.timezone says so")
    if in_header := next(filter(None, map(known_zone, _ZONE_IN_HEADER.findall(headings))), None):
        return Finding(in_header, "the header says so")
    if stated := sheet.preamble.zone():
        return Finding(stated, "the file says so above its rows")
    vendor = sheet.preamble.vendor
    return Finding(vendor.zone, f"{vendor.name} writes its times so") if vendor.zone else None


def _label_in_header(header: str) -> Finding | None:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower()
    labels = [label for label, pattern in LABEL_HEADINGS.items() if re.search(pattern, words)]
    return Finding(labels[0], f"the time is called '{header}'") if len(labels) == 1 else None


def stamps_in(sheet: "Sheet", column: int, date: int | None, settings: ClockSettings) -> Stamps:
    """The times of one column, whose dates may be in another."""
    if sheet.preamble.is_in_solar_time():
        raise InputError(f"{sheet.path} is in solar time, which no zone follows. Export it in universal time.")
    clock, columns, label = _read_columns(sheet, column, date, settings)
    zone = _zone(sheet, " ".join(map(sheet.headings, columns)), settings.zone)
    if settings.ignore_offsets:
        clock = clock._replace(offset=np.full(len(clock.time), NO_OFFSET))
        zone = Finding(str(settings.zone), "data.timezone and data.ignore_offsets say so") if settings.zone else None
    written = sheet.cells[columns[0]]
    for other in columns[1:]:
        written = written + " " + sheet.cells[other]
    series = sheet.series_column()
    owners = None if series is None else pd.factorize(sheet.cells[series])[0]
    localized = to_utc(clock, written, sheet.path, zone and zone.value, owners)
    if zone is None or clock.offset[0] != NO_OFFSET:
        zone = Finding("each stamp's own", "the stamps carry it")
    return Stamps(
        time=localized.time,
        headers=[sheet.header[number] for number in columns],
        zone=zone,
        label=label or _label_in_header(sheet.header[column]),
        is_interval=label == _INTERVAL,
        date_order=clock.date_order,
        notes=localized.notes,
    )


def read_stamps(sheet: "Sheet", settings: ClockSettings) -> Stamps:
    """The times of a sheet's rows."""
    date = sheet.find("date")
    for column in (sheet.find("time"), sheet.find("hour"), date, sheet.stamp_column):
        if column is not None:
            return stamps_in(sheet, column, date if date is not None else sheet.stamp_column, settings)
    raise sheet.lacks("that is recognised as time", "time")
