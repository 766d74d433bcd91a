"""The main job: train, score, export and report."""

import json
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, cast

from hydra.utils import instantiate
from lightning import Callback, Trainer
from omegaconf import DictConfig, OmegaConf

from solarnets import __version__
from solarnets.batch import Layout
from solarnets.console import say
from solarnets.datamodules.module import fold_data
from solarnets.deploy.export import export_torchscript
from solarnets.errors import InputError
from solarnets.files import write_text
from solarnets.metrics.table import plain, score_table
from solarnets.models.base import Forecaster
from solarnets.models.checkpoint import build_model, save_checkpoint
from solarnets.report.page import write_report
from solarnets.runs.data import load_windows
from solarnets.runs.fitting import Outcome, fit_folds, quiet_lightning
from solarnets.runs.illustration import frame_figure
from solarnets.runs.predictions import write_predictions

METRICS_VERSION = 1


class Run(NamedTuple):
    """A finished run: its folder, and what its ``metrics.json`` holds."""

    folder: Path
    metrics: dict[str, Any]


def _check_run_dir(config: DictConfig) -> None:
    if config.run_dir is None:
        return
    folder = Path(str(config.run_dir)).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"run_dir={folder} is a file. Name a folder.")
    if folder.is_dir() and any(folder.iterdir()) and not config.overwrite:
        raise InputError(
            f"{folder} is not empty. Name another run_dir, or add overwrite=true to replace the run in it."
        )


def _make_run_dir(config: DictConfig) -> Path:
    if config.run_dir is not None:
        folder = Path(str(config.run_dir)).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        return folder
    parent, now = Path("checkpoints", config.name), datetime.now(UTC).strftime("%Y-%m-%d_%H-%M-%S")
    parent.mkdir(parents=True, exist_ok=True)
    for attempt in count():  # trials of a sweep may get here in the same second
        folder = parent / (f"{now}_{attempt}" if attempt else now)
        try:
            folder.mkdir()
            break
        except FileExistsError:
            continue
    return folder


def _scores(outcome: Outcome, layout: Layout) -> dict[str, Any]:
    width_scale = (
        (layout.site["capacity"] or outcome.predictions["clear_sky"].max()) if layout.target == "power" else 1e3
    )
    return {
        **score_table(outcome.predictions, float(width_scale), layout.site["longitude"] or 0.0),
        "validation": {name: plain(value) for name, value in outcome.validation.items()},
        "fit_seconds": outcome.fit_seconds,
    }


def train(config: DictConfig) -> Run:
    """Run the job that a composed config describes, and write its run folder."""
    _check_run_dir(config)
    if not isinstance(config.seed, int) or not 0 <= config.seed < 2**32:
        raise InputError(f"seed={config.seed} cannot be used. Give a whole number from 0.")
    windows = load_windows(config)
    for note in windows.notes:
        say(note)
    layout, folds = windows.layout, fold_data(windows, instantiate(config.split), config.batch_size)
    model_config = cast(dict[str, Any], OmegaConf.to_container(config.model, resolve=True))
    has_images = build_model(model_config, layout).without_images() is not None

    def make_model() -> Forecaster:
        return build_model(model_config, layout)

    def make_blind_model() -> Forecaster:
        return cast(Forecaster, make_model().without_images())

    def make_trainer(callbacks: list[Callback]) -> Trainer:
        return instantiate(config.trainer, _partial_=True)(callbacks=callbacks, logger=False)

    with quiet_lightning():
        outcome = fit_folds(make_model, make_trainer, folds, config.seed, "Fitting")
        for note in outcome.model.notes:
            say(note)
        metrics = {
            "version": METRICS_VERSION,
            "solarnets": __version__,
            "experiment": config.name,
            "source": windows.store.info.source,
            "simulated": layout.simulated,
            "target": layout.target,
            "unit": layout.unit,
            "notes": windows.notes + outcome.model.notes,
            **_scores(outcome, layout),
        }
        if has_images:
            tested = [data for data in folds if len(data.fold.test)]
            blind = fit_folds(make_blind_model, make_trainer, tested, config.seed, "Fitting without images")
            metrics["without_images"] = _scores(blind, layout)

        folder = _make_run_dir(config)
        # The scores go first and come back last, so a folder that has them is whole.
        (folder / "metrics.json").unlink(missing_ok=True)
        save_checkpoint(outcome.trainer, folder / "model.ckpt")
    settings = OmegaConf.to_yaml(OmegaConf.merge(config, {"run_dir": str(folder)}), resolve=True)
    write_text(folder / "config.yaml", settings)
    export_torchscript(outcome.model.predictor, layout, folder / "model.pt")
    write_predictions(outcome.predictions, folder / "predictions.csv")
    figure = frame_figure(outcome.model, windows, outcome.predictions)
    write_report(folder / "report.html", metrics, outcome.predictions, layout, figure, settings)
    write_text(folder / "metrics.json", json.dumps(metrics, indent=1, allow_nan=False))
    return Run(folder, metrics)
