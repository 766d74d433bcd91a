"""A ceilometer's cloud bases and depths, from CHM 15k netCDF or a table."""

from pathlib import Path

import numpy as np

from solarnets.clouds.ceilometer import WINDOW_SECONDS
from solarnets.datamodules.readers.gridded import netcdf
from solarnets.datamodules.readers.interface import SECOND, usual_step
from solarnets.datamodules.readers.locate import SUFFIXES, find_tables
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.errors import InputError

LAYERS = 3
MAX_SAMPLES = 60


def ceilometer_files(path: str) -> list[Path]:
    """The files that a name, a folder or a glob stands for."""
    return find_tables(path, "data.ceilometer", (*SUFFIXES, *netcdf.SUFFIXES))


def _read_one(path: Path, zone: str | None, date_order: str | None) -> tuple[np.ndarray, np.ndarray]:
    if netcdf.is_netcdf(path):
        with netcdf.open_netcdf(path) as data:
            if missing := {"time", "cbh", "cdp"} - set(data.variables):
                raise InputError(f"{path} has no '{missing.pop()}', so it is no CHM 15k file. Check data.ceilometer.")
            base, depth = (data[name].values[:, :LAYERS].astype("float32") for name in ("cbh", "cdp"))
            time, base = netcdf.cf_times(data["time"], path), np.where(base >= 0, base - float(data.get("cho", 0)), -1)
    else:
        sheet = read_sheet(path, {})
        names = [plain_name(name).replace("_", "") for name in sheet.header]
        layers = [n for n in ("", *map(str, range(1, LAYERS + 1))) if f"cbh{n}" in names and f"cdp{n}" in names][
            :LAYERS
        ]
        if not layers:
            raise InputError(
                f"{path} has no columns cbh1 and cdp1. Name the base and depth of each layer so, in metres."
            )
        base, depth = (np.stack([sheet.numbers(names.index(kind + n)) for n in layers], 1) for kind in ("cbh", "cdp"))
        time = sheet.times(zone, date_order)
    samples = np.full((len(time), LAYERS, 2), -1, dtype="float32")
    samples[:, : base.shape[1]] = np.where((base >= 0)[..., None], np.stack([base, depth], 2), -1)
    return time, samples


def read_ceilometer(path: str, zone: str | None = None, date_order: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Ascending times, and base and depth in metres above the instrument, ``(time, layer, 2)``; -1 for no cloud."""
    times, samples = zip(*(_read_one(file, zone, date_order) for file in ceilometer_files(path)), strict=True)
    time, first = np.unique(np.concatenate(times), return_index=True)
    if len(time) < 2:
        raise InputError(f"{path} has under two samples. Give the ceilometer's whole record.")
    return time, np.concatenate(samples)[first]


def samples_before(time: np.ndarray, samples: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The samples of the five minutes up to each end, ``(end, sample, layer, 2)``; NaN where there is none."""
    count = int(np.clip(WINDOW_SECONDS * SECOND // usual_step(time), 1, MAX_SAMPLES))
    rows = np.searchsorted(time, ends, "right")[:, None] - np.arange(count, 0, -1)
    inside = (rows >= 0) & (time[rows.clip(min=0)] > ends[:, None] - WINDOW_SECONDS * SECOND)
    return np.where(inside[..., None, None], samples[rows.clip(min=0)], np.float32("nan"))
