"""Fitting and testing a model on every fold."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import pandas as pd
from lightning import Callback, Trainer, seed_everything

from solarnets.console import track
from solarnets.datamodules.module import FoldData
from solarnets.models.base import Forecaster
from solarnets.runs.predictions import CollectPredictions

MakeTrainer = Callable[[list[Callback]], Trainer]


@dataclass
class Outcome:
    """One kind of model over all folds.

    Attributes:
        model: The last fit, which is the one to keep.
        trainer: Its trainer.
        predictions: Of every test fold.
        validation: The validation scores, averaged over the tested folds.
        fit_seconds: The mean time of a fit.
    """

    model: Forecaster
    trainer: Trainer
    predictions: pd.DataFrame
    validation: dict[str, float] = field(default_factory=dict)
    fit_seconds: float = 0.0


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide the banners and tips that Lightning would repeat for every fold."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in (
            "many workers",
            "configure_optimizers` returned `None`",
            "LeafSpec",
            "smaller than the logging",
        ):
            warnings.filterwarnings("ignore", message=f".*{message}")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def fit_folds(
    make_model: Callable[[], Forecaster], make_trainer: MakeTrainer, folds: list[FoldData], seed: int, description: str
) -> Outcome:
    """Fit a fresh model to each fold, and test it on the rows that it never saw."""
    tables, validations, seconds = [], [], []
    for number, data in enumerate(track(folds, description, len(folds))):
        seed_everything(seed, verbose=False)
        collector = CollectPredictions()
        model, trainer = make_model(), make_trainer([collector])
        start = time.perf_counter()
        trainer.fit(model, datamodule=data)
        seconds.append(time.perf_counter() - start)
        if len(data.fold.test):
            trainer.test(model, datamodule=data, verbose=False)
            tables.append(collector.table().assign(fold=number))
            validations.append(model.validation)
    predictions = pd.concat(tables).sort_values(["issue_time", "horizon_min"], ignore_index=True)
    predictions["sky"] = predictions.pop("sky")
    if len(tables) == 1:
        del predictions["fold"]
    return Outcome(model, trainer, predictions, pd.DataFrame(validations).mean().to_dict(), sum(seconds) / len(seconds))
