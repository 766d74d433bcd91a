"""From the keys of ``weather`` to the source that they describe."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from os import PathLike, fspath
from pathlib import Path
from typing import cast

import pandas as pd

from solarnets.datamodules.readers.description import _stated
from solarnets.datamodules.readers.interface import Plain
from solarnets.datamodules.readers.sites import ListedSite
from solarnets.datamodules.weather._files import GivenWeather, WeatherFiles
from solarnets.datamodules.weather._rows import WeatherSource
from solarnets.datamodules.weather._tables import WeatherSettings
from solarnets.errors import InputError

OPEN_METEO = "open_meteo"

_IN_MEMORY = (pd.DataFrame, pd.Series)
_OF_SERVICE = ("service", "url", "refresh")


def settings_of(stated: Plain) -> WeatherSettings:
    """Of tables and grids."""
    known = {field.name for field in fields(WeatherSettings)}
    if unknown := stated.keys() - known:
        mend = f"It goes with weather={OPEN_METEO}" if unknown & set(_OF_SERVICE) else "Leave it out"
        raise InputError(f"Files and DataFrames have no setting weather.{unknown.pop()}. {mend}.")
    return WeatherSettings(**stated)


def _without_place(saved: Plain) -> Plain:
    """How a model's weather was read, whatever its files were. Consent to use a service is not inherited."""
    return {key: value for key, value in _stated(saved).items() if key not in ("path", "in_memory", *_OF_SERVICE)}


def weather_source(
    given: Plain | None,
    saved: Plain | None = None,
    listed: Sequence[ListedSite] = (),
    cache: Path | None = None,
    has_new_data: bool = True,
) -> WeatherSource | None:
    """The source that the user names, or else that of a model's training, or ``None``.

    Args:
        given: The user's ``weather``, in which ``None`` means not given.
        saved: What a model keeps of its own source, if it was trained with one.
        listed: The rows of a table of sites, some of which may name their own files.
        cache: The folder in which fetched runs are kept.
        has_new_data: Whether the measurements are others than those of the training.
    """
    stated = _stated(given or {})
    if stated.get("service"):
        from solarnets.datamodules.weather._open_meteo import OpenMeteo

        if stated["service"] != OPEN_METEO or stated.keys() - set(_OF_SERVICE):
            raise InputError(f"weather={OPEN_METEO} takes only weather.url and weather.refresh. Leave the rest out.")
        return OpenMeteo(stated.get("url"), stated.get("refresh"), cache and cache / "weather")
    is_listed = any(row.weather for row in listed)
    if not (stated or saved or is_listed):
        return None
    if saved and "path" not in stated and not is_listed:
        is_elsewhere = saved.get("in_memory") or saved.get("service") or (saved.get("path") and has_new_data)
        if is_elsewhere:
            mend = f"weather={OPEN_METEO}" if saved.get("service") else "weather.path=FILE"
            raise InputError(f"The model was trained with a weather model. Name its forecasts too, as {mend}")
        stated["path"] = saved.get("path")
    return WeatherFiles(settings_of(_without_place(saved or {}) | stated), listed)


def given_weather(given: object, saved: Plain | None = None) -> WeatherSource | None:
    """The source for the Python API's ``weather``. With ``None``, it is one to which DataFrames are added later."""
    if isinstance(given, str | PathLike):
        given = {"choice": OPEN_METEO} if given == OPEN_METEO else {"path": fspath(given)}
    known = {"table", "choice", "cache_dir", *_OF_SERVICE, *(field.name for field in fields(WeatherSettings))}
    are_keys = isinstance(given, Mapping) and not all(isinstance(own, _IN_MEMORY) for own in given.values())
    keys: Plain = (
        dict(cast(Plain, given)) if are_keys or (isinstance(given, Mapping) and "table" in given) else {"table": given}
    )
    if unknown := keys.keys() - known:
        raise InputError(f"There is no setting weather.{unknown.pop()}. Choose from {', '.join(sorted(known))}.")
    if "table" not in keys:
        cache = keys.pop("cache_dir", None)
        keys["service"] = keys.pop("choice", None)
        keys["path"] = keys.get("path") and fspath(keys["path"])
        return weather_source(keys, saved, cache=cache and Path(cache).expanduser())
    table = keys.pop("table")
    source = GivenWeather(settings_of(_without_place(saved or {}) | _stated(keys)))
    if table is not None:
        source.add(table)
    return source
