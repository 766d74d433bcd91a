"""``solarnets forecast``: an export on a site's files. It needs neither Lightning nor GPyTorch."""

import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path

import pandas as pd
from filelock import FileLock, Timeout

from solarnets.batch import Layout
from solarnets.console import say
from solarnets.datamodules.pictures import PICTURE_TARGETS
from solarnets.datamodules.readers.description import Settings, model_settings, reader_for
from solarnets.datamodules.readers.interface import MINUTE, Live, Reader, stamp
from solarnets.datamodules.readers.tabular.times import parse_instant
from solarnets.deploy.exported import Exported
from solarnets.deploy.feed import Feed
from solarnets.deploy.follow import Follower
from solarnets.deploy.maps import forecast_maps, write_maps
from solarnets.deploy.pictures import picture_rows
from solarnets.deploy.stream import Stream
from solarnets.errors import InputError, check_number
from solarnets.files import JSON_SUFFIXES, atomic_path, table_text
from solarnets.predictors.copula import DEFAULT_NOTE
from solarnets.predictors.decisions import Request, requested
from solarnets.solar.site import Site

_MAPS_SUFFIX = ".nc"
_GRACE_MINUTES = 5  # after its last valid time, from which the user is told that a forecast is for the past


def _at_site(layout: Layout, given: Settings) -> Layout:
    """The layout with the user's site. What they leave out stays as it was in training."""
    stated = {field.name: given.get(field.name) for field in fields(Site)}
    site = Site(**stated).filled_from(Site(**layout.site))
    return replace(layout, site=asdict(site))


def _checked_output(model: Exported, settings: Settings) -> Path | None:
    """The file to write, or ``None`` for standard output."""
    follow = settings["follow"]
    allowed = [".csv", *JSON_SUFFIXES]
    if hasattr(model.module, "maps") and not follow:
        allowed.append(_MAPS_SUFFIX)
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


def _checked_request(model: Exported, settings: Settings, output: Path | None) -> Request | None:
    """The drop and the energy that are asked for, if any."""
    request = requested(settings.get("drop"), settings.get("energy"), model.layout)
    if request and output and output.suffix == _MAPS_SUFFIX:
        raise InputError(f"{output} would hold maps, which have no drop or energy. Name a .csv, or leave them out.")
    if request and "copula" not in model.metadata["operation"]:
        say(DEFAULT_NOTE)
    return request


def _instant(settings: Settings, key: str) -> int | None:
    """The setting in UTC nanoseconds. ``first`` is 0, which lies before all data."""
    return 0 if settings[key] == "first" else parse_instant(settings[key], key)


def _reader(model: Exported, settings: Settings, live: Live | None = None) -> Reader:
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
        raise InputError("There is nothing to forecast from in that time. Check the data, start and end.")


def _write(tables: Iterable[pd.DataFrame], output: Path | None) -> None:
    if output is None:
        sys.stdout.writelines(_as_text(tables, ".csv"))
        return
    with atomic_path(output) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(_as_text(tables, output.suffix))


def _write_maps(model: Exported, feed: Feed, issue: int, output: Path) -> None:
    """Write the maps of one issue time, with the state that the model has built up until then."""
    stream = Stream(model)
    stream.begin(issue)
    list(stream.advance(feed, issue, settled=issue))
    step = stream.last
    if step is None or int(step.inputs["time"]) != issue:
        raise InputError(f"There is no daytime field at {stamp(issue)}. Choose another time with end=")
    maps = forecast_maps(model.module, step.inputs, step.state, model.layout, feed.grids)
    write_maps(maps, output)


def _forecast_once(
    model: Exported,
    reader: Reader,
    output: Path | None,
    start: int | None,
    end: int | None,
    warm_up: float | None,
    request: Request | None,
) -> None:
    """Forecast from the files as they are: from ``start`` to ``end``, or without either at the newest time."""
    feed = Feed(reader, model.layout, model.metadata["operation"])
    known = feed.times[feed.times <= (end or feed.newest)]
    if not len(known):
        raise InputError(f"The data starts at {stamp(feed.first)}, after end. Give a later end.")
    last = int(known[-1])
    only_newest = start is None and end is None
    if output and output.suffix == _MAPS_SUFFIX:
        _write_maps(model, feed, last, output)
    else:
        stream = Stream(model, request)
        stream.begin(last if only_newest else max(start or 0, feed.first), warm_up)
        _write(stream.advance(feed, last, settled=last), output)
    out_of_date_from = last + (model.layout.horizons[-1] + _GRACE_MINUTES) * MINUTE
    if only_newest and time.time_ns() > out_of_date_from:
        say(f"The newest data is from {stamp(last)}, so this forecast is for the past.")


def _follow(model: Exported, settings: Settings, output: Path, start: int | None, request: Request | None) -> None:
    """Keep appending to the output, as its only writer."""
    reader = partial(_reader, model, settings)
    warm_up = settings.get("warm_up")
    output.parent.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(f"{output}.lock", timeout=0):
            follower = Follower(model, reader, output, start, settings["wait"], settings["overwrite"], warm_up, request)
            follower.run(settings["poll"], settings["stop_after"])
    except Timeout as error:
        raise InputError(f"Another process is writing {output}. Stop it, or name another output.") from error


def forecast(settings: Settings) -> None:
    """Run an export on a site's files, once or for as long as they grow, and write its forecasts.

    Args:
        settings: The resolved ``conf/forecast.yaml``, in plain values.
    """
    if settings["model_file"] is None:
        raise InputError("No model is named. Add model=RUN/model.pt")
    model = Exported(settings["model_file"])
    for key in ("poll", "wait", "stop_after"):
        check_number(key, settings[key] or 0, "seconds")
    check_number("warm_up", settings.get("warm_up") or 0, "days")
    model.layout = _at_site(model.layout, settings["site"])
    output = _checked_output(model, settings)
    request = _checked_request(model, settings, output)
    start = _instant(settings, "start")
    end = _instant(settings, "end")
    follow = settings["follow"]
    reads_pictures = model.layout.target in PICTURE_TARGETS
    if reads_pictures and (follow or start or end):
        raise InputError("A model of single pictures takes a folder of them. Leave out follow, start and end.")

    reader = _reader(model, settings)  # wrong settings stop here, even where missing files would be waited for
    if reads_pictures:
        _write(picture_rows(model, reader), output)
    elif follow and output:
        _follow(model, settings, output, start, request)
    else:
        _forecast_once(model, reader, output, start, end, settings.get("warm_up"), request)
