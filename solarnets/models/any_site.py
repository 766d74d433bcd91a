"""Training a network for any site on many sites, and testing it at one without any fitting."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, Self, Unpack, cast

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Batch, Layout, Reading, Source
from solarnets.deploy.weights import PRETRAINED, _at_work, load_weights
from solarnets.devices import moved
from solarnets.errors import InputError, _or_fault
from solarnets.models._curve_fleet import curve_losses
from solarnets.models.base import Forecaster, ModelConfig, smart_persistence
from solarnets.models.checkpoint import build_model
from solarnets.models.training import ClosedForm, Iterative, TrainingSettings
from solarnets.predictors._curve import Curve, CurveNetwork, check_curve_range
from solarnets.predictors.any_site import AnySite, AnySiteNetwork, Change, Features, check_in_range
from solarnets.predictors.base import as_one_stream
from solarnets.report.tables import Scores

_SCALING_ROWS = 50_000
_CRPS_WEIGHT = 6.0  # against the squared error; it gives the two a like share of the gradient
_RUN_LENGTH = 256  # rows in a test batch; the memory's running sums cost the square of it
_WARMING_RUNS = 80  # a month of minutes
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
        return curve_losses(forecast, change, weight, self.levels, _CRPS_WEIGHT)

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
    """Trained weights at a site that they have not seen. Nothing is fitted.

    Args:
        layout: The data.
        weights: ``pretrained``, or the ``weights.pt`` of a run on many sites. They are read when it is first fitted
            or :meth:`take_weights` is called; a checkpoint holds them itself.
        width: That of the weights' network.
        curve_width: That of their curve, or 0 if they have none or are not read yet.
        warm: Whether a test starts from the memory of the last fitted rows, as a forecast from the files would.
    """

    predictor: AnySite
    takes_calibration = False

    def __init__(
        self, layout: Layout, weights: str = PRETRAINED, width: int = 128, curve_width: int = 0, warm: bool = False
    ) -> None:
        super().__init__(layout)
        self.weights = weights
        self.warm = warm
        self._fitted_state: dict[str, Tensor] = {}
        self.reading = Reading(size=_RUN_LENGTH, continuous=True)
        has_curve = curve_width or why_out_of_range(layout)
        network = AnySiteNetwork(width)
        self.predictor = (
            Curve(layout, network, CurveNetwork(curve_width or 1)) if has_curve else AnySite(layout, network)
        )
        if has_curve:
            check_curve_range(layout)

    def take_weights(self) -> Self:
        """Read the weights, and note if they were trained at this place. Returns the model itself."""
        trained = load_weights(self.weights)
        self.predictor = _at_work(trained, self.layout)
        widths = {"width": trained.network.width, "curve_width": trained.curve.width if trained.curve else 0}
        self._equip(self.description.get("model", self._own_config()) | widths)
        self.to(self.device)
        here = torch.tensor([self.layout.site["latitude"], self.layout.site["longitude"]])
        distances = (torch.tensor(trained.places) - here).abs().amax(1)
        if distances.min() < _SAME_PLACE:
            self.notes.append("The pretrained weights were trained on this place, so its scores flatter them.")
        return self

    def before_fit(self, source: Source) -> None:
        self.take_weights()

    def after_fit(self, source: Source) -> None:
        super().after_fit(source)
        if not self.warm:
            return
        state = self.predictor.own_state(1)
        remember = self.predictor.remember if isinstance(self.predictor, Curve) else self.predictor.memory
        for batch in deque(source.fitted_rows(_RUN_LENGTH), _WARMING_RUNS):
            _, state = remember(as_one_stream(batch.inputs), state)
        self._fitted_state = state

    def _state_at(self, first: int) -> dict[str, Tensor]:
        is_first = self._remembered is None and self._fitted_state
        return moved(self._fitted_state, self.device) if is_first else super()._state_at(first)

    def gather(self, batch: Batch) -> _Rows:
        reference = smart_persistence(batch)
        forecast = self.forecast(batch).mean if self._gathers_held else reference  # training rows are not used
        return _Rows(forecast, batch.observed, torch.where(reference.isnan(), forecast, reference))

    def fit_rows(self, train: _Rows, held: _Rows) -> None:
        self.score_validation(*held)


def why_out_of_range(layout: Layout) -> str:
    """Why weights for any site cannot forecast such data, or nothing if they can."""
    try:
        check_in_range(layout)
    except InputError as error:
        return str(error)
    return ""


def _why_no_curve(layout: Layout) -> str:
    fault = _or_fault(check_curve_range, layout)
    return str(fault or "")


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
