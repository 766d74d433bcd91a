"""Fitting and testing a model on every fold, in a way that resumes after an interruption."""

import logging
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from lightning import Callback, LightningModule, Trainer, seed_everything
from omegaconf import DictConfig, OmegaConf

from solarnets.console import track
from solarnets.datamodules.module import FoldData
from solarnets.datamodules.splits import Fold
from solarnets.files import atomic_path
from solarnets.models.base import Model, ModelConfig
from solarnets.models.checkpoint import build_model, save_checkpoint, start_from
from solarnets.models.training import Iterative
from solarnets.runs.data import data_for_fold
from solarnets.runs.processes import make_trainer, own_rank

_LIGHTNING_TIPS = (
    "many workers",
    "configure_optimizers` returned `None`",
    "LeafSpec",
    "smaller than the logging",
    "in eval mode at the start of training",
    "Total length of",
    "no logger configured",
    "sync_dist=True",
    "srun` command is available",
    "GPU available but not used",
)


class Outcome(NamedTuple):
    """One kind of model over all folds.

    Attributes:
        columns: The test rows of every fold.
        validation: The validation scores, averaged over the tested folds.
        fit_seconds: The mean time of a fit.
        trainer: Of the last fit, whose model is the one to keep.
    """

    columns: dict[str, torch.Tensor]
    validation: dict[str, float]
    fit_seconds: float
    trainer: Trainer | None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide the banners and tips that Lightning would repeat for every fold."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _LIGHTNING_TIPS:
            warnings.filterwarnings("ignore", message=f".*{message}")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class _Epochs(Callback):
    """Shows the progress of an iterative fit, and saves it after each epoch but the last."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = int(trainer.estimated_stepping_batches) - trainer.global_step
        self._bar: Generator[int, None, None] = track(range(steps), "Steps", steps)

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        next(self._bar, None)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        last = trainer.current_epoch + 1 == trainer.max_epochs or trainer.global_step == trainer.max_steps
        if not (last or trainer.should_stop):
            save_checkpoint(trainer, self.path, resumable=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()


@dataclass(frozen=True)
class Fitter:
    """Fits models to one data set.

    Attributes:
        config: The run's.
        data: ``Windows`` or ``Pictures``.
        progress: The folder for finished folds and for the checkpoint of the current one.
        logger: Of the fit that is kept.
        start: A trained model from which the run's own model starts.
    """

    config: DictConfig
    data: Any
    progress: Path
    logger: Any = None
    start: Model | None = None

    @cached_property
    def _finished(self) -> set[Path]:
        """Listed once, at the start: a rank that lags must not skip a fold that the first has just saved."""
        return set(self.progress.glob("*.pt"))

    @cached_property
    def _fold_data(self) -> dict[bytes, Any]:
        return {}

    def data_for(self, fold: Fold) -> Any:
        """The data of one fold. The model and its baselines share it, so that a plant is learned once."""
        key = fold.test.tobytes()
        if key not in self._fold_data:
            self._fold_data[key] = data_for_fold(self.data, fold)
        return self._fold_data[key]

    def over_folds(self, name: str, model: ModelConfig, folds: list[Fold], keep: bool = False) -> Outcome:
        """Fit a fresh model to each fold, and test it on the rows that it never saw.

        Args:
            name: Of this kind of model within the run.
            model: Its config.
            folds: One without test rows is the fit on all data.
            keep: Whether the last fit is wanted for itself.
        """
        results, trainer, finished = [], None, self._finished
        folds = [fold for fold in folds if keep or len(fold.test)]
        for number, fold in enumerate(track(folds, f"Fitting {name.replace('_', ' ')}", len(folds))):
            done, kept = self.progress / f"{name}-{number}.pt", keep and number == len(folds) - 1
            if done in finished:
                results.append(torch.load(done, weights_only=True))
                continue
            trainer, result = self._fit(model, fold, done.with_suffix(".ckpt"), keep, self.logger if kept else None)
            results.append(result)
            if not (own_rank() or kept):
                with atomic_path(done) as scratch:
                    torch.save(result, scratch)
        tested = [result for result in results if result["columns"]]
        if len(tested) > 1:
            for number, result in enumerate(tested):
                result["columns"]["fold"] = torch.full((len(next(iter(result["columns"].values()))),), number)
        return Outcome(
            concatenated([result["columns"] for result in tested]),
            pd.DataFrame([result["validation"] for result in tested]).mean().to_dict(),
            sum(result["seconds"] for result in results) / len(results),
            trainer,
        )

    def _fit(
        self, config: ModelConfig, fold: Fold, checkpoint: Path, own: bool, logger: Any
    ) -> tuple[Trainer, dict[str, Any]]:
        seed = self.config.seed + fold.repeat
        seed_everything(seed, verbose=False)
        rows = self.data_for(fold)
        model = build_model(config, rows.layout)
        if isinstance(model, Iterative):
            if own and self.start:
                start_from(model, self.start)
            trainer = make_trainer(self.config.trainer, [_Epochs(checkpoint)], logger or False)
        else:  # it needs all its rows, once; as a baseline among several ranks, each fits it alike
            settings = OmegaConf.merge(self.config.trainer, {"limit_train_batches": None, "gradient_clip_val": None})
            trainer = make_trainer(settings, [], alone=True)  # type: ignore[arg-type]
        data = FoldData(rows, fold, model.reading, seed, self.config.workers)
        start = time.perf_counter()
        trainer.fit(model, datamodule=data, ckpt_path=checkpoint if checkpoint.exists() else None, weights_only=True)
        seconds = time.perf_counter() - start
        if len(fold.test):
            trainer.test(model, datamodule=data, verbose=False)
        return trainer, {"columns": concatenated(model.tested), "validation": model.validation, "seconds": seconds}


def concatenated(parts: list[dict[str, torch.Tensor]]) -> dict[str, torch.Tensor]:
    """Parts of a table as one, on the CPU."""
    return {name: torch.cat([part[name] for part in parts]).cpu() for name in (parts[0] if parts else ())}
