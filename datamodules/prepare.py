"""From a reader to a cached store: sun position, clear sky and quality control."""

import hashlib
import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pvlib
import torch
from filelock import FileLock

from solarnets import __version__
from solarnets.batch import Layout
from solarnets.datamodules.decode import decode_frames
from solarnets.datamodules.pictures import PICTURE_TARGETS
from solarnets.datamodules.readers.field import FieldReader
from solarnets.datamodules.readers.interface import Reader, Recording, listed, usual_step
from solarnets.datamodules.readers.members import MemberReader
from solarnets.datamodules.readers.tabular.text import read_text
from solarnets.datamodules.store import VERSION, Store, StoreInfo, write_store
from solarnets.datamodules.sun_check import sun_doubt
from solarnets.errors import InputError
from solarnets.simulation.site import TRUTH_FILE
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.index import MIN_ELEVATION, usable_clear_sky
from solarnets.solar.quality import outside_bsrn_limits
from solarnets.solar.site import Site, sun_angles


def simulated_site(file: Path) -> Site | None:
    """The site of the simulator, if it wrote this file."""
    marker = next(
        (folder / TRUTH_FILE for folder in file.absolute().parents[:3] if (folder / TRUTH_FILE).is_file()), None
    )
    try:
        return Site(**json.loads(read_text(marker))["site"]) if marker else None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{marker} is damaged ({error}). Simulate the site again, or move that file away.") from error


def read_recording(reader: Reader, file: Path) -> Recording:
    """What the reader finds, marked as simulated if its first ``file`` is."""
    site = simulated_site(file)
    if site is None:
        return reader.read()
    if isinstance(reader, MemberReader | FieldReader):  # they need the site while they read
        known = {"site": asdict(site)} if isinstance(reader, MemberReader) else {"altitude": site.altitude}
        reader = replace(reader, **known)
    return replace(reader.read(), site=site, simulated=True)


def name_of(reader: Reader) -> str:
    """What the user calls the data."""
    reader = getattr(reader, "data", reader)
    return ", ".join(map(str, listed(getattr(reader, "path", None) or getattr(reader, "images", None))))


def check_fits(info: StoreInfo, layout: Layout) -> None:
    """Stop unless a model with this layout can read such data."""
    if layout.target == "map" or (info.target == "map" and not layout.history):
        return
    if info.target == "map":
        raise InputError("The model reads measurements. Add data.path=TABLE.")
    if (info.target, info.unit) != (layout.target, layout.unit):
        raise InputError(
            f"{info.source} gives {info.target} in {info.unit}, and the model takes {layout.target} in {layout.unit}. "
            "Check data.target and the column's unit."
        )
    if layout.history and abs(info.step / 1e9 / layout.step - 1) > 0.05:
        raise InputError(
            f"{info.source} has a row every {info.step / 1e9:g} s, and the model takes {layout.step:g}. Resample it."
        )
    if layout.clear_sky == "column" != info.clear_sky:
        raise InputError(
            f"The model takes your own clear sky, and {info.source} has none. Add data.columns.clear_sky=NAME"
        )


def prepare(
    reader: Reader,
    site: Site,
    cache: Path,
    clear_sky_model: str = "ineichen",
    quality: str | None = "possible",
    check: bool = True,
) -> Store:
    """The store for these files and settings. It is built once, and an interrupted build resumes.

    Args:
        reader: The source.
        site: The user's values, which go before those that the files carry.
        cache: The folder for stores.
        clear_sky_model: Used unless the table has its own clear-sky column.
        quality: The BSRN limits to apply: ``possible``, ``rare`` or ``None``.
        check: Whether data that disagrees with the Sun is refused.
    """
    digest = hashlib.sha256(repr((__version__, VERSION, reader, site, clear_sky_model, quality)).encode())
    sources = reader.sources()
    for source in sources:
        status = source.stat()
        digest.update(repr((str(source.absolute()), status.st_size, status.st_mtime_ns)).encode())
    path = cache / f"{digest.hexdigest()[:20]}.h5"
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            recording, source_name = read_recording(reader, sources[0]), name_of(reader)
            _build(path, recording, *derive(recording, source_name, site, clear_sky_model, quality))
    store = Store(path)
    if check and (doubt := sun_doubt(store)):
        raise InputError(doubt)
    return store


def derive(
    recording: Recording, source: str, site: Site, model: str, quality: str | None, step: int | None = None
) -> tuple[StoreInfo, dict[str, np.ndarray]]:
    """The series of a store. ``step`` is the table's, if it is known better than from these rows."""
    site, notes = site.filled_from(recording.site), list(recording.notes)
    if recording.target in PICTURE_TARGETS:
        info = StoreInfo(source, recording.target, "", 0, 0, {}, "", recording.simulated, notes, recording.details)
        return info, {name: column.to_numpy("float32") for name, column in recording.table.items()}
    site.require("latitude", "longitude", "altitude", reason=f"{source} does not say where it was measured")
    if len(recording.table) < 2 and step is None:
        raise InputError(f"{source} has only {len(recording.table)} row or frame. Give at least some hours of data.")
    time = recording.table.index.to_numpy()
    step = step or usual_step(time)
    interval = 0 if recording.label == "instant" else step
    if recording.label == "start":
        time = time + step  # a mean is not known before its end
    series = {name: column.to_numpy(copy=True) for name, column in recording.table.items()}
    elevation, azimuth = sun_angles(time - interval // 2, site).T
    elevation = series.pop("elevation", elevation)

    if "sea_level_pressure" in series:
        series["pressure"] = series.pop("sea_level_pressure") * pvlib.atmosphere.alt2pres(site.altitude) / 101325.0
    sensed = recording.target != "map"
    if "clear_sky" in series:
        model = model if "members" in recording.details else "column"
    else:
        series["clear_sky"] = clear_sky(time, site, recording.target if sensed else "ghi", model, interval)
    series["clear_sky"] = usable_clear_sky(torch.tensor(series["clear_sky"]), torch.tensor(elevation)).numpy()
    series["measured"] = series["observed"].copy()
    daylight = elevation >= MIN_ELEVATION
    if sensed and (missing := int((np.isnan(series["observed"]) & daylight).sum())):
        notes.append(f"{missing} daytime rows have no {recording.target} value.")
    if quality is not None and recording.target in ("ghi", "dni"):
        bad = outside_bsrn_limits(series["observed"], recording.target, time - interval // 2, elevation, quality)
        series["observed"][bad] = np.nan
        notes.append(
            f"The BSRN '{quality}' limits removed {bad.sum()} of {len(bad)} values, "
            f"{(bad & daylight).sum()} of them in daytime."
        )

    info = StoreInfo(
        source, recording.target, recording.unit, step, interval, asdict(site), model, recording.simulated, notes,
        recording.details,
    )  # fmt: skip
    series = {"elevation": elevation, "azimuth": azimuth, **series}
    return info, {"time": time, **{name: values.astype("float32") for name, values in series.items()}}


def _build(path: Path, recording: Recording, info: StoreInfo, series: dict[str, np.ndarray]) -> None:
    parts = path.with_suffix(".parts")
    cameras = {
        name: decode_frames(name, frames, parts / name, info.notes) for name, frames in recording.cameras.items()
    }
    write_store(path, info, series, cameras, recording.grids)
    shutil.rmtree(parts, ignore_errors=True)
