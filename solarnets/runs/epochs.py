"""Following an iterative fit: its progress bar, and the checkpoint from which it resumes."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from solarnets.console import track
from solarnets.datamodules.module import FoldData
from solarnets.models.checkpoint import save_checkpoint
from solarnets.runs.termination import Terminated, defer_stop, is_stop_requested

_RandomState = dict[str, Tensor]  # by the type of device


def _random_state(device: torch.device) -> _RandomState:
    state = {"cpu": torch.get_rng_state()}
    if device.type == "cuda":
        state["cuda"] = torch.cuda.get_rng_state(device)
    return state


def _set_random_state(state: _RandomState, device: torch.device) -> None:
    torch.set_rng_state(state["cpu"].cpu())
    if device.type == "cuda" and "cuda" in state:
        torch.cuda.set_rng_state(state["cuda"].cpu(), device)


def _random_state_of_each_rank(trainer: Trainer) -> list[_RandomState]:
    own = _random_state(trainer.strategy.root_device)
    return [trainer.strategy.broadcast(own, src=rank) for rank in range(trainer.world_size)]


def _any_rank_must_stop(trainer: Trainer) -> bool:
    """A signal reaches each rank at another moment, yet all must save after the same step."""
    return trainer.strategy.reduce_boolean_decision(is_stop_requested(), all=False)


class Epochs(Callback):
    """Shows the progress of an iterative fit, and saves it after each epoch but the last, and after a signal.

    Args:
        path: Of the checkpoint.
        datamodule: The fit's.
    """

    def __init__(self, path: Path, datamodule: FoldData) -> None:
        self.path = path
        self.datamodule = datamodule
        self._random_states: list[_RandomState] = []  # only within an epoch, since each starts from its own seed

    def state_dict(self) -> dict[str, Any]:
        return {"random_states": self._random_states} if self._random_states else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._random_states = state_dict["random_states"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps_left = int(trainer.estimated_stepping_batches) - trainer.global_step
        self._bar: Generator[int, None, None] = track(range(steps_left), "Steps", steps_left)
        defer_stop(True)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        next(self._bar, None)
        if self._random_states:
            _set_random_state(self._random_states[trainer.global_rank], trainer.strategy.root_device)
            self._random_states = []

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: object, batch: object, batch_idx: int
    ) -> None:
        batches_done = batch_idx + 1
        ends_epoch = batches_done == trainer.num_training_batches or trainer.global_step == trainer.max_steps
        is_accumulating = batches_done % trainer.accumulate_grad_batches != 0  # no checkpoint holds gradients
        if ends_epoch or is_accumulating or not _any_rank_must_stop(trainer):
            return
        self._random_states = _random_state_of_each_rank(trainer)
        self.datamodule.stopped_after = batches_done
        save_checkpoint(trainer, self.path, resumable=True)
        raise Terminated

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        out_of_epochs = trainer.current_epoch + 1 == trainer.max_epochs
        out_of_steps = trainer.global_step == trainer.max_steps
        if not (out_of_epochs or out_of_steps or trainer.should_stop):
            save_checkpoint(trainer, self.path, resumable=True)
        if _any_rank_must_stop(trainer):
            raise Terminated

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()
        defer_stop(False)
        if is_stop_requested():
            raise Terminated

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        defer_stop(False)
