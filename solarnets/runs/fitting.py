"""Fitting and testing a model on every fold, in a way that resumes after an interruption."""

import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
import torch
from lightning import Callback, Trainer, seed_everything
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from solarnets.batch import Operation
from solarnets.console import track
from solarnets.datamodules.module import Data, FoldData
from solarnets.datamodules.readers.interface import listed
from solarnets.datamodules.splits import Fold
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.memory import give_back_freed
from solarnets.models.base import Model, ModelConfig
from solarnets.models.checkpoint import _made, build_model, start_from
from solarnets.models.training import Iterative
from solarnets.runs.data import data_for_fold
from solarnets.runs.decisions import (
    CLIMATOLOGY_ROWS,
    drop_climatology,
    evenly_spaced,
    fit_copula,
    request_of,
    with_decisions,
)
from solarnets.runs.epochs import Epochs
from solarnets.runs.processes import make_trainer, own_rank
from solarnets.runs.settings import plain_settings
from solarnets.runs.tracking import _for_fit

_LIGHTNING_LOGGERS = ("lightning.pytorch", "lightning.fabric")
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
    "requested to overfit",
    "checkpoint that ended before the epoch ended",
)


class Outcome(NamedTuple):
    """One kind of model over all folds.

    Attributes:
        columns: The test rows of every fold.
        validation: The validation scores, averaged over the tested folds.
        fit_seconds: The mean time of a fit.
        trainer: Of the last fit, whose model is the one to keep. ``None`` if an earlier run had finished every fold.
    """

    columns: dict[str, Tensor]
    validation: dict[str, float]
    fit_seconds: float
    trainer: Trainer | None


class _FoldResult(TypedDict):
    """One finished fit. It is a dict because it is saved, and ``weights_only`` loads no class.

    Attributes:
        columns: Its test rows. The fit on all data has none.
        validation: Its validation scores.
        seconds: The time of the fit, without the test.
    """

    columns: dict[str, Tensor]
    validation: dict[str, float]
    seconds: float


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide the banners and tips that Lightning would repeat for every fold."""
    loggers = [logging.getLogger(name) for name in _LIGHTNING_LOGGERS]
    levels_before = {logger: logger.level for logger in loggers}
    with warnings.catch_warnings():
        for message in _LIGHTNING_TIPS:
            warnings.filterwarnings("ignore", message=f".*{message}")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in levels_before.items():
                logger.setLevel(level)


def concatenated(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Parts of a table, which have the same columns, as one table on the CPU. No parts give no columns."""
    if not parts:
        return {}
    if len(parts) == 1:  # no copy, since it may be long
        return {name: values.cpu() for name, values in parts[0].items()}
    columns = {}
    for name in parts[0]:
        columns[name] = torch.cat([part[name] for part in parts]).cpu()
    return columns


def _tested(trainer: Trainer, model: Model, datamodule: FoldData) -> dict[str, Tensor]:
    """The columns of the model's test on the data module's test rows."""
    give_back_freed()
    trainer.test(model, datamodule=datamodule, verbose=False)
    columns = concatenated(model.tested)
    model.tested = []  # a long test is held once
    return columns


def _tested_alone(config: DictConfig, model: Model, data: Data, rows: np.ndarray) -> dict[str, Tensor]:
    """The columns of a saved model's test on these rows, by the config's trainer."""
    trainer = make_trainer(config.trainer, [], alone=True, needs_float64=model.needs_float64)
    model._logs_scores = bool(trainer.loggers)
    return _tested(trainer, model, FoldData(data, Fold(rows[:0], rows[:0], rows), model.reading))


def _drop_unscored(columns: dict[str, Tensor]) -> None:
    """In place and column by column, so that a long test is not held twice."""
    scored = columns.get("_scored")
    if scored is not None:
        for name in columns:
            columns[name] = columns[name][scored]
            give_back_freed()


def _for_decisions(trainer: Trainer, model: Model, windows: Windows, fold: Fold) -> Operation:
    """The copula from the validation rows, and the climatology of drops from the training rows, as plain values."""
    on_validation = fold._replace(test=fold.validation)
    validation = _tested(trainer, model, FoldData(windows, on_validation, model.reading))
    on_training = fold._replace(test=evenly_spaced(fold.train, CLIMATOLOGY_ROWS))
    training = _tested(trainer, model, FoldData(windows, on_training, model.reading._replace(continuous=False)))
    copula = fit_copula(validation, windows)
    return {"copula": copula._asdict(), "drop_climatology": drop_climatology(training, windows)}


def _made_callbacks(given: object) -> list[Callback]:
    """New ones for each fit, from one setting with a ``_target_``, a list of them, or several by name."""
    if isinstance(given, dict):
        given = [given] if "_target_" in given else list(given.values())
    callbacks = [_made(setting) for setting in listed(given) if setting is not None]
    if not all(isinstance(callback, Callback) for callback in callbacks):
        raise InputError("Each of the callbacks needs a _target_ that names a Lightning Callback.")
    return callbacks


def _with_fold(columns: dict[str, Tensor], number: int) -> dict[str, Tensor]:
    any_column = next(iter(columns.values()))
    return {**columns, "fold": torch.full((len(any_column),), number)}


def _pooled(results: list[_FoldResult], trainer: Trainer | None) -> Outcome:
    """The folds' results as one. Where several were tested, the column ``fold`` tells their rows apart."""
    tested = [result for result in results if result["columns"]]
    parts = [result["columns"] for result in tested]
    if len(parts) > 1:
        parts = [_with_fold(columns, number) for number, columns in enumerate(parts)]
    validation = pd.DataFrame([result["validation"] for result in tested])
    total_seconds = sum(result["seconds"] for result in results)
    return Outcome(concatenated(parts), validation.mean().to_dict(), total_seconds / len(results), trainer)


@dataclass(frozen=True)
class Fitter:
    """Fits models to one data set.

    Attributes:
        config: The run's.
        data: The data set.
        progress: The folder for finished folds and for the checkpoint of the current one.
        logger: The run's. Every fit but the one that is kept logs under a prefix, such as ``fold_0/``.
        start: A trained model from which the run's own model starts.
    """

    config: DictConfig
    data: Data
    progress: Path
    logger: Logger | None = None
    start: Model | None = None

    @cached_property
    def _finished(self) -> set[Path]:
        """Listed once, at the start: a rank that lags must not skip a fold that the first has just saved."""
        return set(self.progress.glob("*.pt"))

    @cached_property
    def _data_by_test_rows(self) -> dict[bytes, Data]:
        return {}

    def data_for(self, fold: Fold) -> Data:
        """The data of one fold. The model and its baselines share it, so that a plant is learned once."""
        key = fold.test.tobytes()
        if key not in self._data_by_test_rows:
            self._data_by_test_rows[key] = data_for_fold(self.data, fold)
        return self._data_by_test_rows[key]

    def over_folds(self, name: str, model: ModelConfig, folds: list[Fold], keep: bool = False) -> Outcome:
        """Fit a fresh model to each fold, and test it on the rows that it never saw.

        A fold that an interrupted run had finished is read from ``progress`` instead.

        Args:
            name: Of this kind of model within the run.
            model: Its config.
            folds: One without test rows is the fit on all data.
            keep: Whether this is the run's own model, whose last fit is wanted for itself. Otherwise the fit on
                all data is left out.

        Returns:
            The test rows and the validation scores of all folds.
        """
        if not keep:
            folds = [fold for fold in folds if len(fold.test)]
        results = []
        trainer = None
        description = f"Fitting {name.replace('_', ' ')}"
        for number, fold in enumerate(track(folds, description, len(folds))):
            result_file = self.progress / f"{name}-{number}.pt"
            if result_file in self._finished:
                results.append(torch.load(result_file, weights_only=True))
                continue
            is_kept = keep and number == len(folds) - 1
            prefix = ("" if keep else f"{name}/") + (f"fold_{number}/" if len(folds) > 1 and not is_kept else "")
            loggers = _for_fit(self.logger, prefix)
            checkpoint = result_file.with_suffix(".ckpt")
            trainer, result = self._fit(model, fold, checkpoint, is_own=keep, loggers=loggers)
            results.append(result)
            if not own_rank() and not is_kept:  # a result holds no weights, so the kept fit is never skipped
                with atomic_path(result_file) as scratch:
                    torch.save(result, scratch)
        return _pooled(results, trainer)

    def _trainer_for(self, model: Model, epochs: Epochs, is_own: bool, loggers: list[Logger]) -> Trainer:
        """The user's trainer. A baseline is trained as the model is, but leaves no checkpoints of the user's."""
        settings = plain_settings(self.config)
        trainer = {"default_root_dir": str(self.progress.parent), **settings["trainer"], "logger": None}
        is_iterative = isinstance(model, Iterative)
        callbacks = _made_callbacks(trainer.pop("callbacks", None)) + _made_callbacks(settings.get("callbacks"))
        if not is_own:
            callbacks = [each for each in callbacks if is_iterative and not isinstance(each, Checkpoint)]
        if own_rank():  # it must have a logger if the first rank has, or callbacks would differ between them
            loggers = [DummyLogger()] if settings["logger"] or settings["trainer"].get("logger") else []
        if is_iterative:
            return make_trainer(OmegaConf.create(trainer), [*callbacks, epochs], loggers, False, model.needs_float64)
        # A fit in closed form needs all its rows, once. As a baseline among several ranks, each fits it alike.
        trainer |= {"limit_train_batches": None, "gradient_clip_val": None}
        return make_trainer(OmegaConf.create(trainer), callbacks, loggers, alone=True)

    def _fit(
        self, config: ModelConfig, fold: Fold, checkpoint: Path, is_own: bool, loggers: list[Logger]
    ) -> tuple[Trainer, _FoldResult]:
        """Fit and test one fold, going on from ``checkpoint`` if it exists. Only the run's own model has a start."""
        give_back_freed()
        seed = self.config.seed + fold.repeat
        seed_everything(seed, verbose=False)
        data = self.data_for(fold)
        model = build_model(config, data.layout)
        model._logs_scores = False  # the folds are scored together
        if is_own and self.start and isinstance(model, Iterative):
            start_from(model, self.start)
        datamodule = FoldData(data, fold, model.reading, seed, self.config.workers)
        trainer = self._trainer_for(model, Epochs(checkpoint, datamodule), is_own, loggers)

        resume_from = checkpoint if checkpoint.exists() else None
        began = time.perf_counter()
        try:
            trainer.fit(model, datamodule=datamodule, ckpt_path=resume_from, weights_only=True)
        except MisconfigurationException as error:
            raise InputError(f"Lightning cannot train so: {error} Check trainer= and callbacks=.") from error
        seconds = time.perf_counter() - began

        columns = _tested(trainer, model, datamodule) if len(fold.test) else {}
        request = request_of(self.config, data.layout) if is_own else None
        if request and isinstance(data, Windows):
            model.operation |= _for_decisions(trainer, model, data, fold)
            if columns:
                columns = with_decisions(columns, data, request, model.operation)
        _drop_unscored(columns)
        give_back_freed()
        return trainer, _FoldResult(columns=columns, validation=model.validation, seconds=seconds)
