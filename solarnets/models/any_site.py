"""Training a network for any site on many sites, and testing it at one without any fitting."""

from collections.abc import Iterator
from typing import NamedTuple, Self, Unpack, cast

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Batch, Layout, Reading, Source
from solarnets.deploy.weights import PRETRAINED, load_weights
from solarnets.errors import InputError
from solarnets.metrics.probabilistic import _pinball
from solarnets.models.base import Forecaster, ModelConfig, smart_persistence
from solarnets.models.checkpoint import build_model
from solarnets.models.training import ClosedForm, Iterative, TrainingSettings
from solarnets.predictors.any_site import AnySite, AnySiteNetwork, Change, Features, check_in_range
from solarnets.report.tables import Scores

_SCALING_ROWS = 50_000
_CRPS_WEIGHT = 6.0  # against the squared error; it gives the two a like share of the gradient
_RUN_LENGTH = 256  # rows in a test batch; the memory's running sums cost the square of it
_SAME_PLACE = 0.05  # degrees of latitude and longitude


def _features(batch: Batch) -> Features:
    return Features(*(batch.inputs[name] for name in Features._fields))


class FleetModel(Iterative):
    """Trains an ``AnySiteNetwork`` on :class:`solarnets.datamodules.episodes.Episodes`.

    It minimises the squared error of the mean and the CRPS of the quantiles, each in the horizon's typical change.

    Args:
        layout: The data.
        width: Units in each hidden layer.
        training: For :meth:`solarnets.models.training.Iterative.optimise`.
    """

    predictor: AnySiteNetwork
    levels: Tensor

    def __init__(self, layout: Layout, width: int = 128, **training: Unpack[TrainingSettings]) -> None:
        super().__init__(layout)
        self.optimise(**training)
        self.predictor = AnySiteNetwork(width)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)

    def before_fit(self, source: Source) -> None:
        self._sample = source.sample("train", _SCALING_ROWS)

    def start(self) -> None:
        self.predictor.fit_scales(_features(self._sample))

    def _answer(self, inputs: dict[str, Tensor]) -> Change:
        return self.predictor(Features(*(inputs[name] for name in Features._fields)))

    def _test_scores(self) -> Scores:
        (columns,) = self.tested
        return {"loss": float(columns["loss"].mean())}

    def _losses(self, batch: Batch) -> Tensor:
        """``(batch, horizon)``, and 0 where nothing was observed."""
        features = _features(batch)
        forecast = self.predictor(features)
        change = batch.observed.nan_to_num()
        weight = batch.labels["weight"] / features.usual_change
        crps = 2 * _pinball(forecast.quantiles, change, self.levels).mean(2)
        return (weight * (change - forecast.mean)).square() + _CRPS_WEIGHT * weight * crps

    def loss(self, batch: Batch) -> Tensor:
        return self._losses(batch).mean()

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self._losses(batch).sum(), batch.observed.isfinite().sum()

    def finish(self, held: Iterator[Batch]) -> None:
        self.validation = {"objective": min(self.curve)} if self.curve else {}

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        """The loss of each row. Whole sites are tested through :class:`PretrainedModel`, as they would be forecast."""
        return {"loss": self._losses(batch).mean(1)}


class _Rows(NamedTuple):
    """Each ``(n, horizon)``, in the target's unit."""

    forecast: Tensor
    observed: Tensor
    reference: Tensor


class PretrainedModel(Forecaster, ClosedForm[_Rows]):
    """Trained weights at a site that they have not seen. Nothing is fitted, and its memory starts empty.

    Args:
        layout: The data.
        weights: ``pretrained``, or the ``weights.pt`` of a run on many sites. They are read when it is first fitted
            or :meth:`take_weights` is called; a checkpoint holds them itself.
        width: That of the weights' network.
    """

    predictor: AnySite
    takes_calibration = False

    def __init__(self, layout: Layout, weights: str = PRETRAINED, width: int = 128) -> None:
        super().__init__(layout)
        self.weights = weights
        self.reading = Reading(size=_RUN_LENGTH, continuous=True)
        self.predictor = AnySite(layout, AnySiteNetwork(width))

    def take_weights(self) -> Self:
        """Read the weights, and note if they were trained at this place. Returns the model itself."""
        trained = load_weights(self.weights)
        self.predictor.network = trained.network.to(self.device)
        if "model" in self.description:
            self.description["model"] = {**self.description["model"], "width": trained.network.width}
        here = torch.tensor([self.layout.site["latitude"], self.layout.site["longitude"]])
        distances = (torch.tensor(trained.places) - here).abs().amax(1)
        if distances.min() < _SAME_PLACE:
            self.notes.append("The pretrained weights were trained on this place, so its scores flatter them.")
        return self

    def before_fit(self, source: Source) -> None:
        self.take_weights()

    def gather(self, batch: Batch) -> _Rows:
        reference = smart_persistence(batch)
        forecast = self.forecast(batch).mean if self._gathers_held else reference  # training rows are not used
        return _Rows(forecast, batch.observed, reference)

    def fit_rows(self, train: _Rows, held: _Rows) -> None:
        self.score_validation(*held)


def why_out_of_range(layout: Layout) -> str:
    """Why weights for any site cannot forecast such data, or nothing if they can."""
    try:
        check_in_range(layout)
    except InputError as error:
        return str(error)
    return ""


def pretrained_config(weights: str = PRETRAINED, conformal: ModelConfig | None = None) -> ModelConfig:
    """The config of a :class:`PretrainedModel`, from the arguments of :func:`pretrained_model`."""
    return {"_target_": f"{__name__}.{PretrainedModel.__name__}", "weights": weights, "conformal": conformal}


def pretrained_model(
    layout: Layout, weights: str = PRETRAINED, conformal: ModelConfig | None = None
) -> PretrainedModel:
    """A :class:`PretrainedModel` that is ready to be tested.

    Args:
        layout: The data.
        weights: ``pretrained``, or the ``weights.pt`` of a run on many sites.
        conformal: The ``memory`` and the ``prior`` of the conformal correction, or ``None`` to do without.
    """
    settings = pretrained_config(weights, conformal)
    return cast(PretrainedModel, build_model(settings, layout)).take_weights()
