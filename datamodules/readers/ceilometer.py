"""A ceilometer's cloud bases and depths, from CHM 15k netCDF or a table."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from solarnets.clouds.ceilometer import WINDOW_SECONDS
from solarnets.datamodules.readers.gridded import netcdf
from solarnets.datamodules.readers.interface import SECOND, usual_step
from solarnets.datamodules.readers.locate import SUFFIXES, find_tables
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.errors import InputError

LAYERS = 3  # of cloud, from the lowest
MAX_SAMPLES = 60  # that go with one picture

_NO_CLOUD = -1


class Soundings(NamedTuple):
    """What a ceilometer measured.

    Attributes:
        time: int64 UTC nanoseconds.
        samples: Base and depth in metres, the base above the instrument, ``(time, layer, 2)``; -1 for no cloud.
    """

    time: np.ndarray
    samples: np.ndarray


def ceilometer_files(path: str) -> list[Path]:
    """The files that a name, a folder or a glob stands for."""
    return find_tables(path, "data.ceilometer", (*SUFFIXES, *netcdf.SUFFIXES))


def _as_samples(base: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Base and depth, each ``(time, layer)``, as samples. A layer without a base, or not reported, has no cloud."""
    count, reported = base.shape
    has_cloud = base >= 0
    samples = np.full((count, LAYERS, 2), _NO_CLOUD, dtype="float32")
    samples[:, :reported] = np.where(has_cloud[..., None], np.stack([base, depth], 2), _NO_CLOUD)
    return samples


def _read_chm15k(path: Path) -> Soundings:
    with netcdf.open_netcdf(path) as data:
        if missing := {"time", "cbh", "cdp"} - set(data.variables):
            raise InputError(f"{path} has no '{missing.pop()}', so it is no CHM 15k file. Check data.ceilometer.")
        base = data["cbh"].values[:, :LAYERS].astype("float32")
        depth = data["cdp"].values[:, :LAYERS].astype("float32")
        time = netcdf.cf_times(data["time"], path)
        offset = float(data.get("cho", 0))  # the cloud height offset, which the instrument adds to every base
    above_instrument = np.where(base >= 0, base - offset, _NO_CLOUD)
    return Soundings(time, _as_samples(above_instrument, depth))


def _read_table(path: Path, zone: str | None, date_order: str | None) -> Soundings:
    sheet = read_sheet(path, {})
    names = [plain_name(name).replace("_", "") for name in sheet.header]
    suffixes = ["", *range(1, LAYERS + 1)]  # a single layer needs no number
    complete = [suffix for suffix in suffixes if f"cbh{suffix}" in names and f"cdp{suffix}" in names]
    if not complete:
        raise InputError(f"{path} has no columns cbh1 and cdp1. Name the base and depth of each layer so, in metres.")

    def by_layer(quantity: str) -> np.ndarray:
        columns = [names.index(f"{quantity}{suffix}") for suffix in complete[:LAYERS]]
        return np.stack([sheet.numbers(column) for column in columns], 1)

    samples = _as_samples(base=by_layer("cbh"), depth=by_layer("cdp"))
    return Soundings(sheet.times(zone, date_order), samples)


def read_ceilometer(path: str, zone: str | None = None, date_order: str | None = None) -> Soundings:
    """Read a ceilometer's record.

    Args:
        path: A file, a folder or a glob.
        zone: Of a table's times, if they carry none.
        date_order: ``dmy`` or ``mdy``, where a table's dates do not show it.

    Returns:
        The samples at ascending, distinct times.
    """
    parts = []
    for file in ceilometer_files(path):
        parts.append(_read_chm15k(file) if netcdf.is_netcdf(file) else _read_table(file, zone, date_order))
    every_time = np.concatenate([part.time for part in parts])
    time, first = np.unique(every_time, return_index=True)
    if len(time) < 2:
        raise InputError(f"{path} has under two samples. Give the ceilometer's whole record.")
    samples = np.concatenate([part.samples for part in parts])
    return Soundings(time, samples[first])


def samples_before(time: np.ndarray, samples: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The samples of the five minutes up to each end, ``(end, sample, layer, 2)``; NaN where there is none."""
    window = WINDOW_SECONDS * SECOND
    count = int(np.clip(window // usual_step(time), 1, MAX_SAMPLES))
    stop = np.searchsorted(time, ends, "right")
    rows = stop[:, None] - np.arange(count, 0, -1)  # (end, sample), oldest first
    exists = rows >= 0
    rows = rows.clip(min=0)
    in_window = exists & (time[rows] > ends[:, None] - window)
    return np.where(in_window[..., None, None], samples[rows], np.float32("nan"))
