"""Training the network of the curve on many sites."""

from collections.abc import Iterator
from typing import Unpack

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Batch, Layout, Source
from solarnets.metrics.probabilistic import _pinball
from solarnets.models.training import Iterative, TrainingSettings
from solarnets.predictors._curve import CurveNetwork
from solarnets.predictors._curve_features import CurveFeatures
from solarnets.predictors.any_site import Change

_SCALING_ROWS = 100_000
_CRPS_WEIGHT = 3.0  # against the squared error


def curve_losses(
    forecast: Change, index: Tensor, weight: Tensor, levels: Tensor, crps_weight: float = _CRPS_WEIGHT
) -> Tensor:
    """The squared error of the mean plus the CRPS of the quantiles, after errors are multiplied by ``weight``."""
    crps = 2 * _pinball(forecast.quantiles, index, levels).mean(-1)
    return (weight * (index - forecast.mean)).square() + crps_weight * weight * crps


def _features(inputs: dict[str, Tensor]) -> CurveFeatures:
    return CurveFeatures(*(inputs[name] for name in CurveFeatures._fields))


class CurveFleetModel(Iterative):
    """Trains a ``CurveNetwork`` on ``CurveEpisodes``. Each error counts in the size that is usual at its lead.

    Args:
        layout: The data.
        width: Units in each hidden layer.
        training: For :meth:`solarnets.models.training.Iterative.optimise`.
    """

    predictor: CurveNetwork
    levels: Tensor

    def __init__(self, layout: Layout, width: int = 64, **training: Unpack[TrainingSettings]) -> None:
        super().__init__(layout)
        self.optimise(**training)
        self.predictor = CurveNetwork(width)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)

    def before_fit(self, source: Source) -> None:
        self._sample = source.sample("train", _SCALING_ROWS)

    def start(self) -> None:
        self.predictor.fit_scales(_features(self._sample.inputs))

    def _answer(self, inputs: dict[str, Tensor]) -> Change:
        return self.predictor(_features(inputs))

    def _losses(self, batch: Batch) -> Tensor:
        weight = batch.labels["weight"] / batch.inputs["usual_error"]
        return curve_losses(self._answer(batch.inputs), batch.observed, weight, self.levels)

    def loss(self, batch: Batch) -> Tensor:
        return self._losses(batch).mean()

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self._losses(batch).sum(), batch.observed.isfinite().sum()

    def finish(self, held: Iterator[Batch]) -> None:
        self.validation = {"objective": min(self.curve)} if self.curve else {}

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        """The loss of each row."""
        return {"loss": self._losses(batch).mean(1)}
