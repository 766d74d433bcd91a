"""The two ways in which a model learns: at once from gathered rows, or by gradient steps."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypedDict, TypeVar, Unpack, cast

import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau

from solarnets.batch import QUANTILE_LEVELS, Batch, Layout, Source
from solarnets.errors import InputError
from solarnets.layers import _TYPICAL_CHANGE
from solarnets.metrics.probabilistic import _pinball
from solarnets.models._callbacks import VALIDATION_LOSS, BestEpoch
from solarnets.models.base import Forecaster, Model, smart_persistence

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

    _fits_at_once = True
    _gathers_held = False  # whether the batch that is being gathered is one of validation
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
        super().setup(stage)
        self.automatic_optimization = False
        self._forget_rows()

    def training_step(self, batch: Batch, batch_index: int) -> None:
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            self._training_parts.append(self.gather(batch))

    def _gather_held(self, batch: Batch) -> None:
        self._gathers_held = True
        with torch.autocast(self.device.type, enabled=False):
            self._validation_parts.append(self.gather(batch))
        self._gathers_held = False

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if self._validates_alone():
            self.test_step(batch, batch_index)
        elif not self.trainer.sanity_checking:
            self._gather_held(batch)

    def on_validation_epoch_start(self) -> None:
        self._validation_parts = []

    def after_fit(self, source: Source) -> None:
        if not self._validation_parts:  # the trainer ran no validation
            self._restart()
            for batch in source.val_dataloader():
                self._gather_held(batch.moved(self.device))
        train = joined(self._training_parts)
        held = joined(self._validation_parts)
        self._forget_rows()
        if "time" in getattr(train, "_fields", ()):  # a user's loader may shuffle
            train = subset(train, train.time.argsort(stable=True))  # type: ignore[attr-defined]
        self.fit_rows(train, held)

    def on_train_epoch_end(self) -> None:
        if "objective" in self.validation:
            self.log(VALIDATION_LOSS, self.validation["objective"])
        # The fit counts as one step, since Lightning saves no checkpoint before the first.
        self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.increment_completed()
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
    """Learns by gradient steps. It brings the callbacks ``BestEpoch`` and, with a patience, ``EarlyStopping``.

    Attributes:
        started: Whether its weights come from a checkpoint, so that :meth:`start` is not needed.
        curve: The validation loss after each epoch.
        make_optimizer: Called with the groups of parameters; by default AdamW.
        make_scheduler: Called with the optimiser; by default a cosine with a short rise.
        scheduler_interval: Whether that scheduler moves on each ``step`` or each ``epoch``.
    """

    started = False
    make_optimizer: Callable[..., Optimizer] | None = None
    make_scheduler: Callable[..., LRScheduler] | None = None
    scheduler_interval = "epoch"
    _has_start = False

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

    def _usual_callbacks(self) -> list[Callback]:
        callbacks: list[Callback] = [BestEpoch()]
        if self.patience is not None:
            callbacks.append(self._early_stopping())
        return callbacks + super()._usual_callbacks()

    def _early_stopping(self) -> EarlyStopping:
        patience = self.patience or 0
        return EarlyStopping(VALIDATION_LOSS, 0.0, patience, check_finite=False, check_on_train_epoch_end=False)

    def on_fit_start(self) -> None:
        if not self.resumed:
            self.curve = []
        self._start_once()

    def on_fit_end(self) -> None:
        self._has_start = False

    def _start_once(self) -> None:
        """Call :meth:`start`, unless the weights come from a checkpoint or :meth:`before_fit` has needed it."""
        if not (self.started or self._has_start):
            with torch.no_grad():
                self.start()
        self._has_start = True

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        loss = self.loss(batch)
        self.log("train/loss", loss, batch_size=len(batch.row))
        return loss

    def on_validation_epoch_start(self) -> None:
        self._sums = []

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if self._validates_alone():
            self.test_step(batch, batch_index)
            return
        with torch.autocast(self.device.type, enabled=False):
            numerator, denominator = self.validation_loss(batch)
        self._sums.append(torch.stack([numerator.cpu().double(), denominator.cpu().double()]))

    def _epoch_loss(self) -> float:
        """The validation loss, the same in every process. A diverged epoch is never the best."""
        numerator, denominator = torch.stack(self._sums).sum(0)
        value = self.trainer.strategy.broadcast(float(numerator / denominator))
        if math.isfinite(value):
            return value
        if not self.curve:
            raise InputError("Training diverged in its first epoch. Lower model.learning_rate.")
        return math.inf

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        if self.trainer.sanity_checking or self.trainer.state.fn != TrainerFn.FITTING:
            return
        self.curve.append(self._epoch_loss())
        self.log(VALIDATION_LOSS, self.curve[-1], rank_zero_only=True)

    def after_fit(self, source: Source) -> None:
        self.eval()
        self._restart()
        self.finish(batch.moved(self.device) for batch in source.val_dataloader())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["progress"] = {"curve": self.curve, "notes": self.notes}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        progress = checkpoint["progress"]
        self.curve = progress["curve"]
        self.notes = progress["notes"]
        self.started = True
        self.resumed = True
        if progress.get("best"):  # up to version 0.3, the callbacks' states are the model's own
            checkpoint.setdefault("callbacks", {}).update(self._callback_states(progress["best"]))

    def _callback_states(self, best_weights: dict[str, Tensor]) -> dict[str, Any]:
        """Those after the epochs of ``curve``."""
        least = min(self.curve)
        states = {BestEpoch().state_key: {"least": least, "weights": best_weights}}
        if self.patience is not None:
            stopping = self._early_stopping()
            waited = {"wait_count": _epochs_since_best(self.curve), "best_score": torch.tensor(least)}
            states[stopping.state_key] = stopping.state_dict() | waited
        return states

    def configure_optimizers(self) -> OptimizerLRScheduler:
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        weights = [parameter for parameter in learned if parameter.ndim > 1]
        biases = [parameter for parameter in learned if parameter.ndim <= 1]
        groups: list[dict[str, Any]] = [{"params": weights}, {"params": biases, "weight_decay": 0.0}]
        make_optimizer = self.make_optimizer or torch.optim.AdamW
        offered = {"lr": self.learning_rate, "weight_decay": self.weight_decay}
        optimizer = _called(make_optimizer, groups, offered)

        steps = self.trainer.estimated_stepping_batches
        if self.make_scheduler is None:
            # LambdaLR would put any callable but a plain function into the checkpoint.
            cosine = LambdaLR(optimizer, lambda step: _share_of_learning_rate(step, steps))
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}
        length = steps if self.scheduler_interval == "step" else self.trainer.max_epochs
        of_schedule = {"T_max": length, "total_steps": length, "max_lr": optimizer.defaults["lr"]}
        scheduler = _called(self.make_scheduler, optimizer, of_schedule)
        schedule: Any = {"scheduler": scheduler, "interval": self.scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule["monitor"] = VALIDATION_LOSS
        return {"optimizer": optimizer, "lr_scheduler": schedule}


class GradientForecaster(Forecaster, Iterative):
    """A forecaster that needs only its ``predictor``. Its batches hold the frames, and any clips.

    It minimises the squared error of the mean plus the CRPS of the quantiles, unless a subclass writes :meth:`loss`.

    Args:
        layout: The data.
        training: For :meth:`Iterative.optimise`.
    """

    levels: Tensor

    def __init__(self, layout: Layout, **training: Unpack[TrainingSettings]) -> None:
        super().__init__(layout)
        self.optimise(**training)
        self.reading = self.reading._replace(frames=True)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)

    def loss(self, batch: Batch) -> Tensor:
        """In units of a typical change of the clear-sky index, with each target weighed by its clear sky."""
        is_known = batch.observed.isfinite()
        # A NaN would reach the gradient even from a target that is left out.
        clear_sky = torch.where(is_known, batch.inputs["clear_sky"], 0.0)
        forecast = self.forecast(batch._replace(inputs=batch.inputs | {"clear_sky": clear_sky}))
        observed = batch.observed.nan_to_num()
        count = is_known.sum().clamp(min=1)
        unit = _TYPICAL_CHANGE * clear_sky.sum() / count
        squared_error = ((forecast.mean - observed) / unit).square()
        crps = 2 * _pinball(forecast.quantiles, observed, self.levels).mean(2) / unit
        return ((squared_error + crps) * is_known).sum() / count

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        count = batch.observed.isfinite().sum()
        return self.loss(batch) * count, count

    def finish(self, held: Iterator[Batch]) -> None:
        rows = [(self.forecast(batch).mean, batch.observed, smart_persistence(batch)) for batch in held]
        self.score_validation(*joined(rows))


def _called(make: Callable[..., Any], first: object, offered: Mapping[str, object]) -> Any:
    """``make(first)``, with those of the ``offered`` arguments that it takes and that it has not been given."""
    taken = inspect.signature(make).parameters.keys() - getattr(make, "keywords", {}).keys()
    try:
        return make(first, **{name: value for name, value in offered.items() if name in taken})
    except (TypeError, ValueError) as error:
        raise InputError(f"The optimizer or the scheduler cannot be built ({error}). Check their settings.") from error


def _share_of_learning_rate(step: int, steps: float) -> float:
    """A linear rise, times half a cosine that falls to 0 at the last step."""
    if steps in (-1, math.inf):  # a fit without an end has no schedule
        return 1.0
    rise = min(1.0, (step + 1) / (WARM_UP * steps))
    return rise * 0.5 * (1 + math.cos(math.pi * step / steps))


def _epochs_since_best(curve: Sequence[float]) -> int:
    return len(curve) - 1 - curve.index(min(curve))
