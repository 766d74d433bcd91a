"""Kernel learners on features of the measurements and, if there is a camera, of its frames."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from solarnets.batch import Batch, Layout
from solarnets.errors import InputError, check_choice
from solarnets.kernels.covariance import KernelSpec
from solarnets.kernels.learner import Form, Learner
from solarnets.kernels.variational import VariationalGP
from solarnets.models.base import ModelConfig
from solarnets.models.experts import SELECTIONS, ExpertFit, Sectors, chosen_columns, dependence
from solarnets.models.features import FeatureForecaster, FeatureRows, MakeEncoder
from solarnets.models.training import ClosedForm, Iterative, joined, subset
from solarnets.predictors.base import Encoder
from solarnets.predictors.history import HistoryFeatures
from solarnets.predictors.kernel import KernelPredictor

EXPERT_KEYS = ("learner", "kernel", "strategy", "features", "sectors")
SCALING_ROWS = 20_000


class _KernelModel(FeatureForecaster):
    """What the exact and the variational models share."""

    predictor: KernelPredictor

    def __init__(self, layout: Layout, lags: int, camera: MakeEncoder | None, images: bool, intervals: str) -> None:
        super().__init__(layout)
        check_choice("model.intervals", intervals, ("auto", "residual"))
        self.reading, self.intervals, self.images = self.reading._replace(complete=True), intervals, images
        encoder = camera(layout) if camera and images else Encoder()
        self.predictor = KernelPredictor(HistoryFeatures(layout.history, lags), encoder, len(layout.horizons))

    def columns(self, features: Sequence[str], sectors: Sectors) -> list[list[int]]:
        available = self.predictor.columns()
        if not self.images:
            features = [group for group in features if any(column.group == group for column in available)] or ["lags"]
        return chosen_columns(available, features, sectors, len(self.layout.horizons))

    def baselines(self) -> dict[str, ModelConfig]:
        return {"without_images": {"images": False}} if self.predictor.camera.camera else {}

    def complete(self, held: FeatureRows, probabilistic: bool) -> None:
        """Score the validation rows, and take quantiles from them if the learner has none."""
        self.score_rows(held)
        if self.intervals == "residual" or not probabilistic:
            self.predictor.quantiles.fit(held.change - self.predictor.change(held.situation).mean, held.variability)


class KernelForecaster(_KernelModel, ClosedForm):
    """Learns the change of the clear-sky index at each horizon by ridge, GP, SVR or RVM.

    Args:
        layout: The data.
        learner: Called with ``kernel`` and ``strategy`` to make the learner.
        kernel: The covariance function.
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
        intervals: ``auto`` takes the learners' own variance if all have one. ``residual`` always takes
            quantiles of the validation residuals.
        refit: Whether to solve once more, with the validation rows added, after they have been scored.
    """

    def __init__(
        self,
        layout: Layout,
        learner: Callable[..., Learner[Any]],
        kernel: KernelSpec,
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
        if max_samples is not None and max_samples < 10:
            raise InputError(f"model.max_samples={max_samples} is too few. Give 10 or more, or null for all rows.")
        self.min_expert_rows, self.refit, names = max(min_expert_rows, 10), refit, self.predictor.sky_names
        own = {**{name: {} for name in names if per_sky}, **(experts or {})}
        shared = dict(zip(EXPERT_KEYS, (learner, kernel, strategy, features, sectors), strict=True))
        self.fits: dict[int | None, ExpertFit] = {}
        general: dict[str, Any] = {}
        for name, changes in [(None, general), *own.items()]:
            if name is not None and name not in names:
                if not images:  # the camera's conditions cannot be told without it
                    continue
                raise InputError(f"model.experts.{name} is no sky condition. Choose from {', '.join(names)}.")
            if unknown := set(changes) - set(EXPERT_KEYS):
                raise InputError(f"model.experts.{name}.{unknown.pop()} is not known. Set {', '.join(EXPERT_KEYS)}.")
            recipe = {**shared, **changes}
            made = recipe["learner"](kernel=recipe["kernel"], strategy=recipe["strategy"])
            expert = self.predictor.add_expert(made.blank(len(layout.horizons)))
            columns = self.columns(recipe["features"], recipe["sectors"])
            sky = None if name is None else names.index(name)
            self.fits[sky] = ExpertFit(expert, made, columns, max_samples, selection)

    def on_fit_start(self) -> None:
        general = self.fits[None]
        rows = self.source.count("train") + self.refit * self.source.count("validation")
        general.learner.check_size(min(rows, general.max_samples or rows), self.device)
        super().on_fit_start()

    def _of_sky(self, rows: FeatureRows, sky: int | None) -> FeatureRows:
        return rows if sky is None else subset(rows, self.predictor.condition(rows.situation) == sky)

    def fit_rows(self, train: FeatureRows, held: FeatureRows) -> None:
        self.fit_sky(train)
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
        self.complete(held, all(fit.learner.probabilistic for fit in fitted.values()))
        if self.refit:
            both = joined([train, held])
            for sky, fit in fitted.items():
                rows = self._of_sky(subset(both, both.time.argsort()), sky)
                fit.refit(rows.features, rows.change)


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
        self.form, tasks = Form(kernel, strategy), len(layout.horizons)
        self.predictor.add_expert(self.form.blank(tasks))
        self.links = self.form.links(len(self.predictor.columns()), tasks, self.columns(features, sectors))
        self.processes = nn.ModuleList(
            VariationalGP(torch.zeros(inducing, len(link.columns)), len(link.tasks), kernel, latents)
            for link in self.links
        )

    def _standard(self, rows: FeatureRows) -> tuple[Tensor, Tensor]:
        """Inputs with the targets after them, which a chain reads; and the targets."""
        expert: Any = self.predictor.experts[0]
        targets = expert.targets(rows.change)
        return torch.cat([expert.standardise(rows.features), targets], 1), targets

    def on_train_start(self) -> None:
        rows = self.source.count("train")
        time = self.source.sample("train", SCALING_ROWS).inputs["time"]
        spread = min(rows, SCALING_ROWS) / rows  # the sample's steps are longer by this
        self._independent_rows = rows / dependence(time.double() * spread, self.layout.horizons)

    def start(self) -> None:
        rows = self.gather(self.source.sample("train", SCALING_ROWS))
        self.fit_sky(rows)
        self.predictor.experts[0].fit_scales(rows.features, rows.change)  # type: ignore[operator]
        both, _ = self._standard(rows)
        for link, process in zip(self.links, self.processes, strict=True):
            process.place_inducing(both[:, link.columns])  # type: ignore[operator]

    def loss(self, batch: Batch) -> Tensor:
        both, targets = self._standard(self.gather(batch))
        losses = [
            process.loss(both[:, link.columns], targets[:, link.tasks], self._independent_rows)  # type: ignore[operator]
            for link, process in zip(self.links, self.processes, strict=True)
        ]
        return torch.stack(losses).sum() / targets.shape[1]

    def on_validation_epoch_start(self) -> None:
        super().on_validation_epoch_start()
        expansions = [process.expansion() for process in self.processes]  # type: ignore[operator]
        self.predictor.experts[0].regressor = self.form.join(expansions, self.links)

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return (self.forecast(batch).mean - batch.observed).square().sum(), batch.observed.isfinite().sum()

    def finish(self, held: Iterator[Batch]) -> None:
        self.complete(joined(map(self.gather, held)), probabilistic=True)
