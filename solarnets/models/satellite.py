"""The models of satellite fields."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from solarnets.batch import Batch, Forecast, Layout
from solarnets.errors import InputError
from solarnets.kernels.recursive_fit import fit_dynamics
from solarnets.memory import memory_limit
from solarnets.metrics.maps import field_scores
from solarnets.models.base import Forecaster, ModelConfig, observed_index, smart_persistence
from solarnets.models.illustrations import field_figure
from solarnets.models.training import ClosedForm, Iterative, joined
from solarnets.predictors.field import FieldPredictor, Maps
from solarnets.predictors.history import index_history
from solarnets.predictors.satellite_gp import SatelliteGP
from solarnets.predictors.satellite_motion import SatelliteMotion
from solarnets.report.tables import Scores, Table, field_table, interval_table
from solarnets.report.tested import Tested

BATCH_VALUES = 2**20  # of the forecast fields in a batch
MIXING_ROWS = 1200
CALIBRATION_ROWS = 2500
MIN_TRIPLETS = 20


def state_before(batch: Batch) -> dict[str, Tensor]:
    """The state in which a live run would meet each of these rows."""
    return {"field_previous": batch.labels["previous"], "field_time": batch.labels["previous_time"]}


def field_errors(batch: Batch, forecast: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Squared errors of a forecast and of persistence, in the field's unit, and the pixels, ``(batch, horizon)``."""
    future, scale = batch.labels["future"], batch.labels.get("future_clear_sky", 1.0)
    held = (batch.inputs["field"][:, None] - future) * scale
    known = held.isfinite() & forecast.isfinite()
    ours = (
        torch.where(known, forecast - future.nan_to_num(), 0.0)
        * torch.as_tensor(scale, device=held.device).nan_to_num()
    )
    return ours.square().sum((2, 3)), torch.where(known, held, 0.0).square().sum((2, 3)), known.sum((2, 3))


class _FieldModel(Forecaster):
    predictor: FieldPredictor
    scores_field = True

    def own(self, predictor: FieldPredictor) -> None:
        self.predictor, values = predictor, len(self.layout.horizons) * predictor.shape[0] * predictor.shape[1]
        self.reading = self.reading._replace(size=min(128, max(1, BATCH_VALUES // values)), frames=True, context=True)

    def maps(self, batch: Batch) -> Maps:
        return self.predictor.maps(batch.inputs, state_before(batch))

    def forecast(self, batch: Batch) -> Forecast:
        self._maps = self.maps(batch)
        return self.predictor.forecast(batch.inputs, self._maps)

    def further_columns(self, batch: Batch) -> dict[str, Tensor]:
        names = "_field_error", "_field_reference", "_field_pixels"
        return dict(zip(names, field_errors(batch, self._maps.mean), strict=True)) if self.scores_field else {}

    def own_scores(self, table: pd.DataFrame) -> Scores:
        return field_scores(table) if self.scores_field else {}

    def tables(self, metrics: Scores) -> list[Table]:
        return [field_table(metrics)] if self.scores_field else []

    def illustrations(self, tested: Tested) -> list[Figure]:
        if "_field_pixels" not in tested.table:
            return []
        return [field_figure(self.predictor, tested, state_before)]

    def fit_link(self) -> None:
        """From the pixel's index to the sensor's, at the same times."""
        if not (self.scores_field and self.layout.cameras["field"]["details"]["station"]):
            return
        batches = self.source.stream("field", "train", self.reading.size, "Linking the station", limit=4000)
        pixel, sensor = joined(
            (self.predictor.at_site(b.inputs["field"]), index_history(b.inputs)[:, 0]) for b in batches
        )
        known = (pixel + sensor).isfinite()
        self.predictor.link = torch.linalg.pinv(torch.stack([torch.ones_like(pixel), pixel], 1)[known]) @ sensor[known]

    def complete(self, held: Iterable[Batch], calibrate: bool = True) -> None:
        """Score the validation rows, and take the quantiles of errors over their spread."""

        def rows(batch: Batch) -> tuple[Tensor, ...]:
            index, spread = self.predictor.site_moments(self.maps(batch))
            residual, mean = (observed_index(batch) - index) / spread, index * batch.inputs["clear_sky"]
            return residual, self.predictor.roughness(batch.inputs), mean, batch.observed, smart_persistence(batch)

        found = joined(map(rows, held))
        self.score_validation(*found[2:])
        if calibrate:
            # Errors last for hours, so validation days alone miss the tails. These models barely fit their own noise.
            size = self.reading.size
            more = self.source.stream("field", "train", size, "Calibrating", 0, True, min(CALIBRATION_ROWS, 30 * size))
            residual, roughness, *_ = joined([found, *map(rows, more)])
            self.predictor.quantiles.fit(residual, roughness, rows_per_bin=600)


class _Factors(NamedTuple):
    time: Tensor
    previous: Tensor
    current: Tensor
    known: Tensor


class SatelliteGPForecaster(_FieldModel, ClosedForm):
    """Factor analysis, then a GP on the triplets of consecutive fields.

    Args:
        layout: The data.
        factors: How many.
        isotropic: Probabilistic PCA instead of factor analysis.
        covariance: The GP's stationary kernel.
        exact_rows: With more triplets, the GP uses inducing points.
        inducing: How many.
        steps: Of Adam on the marginal likelihood.
        paths: Drawn for each forecast.
        adjust: Whether the mixing weights are fitted and the site's quantiles calibrated. False is the paper's model.
        ground: Whether it reads the site's index alone.
    """

    predictor: SatelliteGP

    def __init__(
        self,
        layout: Layout,
        factors: int = 8,
        isotropic: bool = False,
        covariance: str = "exponential",
        exact_rows: int = 300,
        inducing: int = 32,
        steps: int = 30,
        paths: int = 24,
        adjust: bool = True,
        ground: bool = False,
    ) -> None:
        super().__init__(layout)
        if min(factors, inducing, exact_rows) < 1 or paths < 2:
            raise InputError(
                "model.factors, model.inducing and model.exact_rows must be from 1, and model.paths from 2."
            )
        self.own(SatelliteGP(layout, factors, covariance, paths, ground))
        self.isotropic, self.adjust, self.scores_field, self.options = (
            isotropic,
            adjust,
            not ground,
            (exact_rows, inducing, steps),
        )

    def baselines(self) -> dict[str, ModelConfig]:
        return {} if self.predictor.ground else {"ground_only": {"ground": True}}

    def tables(self, metrics: Scores) -> list[Table]:
        return [interval_table(metrics), *super().tables(metrics)]

    def on_fit_start(self) -> None:
        analysis = self.predictor.factors
        if self.predictor.ground:
            index = index_history(self.source.sample("train", 20_000).inputs)[:, :1]
            analysis.mean, analysis.loadings, analysis.noise = (
                index.mean(0),
                index.std(0)[None] + 1e-6,
                1e-6 * analysis.noise,
            )
            return
        limit = min(4000, max(50, memory_limit(self.device) // (40 * len(analysis.mean))))
        analysis.fit(self.source.sample("train", limit, frames=True).inputs["field"].flatten(1), self.isotropic)

    def gather(self, batch: Batch) -> _Factors:
        previous, current, known = self.predictor.fields(batch.inputs, state_before(batch))
        return _Factors(
            batch.inputs["time"], self.predictor.factors(previous)[0], self.predictor.factors(current)[0], known
        )

    def fit_rows(self, train: _Factors, held: Any) -> None:
        step = self.predictor.step_seconds
        triplet = train.known[:-1] & ((train.time.diff() / 1e9 - step).abs() < step / 2)
        if triplet.sum() < MIN_TRIPLETS:
            raise InputError(
                f"Only {triplet.sum()} training fields have one before and after them. Give a longer record."
            )
        inputs = torch.cat([train.current, train.previous, self.predictor.time_of_day(train.time, 1)[:, 0]], 1)
        fit_dynamics(self.predictor.dynamics, inputs[:-1][triplet], train.current.diff(dim=0)[triplet], *self.options)
        self.notes.append(f"The dynamics were fitted on {triplet.sum()} triplets.")
        if self.adjust:
            self._fit_mixing()
        self.fit_link()
        self.complete((batch.moved(self.device) for batch in self.source.val_dataloader()), self.adjust)

    def _fit_mixing(self) -> None:
        """By least squares on training fields."""
        predictor, products = self.predictor, []
        for batch in self.source.stream("field", "train", min(8, self.reading.size), "Mixing", 0, True, MIXING_ROWS):
            terms = predictor.terms(
                predictor.outlook(batch.inputs, state_before(batch), predictor.noise[:, : predictor.count])
            )
            future = observed_index(batch)[..., None] if predictor.ground else batch.labels["future"].flatten(2)
            both = (
                torch.cat([terms, (future - predictor.factors.mean)[..., None]], 3)
                * batch.inputs["clear_sky"][..., None, None]
            )
            both = torch.where(both.isfinite().all(3, keepdim=True), both, 0.0).double()
            products.append((both.mT @ both).sum(0))
        total = torch.stack(products).sum(0)
        ridge = (1e-3 * total[:, :1, :1] + 1e-9) * torch.ones_like(
            total[0, 0, :-1]
        ).diag()  # towards the paper's weights
        predictor.mixing = torch.linalg.solve(total[:, :-1, :-1] + ridge, total[:, :-1, -1] + ridge[:, 0]).float()


class SatelliteMotionForecaster(_FieldModel, Iterative):
    """Learns the smoothing through the advection. ``training`` goes to ``Iterative.optimise``."""

    predictor: SatelliteMotion

    def __init__(self, layout: Layout, motion: str = "lucas_kanade", **training: Any) -> None:
        super().__init__(layout)
        self.own(SatelliteMotion(layout, motion))
        self.optimise(**training)

    def loss(self, batch: Batch) -> Tensor:
        with torch.autocast(self.device.type, enabled=False):  # pixel positions need float32
            error, _, pixels = field_errors(batch, self.maps(batch).mean)
        return error.sum() / (pixels.sum() + 1) / (1e3 if "future_clear_sky" in batch.labels else 1.0) ** 2 * 100

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        error, _, pixels = field_errors(batch, self.maps(batch).mean)
        return error.sum(), pixels.sum()

    def finish(self, held: Iterator[Batch]) -> None:
        squares = torch.cat(
            [(self.maps(batch).mean - batch.labels["future"]).square().nanmean((2, 3)) for batch in held]
        )
        self.predictor.error = squares.nanmean(0).sqrt().nan_to_num(1.0)
        self.fit_link()
        self.complete(batch.moved(self.device) for batch in self.source.val_dataloader())
