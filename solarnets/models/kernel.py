"""Kernel learners on features of the measurements and, if there is a camera, of its frames."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from solarnets.batch import Batch, Layout, Source
from solarnets.errors import InputError, check_choice
from solarnets.kernels.covariance import KernelSpec
from solarnets.kernels.gpytorch_kernels import AnyKernel
from solarnets.kernels.learner import Form, Learner
from solarnets.kernels.variational import VariationalGP
from solarnets.models._quantile_fit import HeldOut, held_out
from solarnets.models.base import ModelConfig
from solarnets.models.experts import SELECTIONS, ExpertFit, Sectors, chosen_columns, dependence
from solarnets.models.features import FeatureForecaster, FeatureRows, MakeEncoder
from solarnets.models.training import ClosedForm, Iterative, joined, subset
from solarnets.predictors._quantile_stage import LearnedCalibration
from solarnets.predictors.base import Encoder
from solarnets.predictors.history import HistoryFeatures
from solarnets.predictors.kernel import Expert, KernelPredictor

EXPERT_KEYS = ("learner", "kernel", "strategy", "features", "sectors")
SCALING_ROWS = 20_000  # of the training rows, enough for means, spreads and inducing points
_FEWEST_ROWS = 10  # that any learner is fitted on
_AMPLE_VALIDATION = 5000  # rows, or about a week of minutes; with fewer, the calibration is cross-fitted
_CROSS_FITS = 4
_NS_PER_MINUTE = 60 * 10**9

_Recipe = dict[str, Any]  # an expert's values for ``EXPERT_KEYS``


class _StandardRows(NamedTuple):
    """Standardised rows: the features with the targets after them, which a chain reads, and the targets alone."""

    inputs: Tensor
    targets: Tensor


class _CrossFit(NamedTuple):
    """The experts that were fitted, and the rows on which they can be solved again."""

    fitted: dict[int | None, ExpertFit]
    train: FeatureRows
    held: FeatureRows


class _KernelModel(FeatureForecaster):
    """What the exact and the variational models share."""

    predictor: KernelPredictor

    def __init__(self, layout: Layout, lags: int, camera: MakeEncoder | None, images: bool, intervals: str) -> None:
        super().__init__(layout)
        check_choice("model.intervals", intervals, ("auto", "residual"))
        self.reading = self.reading._replace(complete=True)
        self.intervals = intervals
        self.images = images
        encoder = camera(layout) if camera and images else Encoder()
        self.predictor = KernelPredictor(HistoryFeatures(layout.history, lags), encoder, len(layout.horizons))

    def columns(self, features: Sequence[str], sectors: Sectors) -> list[list[int]]:
        """For each horizon, the positions of the columns that the learner reads."""
        available = self.predictor.columns()
        if not self.images:  # the baseline keeps what it can of the model's features
            groups = {column.group for column in available}
            features = [group for group in features if group in groups] or ["lags"]
        return chosen_columns(available, features, sectors, len(self.layout.horizons))

    def baselines(self) -> dict[str, ModelConfig]:
        source = self.layout.sources.get(self.predictor.camera.camera)
        return {source.baseline: {"images": False}} if source else {}

    def complete(self, held: FeatureRows, probabilistic: bool) -> None:
        """Score the validation rows, take quantiles from them if the learner has none, and calibrate on them."""
        self.score_rows(held)
        if self.intervals == "residual" or not probabilistic:
            residuals = held.change - self.predictor.change(held.situation).mean
            self.predictor.quantiles.fit(residuals, held.variability)
        self.calibrate()


class KernelForecaster(_KernelModel, ClosedForm[FeatureRows]):
    """Learns the change of the clear-sky index at each horizon by ridge, GP, SVR or RVM.

    Args:
        layout: The data.
        learner: Called with ``kernel`` and ``strategy`` to make the learner.
        kernel: The covariance function. With the exact GP or kernel ridge, it may be any GPyTorch kernel.
        strategy: ``independent``, ``chain`` or ``multitask``.
        features: Groups of columns that the learner reads.
        sectors: See :func:`solarnets.models.experts.chosen_columns`.
        lags: Newest clear-sky indices among the features.
        camera: Called with ``layout`` to make the encoder, or ``None``.
        images: False leaves the camera and its features out.
        max_samples: The most rows that a learner is fitted on; ``None`` for all.
        selection: How they are picked: ``even`` in time, or the most typical by local outlier factor, ``lof``.
        per_sky: Whether every sky condition gets an expert.
        experts: For sky conditions that get one in any case, what differs from above: see ``EXPERT_KEYS``.
        min_expert_rows: A condition with fewer training rows falls back on the model of all rows.
        intervals: The quantiles before calibration. ``auto`` takes a Gaussian of the learners' own variance if all
            have one. ``residual`` always takes quantiles of the validation residuals.
        refit: Whether to solve once more, with the validation rows added, after they have been scored.
    """

    def __init__(
        self,
        layout: Layout,
        learner: Callable[..., Learner[Any]],
        kernel: AnyKernel,
        strategy: str = "multitask",
        features: Sequence[str] = ("lags",),
        sectors: Sectors = "all",
        lags: int = 6,
        camera: MakeEncoder | None = None,
        images: bool = True,
        max_samples: int | None = 2500,
        selection: str = "even",
        per_sky: bool = False,
        experts: dict[str, dict[str, Any]] | None = None,
        min_expert_rows: int = 200,
        intervals: str = "auto",
        refit: bool = True,
    ) -> None:
        super().__init__(layout, lags, camera, images, intervals)
        check_choice("model.selection", selection, SELECTIONS)
        if max_samples is not None and max_samples < _FEWEST_ROWS:
            raise InputError(
                f"model.max_samples={max_samples} is too few. Give {_FEWEST_ROWS} or more, or null for all rows."
            )
        self.min_expert_rows = max(min_expert_rows, _FEWEST_ROWS)
        self.refit = refit
        self._cross_fit: _CrossFit | None = None

        general = dict(zip(EXPERT_KEYS, (learner, kernel, strategy, features, sectors), strict=True))
        # By the sky condition's position; None is the model of all rows.
        self.fits: dict[int | None, ExpertFit] = {None: self._add_expert(general, max_samples, selection)}
        for sky, changes in self._changes_by_sky(per_sky, experts or {}).items():
            self.fits[sky] = self._add_expert(general | changes, max_samples, selection)

    def _changes_by_sky(self, per_sky: bool, experts: dict[str, _Recipe]) -> dict[int, _Recipe]:
        """The sky conditions that get an expert, with what differs from the model of all rows."""
        names = self.predictor.sky_names
        by_name: dict[str, _Recipe] = {name: {} for name in names} if per_sky else {}
        by_position = {}
        for name, changes in (by_name | experts).items():
            if name not in names:
                if not self.images:  # the camera's conditions cannot be told without it
                    continue
                raise InputError(f"model.experts.{name} is no sky condition. Choose from {', '.join(names)}.")
            if unknown := set(changes) - set(EXPERT_KEYS):
                raise InputError(f"model.experts.{name}.{unknown.pop()} is not known. Set {', '.join(EXPERT_KEYS)}.")
            by_position[names.index(name)] = changes
        return by_position

    def _add_expert(self, recipe: _Recipe, max_samples: int | None, selection: str) -> ExpertFit:
        """Give the predictor a blank expert, and return what will fit it."""
        learner = recipe["learner"](kernel=recipe["kernel"], strategy=recipe["strategy"])
        expert = self.predictor.add_expert(learner.blank(len(self.layout.horizons)))
        columns = self.columns(recipe["features"], recipe["sectors"])
        return ExpertFit(expert, learner, columns, max_samples, selection)

    def before_fit(self, source: Source) -> None:
        general = self.fits[None]
        rows = source.count("train")
        if self.refit:
            rows += source.count("validation")
        general.learner.check_size(min(rows, general.max_samples or rows), self.device)
        super().before_fit(source)

    def _of_sky(self, rows: FeatureRows, sky: int | None) -> FeatureRows:
        if sky is None:
            return rows
        return subset(rows, self.predictor.condition(rows.situation) == sky)

    def _fit_experts(self, train: FeatureRows) -> dict[int | None, ExpertFit]:
        """Fit each expert that has rows enough, and route its sky condition to it. Returns those."""
        fitted = {}
        for number, (sky, fit) in enumerate(self.fits.items()):
            rows = self._of_sky(train, sky)
            if sky is not None and len(rows.time) < self.min_expert_rows:
                self.notes.append(
                    f"{len(rows.time)} training rows are {self.predictor.sky_names[sky]}, under model.min_expert_rows, "
                    "so the model of all rows serves that condition."
                )
                continue
            fit.fit(rows.features, rows.change, rows.time, self.layout.horizons)
            fitted[sky] = fit
            if sky is not None:
                self.predictor.routes[sky] = number
        return fitted

    def _refit_experts(self, fitted: dict[int | None, ExpertFit], rows: FeatureRows) -> None:
        """Solve once more on these rows, with the hyperparameters that were found."""
        in_time_order = subset(rows, rows.time.argsort())
        for sky, fit in fitted.items():
            own = self._of_sky(in_time_order, sky)
            fit.refit(own.features, own.change)

    def fit_rows(self, train: FeatureRows, held: FeatureRows) -> None:
        self.fit_sky(train)
        fitted = self._fit_experts(train)
        probabilistic = all(fit.learner.probabilistic for fit in fitted.values())
        is_short = len(held.time) < _AMPLE_VALIDATION
        self._cross_fit = _CrossFit(fitted, train, held) if is_short else None
        self.complete(held, probabilistic)
        self._cross_fit = None
        if self.refit:
            self._refit_experts(fitted, joined([train, held]))

    def _unseen_forecasts(self, stage: LearnedCalibration, source: Source) -> list[HeldOut]:
        """A short record's validation rows show too few skies, so each part of its training rows is forecast too.

        For that the experts are solved again without the part, with the hyperparameters that they have.
        """
        of_validation = super()._unseen_forecasts(stage, source)
        if self._cross_fit is None:
            return of_validation
        fitted, train, held = self._cross_fit
        regressors = [fit.expert.regressor for fit in fitted.values()]
        rows = joined([train, held])
        batch = source.sample("train", len(train.time))
        time = batch.inputs["time"]
        reach = round(self.layout.horizons[-1] * _NS_PER_MINUTE)  # rows nearer to a part share its outcomes

        of_training = []
        for part in time.chunk(_CROSS_FITS):
            is_apart = (rows.time < part[0] - reach) | (rows.time > part[-1] + reach)
            others = subset(rows, is_apart)
            if min(len(self._of_sky(others, sky).time) for sky in fitted) < _FEWEST_ROWS:
                continue
            self._refit_experts(fitted, others)
            in_part = (time >= part[0]) & (time <= part[-1])
            only_part = batch._replace(observed=torch.where(in_part[:, None], batch.observed, torch.nan))
            of_training.append(held_out(stage, only_part, self.forecast(batch)))
        for fit, regressor in zip(fitted.values(), regressors, strict=True):
            fit.expert.regressor = regressor
        return of_training + of_validation


class VariationalForecaster(_KernelModel, Iterative):
    """The variational GP, trained by minibatches in time and memory that suit any length of data.

    Args:
        layout: The data.
        inducing: How many inducing points there are.
        latents: Latent functions that the horizons share, for ``multitask``.

    The rest is as for :class:`KernelForecaster` and :meth:`solarnets.models.training.Iterative.optimise`.
    """

    def __init__(
        self,
        layout: Layout,
        kernel: KernelSpec,
        strategy: str = "multitask",
        features: Sequence[str] = ("lags",),
        sectors: Sectors = "all",
        lags: int = 6,
        camera: MakeEncoder | None = None,
        images: bool = True,
        inducing: int = 128,
        latents: int = 3,
        intervals: str = "auto",
        batch_size: int = 512,
        min_batches: int = 40,
        learning_rate: float = 0.03,
        patience: int | None = None,
    ) -> None:
        super().__init__(layout, lags, camera, images, intervals)
        if min(inducing, latents) < 1:
            raise InputError("model.inducing and model.latents must be 1 or more.")
        self.optimise(batch_size, min_batches, learning_rate, 0.0, patience)
        tasks = len(layout.horizons)
        self.form = Form(kernel, strategy)
        self.predictor.add_expert(self.form.blank(tasks))
        self.links = self.form.links(len(self.predictor.columns()), tasks, self.columns(features, sectors))
        processes = nn.ModuleList()
        for link in self.links:
            unplaced = torch.zeros(inducing, len(link.columns))
            processes.append(VariationalGP(unplaced, len(link.tasks), kernel, latents))
        self.processes = cast(Sequence[VariationalGP], processes)

    @property
    def _expert(self) -> Expert:
        return cast(Expert, self.predictor.experts[0])

    def _standard(self, rows: FeatureRows) -> _StandardRows:
        targets = self._expert.targets(rows.change)
        features = self._expert.standardise(rows.features)
        return _StandardRows(torch.cat([features, targets], 1), targets)

    def before_fit(self, source: Source) -> None:
        super().before_fit(source)
        self._sample = source.sample("train", SCALING_ROWS)
        # Overlapping windows repeat each other, so the likelihood counts fewer rows than there are.
        rows = source.count("train")
        sampled_time = self._sample.inputs["time"]
        sampled_share = min(rows, SCALING_ROWS) / rows
        time_as_dense = sampled_time.double() * sampled_share  # with the steps that all rows have
        self._independent_rows = rows / dependence(time_as_dense, self.layout.horizons)

    def start(self) -> None:
        rows = self.gather(self._sample)
        self.fit_sky(rows)
        self._expert.fit_scales(rows.features, rows.change)
        inputs = self._standard(rows).inputs
        for link, process in zip(self.links, self.processes, strict=True):
            process.place_inducing(inputs[:, link.columns])

    def loss(self, batch: Batch) -> Tensor:
        inputs, targets = self._standard(self.gather(batch))
        losses = []
        for link, process in zip(self.links, self.processes, strict=True):
            losses.append(process.loss(inputs[:, link.columns], targets[:, link.tasks], self._independent_rows))
        return torch.stack(losses).sum() / len(self.layout.horizons)

    def on_validation_epoch_start(self) -> None:
        # The predictor holds only tensors, so it gets the processes' present posterior as kernel expansions.
        super().on_validation_epoch_start()
        if not self._validates_alone():
            self._take_posterior()

    def after_fit(self, source: Source) -> None:
        if not self.curve:  # the trainer ran no validation
            self._take_posterior()
        super().after_fit(source)

    def _take_posterior(self) -> None:
        expansions = [process.expansion() for process in self.processes]
        self._expert.regressor = self.form.join(expansions, self.links)

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        error = self.forecast(batch).mean - batch.observed
        return error.square().sum(), batch.observed.isfinite().sum()

    def finish(self, held: Iterator[Batch]) -> None:
        self.complete(joined(map(self.gather, held)), probabilistic=True)
