"""The nowcaster: one model for whatever instruments a site has."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from hydra.utils import get_object
from matplotlib.figure import Figure
from torch import Tensor

from solarnets.adjustment import adjustments_of
from solarnets.batch import QUANTILE_LEVELS, TARGETS, Batch, Forecast, Layout, Source
from solarnets.deploy.weights import PRETRAINED
from solarnets.errors import InputError
from solarnets.metrics.probabilistic import _pinball
from solarnets.models._own_features import KeptFeatures, newest_only
from solarnets.models.any_site import pretrained_config, why_out_of_range
from solarnets.models.base import Forecaster, ModelConfig, observed_index, smart_persistence
from solarnets.models.end_to_end import outcome_note, set_values, train_adjustments, values_of
from solarnets.models.features import MakeEncoder, cached_features, fit_encoder
from solarnets.models.illustrations import network_figure
from solarnets.models.influence import influence_figures
from solarnets.models.training import Iterative, joined
from solarnets.predictors.history import index_history
from solarnets.predictors.network import NetworkEncoder
from solarnets.predictors.nowcaster import Nowcaster
from solarnets.report.tested import Tested
from solarnets.sources import _Camera

FITTING_ROWS = 30_000  # of the training rows, enough for the scales and the few linear weights
SAMPLES_UPWIND = 12
CAMERA_REACH = _Camera.reach
RIDGE = 8.0  # independent rows that the prior of the linear part is worth
LEAST_WIDENING = 1.05  # a forecast without one of its sources is never as sure as with it
_LEVEL_TERMS = 2  # the linear part's first ones: the intercept and the index
_MOST_WIDENING = 5.0  # beyond it, the validation rows were too few to tell
_SPEED_MARGIN = 1.3  # the factor by which the measured speed may be off, so the samples upwind reach so much further
_PINBALL_WEIGHT = 2.0  # of the quantiles' loss against the mean's
_TINY = 1e-9  # keeps a record on which persistence is exact from dividing by 0
_USUAL_CHANGE = 0.1  # of the index, for a horizon that no training row reaches
_LEAST_USUAL_CHANGE = 1e-3
_LEAST_UPWIND_SCALE = 1e-6
_LEAST_MEAN_SQUARE = 1e-3  # keeps a penalty on a term that is always 0
_NS_PER_MINUTE = 60e9


class _Options(NamedTuple):
    """Settings of the model that are given by keyword only.

    Attributes:
        make_predictor: Called with the layout, the encoders, the width, the depth and the dropout.
        end_to_end: Whether the loss also trains the cameras' adjustments, before the network.
        end_to_end_rounds: After each, the features are computed again and the linear part is solved again.
        end_to_end_steps: Gradient steps in a round.
        network: False leaves a network of sensors out.
        weather: False leaves the weather model out.
        without: The names of further sources to leave out.
        largest_batch: In a long record, a batch grows to a hundredth of the training rows, but not beyond this.
    """

    make_predictor: Callable[..., Nowcaster] = Nowcaster
    end_to_end: bool = False
    end_to_end_rounds: int = 2
    end_to_end_steps: int = 40
    network: bool = True
    largest_batch: int | None = None
    without: Sequence[str] = ()
    weather: bool = True


class _Arguments(NamedTuple):
    """Those of :meth:`solarnets.predictors.nowcaster.Nowcaster.parts`."""

    inputs: dict[str, Tensor]
    seen: list[Tensor]
    present: Tensor


class _PersistenceErrors(NamedTuple):
    """On the training rows, each ``(horizon,)``. They put the losses of all horizons on one scale."""

    squared: Tensor
    absolute: Tensor


class _Outcomes(NamedTuple):
    """Forecasts of validation rows, each ``(n, horizon)`` and in the target's unit.

    Attributes:
        mean: The forecast.
        width: Of its 95 % interval; NaN where nothing was observed.
        observed: What came.
        reference: Smart persistence.
    """

    mean: Tensor
    width: Tensor
    observed: Tensor
    reference: Tensor

    def squared_error(self) -> Tensor:
        """The mean of each horizon."""
        return (self.mean - self.observed).square().nanmean(0)


def _sampling(layout: Layout, name: str) -> Layout:
    """The layout whose horizons are the times at which the source ``name`` is sampled upwind."""
    oldest_frame = layout.cameras[name]["step"] / 60  # minutes
    last = _SPEED_MARGIN * layout.horizons[-1] + oldest_frame
    last = min(last, layout.sources[name].reach or last)
    first = min(layout.horizons[0], last / 2) / _SPEED_MARGIN
    return replace(layout, horizons=np.geomspace(first, last, SAMPLES_UPWIND).tolist())


def _mean_squares(gram: Tensor) -> Tensor:
    """Of each linear term, ``(horizon, term)``, from their products. The first term is the intercept."""
    squares = gram.diagonal(dim1=1, dim2=2)
    return (squares / squares[:, :1]).nan_to_num(1.0).clamp(min=_LEAST_MEAN_SQUARE)


def _widening(with_source: _Outcomes, without_source: _Outcomes) -> Tensor:
    """How much to stretch each horizon's quantiles, so that they grow at least as the errors do."""
    error_growth = (without_source.squared_error() / with_source.squared_error()).sqrt()
    wanted_width = error_growth.clamp(min=LEAST_WIDENING) * with_source.width.nanmean(0)
    stretch = wanted_width / without_source.width.nanmean(0)
    return stretch.nan_to_num(LEAST_WIDENING).clamp(1.0, _MOST_WIDENING)


class NowcasterModel(Forecaster, Iterative):
    """Minimises the squared error of the mean and the pinball loss of the quantiles, each against persistence's.

    The linear part starts at, and is finally set to, its ridge solution.

    Args:
        layout: The data.
        infrared: Called with a layout to make the encoder of an infrared camera.
        sky: Called with a layout to make the encoder of an all-sky camera.
        images: False leaves every source out.
        width: Units in each layer of the network.
        depth: Its hidden layers.
        dropout: The chance that training drops a unit between them.
        source_dropout: The chance that training hides a source.
        half_trust: Hours of training data at which half of the network's change to the mean is taken.
        training: The fields of :class:`_Options`, and the arguments of :meth:`Iterative.optimise`.

    Attributes:
        weights: Of the pretrained model that is its baseline.
    """

    predictor: Nowcaster
    levels: Tensor
    weights = PRETRAINED

    def __init__(
        self,
        layout: Layout,
        infrared: MakeEncoder,
        sky: MakeEncoder,
        images: bool = True,
        width: int = 128,
        depth: int = 3,
        dropout: float = 0.1,
        source_dropout: float = 0.15,
        half_trust: float = 50.0,
        **training: Any,
    ) -> None:
        super().__init__(layout)
        if layout.target not in TARGETS or layout.history < 2 or not layout.held:
            raise InputError("The nowcaster needs measurements (data.path), horizons above 0 and window.camera=all.")
        options = _Options(**{name: training.pop(name) for name in _Options._fields if name in training})
        self.optimise(**training)
        largest_batch = options.largest_batch
        if not isinstance(largest_batch, int | None):
            raise InputError(f"model.largest_batch={largest_batch} cannot be used. Give a whole number, or null.")
        # The features of the older rows are kept, so training batches do without them.
        self.reading = self.reading._replace(training_history=1, largest_size=largest_batch)
        self._left_out = list(options.without) if options.network else [*options.without, "network"]
        configured = {"infrared": infrared, "images": sky}  # the encoders that have settings
        encoders = []
        for name, source in layout.sources.items():
            if images and name not in self._left_out:
                make_encoder = configured.get(name) or get_object(str(source.encoder))
                encoders.append(make_encoder(_sampling(layout, name)).requires_grad_(False))
        self.predictor = options.make_predictor(
            layout if options.weather else replace(layout, weather_model={}), encoders, width, depth, dropout
        )
        self.source_dropout = source_dropout
        self.half_trust = half_trust
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)
        self.end_to_end = options.end_to_end
        self.end_to_end_rounds = options.end_to_end_rounds
        self.end_to_end_steps = options.end_to_end_steps
        if options.end_to_end:
            self._prepare_end_to_end()

    def _prepare_end_to_end(self) -> None:
        counts = (self.end_to_end_rounds, self.end_to_end_steps)
        if not all(isinstance(count, int) and count > 0 for count in counts):
            raise InputError("model.end_to_end_rounds and model.end_to_end_steps must be whole numbers from 1.")
        if not any(source.trainable for source in self.layout.sources.values()):
            raise InputError("model.end_to_end trains a camera's chain, and the data has no camera. Leave it false.")
        for adjustment in adjustments_of(self.predictor):
            adjustment.keep()

    def baselines(self) -> dict[str, ModelConfig]:
        baselines: dict[str, ModelConfig] = {}
        for held in self.predictor.sources:
            baseline = self.layout.sources[held.name].baseline
            baselines.setdefault(baseline, {"without": list(self._left_out)})["without"].append(held.name)
        if self.predictor.view.is_on:
            baselines.setdefault("without_weather_model", {})["weather"] = False
        if not why_out_of_range(self.layout):
            conformal = self.description.get("model", {}).get("conformal")
            baselines[PRETRAINED] = pretrained_config(self.weights, conformal) | {"warm": True}
        return baselines

    def illustrations(self, tested: Tested) -> list[Figure]:
        sources = self.predictor.sources
        networks = [source.encoder for source in sources if isinstance(source.encoder, NetworkEncoder)]
        figures = [network_figure(encoder, tested) for encoder in networks]
        return figures + influence_figures(self.predictor, tested, [source.name for source in sources])

    def _encode(self, source: Source) -> None:
        """Run each encoder over the whole record, or load what it gave before."""
        self._seen = [cached_features(held.encoder, source, self.device) for held in self.predictor.sources]

    def before_fit(self, source: Source) -> None:
        if not self.resumed:
            for held in self.predictor.sources:
                self.notes += fit_encoder(held.encoder, source)
        self._encode(source)
        self._own = KeptFeatures(self.predictor, source, self.device)
        self._training_rows = source.count("train")
        self._sample = newest_only(source.sample("train", FITTING_ROWS))
        miss = smart_persistence(self._sample) - self._sample.observed
        self._persistence = _PersistenceErrors(
            squared=miss.square().nanmean(0).nan_to_num(1.0) + _TINY,
            absolute=miss.abs().nanmean(0).nan_to_num(1.0) + _TINY,
        )
        self._sample_step_min = float(self._sample.inputs["time"].diff().median()) / _NS_PER_MINUTE
        if self.end_to_end and not self.resumed:
            self._start_once()
            self.predictor.network.eval()  # dropout would blur the comparison of two validation losses
            for number, held in enumerate(self.predictor.sources):
                if self.layout.sources[held.name].trainable:
                    self._train_encoder(number, source)
            self.predictor.network.train()

    @torch.no_grad()
    def _follow_encoders(self, source: Source) -> None:
        """Take the features of encoders that have changed, and fit the scales and the linear part to them."""
        self._encode(source)
        if not self.started:
            self.start()

    @torch.no_grad()
    def _held_loss(self, held: Batch) -> float:
        """The mean loss of validation rows, which is the same in every process."""
        total, count = self._losses_from(held, self._fitted_arguments(held))
        return self.trainer.strategy.broadcast(float(total / count))

    def _train_encoder(self, number: int, source: Source) -> None:
        """Train the adjustments of the source at this position. Of the rounds, the best on validation rows is kept."""
        encoder = self.predictor.sources[number].encoder

        def losses(batch: Batch, features: Tensor) -> tuple[Tensor, Tensor]:
            arguments = self._arguments(batch)
            arguments.seen[number] = features
            return self._losses_from(batch, arguments)

        held = source.sample("validation", FITTING_ROWS)
        first_loss = self._held_loss(held)
        best_loss = first_loss
        best_values = values_of(encoder)
        for turn in range(self.end_to_end_rounds):
            train_adjustments(encoder, source, losses, self.end_to_end_steps, source.epoch_seed(turn))
            set_values(encoder, self.trainer.strategy.broadcast(values_of(encoder)))
            self._follow_encoders(source)
            loss = self._held_loss(held)
            if loss < best_loss:
                best_loss = loss
                best_values = values_of(encoder)
        set_values(encoder, best_values)
        self._follow_encoders(source)
        self.notes.append(outcome_note(encoder, first_loss, best_loss))

    def before_test(self, source: Source) -> None:
        self._encode(source)

    def _arguments(self, batch: Batch) -> _Arguments:
        seen = [features[batch.row] for features in self._seen]
        return _Arguments(batch.inputs, seen, self.predictor.present(batch.inputs))

    def _fitted_arguments(self, batch: Batch) -> _Arguments:
        """:meth:`_arguments` of training or validation rows, with their kept features in place of their history."""
        arguments = self._arguments(newest_only(batch))
        return arguments._replace(inputs=arguments.inputs | self._own.of(batch.row))

    def forecast(self, batch: Batch) -> Forecast:
        return self.predictor.forecast(*self._arguments(batch))

    def start(self) -> None:
        self._fit_own_scales()
        self._fit_source_scales()
        self._solve_linear([self._sample])

    def _fit_own_scales(self) -> None:
        """Of the measurements' features, and of the change that is forecast."""
        predictor = self.predictor
        index = index_history(self._sample.inputs)
        own = self._own.of(self._sample.row)
        predictor.standardise.fit(own["own_network"])
        predictor.standardise_linear.fit(own["own_linear"])
        change = observed_index(self._sample) - index[:, :1]
        usual_change = change.square().nanmean(0).sqrt()
        predictor.usual_change = usual_change.nan_to_num(_USUAL_CHANGE).clamp(min=_LEAST_USUAL_CHANGE)

    def _fit_source_scales(self) -> None:
        """Of each source's features, from the rows at which it has a frame."""
        _, seen, present = self._arguments(self._sample)
        for number, source in enumerate(self.predictor.sources):
            features = seen[number][present[:, number]]
            source.standardise.fit(features[:, source.others])
            upwind = features[:, source.upwind]  # (row, quantity, sample)
            rms = upwind.square().nanmean((0, 2)).sqrt()
            source.scale = rms.nan_to_num(1.0).clamp(min=_LEAST_UPWIND_SCALE)[:, None]

    def _normal_products(self, batch: Batch, with_sources: bool) -> Tensor:
        """``A'A`` for each horizon, where a row of A holds the linear terms and then what the network leaves."""
        predictor = self.predictor
        inputs, seen, present = self._fitted_arguments(batch)
        parts = predictor.parts(inputs, seen, present if with_sources else torch.zeros_like(present))
        change = observed_index(batch) - parts.history[:, :1]
        left_over = (
            change - predictor.starting_mean(inputs) - predictor.trust * parts.further
        ) / predictor.usual_change

        # Errors are scored in the target's unit, so a row weighs as its clear sky does.
        weight = inputs["clear_sky"] / self._sample.inputs["clear_sky"].nanmean()
        if with_sources:
            weight = weight * present.any(1, keepdim=True)
        rows = torch.cat([parts.terms, left_over[..., None]], 2) * weight[..., None]
        rows = rows.transpose(0, 1).double()  # (horizon, row, term + 1)
        rows = torch.where(rows.isfinite().all(2, keepdim=True), rows, 0.0)
        return rows.mT @ rows

    def _prior_rows(self, with_sources: bool) -> Tensor:
        """The independent rows that the prior of each linear term is worth, ``(term,)``."""
        rows = torch.full_like(self.predictor.linear[int(with_sources), 0], RIDGE)
        # Seconds ahead, the many rows within one level of the index tell no more about that level than one does.
        level_minutes = max((source.level_minutes for source in self.layout.sources.values()), default=0.0)
        rows[:_LEVEL_TERMS] *= max(1.0, level_minutes / self.layout.horizons[-1])
        return rows

    def _ridge_penalty(self, with_sources: bool) -> Tensor:
        """``(horizon, term)``. Rows within half a horizon of each other share their error, and count as one."""
        minutes = self.predictor.usual_change.new_tensor(self.layout.horizons)
        rows_as_one = 0.5 * minutes / self._sample_step_min
        return self._prior_rows(with_sources) * rows_as_one.clamp(min=1.0)[:, None]

    def _solve_linear(self, batches: list[Batch]) -> None:
        """Set the linear weights by ridge regression on what the network leaves, without the sources and with them."""
        for with_sources in (False, True) if self.predictor.sources else (False,):
            products = torch.stack([self._normal_products(batch, with_sources) for batch in batches]).sum(0)
            gram = products[:, :-1, :-1]
            moments = products[:, :-1, -1]
            penalty = self._ridge_penalty(with_sources)
            if any(source.scales_ridge for source in self.layout.sources.values()):
                penalty = penalty * _mean_squares(gram)
            self.predictor.linear[int(with_sources)] = torch.linalg.solve(gram + penalty.diag_embed(), moments)

    def _losses(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The sum of the losses of all observed targets, and their count."""
        inputs, seen, present = self._fitted_arguments(batch)
        if self.training:
            kept = torch.rand_like(present, dtype=torch.float32) >= self.source_dropout
            present = present & kept
        return self._losses_from(batch, _Arguments(inputs, seen, present))

    def _losses_from(self, batch: Batch, arguments: _Arguments) -> tuple[Tensor, Tensor]:
        """:meth:`_losses` of the forecast from these arguments."""
        inputs, seen, present = arguments
        parts = self.predictor.parts(inputs, seen, present)
        known = batch.observed.isfinite()
        change = (observed_index(batch) - parts.history[:, :1]).nan_to_num()
        to_unit = torch.where(known, inputs["clear_sky"], 0.0)  # 0 takes an unobserved target out of both losses

        crps = 2 * _pinball(parts.quantiles, change, self.levels).mean(2) * to_unit
        error = (change - parts.linear - parts.further) * to_unit
        losses = error.square() / self._persistence.squared + _PINBALL_WEIGHT * crps / self._persistence.absolute
        return losses.sum(), known.sum()

    def loss(self, batch: Batch) -> Tensor:
        total, count = self._losses(batch)
        return total / count

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self._losses(batch)

    def _outcomes(self, held: list[Batch], down: int | None = None) -> _Outcomes:
        """How the validation rows are forecast, with the source at position ``down`` hidden."""
        parts = []
        for batch in held:
            inputs, seen, present = self._fitted_arguments(batch)
            if down is not None:
                present[:, down] = False
            forecast = self.predictor.forecast(inputs, seen, present)
            width = forecast.quantiles[..., -1] - forecast.quantiles[..., 0]
            width = torch.where(batch.observed.isfinite(), width, torch.nan)
            parts.append(_Outcomes(forecast.mean, width, batch.observed, smart_persistence(batch)))
        return joined(parts)

    def _set_trust(self) -> None:
        hours = len(self._sample.row) * self._sample_step_min / 60
        self.predictor.trust.fill_(hours / (hours + self.half_trust))

    def _score(self, held: list[Batch]) -> None:
        outcomes = self._outcomes(held)
        self.score_validation(outcomes.mean, outcomes.observed, outcomes.reference)

    def _thinned_like_sample(self, held: list[Batch]) -> list[Batch]:
        """So many of the validation batches that they weigh against the sample as against all training rows."""
        every = max(1, self._training_rows // len(self._sample.row))
        return held[::every]

    def _fit_widening(self, held: list[Batch]) -> None:
        with_all = self._outcomes(held)
        for number in range(len(self.predictor.sources)):
            self.predictor.widening[number] = _widening(with_all, self._outcomes(held, down=number))

    def finish(self, held: Iterator[Batch]) -> None:
        batches = [newest_only(batch) for batch in held]
        self._set_trust()
        self.predictor.widening.fill_(1.0)
        self._solve_linear([self._sample])
        self._score(batches)  # before the linear part sees these rows
        self.calibrate()
        self._solve_linear([self._sample, *self._thinned_like_sample(batches)])
        self._fit_widening(batches)
        del self._own
