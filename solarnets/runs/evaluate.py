"""Scoring a saved model on new data, or anyone's table of forecasts."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf

from solarnets.batch import QUANTILE_COLUMNS, Layout
from solarnets.datamodules.frames import nearest_within
from solarnets.datamodules.module import FoldData
from solarnets.datamodules.pictures import PICTURE_TARGETS, Pictures
from solarnets.datamodules.plant import saved_plant
from solarnets.datamodules.prepare import check_fits, prepare, simulated_site
from solarnets.datamodules.readers.description import describe_reader, model_settings, reader_for
from solarnets.datamodules.readers.interface import MINUTE
from solarnets.datamodules.readers.locate import find_tables
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular.header import read_sheet
from solarnets.datamodules.readers.tabular.text import plain_name
from solarnets.datamodules.splits import Fold
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.models.base import smart_persistence
from solarnets.models.checkpoint import checkpoint_path, load_checkpoint
from solarnets.report.plant import plot_plant
from solarnets.runs.data import data_for_fold, site_of
from solarnets.runs.fitting import concatenated, quiet_lightning
from solarnets.runs.processes import in_processes, make_trainer
from solarnets.runs.results import heading, overlap_notes, plant_notes, with_model_tables, write_results
from solarnets.runs.scoring import REFERENCE, scores_of, table_of
from solarnets.solar.site import Site, utc_index


def _plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True)


def _data_for(config: DictConfig, layout: Layout, operation: dict[str, Any]) -> Any:
    site = site_of(config).filled_from(Site(**layout.site))
    own = model_settings(asdict(site), layout.cameras)
    reader = reader_for(operation["data"], _plain(config.data), _plain(config.extra), **own)
    model = "ineichen" if layout.clear_sky in ("", "column") else layout.clear_sky
    store = prepare(reader, site, Path(config.cache_dir).expanduser(), model, operation["quality"], config.sun_check)
    check_fits(store.info, layout)
    data = (
        Pictures(store) if layout.target in PICTURE_TARGETS else Windows(store, layout.horizons, **operation["window"])
    )
    shapes = [{name: camera["shape"] for name, camera in found.cameras.items()} for found in (data.layout, layout)]
    if shapes[0] != shapes[1] or data.layout.classes != layout.classes:
        have, need = (
            f"{shape} {found.classes or ''}".strip() for shape, found in zip(shapes, (data.layout, layout), strict=True)
        )
        raise InputError(
            f"{store.info.source} has {have}, and the model takes {need}. Give the same kind, or train anew."
        )
    plant = saved_plant(replace(layout, site=store.info.site)) if store.info.learns_plant else None
    return data.with_plant(plant) if plant and isinstance(data, Windows) else data


def test_model(config: DictConfig, output: Path) -> dict[str, Any] | None:
    """What each process of :func:`evaluate_model` does."""
    model = load_checkpoint(checkpoint_path(config.model_file), config.trusted)
    data = _data_for(config, model.layout, model.operation)
    rows = np.arange(len(data)) if isinstance(data, Pictures) else np.flatnonzero(data.scored.any(1))
    with quiet_lightning():
        trainer = make_trainer(config.trainer, [])
        trainer.test(model, datamodule=FoldData(data, Fold(rows[:0], rows[:0], rows), model.reading), verbose=False)
    if not trainer.is_global_zero:
        return None
    table = table_of(concatenated(model.tested), model, data)
    if model.layout.horizons == [0]:
        table[REFERENCE] = np.nan  # a checkpoint holds no baseline, so there is no skill
    notes = data.notes + plant_notes(data.layout) + overlap_notes(model, data, rows)
    metrics = heading("evaluate", data.layout, data.store.info.source, notes)
    metrics |= {**scores_of(table, data.layout, model), "baselines": {}}
    metrics = with_model_tables(metrics, model)
    shown = [plot_plant(data.series, data.layout)] if data.layout.plant else []
    write_results(output, metrics, table, data.layout, shown, OmegaConf.to_yaml(config, resolve=True))
    return metrics


def evaluate_model(config: DictConfig, output: Path) -> dict[str, Any] | None:
    """Test a checkpoint on every row that can be scored."""
    return in_processes(test_model, config, output)


def _read_forecasts(path: Path, zone: str | None, date_order: str | None) -> pd.DataFrame:
    sheet = read_sheet(path, {})
    names = {plain_name(name): number for number, name in enumerate(sheet.header)}
    wanted = {
        name: names.get(plain_name(name))
        for name in ("forecast", "observed", "persistence", "clear_sky", *QUANTILE_COLUMNS)
    }
    table = pd.DataFrame({name: sheet.numbers(number) for name, number in wanted.items() if number is not None})
    times = {
        name: sheet.column_times(names[name], zone, date_order)
        for name in ("issue_time", "valid_time")
        if name in names
    }
    if (column := sheet.find("horizon")) is not None and len(times) == 1:
        lead = (sheet.minutes(column) * MINUTE).round().astype("int64")
        issue = times["issue_time"] if "issue_time" in times else times["valid_time"] - lead
        times = {"issue_time": issue, "valid_time": issue + lead}
    if len(times) < 2 or "forecast" not in table:
        raise InputError(
            f"{path} needs the columns forecast, and two of issue_time, valid_time and horizon_min. Rename them."
        )
    sky = sheet.cells[names["sky"]].to_numpy() if "sky" in names else "all"
    return table.assign(**times, horizon_min=(times["valid_time"] - times["issue_time"]) / MINUTE, sky=sky)


def _with_measurements(config: DictConfig, table: pd.DataFrame) -> tuple[pd.DataFrame, Layout]:
    """With ``observed``, ``persistence`` and ``clear_sky`` from the station's own data."""
    reader = reader_for(describe_reader(TableReader()), _plain(config.data))
    store = prepare(
        reader, site_of(config), Path(config.cache_dir).expanduser(), config.clear_sky, check=config.sun_check
    )
    windows = Windows(store, np.unique(table["horizon_min"]).tolist(), history=1, min_history=1)
    # Nothing is trained here, so a plant's reference may be learned from every day.
    every_row = np.arange(len(windows))
    windows = data_for_fold(windows, Fold(train=every_row, validation=every_row[:0], test=every_row[:0]))
    row = nearest_within(windows.time, table["issue_time"].to_numpy() - windows.step // 2 + 1, windows.step // 2)
    batch, column = (
        windows.batch(row.clip(min=0)),
        torch.tensor(np.searchsorted(windows.layout.horizons, table["horizon_min"])),
    )
    found = {
        "observed": batch.observed,
        "persistence": smart_persistence(batch),
        "clear_sky": batch.inputs["clear_sky"],
    }
    values = {name: np.where(row >= 0, part.gather(1, column[:, None])[:, 0], np.nan) for name, part in found.items()}
    return table.assign(**values), windows.layout


def evaluate_table(config: DictConfig, output: Path) -> dict[str, Any]:
    """Score a table of forecasts, against its own ``observed`` and ``persistence`` or against ``data``."""
    files, notes = find_tables(config.table, "table"), []
    table = pd.concat([_read_forecasts(file, config.data.timezone, config.data.get("date_order")) for file in files])
    if table.duplicated(["issue_time", "horizon_min"]).any() or (table["horizon_min"] <= 0).any():
        raise InputError(f"{config.table} must have one row for each issue time and horizon above 0. Split or mend it.")
    if config.data.path is not None:
        table, layout = _with_measurements(config, table)
        notes += plant_notes(layout)
    elif {"observed", "persistence"} <= set(table):
        target, site = config.data.target or "ghi", asdict(site_of(config))
        unit = "unit of capacity" if target == "power" else "W/m2"
        layout = Layout(
            target, unit, np.unique(table["horizon_min"]).tolist(), site=site, simulated=_simulated(files[0])
        )
    else:
        raise InputError(
            f"{config.table} lacks observed or persistence. Add the measurements as data.path=FILE, with the site."
        )
    if not set(QUANTILE_COLUMNS) <= set(table):
        notes.append(
            "The table lacks some of the quantiles q2.5, q5, q10 ... q97.5, so it is scored as a point forecast."
        )
        table = table.assign(**dict.fromkeys(QUANTILE_COLUMNS, table["forecast"]))
    table = table.assign(clear_sky=table.get("clear_sky", np.nan))
    kept = table.dropna(subset=["observed", "forecast", "persistence", *QUANTILE_COLUMNS]).sort_values(
        ["issue_time", "horizon_min"]
    )
    if not len(kept):
        raise InputError(
            f"No row of {config.table} has a forecast, a measurement and persistence in daytime. Check the times."
        )
    if len(kept) < len(table):
        notes.append(
            f"{len(table) - len(kept)} of {len(table)} rows lack a value or a high enough Sun, and were not scored."
        )
    leading = ["issue_time", "valid_time", "horizon_min", "observed", "forecast", "persistence", "clear_sky"]
    kept = kept.assign(**{name: utc_index(kept[name].to_numpy()) for name in leading[:2]})[
        [*leading, *QUANTILE_COLUMNS, "sky"]
    ]
    metrics = {**heading("evaluate", layout, str(config.table), notes), **scores_of(kept, layout), "baselines": {}}
    write_results(output, metrics, kept.reset_index(drop=True), layout, [], OmegaConf.to_yaml(config, resolve=True))
    return metrics


def _simulated(file: Path) -> bool:
    """Whether the table lies among simulated data, or in the folder of a run on it."""
    scores = file.with_name("metrics.json")
    return bool(simulated_site(file)) or (
        scores.is_file() and '"simulated": true' in scores.read_text(encoding="utf-8")
    )
