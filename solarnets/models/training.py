"""The two ways in which a model learns: at once from gathered rows, or by gradient steps."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, TypedDict, TypeVar, cast

import torch
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from solarnets.batch import Batch
from solarnets.errors import InputError
from solarnets.models.base import Model

Rows = TypeVar("Rows", bound=tuple[Tensor, ...])
WARM_UP = 0.05  # share of the steps over which the learning rate rises, while Adam's moments settle


def joined(parts: Iterable[Rows]) -> Rows:
    """Records of tensors as one, along the first axis."""
    parts = list(parts)
    fields = [torch.cat(field) for field in zip(*parts, strict=True)]
    return _like(parts[0], fields)


def subset(rows: Rows, index: Tensor) -> Rows:
    """The rows at ``index`` of a record of tensors."""
    return _like(rows, [field[index] for field in rows])


def _like(record: Rows, fields: list[Tensor]) -> Rows:
    """A named tuple of the same type with other fields, or a plain tuple if ``record`` is one."""
    make = getattr(type(record), "_make", tuple)
    return cast(Rows, make(fields))


class ClosedForm(Model, Generic[Rows]):
    """One epoch gathers the rows, and the fit follows its validation pass, outside any mixed precision."""

    _training_parts: list[Rows]
    _validation_parts: list[Rows]

    @abstractmethod
    def gather(self, batch: Batch) -> Rows:
        """What the fit needs of a batch, as a named tuple of tensors."""

    @abstractmethod
    def fit_rows(self, train: Rows, held: Rows) -> None:
        """Fit the predictor to the ``train`` rows, and set ``validation`` from those ``held`` out.

        Both are what :meth:`gather` gave, joined in time order.
        """

    def _forget_rows(self) -> None:
        self._training_parts = []
        self._validation_parts = []

    def setup(self, stage: str) -> None:
        self.automatic_optimization = False
        self._forget_rows()

    def training_step(self, batch: Batch, batch_index: int) -> None:
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            self._training_parts.append(self.gather(batch))

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if not self.trainer.sanity_checking:
            with torch.autocast(self.device.type, enabled=False):
                self._validation_parts.append(self.gather(batch))

    def on_train_epoch_end(self) -> None:
        train = joined(self._training_parts)
        held = joined(self._validation_parts)
        self._forget_rows()
        with torch.no_grad():
            self.fit_rows(train, held)
        self.trainer.should_stop = True

    def configure_optimizers(self) -> None:
        return None


class TrainingSettings(TypedDict, total=False):
    """The arguments of :meth:`Iterative.optimise`, for a model that passes them on."""

    batch_size: int
    min_batches: int
    learning_rate: float
    weight_decay: float
    patience: int | None


class Iterative(Model):
    """AdamW with a cosine schedule. The epoch with the least validation loss is kept.

    Attributes:
        started: Whether its weights come from a checkpoint, so that :meth:`start` is not needed.
        curve: The validation loss after each epoch.
    """

    started = False

    def optimise(
        self,
        batch_size: int = 32,
        min_batches: int = 0,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        patience: int | None = None,
    ) -> None:
        """Set up the training. A subclass calls this from its constructor.

        Args:
            batch_size: Rows in a step, over all processes.
            min_batches: An epoch repeats the rows until it has this many batches.
            learning_rate: At the top of the schedule.
            weight_decay: Of matrices and filters; biases and scales have none.
            patience: Epochs without gain after which to stop, or ``None`` to run them all.
        """
        if not (isinstance(batch_size, int) and batch_size > 0 and learning_rate > 0):
            raise InputError("model.batch_size must be a whole number from 1, and model.learning_rate above 0.")
        self.reading = self.reading._replace(size=batch_size, shuffle=True, min_batches=min_batches)
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.patience = patience
        self.curve: list[float] = []
        self._best: dict[str, Tensor] = {}
        self._sums: list[Tensor] = []

    def start(self) -> None:
        """Set whatever comes from the data before the first step, such as scales."""

    @abstractmethod
    def loss(self, batch: Batch) -> Tensor:
        """What a step minimises."""

    @abstractmethod
    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The loss of a validation batch as a numerator and a denominator, each of which adds up over batches."""

    @abstractmethod
    def finish(self, held: Iterator[Batch]) -> None:
        """With the best weights in place, complete the predictor from the validation rows and set ``validation``."""

    def on_fit_start(self) -> None:
        if not self.started:
            with torch.no_grad():
                self.start()

    def on_train_epoch_start(self) -> None:
        # Dropout and augmentation then repeat after a restart.
        torch.manual_seed(self.source.epoch_seed(self.current_epoch, self.global_rank))

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = self.loss(batch)
        self.log("train/loss", loss, batch_size=len(batch.row))
        return loss

    def on_validation_epoch_start(self) -> None:
        self._sums = []

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        with torch.autocast(self.device.type, enabled=False):
            numerator, denominator = self.validation_loss(batch)
        self._sums.append(torch.stack([numerator.cpu().double(), denominator.cpu().double()]))

    def _epoch_loss(self) -> float:
        """The validation loss, the same in every process. A diverged epoch is never the best."""
        numerator, denominator = torch.stack(self._sums).sum(0)
        value = self.trainer.strategy.broadcast(float(numerator / denominator))
        if math.isfinite(value):
            return value
        if not self._best:
            raise InputError("Training diverged in its first epoch. Lower model.learning_rate.")
        return math.inf

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking or self.trainer.state.fn != TrainerFn.FITTING:
            return
        value = self._epoch_loss()
        self.log("validation/loss", value, rank_zero_only=True)
        if value < min(self.curve, default=math.inf):
            self._best = {name: tensor.clone() for name, tensor in self.state_dict().items()}
        self.curve.append(value)
        if self.patience is not None and _epochs_since_best(self.curve) >= self.patience:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        if self._best:
            self.load_state_dict(self._best)
        self._best = {}
        self.eval()
        with torch.no_grad():
            self.finish(batch.moved(self.device) for batch in self.source.val_dataloader())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["progress"] = {"curve": self.curve, "best": self._best, "notes": self.notes}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        progress = checkpoint["progress"]
        self.curve = progress["curve"]
        self._best = progress["best"]
        self.notes = progress["notes"]
        self.started = True
        self.resumed = True

    def configure_optimizers(self) -> OptimizerLRScheduler:
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        weights = [parameter for parameter in learned if parameter.ndim > 1]
        biases = [parameter for parameter in learned if parameter.ndim <= 1]
        groups = [{"params": weights, "weight_decay": self.weight_decay}, {"params": biases, "weight_decay": 0.0}]
        optimizer = torch.optim.AdamW(groups, self.learning_rate)
        steps = self.trainer.estimated_stepping_batches
        # LambdaLR would put any callable but a plain function into the checkpoint.
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _share_of_learning_rate(step, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def _share_of_learning_rate(step: int, steps: float) -> float:
    """A linear rise, times half a cosine that falls to 0 at the last step."""
    rise = min(1.0, (step + 1) / (WARM_UP * steps))
    return rise * 0.5 * (1 + math.cos(math.pi * step / steps))


def _epochs_since_best(curve: Sequence[float]) -> int:
    return len(curve) - 1 - curve.index(min(curve))
