"""The two ways in which a model learns: at once from gathered rows, or by gradient steps."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from solarnets.batch import Batch
from solarnets.errors import InputError
from solarnets.models.base import Model

Rows = TypeVar("Rows", bound=tuple[Tensor, ...])
WARM_UP = 0.05  # of the steps


def joined(parts: Iterable[Rows]) -> Rows:
    """Records of tensors as one, along the first axis."""
    parts = list(parts)
    fields = [torch.cat(field) for field in zip(*parts, strict=True)]
    return type(parts[0])(*fields) if hasattr(parts[0], "_fields") else tuple(fields)  # type: ignore[return-value]


def subset(rows: Rows, index: Tensor) -> Rows:
    """Some rows of a named tuple of tensors."""
    return type(rows)(*(field[index] for field in rows))


class ClosedForm(Model):
    """One epoch gathers the rows, and the fit follows its validation pass, outside any mixed precision."""

    _gathered: tuple[list[Any], list[Any]]

    @abstractmethod
    def gather(self, batch: Batch) -> Any:
        """What the fit needs of a batch, as a named tuple of tensors."""

    @abstractmethod
    def fit_rows(self, train: Any, held: Any) -> None:
        """Fit the predictor and set ``validation``. Rows are in time order."""

    def setup(self, stage: str) -> None:
        self.automatic_optimization, self._gathered = False, ([], [])

    def training_step(self, batch: Batch, batch_index: int) -> None:
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            self._gathered[0].append(self.gather(batch))

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if not self.trainer.sanity_checking:
            with torch.autocast(self.device.type, enabled=False):
                self._gathered[1].append(self.gather(batch))

    def on_train_epoch_end(self) -> None:
        train, held = (joined(parts) for parts in self._gathered)
        self._gathered = [], []
        with torch.no_grad():
            self.fit_rows(train, held)
        self.trainer.should_stop = True

    def configure_optimizers(self) -> None:
        return None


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
        """Set up the training. It stops after ``patience`` epochs without gain."""
        if not (isinstance(batch_size, int) and batch_size > 0 and learning_rate > 0):
            raise InputError("model.batch_size must be a whole number from 1, and model.learning_rate above 0.")
        self.reading = self.reading._replace(size=batch_size, shuffle=True, min_batches=min_batches)
        self.learning_rate, self.weight_decay, self.patience = learning_rate, weight_decay, patience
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
        """A numerator and a denominator, which add up over batches."""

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
            self._sums.append(torch.stack([part.double() for part in self.validation_loss(batch)]))

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking or self.trainer.state.fn != TrainerFn.FITTING:
            return
        numerator, denominator = torch.stack(self._sums).sum(0)
        value = self.trainer.strategy.broadcast(float(numerator / denominator))
        if not math.isfinite(value):
            if not self._best:
                raise InputError("Training diverged in its first epoch. Lower model.learning_rate.")
            value = math.inf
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
        self.curve, self._best, self.notes = (checkpoint["progress"][name] for name in ("curve", "best", "notes"))
        self.started = self.resumed = True

    def configure_optimizers(self) -> Any:
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        groups = [
            {"params": [parameter for parameter in learned if parameter.ndim > 1], "weight_decay": self.weight_decay},
            {"params": [parameter for parameter in learned if parameter.ndim <= 1], "weight_decay": 0.0},
        ]
        optimizer, steps = torch.optim.AdamW(groups, self.learning_rate), self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            return min(1.0, (step + 1) / (WARM_UP * steps)) * 0.5 * (1 + math.cos(math.pi * step / steps))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def _epochs_since_best(curve: Sequence[float]) -> int:
    return len(curve) - 1 - curve.index(min(curve))
