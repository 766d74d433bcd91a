"""The main job: train, score, export and report."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from solarnets import __version__
from solarnets.console import say
from solarnets.datamodules.splits import DayFolds, Fold
from solarnets.deploy.export import export_torchscript
from solarnets.errors import InputError
from solarnets.files import write_text
from solarnets.metrics.table import plain
from solarnets.models.base import Model, ModelConfig
from solarnets.models.checkpoint import build_model, save_checkpoint
from solarnets.report.page import write_report
from solarnets.runs.data import folds_for, load_data
from solarnets.runs.fitting import Fitter, Outcome, quiet_lightning
from solarnets.runs.folder import PROGRESS, check_free, run_folder
from solarnets.runs.illustration import illustrate
from solarnets.runs.predictions import write_predictions
from solarnets.runs.scoring import REFERENCE, scores_of, table_of

METRICS_VERSION = 1


class Run(NamedTuple):
    """A finished run: its folder, and what its ``metrics.json`` holds."""

    folder: Path
    metrics: dict[str, Any]


def heading(name: str, data: Any, notes: list[str]) -> dict[str, Any]:
    """What every ``metrics.json`` starts with."""
    layout = data.layout
    return {
        "version": METRICS_VERSION,
        "solarnets": __version__,
        "experiment": name,
        "source": data.store.info.source,
        "simulated": layout.simulated,
        "target": layout.target,
        "unit": layout.unit,
        "notes": data.notes + notes,
    }


def _scored(outcome: Outcome, table: pd.DataFrame, data: Any) -> dict[str, Any]:
    validation = {name: plain(value) for name, value in outcome.validation.items()}
    return {**scores_of(table, data.layout), "validation": validation, "fit_seconds": outcome.fit_seconds}


def _comparisons(
    config: DictConfig, main: ModelConfig, data: Any, folds: list[Fold]
) -> dict[str, tuple[ModelConfig, list[Fold]]]:
    """What is scored beside the model. The cloud fraction is a reference, so it stays when baselines are off."""
    named = build_model(main, data.layout).baselines()
    others = {
        name: (changes if "_target_" in changes else {**main, **changes}, folds) for name, changes in named.items()
    }
    if data.layout.target == "class" and len(folds) > 1 and not data.store.info.details["timed"] and data.day.std() > 0:
        others["model_in_folds_by_day"] = main, data.folds(DayFolds(10))
    return {name: other for name, other in others.items() if config.baselines or name == REFERENCE}


def fit_and_write(config: DictConfig, data: Any, folder: Path, overrides: Sequence[str]) -> dict[str, Any]:
    """Fit the baselines and the model, and fill the run folder."""
    main, folds = cast(ModelConfig, OmegaConf.to_container(config.model, resolve=True)), folds_for(config, data)
    fitter, baselines, reference = Fitter(config, data, folder / PROGRESS), {}, {}
    with quiet_lightning():
        for name, (other, own_folds) in _comparisons(config, main, data, folds).items():
            outcome = fitter.over_folds(name, other, own_folds)
            table = table_of(outcome.columns, build_model(other, data.layout), data)
            reference |= {REFERENCE: table["forecast"]} if name == REFERENCE else {}
            baselines[name] = _scored(outcome, table.assign(**reference), data)
        outcome = fitter.over_folds("the model", main, folds, keep=True)
        assert outcome.trainer is not None
        model = cast(Model, outcome.trainer.lightning_module)
        # The scores go first and come back last, so a folder that has them is whole.
        (folder / "metrics.json").unlink(missing_ok=True)
        save_checkpoint(outcome.trainer, folder / "model.ckpt")
    for note in model.notes:
        say(note)
    table = table_of(outcome.columns, model, data).assign(**reference)
    metrics = {**heading(config.name, data, model.notes), "overrides": list(overrides), **_scored(outcome, table, data)}
    metrics.update(training_rows=len(folds[-1].train), baselines=baselines)
    settings = OmegaConf.to_yaml(OmegaConf.merge(config, {"run_dir": str(folder)}), resolve=True)
    write_text(folder / "config.yaml", settings)
    export_torchscript(model.predictor, data.layout, folder / "model.pt")
    write_predictions(table, folder / "predictions.csv")
    write_report(folder / "report.html", metrics, table, data.layout, illustrate(model, data, table, folder), settings)
    write_text(folder / "metrics.json", json.dumps(metrics, indent=1, allow_nan=False))
    return metrics


def train(config: DictConfig, overrides: Sequence[str] = ()) -> Run:
    """Run the job that a composed config describes, and write its run folder.

    Args:
        config: Of ``conf/train.yaml``.
        overrides: What the user typed, by which leaderboards tell runs apart.
    """
    if config.run_dir is not None:
        check_free(Path(str(config.run_dir)).expanduser(), config.overwrite)
    if not isinstance(config.seed, int) or not 0 <= config.seed < 2**31:
        raise InputError(f"seed={config.seed} cannot be used. Give a whole number from 0.")
    data = load_data(config)
    for note in data.notes:
        say(note)
    with run_folder(config, data.store.path) as folder:
        return Run(folder, fit_and_write(config, data, folder, overrides))
