"""Anyone's table of forecasts, read and completed into the rows that a model's test would give."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from solarnets.batch import QUANTILE_COLUMNS, Layout
from solarnets.datamodules.frames import nearest_within
from solarnets.datamodules.prepare import prepare, simulated_site
from solarnets.datamodules.readers.description import describe_reader, reader_for
from solarnets.datamodules.readers.interface import MINUTE
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.splits import Fold
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.models.base import smart_persistence
from solarnets.runs.data import site_of, windows_for_fold
from solarnets.runs.results import plant_notes
from solarnets.runs.settings import plain_settings
from solarnets.solar.site import utc_index

_KEY = ["issue_time", "horizon_min"]  # the columns that tell the rows apart
_TIMES = ("issue_time", "valid_time")
_VALUES = ("observed", "forecast", "persistence", "clear_sky", *QUANTILE_COLUMNS)
_NEEDED = [name for name in _VALUES if name != "clear_sky"]  # for a row to be scored


class ForeignForecasts(NamedTuple):
    """The rows that can be scored, with the columns of ``predictions.csv``; what they are of; and notes on them."""

    table: pd.DataFrame
    layout: Layout
    notes: list[str]


def _read_times(sheet: Sheet, columns: dict[str, int], data: DictConfig) -> dict[str, np.ndarray]:
    """The issue and valid times that the sheet has, in UTC nanoseconds. A horizon gives either from the other."""
    times = {}
    for name in _TIMES:
        if name in columns:
            times[name] = sheet.column_times(columns[name], data.timezone, data.get("date_order"))
    horizon_column = sheet.find("horizon")
    if horizon_column is None or len(times) != 1:
        return times
    lead = (sheet.minutes(horizon_column) * MINUTE).round().astype("int64")
    issue = times["issue_time"] if "issue_time" in times else times["valid_time"] - lead
    return {"issue_time": issue, "valid_time": issue + lead}


def _read_file(path: Path, data: DictConfig) -> pd.DataFrame:
    sheet = read_sheet(path, {})
    columns = {plain_name(name): number for number, name in enumerate(sheet.header)}
    values = {name: sheet.numbers(columns[plain_name(name)]) for name in _VALUES if plain_name(name) in columns}
    times = _read_times(sheet, columns, data)
    if len(times) < len(_TIMES) or "forecast" not in values:
        raise InputError(
            f"{path} needs the columns forecast, and two of issue_time, valid_time and horizon_min. Rename them."
        )
    minutes = (times["valid_time"] - times["issue_time"]) / MINUTE
    sky = sheet.cells[columns["sky"]].to_numpy() if "sky" in columns else "all"
    return pd.DataFrame(values).assign(**times, horizon_min=minutes, sky=sky)


def _horizons(table: pd.DataFrame) -> list[float]:
    return np.unique(table["horizon_min"]).tolist()


def _station_windows(config: DictConfig, horizons: list[float]) -> Windows:
    """The measurements in ``data``, with the one row of history that persistence needs."""
    reader = reader_for(describe_reader(TableReader()), plain_settings(config.data))
    cache = Path(config.cache_dir).expanduser()
    store = prepare(reader, site_of(config), cache, config.clear_sky, check=config.sun_check)
    windows = Windows(store, horizons, history=1, min_history=1)
    # Nothing is trained here, so a plant's reference may be learned from every day.
    every_row = np.arange(len(windows))
    no_row = every_row[:0]
    return windows_for_fold(windows, Fold(train=every_row, validation=no_row, test=no_row))


def _with_measurements(table: pd.DataFrame, windows: Windows) -> pd.DataFrame:
    """With ``observed``, ``persistence`` and ``clear_sky`` from the station, NaN where it has no current row."""
    # Looking half a step around a time half a step earlier finds the last row that was known at the issue time.
    half_step = windows.step // 2
    row = nearest_within(windows.time, table["issue_time"].to_numpy() - half_step + 1, half_step)
    has_row = row >= 0
    batch = windows.batch(row.clip(min=0))
    at_every_horizon = {  # each (forecast, horizon)
        "observed": batch.observed,
        "persistence": smart_persistence(batch),
        "clear_sky": batch.inputs["clear_sky"],
    }
    forecast = np.arange(len(table))
    own_horizon = np.searchsorted(windows.layout.horizons, table["horizon_min"])
    measured = {}
    for name, values in at_every_horizon.items():
        measured[name] = np.where(has_row, values.numpy()[forecast, own_horizon], np.nan)
    return table.assign(**measured)


def _is_simulated(file: Path) -> bool:
    """Whether the table lies among simulated data, or in the folder of a run on it."""
    if simulated_site(file):
        return True
    scores = file.with_name("metrics.json")
    return scores.is_file() and '"simulated": true' in scores.read_text(encoding="utf-8")


def _own_layout(config: DictConfig, table: pd.DataFrame, file: Path) -> Layout:
    """The layout of a table that brings its own measurements."""
    if "observed" not in table or "persistence" not in table:
        raise InputError(
            f"{config.table} lacks observed or persistence. Add the measurements as data.path=FILE, with the site."
        )
    target = config.data.target or "ghi"
    unit = "unit of capacity" if target == "power" else "W/m2"
    return Layout(target, unit, _horizons(table), site=asdict(site_of(config)), simulated=_is_simulated(file))


def _scorable(table: pd.DataFrame, source: str, notes: list[str]) -> pd.DataFrame:
    """The rows that have all that a score needs, in the form of ``predictions.csv``. Adds to ``notes``."""
    if any(name not in table for name in QUANTILE_COLUMNS):
        notes.append(
            "The table lacks some of the quantiles q2.5, q5, q10 ... q97.5, so it is scored as a point forecast."
        )
        table = table.assign(**dict.fromkeys(QUANTILE_COLUMNS, table["forecast"]))
    if "clear_sky" not in table:
        table = table.assign(clear_sky=np.nan)

    kept = table.dropna(subset=_NEEDED).sort_values(_KEY, ignore_index=True)
    if kept.empty:
        raise InputError(
            f"No row of {source} has a forecast, a measurement and persistence in daytime. Check the times."
        )
    if dropped := len(table) - len(kept):
        notes.append(f"{dropped} of {len(table)} rows lack a value or a high enough Sun, and were not scored.")
    for name in _TIMES:
        kept[name] = utc_index(kept[name].to_numpy())
    return kept[[*_TIMES, "horizon_min", *_VALUES, "sky"]]


def read_foreign_forecasts(config: DictConfig) -> ForeignForecasts:
    """Read the ``table`` of ``conf/evaluate.yaml``. Measurements come from ``data.path``, or else from the table."""
    files = find_tables(config.table, "table")
    table = pd.concat([_read_file(file, config.data) for file in files])
    if table.duplicated(_KEY).any() or (table["horizon_min"] <= 0).any():
        raise InputError(f"{config.table} must have one row for each issue time and horizon above 0. Split or mend it.")

    if config.data.path is None:
        layout = _own_layout(config, table, files[0])
    else:
        windows = _station_windows(config, _horizons(table))
        table = _with_measurements(table, windows)
        layout = windows.layout
    notes = plant_notes(layout)
    table = _scorable(table, str(config.table), notes)
    return ForeignForecasts(table, layout, notes)
