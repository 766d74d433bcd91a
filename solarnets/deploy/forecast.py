"""``solarnets forecast``: a model on a site's files. It needs neither Lightning nor GPyTorch."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import cast

import pandas as pd
from filelock import FileLock, Timeout

from solarnets.batch import TARGETS
from solarnets.console import say
from solarnets.datamodules.horizons import in_minutes
from solarnets.datamodules.pictures import PICTURE_TARGETS
from solarnets.datamodules.readers.description import Settings
from solarnets.datamodules.readers.interface import DAY, MINUTE, stamp
from solarnets.datamodules.readers.tabular.times import parse_zone
from solarnets.deploy._engine import ALONE, Engine, Shown
from solarnets.deploy._loader import AnySiteWeights, Loaded, Trained, load_model
from solarnets.deploy.feed import model_clear_sky
from solarnets.deploy.fleet import Fleet, instant_of, lists_sites
from solarnets.deploy.stream import Stream
from solarnets.devices import named_device
from solarnets.errors import InputError, check_number
from solarnets.files import JSON_SUFFIXES, atomic_path, table_text
from solarnets.predictors._conditions import CONDITIONS, NORMAL
from solarnets.predictors._curve import LONGEST_CURVE
from solarnets.predictors.any_site import LONGEST_HORIZON
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import Site

_MAPS_SUFFIX = ".nc"
_PICTURE_SUFFIXES = (".html", ".png")
_ISO = "%Y-%m-%dT%H:%M:%SZ"
_NOTHING = "There is nothing to forecast from in that time. Check the data, start and end."
_GRACE_MINUTES = 5  # after its last valid time, from which the user is told that a forecast is for the past


def _further_suffixes(model: Loaded) -> list[str]:
    """What a single site's forecast can be written as, beside tables."""
    maps = [_MAPS_SUFFIX] if isinstance(model, Trained) and hasattr(model.model.module, "maps") else []
    has_bands = model.layout is None or (model.layout.target in TARGETS and model.layout.horizons != [0])
    return maps + list(_PICTURE_SUFFIXES) if has_bands else maps


def _checked_output(settings: Settings, further_suffixes: Sequence[str] = ()) -> Path | None:
    """The file to write, or ``None`` for standard output."""
    follow = settings["follow"]
    allowed = [".csv", *JSON_SUFFIXES]
    if not follow:
        allowed += further_suffixes
    mend = f"Name a file that ends with {', '.join(allowed)}."
    if not settings["output"]:
        if follow:
            raise InputError(f"output={settings['output']} cannot be used. {mend}")
        return None
    output = Path(settings["output"]).expanduser()
    if output.suffix not in allowed:
        raise InputError(f"output={output} cannot be used. {mend}")
    if output.exists() and not (follow or settings["overwrite"]):
        raise InputError(f"{output} exists. Name another output, or add overwrite=true.")
    return output


def _as_text(tables: Iterable[pd.DataFrame], suffix: str) -> Iterator[str]:
    """The parts of one table as text, with a single header."""
    is_first = True
    for table in tables:
        if len(table):
            yield table_text(table, suffix, header=is_first)
            is_first = False
    if is_first:
        raise InputError(_NOTHING)


def _write(tables: Iterable[pd.DataFrame], output: Path | None) -> None:
    if output is None:
        sys.stdout.writelines(_as_text(tables, ".csv"))
        return
    with atomic_path(output) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_as_text(tables, output.suffix))


def _write_maps(engine: Engine, output: Path) -> None:
    """Write the maps of the last issue time, with the state that the model has built up until then."""
    from solarnets.deploy.maps import forecast_maps, write_maps  # xarray is slow to import

    stream = cast(Stream, engine.sites[ALONE].stream)
    shown = cast(Shown, engine.shown)
    step = stream.last
    if step is None or int(step.inputs["time"]) != stream.cursor:
        raise InputError(f"There is no daytime field at {stamp(stream.cursor)}. Choose another time with end=")
    write_maps(forecast_maps(stream.model.module, step.inputs, step.state, stream.layout, shown.grids), output)


def _write_picture(fleet: Fleet, output: Path) -> None:
    """A single forecast of the pretrained model is worked out at every step."""
    from solarnets.report.forecast import write_forecast  # matplotlib is slow to import

    engine = fleet._engine
    options = engine.options
    model = engine.model
    if isinstance(model, AnySiteWeights) and model.weights.curve and options.start == options.end and not options.until:
        until = in_minutes(options.horizons) if options.horizons is not None else [LONGEST_CURVE]
        engine.options = options._replace(horizons=None, until=max(until))
    parts = [table for table in fleet.forecast(options.end) if len(table)]
    if not parts:
        raise InputError(_NOTHING)
    layout, series, *_ = cast(Shown, engine.shown)
    zone = fleet._settings["site"].get("timezone") or fleet._settings["data"].get("timezone")
    notes = [*fleet._told, *_newest_notes(engine)]
    clear_sky = partial(model_clear_sky, layout)
    write_forecast(output, pd.concat(parts), series, layout, notes, parse_zone(zone) if zone else None, clear_sky)
    say(f"Open {output}")


def _of_the_newest(shown: Shown) -> list[str]:
    """Why a forecast at the newest time may not be the one that the user expects."""
    notes = []
    out_of_date_from = shown.newest + (shown.layout.horizons[-1] + _GRACE_MINUTES) * MINUTE
    if time.time_ns() > out_of_date_from:
        notes.append(f"The newest data is from {stamp(shown.newest)}, so this forecast is for the past.")
    elevation = shown.series["elevation"]
    if elevation[-1] < MIN_ELEVATION < elevation.max() and shown.layout.horizons[-1] <= LONGEST_HORIZON:
        last_day = shown.series["time"] > shown.series["time"][elevation > MIN_ELEVATION][-1] - DAY
        noon = pd.Timestamp(shown.series["time"][last_day][elevation[last_day].argmax()])
        notes.append(f"The Sun is down then. For the last noon, add start={noon:{_ISO}} end={noon:{_ISO}}")
    return notes


def _newest_notes(engine: Engine) -> list[str]:
    is_of_newest = engine.is_alone and engine.options.start is None and engine.options.end is None
    if not (is_of_newest and engine.shown):
        return []
    stream = cast(Stream, engine.sites[ALONE].stream)
    condition = CONDITIONS[stream._bank.sites["spell"]["condition"][stream.slot]]
    told = [f"The condition is {condition}. The forecast is of what the meter will read, and possible of a sound one."]
    return _of_the_newest(engine.shown) + told * (condition != CONDITIONS[NORMAL])


def _forecast_once(fleet: Fleet, output: Path | None) -> None:
    """Forecast from the files as they are."""
    engine = fleet._engine
    suffix = output.suffix if output else ""
    tables = fleet.forecast(engine.options.end)
    if output and suffix == _MAPS_SUFFIX:
        engine.options = engine.options._replace(only_last=True)
        list(tables)
        _write_maps(engine, output)
    elif output and suffix in _PICTURE_SUFFIXES:
        _write_picture(fleet, output)
    else:
        _write(tables, output)
    for note in _newest_notes(engine):
        say(note)
    fleet.check_any_forecast()


@contextmanager
def _only_writer(output: Path) -> Iterator[None]:
    output.parent.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(f"{output}.lock", timeout=0):
            yield
    except Timeout as error:
        raise InputError(f"Another process is writing {output}. Stop it, or name another output.") from error


def _picture_tables(model: Loaded, settings: Settings) -> Iterator[pd.DataFrame] | None:
    """The rows of a model of single pictures, which has no times and so no use for an engine. Else ``None``."""
    if not (isinstance(model, Trained) and model.layout.target in PICTURE_TARGETS):
        return None
    if settings.get("follow") or settings.get("start") or settings.get("end"):
        raise InputError("A model of single pictures takes a folder of them. Leave out follow, start and end.")
    from solarnets.deploy.pictures import picture_rows  # its ceilometer brings xarray, which is slow to import

    return picture_rows(model.model, model.reader(Site(), settings["data"], settings["extra"]))


def forecast(settings: Settings) -> None:
    """Run a model on a site's files, once or for as long as they grow, and write its forecasts.

    Args:
        settings: The resolved ``conf/forecast.yaml``, in plain values.
    """
    for key in ("poll", "wait", "stop_after"):
        check_number(key, settings[key] or 0, "seconds")
    model = load_model(settings["model_file"], named_device(settings.get("device")), settings.get("trusted", False))
    output = _checked_output(settings, [] if lists_sites(settings["data"]) else _further_suffixes(model))
    fleet = Fleet(settings, instant_of(settings, "start"), model)
    if fleet._engine.options.request and output and output.suffix == _MAPS_SUFFIX:
        raise InputError(f"{output} would hold maps, which have no drop or energy. Name a .csv, or leave them out.")
    if pictures := _picture_tables(model, settings):
        _write(pictures, output)
    elif settings["follow"] and output:
        with _only_writer(output):
            fleet.follow(output)
    elif output and Path(f"{output}.state").exists():  # it may be followed right now
        with _only_writer(output):
            _forecast_once(fleet, output)
            Path(f"{output}.state").unlink()
    else:
        _forecast_once(fleet, output)
