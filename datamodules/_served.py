"""The data module that ``solarnets.build`` gives."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
from lightning import Trainer
from lightning.pytorch.trainer.states import TrainerFn, TrainerStatus

from solarnets.batch import Layout, Operation, Reading
from solarnets.datamodules.module import Data, FoldData
from solarnets.datamodules.splits import Fold


class _Reader(Protocol):
    """A model, as far as its data module knows it."""

    layout: Layout
    reading: Reading
    operation: Operation
    trainer: Trainer


class ServedData(FoldData):
    """One fold for any trainer and any model of its layout.

    While a trainer runs, it reads as that trainer's model asks. A loader that is taken from it otherwise gives all
    that a predictor takes, frames included.

    Attributes:
        operation: What a model that is fitted to it needs to read new data, and to fall back on.
    """

    def __init__(self, data: Data, fold: Fold, reading: Reading, seed: int, workers: int, operation: Operation) -> None:
        super().__init__(data, fold, reading, seed, workers)
        self.operation = operation
        self._whole_fold = fold

    def _read_as(self, reading: Reading) -> None:
        self.reading = reading
        self.fold = FoldData(self.data, self._whole_fold, reading).fold

    def _serve(self, model: _Reader) -> None:
        self._read_as(model.reading)
        if model.trainer.state.fn == TrainerFn.FITTING:
            model.operation = model.operation | self.operation

    def _reading(self) -> Reading:
        is_driven = self.trainer is not None and self.trainer.state.status == TrainerStatus.RUNNING
        predicts_maps = is_driven and self.trainer and self.trainer.predicting and self.layout.target == "map"
        if is_driven and not predicts_maps:
            return self.reading
        return self.reading._replace(frames=bool(self.layout.cameras), training_history=None)

    def _track(self, runs: list[np.ndarray], description: str) -> Iterable[np.ndarray]:
        return runs  # the trainer has its own progress bar
