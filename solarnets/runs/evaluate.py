"""Scoring a saved model on new data, or anyone's table of forecasts."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from omegaconf import DictConfig, OmegaConf

from solarnets.batch import Layout
from solarnets.datamodules.module import Data, FoldData
from solarnets.datamodules.pictures import PICTURE_TARGETS, Pictures
from solarnets.datamodules.plant import saved_plant
from solarnets.datamodules.prepare import check_fits, prepare
from solarnets.datamodules.readers.description import model_settings, reader_for
from solarnets.datamodules.readers.interface import DAY, stamp
from solarnets.datamodules.splits import Fold, solar_day, solar_time_offset
from solarnets.datamodules.store import Store
from solarnets.datamodules.windows import Windows
from solarnets.deploy.forecast import instant_of
from solarnets.deploy.pretrained import SiteReading, given_reader
from solarnets.deploy.weights import load_weights, weights_path
from solarnets.errors import InputError
from solarnets.metrics._rows import REFERENCE, scores_of
from solarnets.models.any_site import pretrained_model
from solarnets.models.base import Model
from solarnets.models.checkpoint import checkpoint_path, load_checkpoint
from solarnets.predictors.conformal import CONFORMAL_DEFAULTS
from solarnets.predictors.copula import DEFAULT_NOTE
from solarnets.report.tables import Scores
from solarnets.runs.data import site_of
from solarnets.runs.decisions import decision_scores, request_of, with_decisions
from solarnets.runs.fitting import concatenated, quiet_lightning
from solarnets.runs.foreign_forecasts import read_foreign_forecasts
from solarnets.runs.illustration import plant_figures
from solarnets.runs.processes import in_processes, make_trainer
from solarnets.runs.results import heading, overlap_notes, plant_notes, with_model_tables, write_results
from solarnets.runs.scoring import table_of
from solarnets.runs.settings import plain_settings
from solarnets.solar.site import Site

_OWN_CLIMATOLOGY_NOTE = "Nor has it a climatology of drops, so the Brier skill is over that of the tested rows."


def _store_for(config: DictConfig, model: Model) -> Store:
    """The new data, read as the model read its own, except where the config says otherwise."""
    layout = model.layout
    site = site_of(config).filled_from(Site(**layout.site))
    of_model = model_settings(asdict(site), layout.cameras)
    reader = reader_for(model.operation["data"], plain_settings(config.data), plain_settings(config.extra), **of_model)
    clear_sky = "ineichen" if layout.clear_sky in ("", "column") else layout.clear_sky  # those two name no model
    cache = Path(config.cache_dir).expanduser()
    return prepare(reader, site, cache, clear_sky, model.operation["quality"], config.sun_check)


def _frame_shapes(layout: Layout) -> dict[str, list[int]]:
    return {name: camera["shape"] for name, camera in layout.cameras.items()}


def _frames_and_classes(layout: Layout) -> str:
    return f"{_frame_shapes(layout)} {layout.classes or ''}".strip()


def _check_same_kind(data: Data, trained: Layout) -> None:
    """Stop unless the data has the frames and the classes that the model was built for."""
    found = data.layout
    if _frame_shapes(found) != _frame_shapes(trained) or found.classes != trained.classes:
        raise InputError(
            f"{data.store.info.source} has {_frames_and_classes(found)}, and the model takes "
            f"{_frames_and_classes(trained)}. Give the same kind, or train anew."
        )


def _data_for(config: DictConfig, model: Model) -> Data:
    """The new data as the model takes it. A plant's clear-sky power is the one that the model learned."""
    layout = model.layout
    store = _store_for(config, model)
    check_fits(store.info, layout)
    if layout.target in PICTURE_TARGETS:
        pictures = Pictures(store)
        _check_same_kind(pictures, layout)
        return pictures
    windows = Windows(store, layout.horizons, **model.operation["window"])
    _check_same_kind(windows, layout)
    plant = saved_plant(replace(layout, site=store.info.site)) if store.info.learns_plant else None
    return windows.with_plant(plant) if plant else windows


class _Tested(NamedTuple):
    """A model to test.

    Attributes:
        start: The first issue time that is scored, in UTC nanoseconds.
        warm_from: The first that it is given, from which it builds up its state.
    """

    model: Model
    start: int
    warm_from: int


def _last_quarter(reading: SiteReading) -> int:
    """The solar midnight with which the last quarter of a record's days begins."""
    longitude = reading.info.site["longitude"]
    days = np.unique(solar_day(reading.time, longitude))
    return int(days[len(days) * 3 // 4]) * DAY - solar_time_offset(longitude)


def _pretrained(config: DictConfig, start: int | None) -> _Tested:
    """The pretrained model as ``forecast`` builds it. It runs from the first row, whenever the scoring starts."""
    settings = plain_settings(config)
    reading = SiteReading(given_reader(settings), site_of(config), sun_check=False)  # the store is checked
    notes = []
    if start is None and reading.info.learns_plant:
        start = _last_quarter(reading)
        notes.append(f"The scores start at {stamp(start)}, and the plant is learned before that; start= moves it.")
    layout, of_plant = reading.described(settings["horizons"], start)
    model = pretrained_model(layout, config.model_file, CONFORMAL_DEFAULTS)
    model.operation = reading.operation(load_weights(config.model_file))
    is_guessed = bool(layout.plant) and not layout.plant["days"]  # a learned plant is described in any case
    model.notes += notes + of_plant if is_guessed else notes
    return _Tested(model, start or 0, warm_from=0)


def _tested(config: DictConfig) -> _Tested:
    start = instant_of(plain_settings(config), "start")
    if weights_path(config.model_file):
        return _pretrained(config, start)
    if config.get("horizons") is not None:
        raise InputError(f"{config.model_file} was trained for its own horizons. Leave out horizons.")
    model = load_checkpoint(checkpoint_path(config.model_file), config.trusted)
    return _Tested(model, start or 0, warm_from=start or 0)


def _scorable_rows(data: Data, first: int, last: int | None) -> np.ndarray:
    if isinstance(data, Pictures):
        if first or last:
            raise InputError("A model of single pictures is scored on all of them. Leave out start and end.")
        return np.arange(len(data))
    in_span = (data.time >= first) & (data.time <= (last or data.time[-1]))
    rows = np.flatnonzero(data.scored.any(1) & in_span)
    if not len(rows):
        raise InputError(f"{data.store.info.source} has nothing to score in that time. Check start and end.")
    return rows


def _write_test(config: DictConfig, output: Path, model: Model, data: Data, rows: np.ndarray) -> Scores:
    """Score a model that has just been tested on these rows, and perhaps on earlier ones, and write the results."""
    columns = concatenated(model.tested)
    if isinstance(data, Windows):
        is_wanted = columns["issue_time"] >= int(data.time[rows[0]])
        columns = {name: values[is_wanted] for name, values in columns.items()}
    request = request_of(config, model.layout)
    if request and isinstance(data, Windows):
        columns = with_decisions(columns, data, request, model.operation)
    table = table_of(columns, model, data)
    if model.layout.horizons == [0]:
        table[REFERENCE] = np.nan  # a checkpoint holds no baseline, so there is no skill
    notes = data.notes + model.notes + plant_notes(data.layout) + overlap_notes(model, data, rows)
    if request and "copula" not in model.operation:
        notes += [DEFAULT_NOTE, _OWN_CLIMATOLOGY_NOTE] if request.drop else [DEFAULT_NOTE]
    metrics = heading("evaluate", data.layout, data.store.info.source, notes)
    metrics |= scores_of(table, data.layout, model)
    metrics |= decision_scores(table, request)
    metrics["baselines"] = {}
    metrics = with_model_tables(metrics, model)
    settings = OmegaConf.to_yaml(config, resolve=True)
    write_results(output, metrics, table, data.layout, plant_figures(data), settings)
    return metrics


def test_model(config: DictConfig, output: Path) -> Scores | None:
    """What each process of :func:`evaluate_model` does. Only the first writes, and returns the scores."""
    model, start, warm_from = _tested(config)
    request_of(config, model.layout)  # a wrong request stops here, before the test
    data = _data_for(config, model)
    end = instant_of(plain_settings(config), "end")
    rows = _scorable_rows(data, start, end)
    fold = Fold(train=rows[:0], validation=rows[:0], test=_scorable_rows(data, warm_from, end))
    with quiet_lightning():
        model._logs_scores = bool(config.trainer.get("logger"))
        trainer = make_trainer(config.trainer, [], needs_float64=model.needs_float64)
        trainer.test(model, datamodule=FoldData(data, fold, model.reading), verbose=False)
    if not trainer.is_global_zero:
        return None
    return _write_test(config, output, model, data, rows)


def evaluate_model(config: DictConfig, output: Path) -> Scores | None:
    """Test a checkpoint, or the pretrained model, on every row that can be scored.

    Args:
        config: Of ``conf/evaluate.yaml``, with a ``model_file``.
        output: The folder for the predictions, the scores and the report.

    Returns:
        What ``metrics.json`` holds, or ``None`` in all ranks but the first.
    """
    return in_processes(test_model, config, output)


def evaluate_table(config: DictConfig, output: Path) -> Scores:
    """Score a table of forecasts, against its own ``observed`` and ``persistence`` or against ``data``.

    Args:
        config: Of ``conf/evaluate.yaml``, with a ``table``.
        output: The folder for the predictions, the scores and the report.

    Returns:
        What ``metrics.json`` holds.
    """
    table, layout, notes = read_foreign_forecasts(config)
    metrics = heading("evaluate", layout, str(config.table), notes)
    metrics |= scores_of(table, layout)
    metrics["baselines"] = {}
    settings = OmegaConf.to_yaml(config, resolve=True)
    write_results(output, metrics, table, layout, [], settings)
    return metrics
