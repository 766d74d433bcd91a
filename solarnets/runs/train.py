"""The main job: train, score, export and report."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from omegaconf import DictConfig, OmegaConf

from solarnets.batch import QUANTILE_LEVELS, TARGETS, Layout
from solarnets.console import say
from solarnets.datamodules.readers.description import describe_reader
from solarnets.datamodules.splits import DayFolds, Fold
from solarnets.datamodules.windows import Windows
from solarnets.deploy.export import export_torchscript
from solarnets.errors import InputError
from solarnets.metrics.table import plain
from solarnets.models.base import Model, ModelConfig, observed_index
from solarnets.models.checkpoint import build_model, checkpoint_path, load_checkpoint, save_checkpoint
from solarnets.models.training import Iterative
from solarnets.runs.data import folds_for, load_data, whole_reader
from solarnets.runs.fitting import Fitter, Outcome, quiet_lightning
from solarnets.runs.folder import PROGRESS, check_free, run_folder
from solarnets.runs.illustration import illustrate
from solarnets.runs.processes import in_processes, own_rank, process_count
from solarnets.runs.results import heading, overlap_notes, plant_notes, with_model_tables, write_results
from solarnets.runs.scoring import REFERENCE, scores_of, table_of
from solarnets.runs.tracking import log_results, run_logger

CLIMATE_ROWS = 20_000


class Run(NamedTuple):
    """A finished run: its folder, and what its ``metrics.json`` holds. That is empty in all ranks but the first."""

    folder: Path
    metrics: dict[str, Any]


def _model_config(config: DictConfig) -> ModelConfig:
    model = cast(ModelConfig, OmegaConf.to_container(config.model, resolve=True))
    return {**model, "conformal": OmegaConf.to_container(config.conformal)} if config.conformal.enabled else model


def _scored(outcome: Outcome, table: pd.DataFrame, data: Any, model: Model) -> dict[str, Any]:
    validation = {name: plain(value) for name, value in outcome.validation.items()}
    return {**scores_of(table, data.layout, model), "validation": validation, "fit_seconds": outcome.fit_seconds}


def _comparisons(config: DictConfig, data: Any, folds: list[Fold]) -> dict[str, tuple[ModelConfig, list[Fold]]]:
    """What is scored beside the model. The cloud fraction is a reference, so it stays when baselines are off."""
    main = _model_config(config)
    named = build_model(main, data.layout).baselines()
    others = {
        name: (changes if "_target_" in changes else {**main, **changes}, folds) for name, changes in named.items()
    }
    if data.layout.target == "class" and len(folds) > 1 and not data.store.info.details["timed"] and data.day.std() > 0:
        others["model_in_folds_by_day"] = main, data.folds(DayFolds(10))
    return {name: other for name, other in others.items() if config.baselines or name == REFERENCE}


def _operation(config: DictConfig, data: Any, fold: Fold) -> dict[str, Any]:
    """What the saved model needs to read new data, and to fall back on."""
    operation = {"data": describe_reader(whole_reader(config)), "quality": config.quality, "climate": []}
    operation["window"] = OmegaConf.to_container(config.window, resolve=True)
    devices = data.store.info.details.get("devices")
    if devices and data.layout.target == "power":  # so that an inverter which a later file lacks is a gap, not a dip
        operation["data"]["devices"] = devices
    if isinstance(data, Windows):
        rows = np.union1d(fold.train, fold.validation)
        operation["fitted"] = data.time[rows[[0, -1]]].tolist()
        if data.layout.target in TARGETS:
            index = observed_index(data.batch(rows[:: -(-len(rows) // CLIMATE_ROWS)])).numpy().clip(min=0)
            operation["climate"] = [float(np.nanmean(index)), *np.nanquantile(index, QUANTILE_LEVELS).tolist()]
    return operation


def _settings(config: DictConfig, folder: Path, layout: Layout) -> str:
    """The text of ``config.yaml``, with the folder and the horizons that were taken."""
    taken: dict[str, Any] = {"run_dir": str(folder)}
    if config.horizons and sorted(config.horizons) != layout.horizons:
        taken["horizons"] = layout.horizons
    return OmegaConf.to_yaml(OmegaConf.merge(config, taken), resolve=True)


def fit_and_write(config: DictConfig, folder: Path, overrides: Sequence[str], data: Any = None) -> dict[str, Any]:
    """Fit the baselines and the model, and fill the run folder. Every rank does this, and the first writes."""
    data = load_data(config) if data is None else data
    folds, baselines, reference = folds_for(config, data), {}, dict[str, pd.Series]()
    start = load_checkpoint(checkpoint_path(config.init)) if config.init else None
    with quiet_lightning(), run_logger(config, folder, not own_rank()) as logger:
        fitter = Fitter(config, data, folder / PROGRESS, logger, start)
        for name, (other, own_folds) in _comparisons(config, data, folds).items():
            outcome = fitter.over_folds(name, other, own_folds)
            baseline = build_model(other, data.layout)
            table = table_of(outcome.columns, baseline, data)
            reference |= {REFERENCE: table["forecast"], "sky": table["sky"]} if name == REFERENCE else {}
            baselines[name] = _scored(outcome, table.assign(**reference), data, baseline)
        outcome = fitter.over_folds("the model", _model_config(config), folds, keep=True)
        assert outcome.trainer is not None
        model = cast(Model, outcome.trainer.lightning_module)
        data = fitter.data_for(folds[-1])
        model.operation = _operation(config, data, folds[-1])
        if not own_rank():  # the scores go first and come back last, so a folder that has them is whole
            for name in ("metrics.json", "maps.nc"):
                (folder / name).unlink(missing_ok=True)
        save_checkpoint(outcome.trainer, folder / "model.ckpt")
        if own_rank():
            return {}
        notes = plant_notes(data.layout) + model.notes
        if start:
            notes += overlap_notes(start, data, np.concatenate([fold.test for fold in folds]))
        for note in notes:
            say(note)
        table = table_of(outcome.columns, model, data).assign(**reference)
        metrics = heading(config.name, data.layout, data.store.info.source, data.notes + notes)
        metrics |= {"overrides": list(overrides), **_scored(outcome, table, data, model)}
        metrics |= {"training_rows": len(folds[-1].train), "baselines": baselines}
        metrics = with_model_tables(metrics, model)
        export_torchscript(model.predictor, data.layout, folder / "model.pt", model.operation)
        settings = _settings(config, folder, data.layout)
        figures = write_results(folder, metrics, table, data.layout, illustrate(model, data, table, folder), settings)
        if logger:
            log_results(logger, folder, metrics, figures)
    return metrics


def _check_model(config: DictConfig, data: Any) -> None:
    """Whatever can be refused before any fit."""
    if isinstance(build_model(_model_config(config), data.layout), Iterative):
        return
    if process_count(config.trainer) > 1:
        raise InputError(
            "This model is fitted in closed form, on one device. Use trainer=cpu or trainer=gpu, and fill more "
            "devices with a sweep."
        )
    if config.init:
        raise InputError("This model is fitted in closed form, so it has nothing to start from. Leave out init.")


def train(config: DictConfig, overrides: Sequence[str] = ()) -> Run:
    """Run the job that a composed config describes, and write its run folder.

    Args:
        config: Of ``conf/train.yaml``.
        overrides: What the user typed, by which leaderboards tell runs apart.
    """
    rank, count = own_rank(), process_count(config.trainer)
    if rank is not None:
        started = int(os.environ.get("WORLD_SIZE") or os.environ["SLURM_STEP_NUM_TASKS"])
        if config.run_dir is None or started != count:
            raise InputError(
                f"{started} processes were started, and they need one run_dir=FOLDER and a trainer for as many, "
                f"not {count}. Use trainer=ddp with trainer.devices and trainer.num_nodes."
            )
    if config.run_dir is not None and not rank:
        check_free(Path(str(config.run_dir)).expanduser(), config.overwrite)
    if not isinstance(config.seed, int) or not 0 <= config.seed < 2**31:
        raise InputError(f"seed={config.seed} cannot be used. Give a whole number from 0.")
    data = load_data(config)
    for note in data.notes:
        say(note)
    _check_model(config, data)
    with nullcontext(Path(str(config.run_dir)).expanduser()) if rank else run_folder(config, data.store.path) as folder:
        if rank is None and count > 1:
            return Run(folder, in_processes(fit_and_write, config, folder, list(overrides)))
        return Run(folder, fit_and_write(config, folder, overrides, data))
