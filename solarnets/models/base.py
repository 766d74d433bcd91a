"""The contract of every forecasting model."""

from abc import abstractmethod
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from solarnets.batch import Batch, Forecast, Layout
from solarnets.metrics.point import PointScores
from solarnets.solar.index import clear_sky_index


def smart_persistence(inputs: dict[str, Tensor]) -> Tensor:
    """The last clear-sky index, held: the reference forecast, ``(batch, horizon)``."""
    return clear_sky_index(inputs["history"][:, -1:], inputs["history_clear_sky"][:, -1:]) * inputs["clear_sky"]


class Forecaster(LightningModule):
    """A model that ``Trainer.fit`` and ``Trainer.test`` drive.

    Attributes:
        layout: The data that it is built for.
        predictor: A scriptable module with ``initial_state(batch)``, ``step(inputs, state)`` and ``sky_names``.
        validation: After a fit, ``rmse`` and ``skill`` on the rows set aside, as means over the horizons.
        notes: What the user should know of the fit.
        description: What a checkpoint needs, beside the tensors, to build the model again.
    """

    predictor: nn.Module

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout = layout
        self.validation: dict[str, float] = {}
        self.notes: list[str] = []
        self.description: dict[str, Any] = {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.description)

    @abstractmethod
    def forecast(self, batch: Batch) -> Forecast:
        """The predictor's forecast for rows of the trainer's data module."""

    def without_images(self) -> "Forecaster | None":
        """The same learner, unfitted and blind, or ``None`` if this one uses no images."""
        return None

    def test_step(self, batch: Batch, batch_index: int) -> dict[str, Any]:
        return self.forecast(batch)._asdict()

    def score_validation(self, forecast: Tensor, observed: Tensor, reference: Tensor) -> None:
        """Record and log the validation scores of forecasts ``(n, horizon)``."""
        metric = PointScores(observed.shape[1]).to(observed.device)
        horizon = torch.arange(observed.shape[1], device=observed.device).expand_as(observed)
        metric.update(forecast.flatten(), observed.flatten(), reference.flatten(), horizon.flatten())
        scores = metric.compute()
        self.validation = {name: float(scores[name].nanmean()) for name in ("rmse", "skill")}
        self.log_dict({f"validation/{name}": value for name, value in self.validation.items()})
