"""From a reader to a cached store: sun position, clear sky and quality control."""

import hashlib
import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pvlib
import torch
from filelock import FileLock

from solarnets import __version__
from solarnets.batch import Layout
from solarnets.datamodules.decode import decode_frames
from solarnets.datamodules.pictures import PICTURE_TARGETS
from solarnets.datamodules.plant import PLANT_QUALITY, leaves_faults_out, screen_power
from solarnets.datamodules.readers.interface import SECOND, Reader, Recording, listed, median_step, usual_step
from solarnets.datamodules.readers.tabular.text import read_text
from solarnets.datamodules.store import VERSION, Store, StoreInfo, write_store
from solarnets.datamodules.sun_check import sun_doubt
from solarnets.errors import InputError, check_choice
from solarnets.simulation import TRUTH_FILE
from solarnets.solar.array import stated_array
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.index import MIN_ELEVATION, usable_clear_sky
from solarnets.solar.quality import LIMITS, outside_bsrn_limits
from solarnets.solar.site import Site, sun_angles

_SIMULATED_DEPTH = 3  # folders above a file in which the simulator's marker can lie
_STEP_TOLERANCE = 0.05  # share by which a table's step may differ from the model's
_DIGEST_LENGTH = 20  # hexadecimal digits in a store's name
_SEA_LEVEL_PA = 101325.0  # of the standard atmosphere


class Derived(NamedTuple):
    """A store's description, and its series by name."""

    info: StoreInfo
    series: dict[str, np.ndarray]


def simulated_site(file: Path) -> Site | None:
    """The site of the simulator, if it wrote this file."""
    markers = [folder / TRUTH_FILE for folder in file.absolute().parents[:_SIMULATED_DEPTH]]
    marker = next(filter(Path.is_file, markers), None)
    if marker is None:
        return None
    try:
        truth = json.loads(read_text(marker))
        return Site(**truth["site"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{marker} is damaged ({error}). Simulate the site again, or move that file away.") from error


def read_recording(reader: Reader, file: Path) -> Recording:
    """What the reader finds, marked as simulated if its first ``file`` is."""
    site = simulated_site(file)
    if site is None:
        return reader.read()

    # These two need the site while they read. They bring xarray, which is slow to import.
    from solarnets.datamodules.readers.field import FieldReader
    from solarnets.datamodules.readers.members import MemberReader

    if isinstance(reader, MemberReader):
        reader = replace(reader, site=asdict(site))
    elif isinstance(reader, FieldReader):
        reader = replace(reader, altitude=site.altitude)
    return replace(reader.read(), site=site, simulated=True)


def _read_whole(reader: Reader) -> Recording:
    """:func:`read_recording`, also for a reader of data in memory, which has no file."""
    sources = reader.sources()
    return read_recording(reader, sources[0]) if sources else reader.read()


def name_of(reader: Reader) -> str:
    """What the user calls the data: its paths, or without a table its folders of frames."""
    main = getattr(reader, "data", reader)  # of combined readers, the one that brings the table
    location = getattr(main, "path", None) or getattr(main, "images", None)
    return ", ".join(map(str, listed(location)))


def check_fits(info: StoreInfo, layout: Layout) -> None:
    """Stop unless a model with this layout can read such data."""
    has_sensor = info.target != "map"
    if layout.target == "map" or (not has_sensor and not layout.history):
        return
    if not has_sensor:
        raise InputError("The model reads measurements. Add data.path=TABLE.")
    if info.target != layout.target or info.unit != layout.unit:
        raise InputError(
            f"{info.source} gives {info.target} in {info.unit}, and the model takes {layout.target} in {layout.unit}. "
            "Check data.target and the column's unit."
        )
    step_s = info.step / SECOND
    if layout.history and abs(step_s / layout.step - 1) > _STEP_TOLERANCE:
        raise InputError(
            f"{info.source} has a row every {step_s:g} s, and the model takes {layout.step:g}. Resample it."
        )
    if layout.clear_sky == "column" and info.clear_sky != "column":
        raise InputError(
            f"The model takes your own clear sky, and {info.source} has none. Add data.columns.clear_sky=NAME"
        )


def _store_name(settings: tuple[object, ...], sources: list[Path]) -> str:
    """A file name that changes with the package, the settings, and any source's place, size or time of change."""
    identity = repr((__version__, VERSION, *settings))
    digest = hashlib.sha256(identity.encode())
    for source in sources:
        status = source.stat()
        mark = (str(source.absolute()), status.st_size, status.st_mtime_ns)
        digest.update(repr(mark).encode())
    return f"{digest.hexdigest()[:_DIGEST_LENGTH]}.h5"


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

    Returns:
        The store, open for reading.
    """
    sources = reader.sources()
    path = cache / _store_name((reader, site, clear_sky_model, quality), sources)
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            recording = _read_whole(reader)
            derived = derive(recording, name_of(reader), site, clear_sky_model, quality)
            _build(path, recording, derived)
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
    middle = time - info.interval // 2
    sun = sun_angles(middle, site)
    elevation, azimuth = sun.T
    series.setdefault("elevation", elevation)
    series.setdefault("azimuth", azimuth)
    if info.learns_plant:
        series["clear_sky"] = np.full(len(time), np.nan)
    elif "clear_sky" not in series:
        quantity = "ghi" if info.target == "map" else info.target
        series["clear_sky"] = clear_sky(time, site, quantity, info.clear_sky, info.interval, sun)
    usable = usable_clear_sky(torch.tensor(series["clear_sky"]), torch.tensor(series["elevation"]))
    series["clear_sky"] = usable.numpy()


def _series_of(recording: Recording, step: int, site: Site) -> dict[str, np.ndarray]:
    """The table's columns as a store holds them: means stamped at their end, and the pressure at the station."""
    series = {name: column.to_numpy(copy=True) for name, column in recording.table.items()}
    series["time"] = recording.table.index.to_numpy()
    if recording.label == "start":
        series["time"] = series["time"] + step  # a mean is not known before its end
    series["measured"] = series["observed"].copy()
    if "sea_level_pressure" in series:
        standard_pa = pvlib.atmosphere.alt2pres(site.altitude)
        series["pressure"] = series.pop("sea_level_pressure") * standard_pa / _SEA_LEVEL_PA
    return series


def _derive_pictures(recording: Recording, source: str) -> Derived:
    """Single pictures have no site, no step and no clear sky."""
    info = StoreInfo(
        source=source,
        target=recording.target,
        unit="",
        step=0,
        interval=0,
        site={},
        clear_sky="",
        simulated=recording.simulated,
        notes=list(recording.notes),
        details=recording.details,
    )
    return Derived(info, {name: column.to_numpy("float32") for name, column in recording.table.items()})


def _described(recording: Recording, source: str, site: Site, model: str, step: int | None = None) -> Derived:
    """:func:`derive`, without the Sun, the clear sky and quality control."""
    notes = list(recording.notes)
    site = _located(site.filled_from(recording.site), source, notes)
    if len(recording.table) < 2 and step is None:
        raise InputError(f"{source} has only {len(recording.table)} row or frame. Give at least some hours of data.")
    time = recording.table.index.to_numpy()
    averaged_over = step or median_step(time)  # between ragged stamps, this is not quite the step that was meant
    step = step or usual_step(time)
    series = _series_of(recording, step, site)

    brings_clear_sky = "clear_sky" in series
    is_users_clear_sky = brings_clear_sky and "members" not in recording.details  # that reader always fills one in
    learns_plant = recording.target == "power" and not brings_clear_sky and stated_array(site) is None
    info = StoreInfo(
        source=source,
        target=recording.target,
        unit=recording.unit,
        step=step,
        interval=0 if recording.label == "instant" else averaged_over,
        site=dict(vars(site)),
        clear_sky="column" if is_users_clear_sky else model,
        simulated=recording.simulated,
        notes=notes,
        details=recording.details,
        learns_plant=learns_plant,
    )
    return Derived(info, series)


def derive(
    recording: Recording,
    source: str,
    site: Site,
    model: str,
    quality: str | None,
    step: int | None = None,
    peak: float | None = None,
) -> Derived:
    """The description and the series of a store.

    Args:
        recording: What the reader found.
        source: What the user calls it.
        site: The user's values, which go before those of the recording.
        model: Of the clear sky.
        quality: The level of quality control, or ``None``.
        step: The table's, in nanoseconds, if it is known better than from these rows.
        peak: A PV plant's highest power, if it is known better than from these rows.

    Returns:
        The description, and the series: ``time`` as int64 and the others as float32.
    """
    if recording.target in PICTURE_TARGETS:
        return _derive_pictures(recording, source)
    info, series = _described(recording, source, site, model, step)
    _add_sun_and_clear_sky(series, info)
    info.notes.extend(_screen(series, info, quality, peak))
    stored = {name: values if name == "time" else values.astype("float32") for name, values in series.items()}
    return Derived(info, stored)


def _build(path: Path, recording: Recording, derived: Derived) -> None:
    """Decode the frames into a folder beside the store, where they outlast an interruption, and write the store."""
    parts = path.with_suffix(".parts")
    cameras = {}
    for name, frames in recording.cameras.items():
        cameras[name] = decode_frames(name, frames, parts / name, derived.info.notes)
    write_store(path, derived.info, derived.series, cameras, recording.grids)
    shutil.rmtree(parts, ignore_errors=True)
