"""The callbacks that every model brings to its trainer."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from solarnets.errors import InputError, check_choice
from solarnets.models._loaders import source_of

if TYPE_CHECKING:
    from solarnets.models.base import Model

VALIDATION_LOSS = "validation/loss"  # what every model logs for callbacks to monitor
UNFINISHED = (
    "These weights are from the middle of a fit, so the quantiles are not calibrated. Let the fit end, or resume it."
)
_NO_VALIDATION = "There are no validation rows, so the quantiles come from training rows and will be too narrow."


class BestEpoch(Callback):
    """Puts the weights of the best epoch back when training ends. They are kept in memory, and in checkpoints.

    A model that learns by gradient steps brings one, unless the trainer has its own.

    Args:
        monitor: What is logged in validation. ``None`` keeps the last weights, as weight averaging needs.
        mode: Whether its ``min`` or its ``max`` is best.
    """

    def __init__(self, monitor: str | None = VALIDATION_LOSS, mode: str = "min") -> None:
        check_choice("mode", mode, ("min", "max"))
        self.monitor = monitor
        self._sign = 1 if mode == "min" else -1
        self._least = math.inf
        self._weights: dict[str, Tensor] = {}

    @property
    def state_key(self) -> str:
        return BestEpoch.__name__

    def state_dict(self) -> dict[str, Any]:
        return {"least": self._least, "weights": self._weights}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._least = state_dict["least"]
        self._weights = state_dict["weights"]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.monitor is None or trainer.sanity_checking or trainer.state.fn != TrainerFn.FITTING:
            return
        if self.monitor not in trainer.callback_metrics:
            logged = ", ".join(trainer.callback_metrics)
            raise InputError(f"BestEpoch monitors {self.monitor}, which is not logged. Choose from {logged}.")
        value = self._sign * float(trainer.callback_metrics[self.monitor])
        if value < self._least:
            self._least = value
            self._weights = {name: tensor.clone() for name, tensor in pl_module.state_dict().items()}

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._weights:
            pl_module.load_state_dict(self._weights)
        self._least = math.inf
        self._weights = {}


def _renew_checkpoints(trainer: Trainer) -> None:
    """Write the finished model over the last and the best checkpoint, which were saved before it was complete."""
    for callback in trainer.checkpoint_callbacks:
        if not isinstance(callback, ModelCheckpoint):
            continue
        keeps_same_epoch = callback.save_top_k == 1 and callback.monitor in (None, VALIDATION_LOSS)
        paths = [callback.best_model_path] if keeps_same_epoch else []
        for path in filter(None, [*paths, callback.last_model_path]):
            if not Path(path).is_symlink():
                trainer.save_checkpoint(path, weights_only=callback.save_weights_only)


class Supply(Callback):
    """Hands a model its data, whatever the trainer was given: before and after a fit, and before a test."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        model = cast("Model", pl_module)
        if stage == TrainerFn.FITTING and not model.description:  # it was built by hand
            model._equip(model._own_config())
        source = source_of(trainer, model.layout)
        if serve := getattr(source, "_serve", None):
            serve(model)
        model._source = source

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast("Model", pl_module)
        if getattr(model.source, "lacks_validation", False):
            warnings.warn(_NO_VALIDATION, stacklevel=1)
            model.notes.append(_NO_VALIDATION)
        model._is_finished = False
        model.before_fit(model.source)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast("Model", pl_module)
        model._restart()
        if not model._fits_at_once:  # dropout and augmentation then repeat after a restart
            torch.manual_seed(model.source.epoch_seed(trainer.current_epoch, trainer.global_rank))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast("Model", pl_module)
        if model._fits_at_once:
            model._conclude()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast("Model", pl_module)
        if not model._fits_at_once:
            model._conclude()
            _renew_checkpoints(trainer)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        model = cast("Model", pl_module)
        if not model._is_finished:
            warnings.warn(UNFINISHED, stacklevel=1)
        model.before_test(model.source)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_test_start(trainer, pl_module)
        pl_module.on_test_start()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        cast("Model", pl_module)._restart()
        if trainer.state.fn == TrainerFn.VALIDATING:
            self.on_predict_start(trainer, pl_module)
