"""The sites that a command names, one or a table of them, with their files and an engine."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import pandas as pd

from solarnets.batch import Operation
from solarnets.console import say
from solarnets.datamodules.horizons import _duration
from solarnets.datamodules.readers._unmetered import Unmetered
from solarnets.datamodules.readers.description import Settings
from solarnets.datamodules.readers.interface import MINUTE, Live, Reader
from solarnets.datamodules.readers.sites import ListedSite, SiteTable
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular.times import parse_instant
from solarnets.datamodules.weather._rows import WeatherSource
from solarnets.datamodules.weather._source import weather_source
from solarnets.deploy._engine import ALONE, Delivery, Engine, Options
from solarnets.deploy._engine import BAD_SITE as BAD_SITE
from solarnets.deploy._loader import AnySiteWeights, Loaded, load_model
from solarnets.deploy._plan import Plan
from solarnets.deploy.follow import _Files, _Following
from solarnets.deploy.pretrained import stated_site
from solarnets.devices import named_device
from solarnets.errors import InputError, check_number
from solarnets.predictors.decisions import requested
from solarnets.solar.site import Site


def lists_sites(data: Settings) -> bool:
    """Whether a command's ``data`` is a table of sites."""
    return str(data.get("_target_")).endswith(f".{SiteTable.__name__}")


def _site_table(data: Settings) -> SiteTable:
    known = [field.name for field in fields(SiteTable)]
    stated = {key: value for key, value in data.items() if value is not None and key not in ("_target_", "columns")}
    unknown = [key for key in stated if key not in known]
    unknown += [f"columns.{key}" for key, name in data.get("columns", {}).items() if name]
    if unknown:
        raise InputError(f"data=sites has no setting data.{unknown[0]}. The table of sites states how each is read.")
    return SiteTable(**stated)


def instant_of(settings: Settings, key: str) -> int | None:
    """The setting in UTC nanoseconds. ``first`` is 0, which lies before all data."""
    return 0 if settings.get(key) == "first" else parse_instant(settings.get(key), key)


def _minutes(settings: Settings, key: str) -> float | None:
    return None if settings.get(key) is None else _duration(key, settings[key])


def _weather_of(settings: Settings, operation: Operation, listed: Sequence[ListedSite] = ()) -> WeatherSource | None:
    """The source that a command names, or else the model's own."""
    cache = Path(settings["cache_dir"]).expanduser() if settings.get("cache_dir") else None
    return weather_source(
        settings.get("weather"), operation.get("weather"), listed, cache, bool(settings["data"].get("path"))
    )


def _unmetered(model: Loaded, site: Site, data: Settings, options: Options, has_weather: bool) -> Reader | None:
    """The stand-in for the measurements, if the pretrained model is given none, but an array or a weather model."""
    has_array = bool(site.capacity or site.planes)
    if model.layout or data.get("path") or not (has_array or has_weather):
        return None
    return Unmetered(
        data.get("target") or ("power" if has_array else "ghi"), options.start, options.end, data.get("unit")
    )


def _options(settings: Settings, model: Loaded) -> Options:
    """What the keys of ``conf/forecast.yaml`` ask an engine for."""
    check_number("warm_up", settings.get("warm_up") or 0, "days")
    return Options(
        horizons=settings.get("horizons"),
        start=instant_of(settings, "start"),
        end=instant_of(settings, "end"),
        warm_up=settings.get("warm_up"),
        request=requested(settings.get("drop"), settings.get("energy"), model.layout),
        sun_check=settings.get("sun_check", True),
        until=_minutes(settings, "until"),
        every=round(minutes * MINUTE) if (minutes := _minutes(settings, "every")) else None,
    )


def _listed_reader(reader: TableReader, live: Live | None = None) -> Reader:
    return replace(reader, live=live)


class Fleet:
    """A model at every site of a table, or at the one site of ``data`` and ``site``.

    Args:
        settings: The resolved ``conf/forecast.yaml``.
        start: The first issue time in UTC nanoseconds, or ``None`` for each site's newest.
        model: The one that the settings name, if it is loaded already.
    """

    def __init__(self, settings: Settings, start: int | None, model: Loaded | None = None) -> None:
        device = named_device(settings.get("device"))
        model = model or load_model(settings["model_file"], device, settings.get("trusted", False))
        if isinstance(model, AnySiteWeights) and settings.get("cache_dir"):
            model.plants.folder = Path(settings["cache_dir"], "plants").expanduser()
        options = _options(settings, model)._replace(start=start)
        listed = _site_table(settings["data"]).sites() if lists_sites(settings["data"]) else []
        weather = _weather_of(settings, model.operation, listed)
        sites = {row.name: row.site for row in listed} or {ALONE: stated_site(settings["site"])}
        self._files = {row.name: _Files(partial(_listed_reader, row.reader), row.fault) for row in listed}
        if not listed:
            stand_in = _unmetered(model, sites[ALONE], settings["data"], options, weather is not None)
            if stand_in and settings.get("follow"):
                raise InputError("follow waits for measurements, and there are none. Repeat the command instead.")
            reader = partial(model.reader, sites[ALONE], settings["data"], settings["extra"])
            self._files = {ALONE: _Files((lambda: stand_in) if stand_in else reader)}
        self._settings = settings
        self._told: list[str] = []
        plan = settings.get("plan") and Plan(str(settings["plan"]), list(sites), settings["site"].get("timezone"))
        self._engine = Engine(model, sites, options, weather, plan or None)

    def forecast(self, end: int | None = None) -> Iterator[pd.DataFrame]:
        """The rows of all sites from the files as they are, in parts. ``end`` is the last issue time."""
        self._engine.options = self._engine.options._replace(end=end, once=True)
        deliveries = (Delivery(name, files.reader(), fault=files.fault) for name, files in self._files.items())
        for table, notes in self._engine.advance(deliveries):
            for note in notes:
                say(note)
            self._told += notes if self._engine.is_alone else []
            yield table

    def check_any_forecast(self) -> None:
        """Stop if every site has failed."""
        self._engine.check_any_forecast(self._settings["data"]["path"])

    def follow(self, output: Path) -> None:
        """Keep appending the forecasts of every site that gets a new row."""
        settings = self._settings
        self._engine.options = self._engine.options._replace(end=None)
        following = _Following(self._engine, self._files, output, settings["wait"], settings["overwrite"])
        following.run(settings["poll"], settings["stop_after"])
        self.check_any_forecast()
