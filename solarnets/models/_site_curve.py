"""The nowcaster for horizons beyond three hours or with a weather model: the pretrained curve, trained on at a site."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Batch, Layout, Source
from solarnets.deploy.weights import PRETRAINED, load_weights
from solarnets.errors import InputError
from solarnets.models._curve_fleet import curve_losses
from solarnets.models.any_site import _why_no_curve, pretrained_config
from solarnets.models.base import Forecaster, ModelConfig, observed_index
from solarnets.models.training import Iterative, TrainingSettings, joined, subset
from solarnets.predictors._curve import Curve
from solarnets.predictors._curve_features import CurveFeatures
from solarnets.predictors._site_curve import SiteCurve
from solarnets.predictors.any_site import Change
from solarnets.predictors.base import as_one_batch, as_one_stream
from solarnets.solar.index import _persistence

_KEPT_HORIZONS = 6  # of each issue time; its other horizons have nearly the targets of its neighbours
_FORECASTS_AT_ONCE = 2**15
_RUN_LENGTH = 256
_TRUSTS = torch.linspace(0, 1, 11)


class _Targets(NamedTuple):
    """Of the kept horizons, each ``(row, kept)``. The clear sky is 0 where nothing is scored."""

    observed: Tensor
    clear_sky: Tensor
    persistence: Tensor


def _at_horizons(values: Tensor, horizons: Tensor) -> Tensor:
    return values[torch.arange(len(values), device=values.device)[:, None], horizons]


class SiteCurveModel(Forecaster, Iterative):
    """Learns what the pretrained curve misses at this site, from its measurements and any weather model.

    Args:
        layout: The data.
        weights: ``pretrained``, or the ``weights.pt`` of a run on many sites. They are read when it is first fitted;
            a checkpoint holds them itself.
        base_widths: Those of the weights' two networks.
        width: Units in each layer of its own networks.
        dropout: The chance that training drops one.
        weather: False leaves the weather model out.
        meter: False leaves the measurements out of the inputs, for a plant whose meter is read only later.
        training: For :meth:`Iterative.optimise`.
    """

    predictor: SiteCurve
    levels: Tensor
    takes_calibration = False

    def __init__(
        self,
        layout: Layout,
        weights: str = PRETRAINED,
        base_widths: Sequence[int] = (128, 64),
        width: int = 64,
        dropout: float = 0.1,
        weather: bool = True,
        meter: bool = True,
        **training: Unpack[TrainingSettings],
    ) -> None:
        super().__init__(layout)
        if not (meter or layout.weather_model):
            raise InputError("model.meter=false needs a weather model. Add weather.path=FILE")
        self.optimise(**training)
        self.reading = self.reading._replace(continuous=True, training_history=1)
        self.weights = weights
        own = layout if weather else replace(layout, weather_model={})
        self.predictor = SiteCurve(own, base_widths, width, dropout, meter)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)

    def baselines(self) -> dict[str, ModelConfig]:
        baselines: dict[str, ModelConfig] = {}
        if self.predictor.view.is_on and self.predictor.meter:
            baselines["without_weather_model"] = {"weather": False}
        if not _why_no_curve(self.layout):
            conformal = self.description.get("model", {}).get("conformal")
            baselines[PRETRAINED] = pretrained_config(self.weights, conformal) | {"warm": True}
        return baselines

    def _kept(self, batch: Batch, features: CurveFeatures, draw: torch.Generator) -> tuple[CurveFeatures, _Targets]:
        """Some horizons of each row, the scored ones first."""
        index = observed_index(batch)
        is_scored = index.isfinite() & (features.say > 0)
        chance = torch.rand(index.shape, generator=draw).to(index.device)
        horizons = (is_scored + chance).topk(min(_KEPT_HORIZONS, index.shape[1])).indices
        clear_sky = torch.where(is_scored, batch.inputs["clear_sky"], 0.0)
        targets = (index.nan_to_num(), clear_sky, _persistence(batch.inputs, clear_sky))
        by_horizon = [_at_horizons(values, horizons) for values in features[1:]]
        return CurveFeatures(features.present, *by_horizon), _Targets(
            *(_at_horizons(each, horizons) for each in targets)
        )

    @torch.no_grad()
    def _run_base(self, source: Source) -> None:
        """Forecast the rows of a fit in time order, and keep what the base then knows of the site."""
        predictor = self.predictor
        size = min(_RUN_LENGTH, max(1, _FORECASTS_AT_ONCE // len(self.layout.horizons)))
        draw = torch.Generator().manual_seed(source.epoch_seed(0))
        state = Curve.own_state(predictor, 1)
        rows = []
        parts = []
        for batch in getattr(source, "_untested_rows", source.fitted_rows)(size):
            stream = predictor.shown(as_one_stream(batch.inputs))
            known, state = predictor.remember(stream, state)
            inputs = as_one_batch(stream)
            parts.append(self._kept(batch, predictor.on_base(inputs, predictor.features_of(inputs, known)), draw))
            rows.append(batch.row)
        self._features, self._targets = (joined(each) for each in zip(*parts, strict=True))
        self._position = torch.zeros(source.count("all"), dtype=torch.int64, device=self.device)
        self._position[torch.cat(rows)] = torch.arange(len(self._targets.observed), device=self.device)
        for name, remembered in state.items():
            predictor.get_buffer(f"fitted_{name}").copy_(remembered)

    def before_fit(self, source: Source) -> None:
        if not self.started:
            weights = load_weights(self.weights)
            self.predictor.network.load_state_dict(weights.network.state_dict())
            self.predictor.curve.load_state_dict(weights.curve.state_dict() if weights.curve else {})
        self._run_base(source)
        self._training = self._position[source.sample("train", _FORECASTS_AT_ONCE).row]
        clear_sky = self._targets.clear_sky[self._training]
        if not clear_sky.any():
            raise InputError("The weather model has no forecast for any training row. Check its times and its zone.")
        self._usual_clear_sky = clear_sky.sum() / clear_sky.count_nonzero()

    def start(self) -> None:
        features = subset(self._features, self._training)
        is_scored = self._targets.clear_sky[self._training] > 0
        for member in self.predictor.members:
            member.fit_scales(features._replace(ahead=features.ahead[is_scored][:, None]))

    def _rows_of(self, batch: Batch) -> tuple[CurveFeatures, _Targets]:
        position = self._position[batch.row]
        return subset(self._features, position), subset(self._targets, position)

    def _summed_loss(self, forecast: Change, features: CurveFeatures, targets: _Targets) -> Tensor:
        weight = targets.clear_sky / self._usual_clear_sky / features.usual_error
        return curve_losses(forecast, targets.observed, weight, self.levels).sum()

    def loss(self, batch: Batch) -> Tensor:
        """Each member learns on its own, so that their errors differ."""
        features, targets = self._rows_of(batch)
        losses = [self._summed_loss(member(features), features, targets) for member in self.predictor.members]
        return torch.stack(losses).mean() / targets.clear_sky.count_nonzero().clamp(min=1)

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        features, targets = self._rows_of(batch)
        loss = self._summed_loss(self.predictor.mended(features), features, targets)
        return loss, targets.clear_sky.count_nonzero()

    def finish(self, held: Iterator[Batch]) -> None:
        """The trust is that with the least loss on the validation rows."""
        position = self._position[torch.cat([batch.row for batch in held])]
        features = subset(self._features, position)
        targets = subset(self._targets, position)
        self.predictor.trust.fill_(1.0)
        mean, quantiles = self.predictor.mended(features)
        trusts = _TRUSTS.to(self.device)
        forecasts = [
            Change(features.mean.lerp(mean, share), features.quantiles.lerp(quantiles, share)) for share in trusts
        ]
        best = int(torch.stack([self._summed_loss(each, features, targets) for each in forecasts]).argmin())
        self.predictor.trust.fill_(trusts[best])

        is_scored = targets.clear_sky > 0
        forecast, observed, base = (
            (index * targets.clear_sky)[is_scored][:, None]
            for index in (forecasts[best].mean, targets.observed, features.mean)
        )
        persistence = targets.persistence[is_scored][:, None]
        self.score_validation(forecast, observed, reference=torch.where(persistence.isnan(), base, persistence))
        del self._features, self._targets, self._position
