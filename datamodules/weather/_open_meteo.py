"""``weather=open_meteo``: forecasts from Open-Meteo's API, each kept with the time at which it was fetched."""

import json
import os
import time as clock
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import urlencode, urlsplit
from urllib.request import HTTPRedirectHandler, build_opener

import numpy as np
import pandas as pd
import pyarrow as pa

from solarnets.datamodules.horizons import _duration
from solarnets.datamodules.readers.interface import DAY, MINUTE, SECOND, Plain, stamp
from solarnets.datamodules.weather._rows import TIMES, Asked, WeatherRows
from solarnets.errors import InputError
from solarnets.files import atomic_path

KEY_VARIABLE = "OPEN_METEO_API_KEY"
CREDIT = "Weather data by Open-Meteo.com, under CC BY 4.0. Without a key it is for non-commercial use only."

_VERSION = 1  # of the files that are kept
_HOUR = 60 * MINUTE
_VARIABLES = {"ghi": "shortwave_radiation", "temp_air": "temperature_2m"}  # the radiation is the hour before's mean
_FORECAST_DAYS = 4  # from today's midnight, which leaves two days ahead while the service is down for one
_PAST_DAYS = 92  # the most that it gives
_DAYS_BEFORE = (1, 2, 3)  # by which its previous runs preceded their valid time
_PUBLISHED_AFTER = 6 * _HOUR  # a run's start, at the latest
_RUNS_APART = 6 * _HOUR  # of the runs that are pieced together from those
_PIECED_AFTER = DAY  # without a fetch, the gap is filled from previous runs
_PLACES_IN_A_CALL = 100
_PLACE_DIGITS = 2  # about a kilometre; sites that share them share a forecast
_TIMEOUT_S = 30
_MOST_BYTES = 2**27
_PAUSE = 2 * MINUTE  # after a failure, which outlasts the limit of calls in a minute
_PAUSE_BY_LIMIT = {"hourly": _HOUR, "daily": 6 * _HOUR}
_MOST_REASON = 200  # characters


class _Place(NamedTuple):
    latitude: float
    longitude: float


class _RefusedError(Exception):
    """The service gave no forecast. It is left alone for ``pause`` nanoseconds."""

    def __init__(self, reason: str, pause: int = _PAUSE) -> None:
        super().__init__(reason)
        self.pause = pause


class _NoRedirects(HTTPRedirectHandler):
    """The place and the key go to the named server alone."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


@dataclass
class _Kept:
    """A place's runs, when it was last fetched, and up to when previous runs have been."""

    rows: WeatherRows
    fetched: int = 0
    pieced: int = 0


def _hourly(answer: Any, suffix: str = "") -> pd.DataFrame:
    """One place's rows. Hours whose radiation is null are left out."""
    hourly = answer["hourly"]
    end = np.array(hourly["time"], "int64") * SECOND
    table = pd.DataFrame({role: np.array(hourly[name + suffix], float) for role, name in _VARIABLES.items()})
    return table.assign(start=end - _HOUR, end=end).dropna(subset="ghi")


def _pieced(answer: Any, after: int, until: int) -> pd.DataFrame:
    """Runs as they could have been known. Each hour comes from the freshest previous run that was public by then."""
    known = np.arange(after // _RUNS_APART + 1, until // _RUNS_APART + 1) * _RUNS_APART
    parts = []
    for days in _DAYS_BEFORE:
        rows = _hourly(answer, f"_previous_day{days}")
        ahead = rows["end"].to_numpy() - known[:, None]
        run, row = np.nonzero((ahead > 0) & (ahead <= days * DAY - _PUBLISHED_AFTER))
        parts.append(rows.iloc[row].assign(known=known[run]))
    return pd.concat(parts).drop_duplicates(["known", "end"])


class OpenMeteo:
    """Fetches each place at most once in ``refresh``, and many places in one call.

    Args:
        url: Of a server in place of the service's own.
        refresh: Minutes, or text such as ``1h``.
        folder: Where the runs outlast the process. Without it they are kept in memory alone.
    """

    def __init__(self, url: str | None, refresh: float | str | None, folder: Path | None) -> None:
        parts = urlsplit(str(url or "https://x"))
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.query or parts.username:
            raise InputError(f"weather.url must be a plain http or https address. A key goes into {KEY_VARIABLE}.")
        self.url = url
        self.refresh = round(_duration("weather.refresh", refresh or "1h") * MINUTE)
        self.folder = folder and folder / (parts.netloc.replace(":", "_") if url else "open-meteo")
        self._kept: dict[_Place, _Kept] = {}
        self._paused_until = 0
        self._news = [CREDIT]

    def described(self) -> Plain:
        return {"service": "open_meteo"}

    def news(self) -> list[str]:
        news = self._news
        self._news = []
        return news

    # The service

    def _address(self, host: str) -> str:
        if self.url:
            return self.url if urlsplit(self.url).path.strip("/") else f"{self.url.rstrip('/')}/v1/forecast"
        return f"https://{'customer-' if os.environ.get(KEY_VARIABLE) else ''}{host}.open-meteo.com/v1/forecast"

    def _get(self, host: str, places: Sequence[_Place], **query: object) -> list[Any]:
        """An answer for each place. No message holds the address, in which the key stands."""
        key = os.environ.get(KEY_VARIABLE)
        query |= {name: ",".join(f"{getattr(place, name):g}" for place in places) for name in _Place._fields}
        query |= {"timeformat": "unixtime", "timezone": "GMT"} | ({"apikey": key} if key else {})
        status = HTTPStatus.OK.value
        try:
            try:
                response = build_opener(_NoRedirects).open(
                    f"{self._address(host)}?{urlencode(query, safe=',')}", timeout=_TIMEOUT_S
                )
            except HTTPError as error:
                response = error
                status = error.code
            with response:
                answer = json.loads(response.read(_MOST_BYTES))
        except (OSError, HTTPException) as error:
            raise _RefusedError(f"it was not reached ({type(getattr(error, 'reason', error)).__name__})") from None
        except (ValueError, RecursionError):
            raise _RefusedError(f"its answer has the status {status} and is no JSON") from None
        if status != HTTPStatus.OK or (isinstance(answer, dict) and answer.get("error")):
            reason = str(answer.get("reason", "") if isinstance(answer, dict) else "")
            reason = " ".join((reason.replace(key, "...") if key else reason).split())[:_MOST_REASON]
            pause = next((pause for limit, pause in _PAUSE_BY_LIMIT.items() if limit in reason.lower()), _PAUSE)
            raise _RefusedError(f"it answers with the status {status}: {reason!r}", pause)
        answers = answer if isinstance(answer, list) else [answer]
        if len(answers) != len(places):
            raise _RefusedError(f"it answers for {len(answers)} of {len(places)} places")
        return answers

    def _fetch_latest(self, places: Sequence[_Place], now: int) -> None:
        """Its past days are not asked for. They come from later runs than anyone had, and would flatter a backtest."""
        answers = self._get("api", places, hourly=",".join(_VARIABLES.values()), forecast_days=_FORECAST_DAYS)
        for place, run in zip(places, list(map(_hourly, answers)), strict=True):
            kept = self._kept[place]
            if kept.pieced and now - kept.fetched < _PIECED_AFTER and kept.fetched - kept.pieced < _PIECED_AFTER:
                kept.pieced = now  # there is no gap
            kept.fetched = now
            run = run[run["end"] > now - _HOUR]
            table = kept.rows.table
            last = table[(table["known"] == table["known"].max()) & (table["end"] > now - _HOUR)]
            is_new = not np.array_equal(last.reindex(columns=run.columns), run, equal_nan=True)
            self._add(place, run.assign(known=now) if is_new else run[:0], now)

    def _fetch_previous(self, places: Sequence[_Place], now: int) -> None:
        oldest = min(self._kept[place].pieced for place in places)
        names = ",".join(f"{name}_previous_day{days}" for name in _VARIABLES.values() for days in _DAYS_BEFORE)
        past_days = min(_PAST_DAYS, (now - oldest) // DAY + 1)
        answers = self._get(
            "previous-runs-api", places, hourly=names, past_days=past_days, forecast_days=_FORECAST_DAYS
        )
        for place, answer in zip(places, answers, strict=True):
            kept = self._kept[place]
            runs = _pieced(answer, max(kept.pieced, now - _PAST_DAYS * DAY), now - 1)
            kept.pieced = now
            self._add(place, runs, now)

    def _fetch(self, places: list[_Place], now: int) -> None:
        """The latest runs of all places come first, in case a limit is reached."""
        due = [place for place in places if now - self._kept[place].fetched >= self.refresh]
        for start in range(0, len(due), _PLACES_IN_A_CALL):
            self._fetch_latest(due[start : start + _PLACES_IN_A_CALL], now)
        lacking = [place for place in due if now - self._kept[place].pieced > _PIECED_AFTER]
        try:
            for start in range(0, len(lacking), _PLACES_IN_A_CALL):
                self._fetch_previous(lacking[start : start + _PLACES_IN_A_CALL], now)
        except (_RefusedError, LookupError, TypeError, ValueError) as error:
            reason = error if isinstance(error, _RefusedError) else "its answer lacks them"
            self._news.append(f"Open-Meteo gave no previous runs, since {reason}. Its bias is learned from now on.")

    # What is kept

    def _file(self, place: _Place) -> Path | None:
        return self.folder and self.folder / f"{place.latitude:g}_{place.longitude:g}.parquet"

    def _add(self, place: _Place, runs: pd.DataFrame, now: int) -> None:
        kept = self._kept[place]
        table = kept.rows.table
        if len(runs):
            table = pd.concat([table, runs] if len(table) else [runs])
            table = table[table["known"] > now - _PAST_DAYS * DAY].sort_values(["known", "end"], ignore_index=True)
            kept.rows = _rows_of(table[[*TIMES, *_VARIABLES]])
        if file := self._file(place):
            table = kept.rows.table.copy(deep=False)
            table.attrs = {"version": _VERSION, "fetched": kept.fetched, "pieced": kept.pieced}
            try:
                with atomic_path(file) as scratch:
                    table.to_parquet(scratch)
            except OSError as error:
                self._news.append(f"The weather cannot be kept in {file.parent} ({error.strerror}). Set cache_dir.")
                self.folder = None

    def _recalled(self, place: _Place) -> _Kept:
        file = self._file(place)
        if file and file.exists():
            with suppress(OSError, pa.ArrowException, LookupError, ValueError):
                table = pd.read_parquet(file)
                if table.attrs["version"] > _VERSION:
                    raise RuntimeError(f"{file} has a newer format")
                return _Kept(_rows_of(table[[*TIMES, *_VARIABLES]]), table.attrs["fetched"], table.attrs["pieced"])
            self._news.append(f"{file} is damaged, so that place's past runs are fetched again.")
        return _Kept(WeatherRows("Open-Meteo"))

    def _tell_age(self, places: list[_Place], reason: object, now: int) -> None:
        fetched = [self._kept[place].fetched for place in places]
        goes_on = "There is no earlier run, so the forecast does without."
        if any(fetched):
            oldest = min(filter(None, fetched))
            goes_on = f"The run fetched at {stamp(oldest)} serves, which is {(now - oldest) / _HOUR:.1f} h old."
            goes_on += f" {fetched.count(0)} places have none." if 0 in fetched else ""
        self._news.append(f"Open-Meteo gave no new run, since {reason}. {goes_on}")

    def rows(self, asked: Sequence[Asked]) -> list[WeatherRows | InputError]:
        own = [_Place(*(round(degrees, _PLACE_DIGITS) for degrees in each.site._coordinates())) for each in asked]
        places = list(dict.fromkeys(own))
        try:
            self._kept |= {place: self._recalled(place) for place in places if place not in self._kept}
        except RuntimeError as error:
            raise InputError(f"{error}. Upgrade solarnets, or name another cache_dir.") from error
        now = clock.time_ns()
        if now >= self._paused_until:
            try:
                self._fetch(places, now)
            except (_RefusedError, LookupError, TypeError, ValueError) as error:
                refusal = error if isinstance(error, _RefusedError) else _RefusedError("its answer has no forecast")
                self._paused_until = now + refusal.pause
                self._tell_age([place for place in places if self._kept[place].fetched < now], refusal, now)
        return [self._kept[place].rows for place in own]


def _rows_of(table: pd.DataFrame) -> WeatherRows:
    table.attrs = {}
    return WeatherRows("Open-Meteo", table, table[["temp_air"]])
