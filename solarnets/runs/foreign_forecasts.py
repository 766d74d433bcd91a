"""Anyone's table of forecasts, read and completed into the rows that a model's test would give."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from solarnets.batch import QUANTILE_COLUMNS, Layout
from solarnets.datamodules._memory import InMemory
from solarnets.datamodules.frames import nearest_within
from solarnets.datamodules.prepare import _read_whole, derive, name_of, simulated_site
from solarnets.datamodules.readers.description import Settings, describe_reader, reader_for
from solarnets.datamodules.readers.interface import MINUTE, Reader
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular.cells import all_cells
from solarnets.datamodules.readers.tabular.header import sheet_of
from solarnets.datamodules.readers.tabular.sheet import Sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.splits import Fold
from solarnets.datamodules.sun_check import sun_doubt
from solarnets.datamodules.weather._rows import WeatherSource, rows_for
from solarnets.datamodules.windows import Windows, _needs_any_hour
from solarnets.deploy._engine import BAD_SITE
from solarnets.errors import InputError
from solarnets.report.plant import plant_notes
from solarnets.runs._references import with_references
from solarnets.runs.data import _weather_source, site_of, windows_for_fold
from solarnets.runs.settings import plain_settings
from solarnets.solar.index import _persistence
from solarnets.solar.site import Site, utc_index

_KEY = ["issue_time", "horizon_min"]  # the columns that tell the rows apart
_TIMES = ("issue_time", "valid_time")
_VALUES = ("observed", "forecast", "persistence", "clear_sky", *QUANTILE_COLUMNS)
_NEEDED = [name for name in _VALUES if name != "clear_sky"]  # for a row to be scored


class ForeignForecasts(NamedTuple):
    """The rows that can be scored, with the columns of ``predictions.csv``; what they are of; and notes on them."""

    table: pd.DataFrame
    layout: Layout
    notes: list[str]


def _read_times(sheet: Sheet, columns: dict[str, int], data: Settings) -> dict[str, np.ndarray]:
    """The issue and valid times that the sheet has, in UTC nanoseconds. A horizon gives either from the other."""
    times = {}
    for name in _TIMES:
        if name in columns:
            times[name] = sheet.column_times(columns[name], data.get("timezone"), data.get("date_order"))
    horizon_column = sheet.find("horizon")
    if horizon_column is None or len(times) != 1:
        return times
    lead = (sheet.minutes(horizon_column) * MINUTE).round().astype("int64")
    issue = times["issue_time"] if "issue_time" in times else times["valid_time"] - lead
    return {"issue_time": issue, "valid_time": issue + lead}


def _forecasts_in(sheet: Sheet, data: Settings) -> pd.DataFrame:
    columns = {plain_name(name): number for number, name in enumerate(sheet.header)}
    values = {name: sheet.numbers(columns[plain_name(name)]) for name in _VALUES if plain_name(name) in columns}
    times = _read_times(sheet, columns, data)
    if len(times) < len(_TIMES) or "forecast" not in values:
        raise InputError(
            f"{sheet.path} needs the columns forecast, and two of issue_time, valid_time and horizon_min. Rename them."
        )
    minutes = (times["valid_time"] - times["issue_time"]) / MINUTE
    sky = sheet.cells[columns["sky"]].to_numpy() if "sky" in columns else "all"
    table = pd.DataFrame(values).assign(**times, horizon_min=minutes, sky=sky)
    if "site" in columns:  # our own files put an apostrophe before a name that a spreadsheet would run
        table["site"] = sheet.cells[columns["site"]].str.replace(r"^'(?=[=+@-])", "", regex=True).to_numpy()
    if "status" in columns:  # a row that came late has its forecast beside the fallback that stood in for it
        is_stale = sheet.cells[columns["status"]].to_numpy() == "stale"
        table = table[~(is_stale & table.duplicated(table.columns.intersection(["site", *_TIMES]), keep=False))]
    return table


def _read_file(path: Path, data: Settings) -> pd.DataFrame:
    cells = all_cells(path)
    of_bad_site = (cells.rows == BAD_SITE).any(axis=1) & (cells.rows == "").any(axis=1)  # such a row has no times
    return _forecasts_in(sheet_of(cells._replace(rows=cells.rows[~of_bad_site]), path, {}), data)


def _horizons(table: pd.DataFrame) -> list[float]:
    return np.unique(table["horizon_min"]).tolist()


class _Station(NamedTuple):
    """Where the measurements come from, and how they are checked."""

    reader: Reader
    site: Site
    clear_sky: str = "ineichen"
    sun_check: bool = True
    weather: WeatherSource | None = None


def _station_windows(station: _Station, horizons: list[float]) -> Windows:
    """The measurements, with the one row of history that persistence needs."""
    recording = _read_whole(station.reader)
    record = InMemory(*derive(recording, name_of(station.reader), station.site, station.clear_sky, "possible"), {})
    if station.sun_check and (doubt := sun_doubt(record)):
        raise InputError(doubt)
    rows = rows_for(station.weather, "", station.reader, record.info)
    any_hour = _needs_any_hour(horizons, rows is not None)
    windows = Windows(record, horizons, history=1, min_history=1, any_hour=any_hour, weather=rows)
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
        "persistence": _persistence(batch.inputs, batch.inputs["clear_sky"]),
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


def _scorable(table: pd.DataFrame, source: str, notes: list[str], any_hour: bool = False) -> pd.DataFrame:
    """The rows that have all that a score needs, in the form of ``predictions.csv``. Adds to ``notes``."""
    if any(name not in table for name in QUANTILE_COLUMNS):
        notes.append(
            "The table lacks some of the quantiles q2.5, q5, q10 ... q97.5, so it is scored as a point forecast."
        )
        table = table.assign(**dict.fromkeys(QUANTILE_COLUMNS, table["forecast"]))
    if "clear_sky" not in table:
        table = table.assign(clear_sky=np.nan)

    kept = table.dropna(subset=[name for name in _NEEDED if not (any_hour and name == "persistence")]).sort_values(
        _KEY, ignore_index=True
    )
    if kept.empty:
        raise InputError(
            f"No row of {source} has a forecast, a measurement and persistence in daytime. Check the times."
        )
    if dropped := len(table) - len(kept):
        notes.append(f"{dropped} of {len(table)} rows lack a value or a high enough Sun, and were not scored.")
    for name in _TIMES:
        kept[name] = utc_index(kept[name].to_numpy())
    return kept[[*_TIMES, "horizon_min", *_VALUES, "sky"]]


def _check_rows(table: pd.DataFrame, source: str) -> None:
    if table.duplicated(_KEY).any() or (table["horizon_min"] <= 0).any():
        raise InputError(f"{source} must have one row for each issue time and horizon above 0. Split or mend it.")


def _with_truth(table: pd.DataFrame, station: _Station, source: str) -> ForeignForecasts:
    """One site's forecasts beside its measurements."""
    _check_rows(table, source)
    windows = _station_windows(station, _horizons(table))
    notes = plant_notes(windows.layout)
    scorable = _scorable(_with_measurements(table, windows), source, notes, windows.any_hour)
    return ForeignForecasts(with_references(scorable, windows) if windows.any_hour else scorable, windows.layout, notes)


def _read_table(config: DictConfig) -> pd.DataFrame:
    return pd.concat([_read_file(file, plain_settings(config.data)) for file in find_tables(config.table, "table")])


def _of_one_site(config: DictConfig, table: pd.DataFrame, station: _Station | None) -> ForeignForecasts:
    """With the measurements of the station, or else of the table itself."""
    source = str(config.table)
    if station:
        return _with_truth(table, station._replace(clear_sky=config.clear_sky, sun_check=config.sun_check), source)
    _check_rows(table, source)
    layout = _own_layout(config, table, find_tables(config.table, "table")[0])
    notes: list[str] = []
    return ForeignForecasts(_scorable(table, source, notes), layout, notes)


def read_foreign_forecasts(config: DictConfig, table: pd.DataFrame | None = None) -> ForeignForecasts:
    """Read the ``table`` of ``conf/evaluate.yaml``. Measurements come from ``data.path``, or else from the table."""
    station = None
    if config.data.path is not None:
        station = _Station(
            reader_for(describe_reader(TableReader()), plain_settings(config.data)),
            site_of(config),
            weather=_weather_source(config),
        )
    return _of_one_site(config, _read_table(config) if table is None else table, station)
