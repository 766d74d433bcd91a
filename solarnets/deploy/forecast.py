"""``solarnets forecast``: a model on a site's files. It needs neither Lightning nor GPyTorch."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from filelock import FileLock, Timeout

from solarnets.batch import TARGETS, Layout
from solarnets.console import say
from solarnets.datamodules.pictures import PICTURE_TARGETS
from solarnets.datamodules.readers.description import Settings, model_settings, reader_for
from solarnets.datamodules.readers.interface import DAY, MINUTE, Live, Reader, Recording, stamp
from solarnets.datamodules.readers.tabular.times import parse_instant
from solarnets.deploy.exported import Deployed, Exported
from solarnets.deploy.feed import Feed
from solarnets.deploy.fleet import Fleet, lists_sites
from solarnets.deploy.follow import Follower
from solarnets.deploy.pretrained import pretrained_at_site, stated_site
from solarnets.deploy.stream import Stream
from solarnets.deploy.weights import weights_path
from solarnets.devices import named_device
from solarnets.errors import InputError, check_number
from solarnets.files import JSON_SUFFIXES, atomic_path, table_text
from solarnets.predictors.copula import DEFAULT_NOTE
from solarnets.predictors.decisions import Request, requested
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import Site

_MAPS_SUFFIX = ".nc"
_PICTURE_SUFFIXES = (".html", ".png")
_ISO = "%Y-%m-%dT%H:%M:%SZ"
_NOTHING = "There is nothing to forecast from in that time. Check the data, start and end."
_GRACE_MINUTES = 5  # after its last valid time, from which the user is told that a forecast is for the past


class _Span(NamedTuple):
    """The first and the last issue time that are wanted, in UTC nanoseconds. With neither, only the newest is."""

    start: int | None
    end: int | None


def _at_site(layout: Layout, given: Settings) -> Layout:
    """The layout with the user's site. What they leave out stays as it was in training."""
    site = stated_site(given).filled_from(Site(**layout.site))
    return replace(layout, site=asdict(site))


def _further_suffixes(model: Deployed) -> list[str]:
    """What a single forecast of this model can be written as, beside tables."""
    maps = [_MAPS_SUFFIX] if hasattr(model.module, "maps") else []
    has_bands = model.layout.target in TARGETS and model.layout.horizons != [0]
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


def _checked_request(model: Deployed, settings: Settings, output: Path | None) -> Request | None:
    """The drop and the energy that are asked for, if any."""
    request = requested(settings.get("drop"), settings.get("energy"), model.layout)
    if request and output and output.suffix == _MAPS_SUFFIX:
        raise InputError(f"{output} would hold maps, which have no drop or energy. Name a .csv, or leave them out.")
    if request and "copula" not in model.metadata["operation"]:
        say(DEFAULT_NOTE)
    return request


def instant_of(settings: Settings, key: str) -> int | None:
    """The setting in UTC nanoseconds. ``first`` is 0, which lies before all data."""
    return 0 if settings.get(key) == "first" else parse_instant(settings.get(key), key)


def _reader(model: Deployed, settings: Settings, live: Live | None = None) -> Reader:
    """The reader that the model was trained with, changed by what the user gave."""
    saved = model.metadata["operation"]["data"]
    of_model = model_settings(model.layout.site, model.layout.cameras)
    return reader_for(saved, settings["data"], settings["extra"], live=live, **of_model)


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


def _write_maps(model: Deployed, feed: Feed, issue: int, output: Path) -> None:
    """Write the maps of one issue time, with the state that the model has built up until then."""
    from solarnets.deploy.maps import forecast_maps, write_maps  # xarray is slow to import

    stream = Stream(model)
    stream.begin(issue)
    list(stream.advance(feed, issue, settled=issue))
    step = stream.last
    if step is None or int(step.inputs["time"]) != issue:
        raise InputError(f"There is no daytime field at {stamp(issue)}. Choose another time with end=")
    maps = forecast_maps(model.module, step.inputs, step.state, model.layout, feed.grids)
    write_maps(maps, output)


def _write_picture(tables: Iterable[pd.DataFrame], feed: Feed, output: Path, notes: list[str]) -> None:
    from solarnets.report.forecast import write_forecast  # matplotlib is slow to import

    parts = [table for table in tables if len(table)]
    if not parts:
        raise InputError(_NOTHING)
    write_forecast(output, pd.concat(parts), feed.series, feed.layout, notes)
    say(f"Open {output}")


def _of_the_newest(feed: Feed) -> list[str]:
    """Why a forecast at the newest time may not be the one that the user expects."""
    notes = []
    out_of_date_from = feed.newest + (feed.layout.horizons[-1] + _GRACE_MINUTES) * MINUTE
    if time.time_ns() > out_of_date_from:
        notes.append(f"The newest data is from {stamp(feed.newest)}, so this forecast is for the past.")
    elevation = feed.series["elevation"]
    if elevation[-1] < MIN_ELEVATION < elevation.max():
        last_day = feed.series["time"] > feed.series["time"][elevation > MIN_ELEVATION][-1] - DAY
        noon = pd.Timestamp(feed.series["time"][last_day][elevation[last_day].argmax()])
        notes.append(f"The Sun is down then. For the last noon, add start={noon:{_ISO}} end={noon:{_ISO}}")
    return notes


def _forecast_once(stream: Stream, feed: Feed, output: Path | None, span: _Span, settings: Settings) -> None:
    """Forecast from the files as they are."""
    wanted = feed.wanted(*span)
    notes = _of_the_newest(feed) if span == _Span(None, None) else []
    suffix = output.suffix if output else ""
    if output and suffix == _MAPS_SUFFIX:
        _write_maps(stream.model, feed, wanted.last, output)
    else:
        stream.begin(wanted.first, settings.get("warm_up"))
        tables = stream.advance(feed, wanted.last, settled=wanted.last)
        if output and suffix in _PICTURE_SUFFIXES:
            _write_picture(tables, feed, output, notes)
        else:
            _write(tables, output)
    for note in notes:
        say(note)


@contextmanager
def _only_writer(output: Path) -> Iterator[None]:
    output.parent.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(f"{output}.lock", timeout=0):
            yield
    except Timeout as error:
        raise InputError(f"Another process is writing {output}. Stop it, or name another output.") from error


def _follow(model: Deployed, settings: Settings, output: Path, start: int | None, request: Request | None) -> None:
    reader = partial(_reader, model, settings)
    warm_up = settings.get("warm_up")
    with _only_writer(output):
        follower = Follower(model, reader, output, start, settings["wait"], settings["overwrite"], warm_up, request)
        follower.run(settings["poll"], settings["stop_after"])


def _forecast_sites(settings: Settings, span: _Span) -> None:
    """``data=sites``: every site of a table, once or following."""
    output = _checked_output(settings)
    fleet = Fleet(settings, span.start)
    if not (settings["follow"] and output):
        _write(fleet.forecast(span.end), output)
        fleet.check_any_forecast()
        return
    with _only_writer(output):
        fleet.follow(output)


def _opened(settings: Settings, span: _Span) -> tuple[Deployed, Recording | None]:
    """The named model at the user's site, and the site's files if building it took reading them."""
    device = named_device(settings.get("device"))
    if weights_path(settings["model_file"]):
        first_issue = 0 if span.start is None and span.end else span.start
        model, recording, notes = pretrained_at_site(settings, first_issue, device)
        for note in notes:
            say(note)
        return model, recording
    if settings.get("horizons") is not None:
        raise InputError(f"{settings['model_file']} was trained for its own horizons. Leave out horizons.")
    export = Exported(settings["model_file"], device)
    export.layout = _at_site(export.layout, settings["site"])
    return export, None


def forecast(settings: Settings) -> None:
    """Run a model on a site's files, once or for as long as they grow, and write its forecasts.

    Args:
        settings: The resolved ``conf/forecast.yaml``, in plain values.
    """
    if settings["model_file"] is None:
        raise InputError("No model is named. Add model=pretrained or model=RUN/model.pt")
    for key in ("poll", "wait", "stop_after"):
        check_number(key, settings[key] or 0, "seconds")
    check_number("warm_up", settings.get("warm_up") or 0, "days")
    span = _Span(start=instant_of(settings, "start"), end=instant_of(settings, "end"))
    if lists_sites(settings["data"]):
        _forecast_sites(settings, span)
        return

    model, recording = _opened(settings, span)
    output = _checked_output(settings, _further_suffixes(model))
    request = _checked_request(model, settings, output)
    follow = settings["follow"]
    reads_pictures = model.layout.target in PICTURE_TARGETS
    if reads_pictures and (follow or span.start or span.end):
        raise InputError("A model of single pictures takes a folder of them. Leave out follow, start and end.")

    reader = _reader(model, settings)  # wrong settings stop here, even where missing files would be waited for
    if reads_pictures:
        from solarnets.deploy.pictures import picture_rows  # its ceilometer brings xarray, which is slow to import

        _write(picture_rows(model, reader), output)
    elif follow and output:
        _follow(model, settings, output, span.start, request)
    else:
        feed = Feed(reader, model.layout, model.metadata["operation"], recording)
        _forecast_once(Stream(model, request), feed, output, span, settings)
