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
from solarnets.datamodules.plant import PLANT_QUALITY, leaves_faults_out, screen_power
from solarnets.datamodules.readers.field import FieldReader
from solarnets.datamodules.readers.interface import Reader, Recording, listed, median_step, usual_step
from solarnets.datamodules.readers.members import MemberReader
from solarnets.datamodules.readers.tabular.text import read_text
from solarnets.datamodules.store import VERSION, Store, StoreInfo, write_store
from solarnets.datamodules.sun_check import sun_doubt
from solarnets.errors import InputError, check_choice
from solarnets.simulation.site import TRUTH_FILE
from solarnets.solar.array import stated_array
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.index import MIN_ELEVATION, usable_clear_sky
from solarnets.solar.quality import LIMITS, outside_bsrn_limits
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
        quality: The BSRN limits to apply, ``possible`` or ``rare``; ``plant`` for a PV plant's faults; or ``None``.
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


def _located(site: Site, source: str, notes: list[str]) -> Site:
    """The site, with an altitude."""
    site.require("latitude", "longitude", reason=f"{source} does not say where it was measured")
    located = site.with_altitude()
    if site.altitude is None:
        notes.append(f"The altitude is {located.altitude:g} m by pvlib's map. If you know better, add site.altitude.")
    return located


def _screen_irradiance(series: dict[str, np.ndarray], target: str, interval: int, quality: str) -> str:
    """Remove from ``observed`` what breaks the BSRN limits, and return the note."""
    middle = series["time"] - interval // 2
    bad = outside_bsrn_limits(series["observed"], target, middle, series["elevation"], quality)
    series["observed"][bad] = np.nan
    in_daytime = (bad & (series["elevation"] >= MIN_ELEVATION)).sum()
    return f"The BSRN '{quality}' limits removed {bad.sum()} of {len(bad)} values, {in_daytime} of them in daytime."


def _screen(series: dict[str, np.ndarray], info: StoreInfo, quality: str | None, peak: float | None) -> list[str]:
    """Apply quality control to ``observed``, and return the notes."""
    notes = []
    missing = (np.isnan(series["observed"]) & (series["elevation"] >= MIN_ELEVATION)).sum()
    if info.target != "map" and missing:
        notes.append(f"{missing} daytime rows have no {info.target} value.")
    if info.target == "power":
        check_choice("quality", quality or "null", [*LIMITS, PLANT_QUALITY, "null"])
        leave_out = leaves_faults_out(Site(**info.site), info.clear_sky == "column", quality)
        notes += screen_power(series, info.step, leave_out, peak)
    elif quality is not None and info.target in ("ghi", "dni"):
        notes.append(_screen_irradiance(series, info.target, info.interval, quality))
    return notes


def _add_sun_and_clear_sky(series: dict[str, np.ndarray], info: StoreInfo) -> None:
    """Add what the table does not bring itself."""
    site = Site(**info.site)
    time = series["time"]
    sun = sun_angles(time - info.interval // 2, site)
    series.setdefault("elevation", sun[:, 0])
    series.setdefault("azimuth", sun[:, 1])
    if info.learns_plant:
        series["clear_sky"] = np.full(len(time), np.nan)
    elif "clear_sky" not in series:
        quantity = "ghi" if info.target == "map" else info.target
        series["clear_sky"] = clear_sky(time, site, quantity, info.clear_sky, info.interval, sun)
    series["clear_sky"] = usable_clear_sky(torch.tensor(series["clear_sky"]), torch.tensor(series["elevation"])).numpy()


def derive(
    recording: Recording,
    source: str,
    site: Site,
    model: str,
    quality: str | None,
    step: int | None = None,
    peak: float | None = None,
) -> tuple[StoreInfo, dict[str, np.ndarray]]:
    """The description and the series of a store.

    Args:
        recording: What the reader found.
        source: What the user calls it.
        site: The user's values, which go before those of the recording.
        model: Of the clear sky.
        quality: The level of quality control, or ``None``.
        step: The table's, if it is known better than from these rows.
        peak: Likewise a PV plant's highest power.
    """
    notes = list(recording.notes)
    if recording.target in PICTURE_TARGETS:
        info = StoreInfo(source, recording.target, "", 0, 0, {}, "", recording.simulated, notes, recording.details)
        return info, {name: column.to_numpy("float32") for name, column in recording.table.items()}
    site = _located(site.filled_from(recording.site), source, notes)
    if len(recording.table) < 2 and step is None:
        raise InputError(f"{source} has only {len(recording.table)} row or frame. Give at least some hours of data.")
    time = recording.table.index.to_numpy()
    averaged_over = step or median_step(time)  # between ragged stamps, this is not quite the step that was meant
    step = step or usual_step(time)
    if recording.label == "start":
        time = time + step  # a mean is not known before its end
    series = {name: column.to_numpy(copy=True) for name, column in recording.table.items()}
    series["time"] = time
    series["measured"] = series["observed"].copy()
    if "sea_level_pressure" in series:
        series["pressure"] = series.pop("sea_level_pressure") * pvlib.atmosphere.alt2pres(site.altitude) / 101325.0

    brings_clear_sky = "clear_sky" in series
    info = StoreInfo(
        source=source,
        target=recording.target,
        unit=recording.unit,
        step=step,
        interval=0 if recording.label == "instant" else averaged_over,
        site=asdict(site),
        clear_sky="column" if brings_clear_sky and "members" not in recording.details else model,
        simulated=recording.simulated,
        notes=notes,
        details=recording.details,
        learns_plant=recording.target == "power" and not brings_clear_sky and stated_array(site) is None,
    )
    _add_sun_and_clear_sky(series, info)
    info.notes.extend(_screen(series, info, quality, peak))
    return info, {name: values if name == "time" else values.astype("float32") for name, values in series.items()}


def _build(path: Path, recording: Recording, info: StoreInfo, series: dict[str, np.ndarray]) -> None:
    parts = path.with_suffix(".parts")
    cameras = {
        name: decode_frames(name, frames, parts / name, info.notes) for name, frames in recording.cameras.items()
    }
    write_store(path, info, series, cameras, recording.grids)
    shutil.rmtree(parts, ignore_errors=True)
