"""Kernel learners on features of the measurements and, if there is a camera, of its frames."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from solarnets.batch import Batch, Forecast, FrameSource, Layout
from solarnets.clouds.sky_condition import CameraSky
from solarnets.errors import InputError
from solarnets.kernels.learner import Learner
from solarnets.models.base import Forecaster, smart_persistence
from solarnets.models.camera_features import cached_features, fit_camera
from solarnets.models.experts import ExpertFit, Recipe, Sectors
from solarnets.predictors.history import HistoryFeatures
from solarnets.predictors.infrared import InfraredEncoder
from solarnets.predictors.kernel import Expert, KernelPredictor, NoCamera, Situation
from solarnets.solar.index import clear_sky_index

INTERVALS = ("auto", "residual")


class _Rows(NamedTuple):
    """Rows gathered for a closed-form fit. The first fields are a :class:`Situation`."""

    features: Tensor
    now: Tensor
    variability: Tensor
    descriptors: Tensor
    change: Tensor
    time: Tensor
    sky_label: Tensor
    clear_sky: Tensor
    observed: Tensor
    reference: Tensor

    @property
    def situation(self) -> Situation:
        return Situation(*self[:4])


def _in_time_order(parts: list[_Rows]) -> _Rows:
    joined = _Rows(*(torch.cat(field) for field in zip(*parts, strict=True)))
    order = joined.time.argsort()
    return _Rows(*(field[order] for field in joined))


class KernelForecaster(Forecaster):
    """Learns the change of the clear-sky index at each horizon with a kernel learner.

    One epoch gathers the rows, and the fit follows at the end of its validation pass.

    Args:
        layout: The data.
        learner: Called with ``strategy`` to make the learner.
        strategy: ``independent``, ``chain`` or ``multitask``.
        features: Groups of columns that the learner reads.
        sectors: See :class:`solarnets.models.experts.Recipe`.
        lags: Newest clear-sky indices among the features.
        camera: Called with ``layout`` to make the encoder, or ``None`` for no images.
        max_samples: The most rows that a learner is fitted on; ``None`` for all.
        intervals: ``auto`` takes the learner's own variance if it has one. ``residual`` always takes
            quantiles of the validation residuals.
        refit: Whether to solve once more, with the validation rows added, after they have been scored.
    """

    predictor: KernelPredictor

    def __init__(
        self,
        layout: Layout,
        learner: Callable[..., Learner[Any]],
        strategy: str = "multitask",
        features: Sequence[str] = ("lags",),
        sectors: Sectors = "all",
        lags: int = 6,
        camera: Callable[[Layout], InfraredEncoder] | None = None,
        max_samples: int | None = 2500,
        intervals: str = "auto",
        refit: bool = True,
    ) -> None:
        super().__init__(layout)
        if intervals not in INTERVALS:
            raise InputError(f"model.intervals={intervals} is not known. Choose from {', '.join(INTERVALS)}.")
        if max_samples is not None and max_samples < 10:
            raise InputError(f"model.max_samples={max_samples} is too few. Give 10 or more, or null for all rows.")
        self.automatic_optimization = False
        self.max_samples, self.intervals, self.refit = max_samples, intervals, refit
        self._build(
            Recipe(learner(strategy=strategy), features, sectors), lags, camera(layout) if camera else NoCamera()
        )

    def _build(self, recipe: Recipe, lags: int, camera: InfraredEncoder | NoCamera) -> None:
        horizons = len(self.layout.horizons)
        history = HistoryFeatures(self.layout.history, lags)
        self.recipe = recipe
        self.predictor = KernelPredictor(history, camera, [recipe.learner.blank(horizons)], horizons)
        self._columns = recipe.columns(self.predictor.columns(), horizons)
        self._seen: Tensor | None = None
        self._gathered: dict[str, list[_Rows]] = {"train": [], "validation": []}

    def without_images(self) -> Forecaster | None:
        if isinstance(self.predictor.camera, NoCamera):
            return None
        history = self.predictor.history
        recipe = self.recipe.limited_to(history.columns())
        return KernelForecaster(
            self.layout, lambda strategy: recipe.learner, features=recipe.features, lags=history.lags,
            max_samples=self.max_samples, intervals=self.intervals, refit=self.refit,
        )  # fmt: skip

    def _source(self) -> FrameSource:
        return cast(FrameSource, self.trainer.datamodule)  # type: ignore[attr-defined]

    def on_fit_start(self) -> None:
        camera = self.predictor.camera
        if isinstance(camera, InfraredEncoder):
            clear = fit_camera(camera, self._source())
            if clear < camera.run_length:
                self.notes.append(
                    f"Only {clear} training frames are clear, so the background rests on built-in values and the "
                    "window starts clean. Add a clear day's frames."
                )
            self._seen = cached_features(camera, self._source())

    def on_test_start(self) -> None:
        if isinstance(self.predictor.camera, InfraredEncoder):
            self._seen = cached_features(self.predictor.camera, self._source())

    def _situation(self, batch: Batch) -> Situation:
        seen = batch.inputs["sun"][:, :0] if self._seen is None else self._seen[batch.row]
        return self.predictor.situation(batch.inputs, seen)

    def forecast(self, batch: Batch) -> Forecast:
        return self.predictor.forecast(self._situation(batch), batch.inputs["clear_sky"])

    def _gather(self, batch: Batch) -> _Rows:
        now, clear_sky = self._situation(batch), batch.inputs["clear_sky"]
        change = clear_sky_index(batch.observed, clear_sky) - now.level[:, None]
        label = batch.labels.get("sky", torch.full_like(batch.row, -1))
        return _Rows(
            *now, change, batch.inputs["time"], label, clear_sky, batch.observed, smart_persistence(batch.inputs)
        )

    def training_step(self, batch: Batch, batch_index: int) -> None:
        self._gathered["train"].append(self._gather(batch))

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if not self.trainer.sanity_checking:
            self._gathered["validation"].append(self._gather(batch))

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        gathered, self._gathered = self._gathered, {"train": [], "validation": []}
        held = _in_time_order(gathered["validation"])
        if self.trainer.state.fn != TrainerFn.FITTING:
            self._score(held)
            return
        fit = self._fit(_in_time_order(gathered["train"]))
        self._score(held)
        if self.intervals == "residual" or not self.recipe.learner.probabilistic:
            self.predictor.quantiles.fit(held.change - self.predictor.change(held.situation).mean, held.variability)
        if self.refit:
            both = _in_time_order(gathered["train"] + gathered["validation"])
            fit.refit(both.features, both.change)
        self.trainer.should_stop = True

    def _fit(self, rows: _Rows) -> ExpertFit:
        if isinstance(self.predictor.sky, CameraSky):
            self.predictor.sky.fit(rows.now, rows.variability, rows.descriptors, rows.sky_label)
        fit = ExpertFit(cast(Expert, self.predictor.experts[0]), self.recipe, self._columns, self.max_samples)
        with torch.enable_grad():
            fit.fit(rows.features, rows.change, rows.time, self.layout.horizons)
        return fit

    def _score(self, rows: _Rows) -> None:
        self.score_validation(
            self.predictor.forecast(rows.situation, rows.clear_sky).mean, rows.observed, rows.reference
        )

    def configure_optimizers(self) -> None:
        return None
