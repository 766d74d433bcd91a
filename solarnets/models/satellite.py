"""The models of satellite fields."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Unpack

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from solarnets.batch import Batch, Forecast, Layout, Role, Source
from solarnets.errors import InputError
from solarnets.kernels.recursive_fit import fit_dynamics
from solarnets.memory import memory_limit
from solarnets.metrics.maps import field_scores
from solarnets.models._local_correction import PixelErrors, fit_correction, sample_pixels
from solarnets.models.base import Forecaster, ModelConfig, observed_index, smart_persistence
from solarnets.models.illustrations import field_figure
from solarnets.models.training import ClosedForm, Iterative, TrainingSettings, joined
from solarnets.nets._local_correction import LocalCorrection
from solarnets.predictors.field import FieldPredictor, Maps
from solarnets.predictors.history import index_history
from solarnets.predictors.satellite_gp import Outlook, SatelliteGP
from solarnets.predictors.satellite_motion import SatelliteMotion
from solarnets.report.tables import Scores, Table, field_table, interval_table
from solarnets.report.tested import Tested

BATCH_VALUES = 2**20  # of the forecast fields in a batch
MIXING_ROWS = 1200  # training fields at most, on which the mixing weights are fitted
CALIBRATION_ROWS = 2500  # training fields at most, whose errors join those of validation in the quantiles
MIN_TRIPLETS = 20  # of consecutive fields, that the dynamics need to be fitted at all

# Limits on the time and the memory that a fit takes.
_MOST_BATCH_ROWS = 128
_MIXING_BATCH_ROWS = 8  # few, since each holds five float64 values for every pixel and horizon
_CALIBRATION_BATCHES = 30  # large fields come in small batches, so they are calibrated on fewer rows
_LOCAL_BATCHES = 60  # likewise, for the local correction
_LOCAL_PIXELS = 300_000  # drawn from those batches
_LINK_ROWS = 4000
_GROUND_ROWS = 20_000
_MOST_ANALYSED_FIELDS = 4000
_LEAST_ANALYSED_FIELDS = 50  # however little memory there is
_BYTES_PER_ANALYSED_PIXEL = 40  # ten float32 values, for the copies that factor analysis makes

_ROWS_PER_BIN = 600  # of residuals; errors last for hours, so neighbouring rows say much the same
_GROUND_NOISE = 1e-6  # of the one pixel that its one factor explains in full
_MIXING_RIDGE = 1e-3  # towards the paper's weights, as a share of the paths' own sum of squares
_USUAL_CLEAR_SKY = 1e3  # W/m2, which brings errors of irradiance to the size of errors of the index
_LOSS_SCALE = 100  # a usual squared error of the index is about a hundredth


class _FieldErrors(NamedTuple):
    """Sums over the pixels that are known, each ``(batch, horizon)``.

    Attributes:
        forecast: Of the forecast's squared error, in the field's unit.
        persistence: Of the squared error of the present field, held.
        pixels: How many there are.
    """

    forecast: Tensor
    persistence: Tensor
    pixels: Tensor


class _SiteRows(NamedTuple):
    """Forecasts at the site with their outcomes. All are ``(n, horizon)`` but the roughness, ``(n,)``.

    Attributes:
        residual: The measured index less the forecast one, in units of the forecast's spread.
        roughness: What the residuals are binned by.
        forecast: In the target's unit.
        observed: What came.
        reference: Smart persistence's forecast.
    """

    residual: Tensor
    roughness: Tensor
    forecast: Tensor
    observed: Tensor
    reference: Tensor


class _Factors(NamedTuple):
    """Fields as their factors.

    Attributes:
        time: In nanoseconds, ``(n,)``.
        previous: The factors one step before, ``(n, factor)``.
        current: The factors at that time, ``(n, factor)``.
        known: Whether there was a field one step before, ``(n,)``.
    """

    time: Tensor
    previous: Tensor
    current: Tensor
    known: Tensor


class _DynamicsOptions(NamedTuple):
    """The last arguments of :func:`fit_dynamics`."""

    exact_rows: int
    inducing: int
    steps: int


def state_before(batch: Batch) -> dict[str, Tensor]:
    """The state in which a live run would meet each of these rows."""
    return {"field_previous": batch.labels["previous"], "field_time": batch.labels["previous_time"]}


def field_errors(batch: Batch, forecast: Tensor) -> _FieldErrors:
    """Compare forecast fields, and persistence, with the fields that came.

    Args:
        batch: Its labels hold the ``future`` fields and, where they are of an irradiance, their clear sky.
        forecast: The clear-sky index, ``(batch, horizon, rows, columns)``.

    Returns:
        The summed squared errors of the forecast and of persistence in the field's unit, and the number of pixels
        in those sums, each ``(batch, horizon)``.
    """
    future = batch.labels["future"]
    to_unit = batch.labels.get("future_clear_sky", future.new_ones(()))
    persistence_error = (batch.inputs["field"][:, None] - future) * to_unit
    known = persistence_error.isfinite() & forecast.isfinite()
    persistence_error = torch.where(known, persistence_error, 0.0)
    # This error is a loss too, and a NaN would reach its gradient even from a pixel that is left out.
    index_error = torch.where(known, forecast - future.nan_to_num(), 0.0)
    forecast_error = index_error * to_unit.nan_to_num()
    pixel_axes = (2, 3)
    return _FieldErrors(
        forecast=forecast_error.square().sum(pixel_axes),
        persistence=persistence_error.square().sum(pixel_axes),
        pixels=known.sum(pixel_axes),
    )


class _FieldModel(Forecaster):
    """What the two models share: scores of the whole field, the link to a station, and the site's quantiles.

    Attributes:
        scores_field: Whether it forecasts the field. The baseline on the site's index alone does not.
    """

    predictor: FieldPredictor
    scores_field = True

    def own(self, predictor: FieldPredictor) -> None:
        """Take this predictor, and ask for batches of a size that suits its fields."""
        self.predictor = predictor
        rows, columns = predictor.shape
        values_per_row = len(self.layout.horizons) * rows * columns
        size = min(_MOST_BATCH_ROWS, max(1, BATCH_VALUES // values_per_row))
        self.reading = self.reading._replace(size=size, frames=True, context=True)

    def maps(self, batch: Batch) -> Maps:
        """The forecast fields of a batch."""
        return self.predictor.maps(batch.inputs, state_before(batch))

    def forecast(self, batch: Batch) -> Forecast:
        """The forecast at the site. Its fields are kept for :meth:`further_columns`, which a test calls next."""
        self._maps = self.maps(batch)
        return self.predictor.forecast(batch.inputs, self._maps)

    def further_columns(self, batch: Batch) -> dict[str, Tensor]:
        """The errors over the whole field of the batch that was last forecast."""
        if not self.scores_field:
            return {}
        errors = field_errors(batch, self._maps.mean)
        return {"_field_error": errors.forecast, "_field_reference": errors.persistence, "_field_pixels": errors.pixels}

    def own_scores(self, table: pd.DataFrame) -> Scores:
        return dict(field_scores(table)) if self.scores_field else {}

    def tables(self, metrics: Scores) -> list[Table]:
        return [field_table(metrics)] if self.scores_field else []

    def illustrations(self, tested: Tested) -> list[Figure]:
        if "_field_pixels" not in tested.table:
            return []
        return [field_figure(self.predictor, tested, state_before)]

    def fit_link(self, source: Source | None = None) -> None:
        """Fit the straight line from the pixel's index to the sensor's at the same times, if there is a station."""
        has_station = self.layout.cameras["field"]["details"]["station"]
        if not (self.scores_field and has_station):
            return
        source = source or self.source
        at_pixel = []
        at_sensor = []
        for batch in source.stream("field", "train", self.reading.size, "Linking the station", limit=_LINK_ROWS):
            at_pixel.append(self.predictor.at_site(batch.inputs["field"]))
            at_sensor.append(index_history(batch.inputs)[:, 0])
        pixel = torch.cat(at_pixel)
        sensor = torch.cat(at_sensor)
        known = pixel.isfinite() & sensor.isfinite()
        design = torch.stack([torch.ones_like(pixel), pixel], 1)
        self.predictor.link = torch.linalg.pinv(design[known]) @ sensor[known]

    def complete(self, held: Iterable[Batch], calibrate: bool = True, source: Source | None = None) -> None:
        """Score the validation batches ``held``, and if ``calibrate``, take the quantiles of the errors."""
        rows = joined(map(self._site_rows, held))
        self.score_validation(rows.forecast, rows.observed, rows.reference)
        if calibrate:
            self._calibrate(rows, source or self.source)
            self.calibrate()
        self._is_calibrated = True  # or meant to stay as it is

    def _calibrate(self, held: _SiteRows, source: Source) -> None:
        """Take the quantiles of the errors over their spread, from the ``held`` rows and some training rows.

        Errors last for hours, so validation days alone miss the tails. These models barely fit their own noise.
        """
        size = self.reading.size
        limit = min(CALIBRATION_ROWS, _CALIBRATION_BATCHES * size)
        batches = source.stream("field", "train", size, "Calibrating", context=True, limit=limit)
        rows = joined([held, *map(self._site_rows, batches)])
        self.predictor.quantiles.fit(rows.residual, rows.roughness, rows_per_bin=_ROWS_PER_BIN)

    def _site_rows(self, batch: Batch) -> _SiteRows:
        """The forecasts of a batch at the site, with their outcomes."""
        index, spread = self.predictor.site_moments(self.maps(batch))
        residual = (observed_index(batch) - index) / spread
        roughness = self.predictor.roughness(batch.inputs)
        forecast = index * batch.inputs["clear_sky"]
        return _SiteRows(residual, roughness, forecast, batch.observed, smart_persistence(batch))

    def _link_and_complete(self, source: Source, calibrate: bool = True) -> None:
        self.fit_link(source)
        self.complete((batch.moved(self.device) for batch in source.val_dataloader()), calibrate, source)


class SatelliteGPForecaster(_FieldModel, ClosedForm[_Factors]):
    """Factor analysis, then a GP on the triplets of consecutive fields (Bilionis, Constantinescu and Anitescu 2014).

    Args:
        layout: The data.
        factors: How many.
        isotropic: Probabilistic PCA instead of factor analysis.
        covariance: The GP's stationary kernel.
        exact_rows: With more triplets, the GP uses inducing points.
        inducing: How many.
        steps: Of Adam on the marginal likelihood.
        paths: Drawn for each forecast.
        adjust: Whether the mean is mixed and corrected and the quantiles calibrated. False is the paper's model.
        ground: Whether it reads the site's index alone.
        local_units: Hidden units of the network that corrects each pixel from its surroundings, or 0 for none.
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
        local_units: int = 0,
    ) -> None:
        super().__init__(layout)
        if min(factors, inducing, exact_rows) < 1 or paths < 2:
            raise InputError(
                "model.factors, model.inducing and model.exact_rows must be from 1, and model.paths from 2."
            )
        if not isinstance(local_units, int) or local_units < 0:
            raise InputError(f"model.local_units={local_units} cannot be used. Give a whole number from 0.")
        self.own(SatelliteGP(layout, factors, covariance, paths, ground, local_units if adjust else 0))
        self.isotropic = isotropic
        self.adjust = adjust
        self.scores_field = not ground
        self.options = _DynamicsOptions(exact_rows, inducing, steps)

    def baselines(self) -> dict[str, ModelConfig]:
        """The same model on the site's index alone."""
        return {} if self.predictor.ground else {"ground_only": {"ground": True}}

    def tables(self, metrics: Scores) -> list[Table]:
        return [interval_table(metrics), *super().tables(metrics)]

    def before_fit(self, source: Source) -> None:
        if self.predictor.ground:
            self._standardise_site(source)
        else:
            self._analyse_fields(source)

    def _standardise_site(self, source: Source) -> None:
        """Make the one factor the site's standardised index."""
        sample = source.sample("train", _GROUND_ROWS)
        index = index_history(sample.inputs)[:, :1]
        analysis = self.predictor.factors
        analysis.mean = index.mean(0)
        analysis.loadings = index.std(0)[None] + 1e-6
        analysis.noise = _GROUND_NOISE * analysis.noise

    def _analyse_fields(self, source: Source) -> None:
        """Fit the factors to as many training fields as the memory holds."""
        analysis = self.predictor.factors
        bytes_per_field = _BYTES_PER_ANALYSED_PIXEL * len(analysis.mean)
        affordable = memory_limit(self.device) // bytes_per_field
        limit = min(_MOST_ANALYSED_FIELDS, max(_LEAST_ANALYSED_FIELDS, affordable))
        fields = source.sample("train", limit, frames=True).inputs["field"]
        analysis.fit(fields.flatten(1), self.isotropic)

    def gather(self, batch: Batch) -> _Factors:
        """The expected factors of each row's field and of the one before."""
        fields = self.predictor.fields(batch.inputs, state_before(batch))
        previous, _ = self.predictor.factors(fields.previous)
        current, _ = self.predictor.factors(fields.current)
        return _Factors(batch.inputs["time"], previous, current, fields.known)

    def fit_rows(self, train: _Factors, held: _Factors) -> None:
        self._fit_dynamics(train)

    def after_fit(self, source: Source) -> None:
        """Fit the dynamics, the mean's adjustments and the link. Validation reads its rows again, as whole fields."""
        super().after_fit(source)
        if self.adjust:
            self._fit_mixing(source)
        local = self.predictor.local
        if local is not None:
            train = self._pixel_errors(local, source, "train")
            fit_correction(local, train, self._pixel_errors(local, source, "validation"))
        self._link_and_complete(source, calibrate=self.adjust)

    def _fit_dynamics(self, train: _Factors) -> None:
        """Learn the factors' next change from the rows that have a field one step before and one step after them."""
        step_s = self.predictor.step_seconds
        until_next_s = train.time.diff() / 1e9
        has_next = (until_next_s - step_s).abs() < step_s / 2
        is_triplet = train.known[:-1] & has_next
        triplets = int(is_triplet.sum())
        if triplets < MIN_TRIPLETS:
            raise InputError(f"Only {triplets} training fields have one before and after them. Give a longer record.")
        time_of_day = self.predictor.time_of_day(train.time, steps=1)[:, 0]
        inputs = torch.cat([train.current, train.previous, time_of_day], 1)[:-1]
        change = train.current.diff(dim=0)
        fit_dynamics(self.predictor.dynamics, inputs[is_triplet], change[is_triplet], *self.options)
        self.notes.append(f"The dynamics were fitted on {triplets} triplets.")

    def _outlook(self, batch: Batch) -> Outlook:
        """The parts of a batch's forecast fields, from the predictor's fixed noise."""
        noise = self.predictor.noise[:, : self.predictor.count]
        return self.predictor.outlook(batch.inputs, state_before(batch), noise)

    def _fit_mixing(self, source: Source) -> None:
        """Fit each horizon's four weights by least squares on training fields, shrunk towards the paper's."""
        size = min(_MIXING_BATCH_ROWS, self.reading.size)
        batches = source.stream("field", "train", size, "Mixing", context=True, limit=MIXING_ROWS)
        products = torch.stack([self._mixing_products(batch) for batch in batches]).sum(0)
        of_terms = products[:, :-1, :-1]
        with_target = products[:, :-1, -1]

        strength = _MIXING_RIDGE * of_terms[:, :1, :1] + 1e-9
        identity = torch.eye(of_terms.shape[1], dtype=products.dtype, device=products.device)
        ridge = strength * identity
        pull = ridge[:, 0]  # the ridge times the paper's weights, which are 1, 0, 0 and 0
        self.predictor.mixing = torch.linalg.solve(of_terms + ridge, with_target + pull).float()

    def _mixing_products(self, batch: Batch) -> Tensor:
        """The products of the four terms and the target, summed over a batch's known pixels, ``(horizon, 5, 5)``."""
        predictor = self.predictor
        future = observed_index(batch)[..., None] if predictor.ground else batch.labels["future"].flatten(2)
        target = future - predictor.factors.mean
        columns = torch.cat([predictor.terms(self._outlook(batch)), target[..., None]], 3)  # (batch, horizon, pixel, 5)
        # Rows count by the site's clear sky, as errors in the target's unit do.
        weighted = columns * batch.inputs["clear_sky"][..., None, None]
        known = weighted.isfinite().all(3, keepdim=True)
        weighted = torch.where(known, weighted, 0.0).double()
        return (weighted.mT @ weighted).sum(0)

    def _pixel_errors(self, local: LocalCorrection, source: Source, role: Role) -> PixelErrors:
        """A sample of the pixels of the role's fields, with the errors that the mixing leaves there."""
        size = self.reading.size
        limit = _LOCAL_BATCHES * size
        parts = []
        for batch in source.stream("field", role, size, "Correcting", context=True, limit=limit):
            mixed = self.predictor._mixed(self._outlook(batch))
            surroundings = self.predictor._surroundings(batch.inputs, state_before(batch), mixed)
            error = batch.labels["future"] - surroundings.forecast
            error = torch.where(surroundings.current[:, None].isfinite(), error, torch.nan)
            unit = batch.labels.get("future_clear_sky", error.new_ones(()))
            parts.append(sample_pixels(local.features(surroundings), error, unit, _LOCAL_PIXELS // _LOCAL_BATCHES))
        return joined(parts)


class SatelliteMotionForecaster(_FieldModel, Iterative):
    """Carries the field along its motion, and learns the smoothing through the advection.

    Args:
        layout: The data.
        motion: ``lucas_kanade`` or ``piv`` to measure the motion between fields, or ``winds`` for a weather model's.
        training: For :meth:`solarnets.models.training.Iterative.optimise`.
    """

    predictor: SatelliteMotion

    def __init__(self, layout: Layout, motion: str = "lucas_kanade", **training: Unpack[TrainingSettings]) -> None:
        super().__init__(layout)
        self.own(SatelliteMotion(layout, motion))
        self.optimise(**training)

    def loss(self, batch: Batch) -> Tensor:
        """The mean squared error of the known pixels, scaled to about 1."""
        with torch.autocast(self.device.type, enabled=False):  # pixel positions need float32
            errors = field_errors(batch, self.maps(batch).mean)
        mean_square = errors.forecast.sum() / (errors.pixels.sum() + 1)  # a batch may have no known pixel
        unit = _USUAL_CLEAR_SKY if "future_clear_sky" in batch.labels else 1.0
        return mean_square / unit**2 * _LOSS_SCALE

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The summed squared error in the field's unit, and the number of known pixels."""
        errors = field_errors(batch, self.maps(batch).mean)
        return errors.forecast.sum(), errors.pixels.sum()

    def finish(self, held: Iterator[Batch]) -> None:
        """Take the maps' spread from the validation fields."""
        mean_squares = []
        for batch in held:
            error = self.maps(batch).mean - batch.labels["future"]
            mean_squares.append(error.square().nanmean((2, 3)))
        rms_error = torch.cat(mean_squares).nanmean(0).sqrt()
        self.predictor.error = rms_error.nan_to_num(1.0)  # a horizon without any field keeps the unfitted spread

    def after_fit(self, source: Source) -> None:
        super().after_fit(source)
        self._link_and_complete(source)
