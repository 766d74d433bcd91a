"""Written stamps as int64 UTC nanoseconds."""

import re
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.interface import SECOND
from solarnets.datamodules.readers.tabular.text import to_numbers
from solarnets.errors import InputError, check_choice

UNIX_RANGE = (3e8, 4.2e9)  # seconds: 1979 to 2103
_ZONED = r"\d:\d\d(?:[.,]\d+)?\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"
_YEAR_LAST = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4})"


def parse_zone(name: str) -> tzinfo:
    """An IANA zone such as ``Europe/Berlin``, or a fixed offset such as ``UTC+1`` or ``-07:00``."""
    fixed = re.fullmatch(r"(?:UTC|GMT)?([+-]?)(\d{1,2})(?::(\d\d))?", str(name).upper())
    if fixed and int(fixed[2]) <= 14:
        return timezone(int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    try:
        return ZoneInfo("UTC" if str(name).upper() == "UTC" else str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(f"data.timezone={name} is no zone. Write it like Europe/Berlin or UTC+1.") from error


def _refuse(cells: pd.Series, bad: np.ndarray, path: Path, problem: str) -> None:
    if bad.any():
        first = cells[bad]
        where = "" if path.is_dir() else f", line {first.index[0]}"
        raise InputError(f"{path}{where}: the time '{first.iloc[0]}' {problem}")


def from_unix(cells: pd.Series, path: Path) -> np.ndarray:
    """Unix seconds or milliseconds, to the millisecond."""
    values = to_numbers(cells, path, "time")
    seconds = values / 1000 if (values > 1000 * UNIX_RANGE[0]).any() else values
    inside = (seconds > UNIX_RANGE[0]) & (seconds < UNIX_RANGE[1])
    _refuse(cells, ~inside, path, "is not unix seconds or milliseconds. Write those, or 2024-06-30 12:00:00.")
    return np.round(seconds * 1000).astype("int64") * (SECOND // 1000)


def _year_first(cells: pd.Series, path: Path, date_order: str | None) -> pd.Series:
    """Dates such as 30.06.2024 rewritten as 2024-06-30. The whole column settles which part is the day."""
    if not re.match(_YEAR_LAST, cells.iloc[0]):
        return cells
    if date_order is None:
        first, second, _ = cells.str.extract(_YEAR_LAST).astype(float).max()
        if first <= 12 and second <= 12:
            raise InputError(
                f"{path}: '{cells.iloc[0]}' may have the day or the month first. "
                "Add data.date_order=dmy or data.date_order=mdy"
            )
        date_order = "dmy" if first > 12 else "mdy"
    check_choice("data.date_order", date_order, ("dmy", "mdy"))
    return cells.str.replace(_YEAR_LAST, r"\3-\2-\1" if date_order == "dmy" else r"\3-\1-\2", regex=True)


def _localize(clock: pd.Series, cells: pd.Series, zone: tzinfo, path: Path) -> pd.Series:
    as_summer, as_winter = (
        clock.dt.tz_localize(zone, ambiguous=np.full(len(clock), summer), nonexistent="NaT") for summer in (True, False)
    )
    skipped = f"does not exist in {zone}. If the clock ignores daylight saving, give data.timezone=UTC+1 or such."
    _refuse(cells, as_summer.isna().to_numpy(), path, skipped)
    twice = (as_summer != as_winter).to_numpy()
    if not twice.any():
        return as_summer
    # The repeated hour is in winter time from where the clock steps back.
    repeated = clock[twice]
    winter = (repeated.groupby(repeated.dt.date).diff() <= pd.Timedelta(0)).groupby(repeated.dt.date).cumsum()
    unclear = np.zeros(len(clock), dtype=bool)
    steps_back = winter.groupby(repeated.dt.date).transform("max")
    # A file that ends in the repeated hour, as a growing one may, has not stepped back yet.
    unclear[twice] = (steps_back != 1) & ~((steps_back == 0) & twice[-1] & (not twice[0]))
    mend = "If the clock ignores daylight saving, give data.timezone=UTC+1 or such; else delete that hour."
    _refuse(cells, unclear, path, f"occurs twice in {zone}, and the rows do not show which is meant. {mend}")
    return as_summer.where(winter.reindex(clock.index, fill_value=0) == 0, as_winter)


def parse_times(cells: pd.Series, path: Path, zone: str | None, date_order: str | None = None) -> np.ndarray:
    """A column of stamps.

    Args:
        cells: Text, indexed by line number.
        path: For messages.
        zone: Of stamps that carry none.
        date_order: ``dmy`` or ``mdy``, for dates that end with the year.
    """
    if re.fullmatch(r"[\d.,]+(?:[eE]\+?\d+)?", cells.iloc[0]) and not re.fullmatch(r"20\d{10}(?:\d\d)?", cells.iloc[0]):
        return from_unix(cells, path)
    text = _year_first(cells, path, date_order).str.replace(r"\s*(?:UTC|GMT)$", "Z", regex=True)
    text = text.str.replace(r"^(\d{8})(\d{4,6})$", r"\1T\2", regex=True)
    midnight = text.str.contains(r"[ T]24:00")
    text = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    zoned = text.str.contains(_ZONED).to_numpy()
    twelve_hour = re.search(r"[AP]M$", text.iloc[0], re.IGNORECASE) and re.match(r"\d{4}", text.iloc[0])
    parsed = pd.to_datetime(text, format="mixed" if twelve_hour else "ISO8601", utc=True, errors="coerce")
    unread = (parsed.isna() | (parsed.dt.year < 1970) | (parsed.dt.year > 2200)).to_numpy()
    _refuse(cells, unread, path, "cannot be read. Write it like 2024-06-30 12:00:00, or delete the line.")
    parsed += pd.to_timedelta(midnight.astype(int), unit="D")
    if zoned.any():
        _refuse(cells, ~zoned, path, "has no zone while others have one. Write all of them alike.")
    elif zone is None:
        raise InputError(
            f"{path}: times such as '{cells.iloc[0]}' carry no zone. "
            "Add data.timezone=UTC, or the zone that they are in, such as data.timezone=Europe/Berlin"
        )
    else:
        parsed = _localize(parsed.dt.tz_localize(None), cells, parse_zone(zone), path)
    return pd.DatetimeIndex(parsed).as_unit("ns").asi8


def parse_instant(value: object, key: str) -> int | None:
    """A time that the user typed, as UTC nanoseconds. Without a zone it is in UTC."""
    if value is None:
        return None
    time = pd.to_datetime(str(value), format="ISO8601", utc=True, errors="coerce")
    if pd.isna(time):
        raise InputError(f"{key}={value} is no time. Write it like 2024-06-01T10:00Z")
    return int(time.as_unit("ns").value)
