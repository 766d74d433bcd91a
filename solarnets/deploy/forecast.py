"""``solarnets forecast``: an export on a site's files. It needs neither Lightning nor GPyTorch."""

import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from filelock import FileLock, Timeout

from solarnets.console import say
from solarnets.datamodules.pictures import PICTURE_TARGETS
from solarnets.datamodules.readers.ceilometer import read_ceilometer, samples_before
from solarnets.datamodules.readers.description import model_settings, reader_for
from solarnets.datamodules.readers.interface import MINUTE, Live, stamp
from solarnets.datamodules.readers.pictures.frame_times import frame_times
from solarnets.datamodules.readers.pictures.images import decode_picture, find_images
from solarnets.datamodules.readers.tabular.times import parse_instant
from solarnets.deploy.exported import Exported
from solarnets.deploy.feed import Feed
from solarnets.deploy.follow import Follower
from solarnets.deploy.maps import forecast_maps, write_maps
from solarnets.deploy.stream import Stream
from solarnets.errors import InputError, check_number
from solarnets.files import JSON_SUFFIXES, atomic_path, table_text
from solarnets.solar.site import Site


@torch.no_grad()
def _pictures(model: Exported, reader: Any) -> Iterator[pd.DataFrame]:
    """Each picture's cloud cover or class."""
    layout, root, notes = model.layout, Path(str(reader.path)).expanduser(), list[str]()
    paths = find_images(
        root / "images" if layout.target == "mask" and (root / "images").is_dir() else root, "data.path", notes
    )
    camera, samples = layout.cameras["picture"], None
    if camera["details"]["ceilometer"] and getattr(model.module, "ceilometer", False):
        if not reader.ceilometer:
            raise InputError("The model reads a ceilometer. Add data.ceilometer=FILE.")
        times, paths = frame_times(paths, "auto", None, reader.timezone, notes)
        samples = samples_before(*read_ceilometer(reader.ceilometer, reader.timezone, reader.date_order), times)
    for note in notes:
        say(note)
    for number, path in enumerate(paths):
        try:
            inputs = {"picture": torch.tensor(decode_picture(path, (camera["shape"][1], camera["shape"][0])))[None]}
            if samples is not None and np.isnan(samples[number]).all():
                raise ValueError("the ceilometer has no sample in the 5 minutes before it")
        except (OSError, ValueError, SyntaxError) as error:
            say(f"Skipped {path} ({error})")
            continue
        inputs |= {} if samples is None else {"ceilometer": torch.tensor(samples[number])[None]}
        if layout.target == "mask":
            inputs["valid"] = inputs["picture"].amax(3) > 20  # outside the lens it is black
            row = {"cover": float((model.module.step(inputs, {})[0] > 0.5)[inputs["valid"]].float().mean())}
        else:
            probability, answer = model.module.step(inputs, {})[0][0].max(0)
            row = {"forecast": layout.classes[answer], "probability": float(probability)}
        yield pd.DataFrame([{"picture": str(path.relative_to(root)), **row}])


def _write(tables: Iterable[pd.DataFrame], output: Path | None) -> None:
    def texts() -> Iterator[str]:
        count = 0
        for table in filter(len, tables):
            yield table_text(table, output.suffix if output else ".csv", header=not count)
            count += 1
        if not count:
            raise InputError("There is nothing to forecast from in that time. Check the data, start and end.")

    if output is None:
        sys.stdout.writelines(texts())
        return
    with atomic_path(output) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(texts())


def _once(model: Exported, reader: Any, output: Path | None, start: int | None, end: int | None) -> None:
    feed, stream = Feed(reader, model.layout, model.metadata["operation"]), Stream(model)
    known = feed.times[feed.times <= (end or feed.newest)]
    if not len(known):
        raise InputError(f"The data starts at {stamp(feed.first)}, after end. Give a later end.")
    last = int(known[-1])
    stream.begin(last if start is None and end is None else max(start or 0, feed.first))
    if output and output.suffix == ".nc":
        stream.begin(last)
        list(stream.advance(feed, last, last))
        if stream.last is None or int(stream.last[0]["time"]) != last:
            raise InputError(f"There is no daytime field at {stamp(last)}. Choose another time with end=")
        write_maps(forecast_maps(model.module, *stream.last, model.layout, feed.grids), output)
    else:
        _write(stream.advance(feed, last, last), output)
    if start is None and end is None and time.time_ns() > last + (model.layout.horizons[-1] + 5) * MINUTE:
        say(f"The newest data is from {stamp(last)}, so this forecast is for the past.")


def forecast(settings: dict[str, Any]) -> None:
    """Do what the resolved ``conf/forecast.yaml`` describes."""
    if settings["model_file"] is None:
        raise InputError("No model is named. Add model=RUN/model.pt")
    model, output = Exported(settings["model_file"]), settings["output"] and Path(settings["output"]).expanduser()
    for key in ("poll", "wait", "stop_after"):
        check_number(key, settings[key] or 0, "seconds")
    site = Site(**{name: settings["site"].get(name) for name in asdict(Site())}).filled_from(Site(**model.layout.site))
    model.layout = replace(model.layout, site=asdict(site))
    layout, follow = model.layout, settings["follow"]
    allowed = [".csv", *JSON_SUFFIXES] + [".nc"] * (hasattr(model.module, "maps") and not follow)
    if (output and output.suffix not in allowed) or (follow and not output):
        raise InputError(f"output={output} cannot be used. Name a file that ends with {', '.join(allowed)}.")
    if output and output.exists() and not (follow or settings["overwrite"]):
        raise InputError(f"{output} exists. Name another output, or add overwrite=true.")
    start, end = (0 if settings[key] == "first" else parse_instant(settings[key], key) for key in ("start", "end"))

    def reader(live: Live | None) -> Any:
        own = model_settings(layout.site, layout.cameras)
        return reader_for(model.metadata["operation"]["data"], settings["data"], settings["extra"], live=live, **own)

    if layout.target in PICTURE_TARGETS:
        if follow or start or end:
            raise InputError("A model of single pictures takes a folder of them. Leave out follow, start and end.")
        _write(_pictures(model, reader(None)), output)
    elif not follow:
        _once(model, reader(None), output, start, end)
    else:
        reader(None)  # wrong settings stop here, while missing files are waited for
        output.parent.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(f"{output}.lock", timeout=0):
                follower = Follower(model, reader, output, start, settings["wait"], settings["overwrite"])
                follower.run(settings["poll"], settings["stop_after"])
        except Timeout as error:
            raise InputError(f"Another process is writing {output}. Stop it, or name another output.") from error
