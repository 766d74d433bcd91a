"""Cloud maps from an all-sky camera, and prediction intervals from clusters (Magnone et al. 2017)."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from solarnets.batch import QUANTILE_LEVELS, Batch, Layout, Source
from solarnets.errors import InputError, check_choice
from solarnets.metrics.maps import map_scores as summarise_maps
from solarnets.models.base import Model, ModelConfig
from solarnets.models.features import FeatureForecaster, FeatureRows, MakeEncoder, fit_encoder
from solarnets.models.illustrations import cloud_map_figure
from solarnets.models.training import ClosedForm, joined
from solarnets.predictors.base import Encoder, as_one_stream
from solarnets.predictors.history import HistoryFeatures
from solarnets.predictors.intervals import CloudForecast, ClusterPredictor, MapPredictor
from solarnets.predictors.sky import SkyEncoder
from solarnets.predictors.sky_maps import matching_error
from solarnets.report.tables import Scores, Table, interval_table, map_table
from solarnets.report.tested import Tested
from solarnets.tensors import evenly_spaced

VARIABLES = ("measurements", "images", "both")
MIN_CLUSTER = 40  # rows: with fewer, the 2.5 % quantile is unknown
CLUSTERING_ROWS = 20_000  # at most, from which k-means finds the centroids; all rows give the outcomes

_BASELINE_NAMES = {"measurements": "without_images", "images": "images_alone", "both": "images_and_measurements"}
_MISS_PENALTY = 40  # 2 / alpha in the score of a 95 % interval (Winkler 1972)
_HEADROOM = 1.1  # forecasts may exceed the highest index of training by a tenth
_FAR_AWAY = 1e6  # pads the centroids of a horizon that has fewer clusters, so that no row is nearest to the padding


class _Clusters(NamedTuple):
    """One horizon's centroids ``(cluster, variable)``, and their outcomes ``(cluster, 1 + level)``."""

    centroids: Tensor
    outcomes: Tensor


class _RowNumbers(NamedTuple):
    """All that is gathered for a model that fits nothing to the rows."""

    row: Tensor


@torch.no_grad()
def map_scores(camera: SkyEncoder, source: Source) -> dict[str, Tensor]:
    """Check the forecast cloud maps of the test rows against the frames that came.

    Args:
        camera: A fitted encoder.
        source: The data.

    Returns:
        The ``matching_error`` of the forecast, the ``persistence_matching_error`` of the present map, and the
        forecast ``cover`` around the Sun. Each is ``(all rows, horizon)``, and NaN where it is not known.
    """
    shape = (source.count("all"), len(camera.horizons))
    forecast_error = camera.horizons.new_full(shape, torch.nan)
    persistence_error = forecast_error.clone()
    cover = forecast_error.clone()
    state = camera.initial_state(1)
    batches = source.stream("images", "test", camera.run_length, "Checking cloud maps", camera.memory, context=True)
    for batch in batches:
        now, wind, state = camera.trace(as_one_stream(batch.inputs), state)
        forecast = camera.ahead(now, wind)
        persistence = now.cloud[:, None]
        actual, known = camera.later_maps(batch.labels["future"], batch.labels["future_sun"])
        forecast_error[batch.row] = matching_error(forecast, actual, now.valid).where(known, torch.nan)
        persistence_error[batch.row] = matching_error(persistence, actual, now.valid).where(known, torch.nan)
        sun_disc = camera.around_sun(batch.inputs["sun"], now.valid)[:, :1]
        cover[batch.row] = (forecast * sun_disc).sum((2, 3))
    return {"matching_error": forecast_error, "persistence_matching_error": persistence_error, "cover": cover}


def _at_rows(columns: dict[str, Tensor], batch: Batch) -> dict[str, Tensor]:
    """The batch's part of columns that cover all rows."""
    return {name: values[batch.row] for name, values in columns.items()}


def _outcomes(change: Tensor) -> Tensor:
    """The mean of one cluster's changes, and then their quantiles, ``(1 + level,)``.

    A new value falls under the k-th smallest of n with the probability k / (n + 1). So a level is read at that rank,
    which in a small cluster lies further out than the sample's own quantile.
    """
    count = len(change)
    rank = change.new_tensor(QUANTILE_LEVELS) * (count + 1)
    position = (rank - 1) / max(count - 1, 1)  # 0 for the smallest change and 1 for the largest
    quantiles = change.quantile(position.clamp(0.0, 1.0))
    uncrossed = quantiles.cummax(0).values
    return torch.cat([change.mean()[None], uncrossed])


def _nearest(variables: Tensor, centroids: Tensor) -> Tensor:
    """The position of each row's nearest centroid, ``(n,)``."""
    return torch.cdist(variables, centroids).argmin(1)


def _k_means(variables: Tensor, count: int) -> Tensor:
    """At most ``count`` centroids of rows ``(n, variable)``."""
    sample = variables[evenly_spaced(len(variables), CLUSTERING_ROWS, variables.device)]
    k_means = KMeans(min(count, len(sample)), random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # fewer distinct rows than clusters
        k_means.fit(sample.cpu().numpy())
    return variables.new_tensor(k_means.cluster_centers_)


def _cluster(variables: Tensor, change: Tensor, count: int) -> _Clusters:
    """Cluster one horizon's rows. Clusters with too few rows are given up, but the largest always stays."""
    centroids = _k_means(variables, count)
    sizes = _nearest(variables, centroids).bincount(minlength=len(centroids))
    least_size = min(MIN_CLUSTER, int(sizes.max()))
    centroids = centroids[sizes >= least_size]
    membership = _nearest(variables, centroids)
    outcomes = [_outcomes(change[membership == cluster]) for cluster in range(len(centroids))]
    return _Clusters(centroids, torch.stack(outcomes))


def _interval_score(quantiles: Tensor, observed: Tensor) -> Tensor:
    """The score of the outermost, 95 % interval, summed over the rows, ``(horizon,)``. Lower is better."""
    lower = quantiles[..., 0]
    upper = quantiles[..., -1]
    miss = torch.maximum(lower - observed, observed - upper).clamp(min=0.0)
    return (upper - lower + _MISS_PENALTY * miss).nansum(0)


class IntervalForecaster(FeatureForecaster, ClosedForm[FeatureRows]):
    """Clusters situations by k-means. Each horizon takes the k with the best 95 % interval score on validation rows.

    Args:
        layout: The data.
        camera: Gives the forecast cover around the Sun; a plain ``Encoder`` gives none.
        variables: What situations are clustered by: one of ``VARIABLES``.
        clusters: The values of k to choose from.
        lags: Rows that are averaged into the level.

    Attributes:
        score_maps: Whether the test takes the matching errors of the cloud maps too.
    """

    predictor: ClusterPredictor
    score_maps = True

    def __init__(self, layout: Layout, camera: Encoder, variables: str, clusters: Sequence[int], lags: int) -> None:
        super().__init__(layout)
        self.variables = variables
        self.clusters = clusters
        history = HistoryFeatures(layout.history, lags)
        self.predictor = ClusterPredictor(history, camera, len(layout.horizons), measurements=variables != "images")

    def baselines(self) -> dict[str, ModelConfig]:
        """The paper's other two sets of variables, where the data has frames."""
        if not self.layout.cameras:
            return {}
        others = [name for name in VARIABLES if name != self.variables]
        return {_BASELINE_NAMES[name]: {"variables": name, "score_maps": False} for name in others}

    def fit_rows(self, train: FeatureRows, held: FeatureRows) -> None:
        """Choose each horizon's k and score it on the ``held`` rows, and then cluster all rows."""
        horizon_has_rows = train.change.isfinite().any(0)
        if not horizon_has_rows.all():
            raise InputError("A horizon has no training row. Give a longer record, or shorter horizons.")
        self.fit_sky(train)
        self.predictor.standardise.fit(self.predictor.variables(train.situation))
        counts = self._choose_counts(train, held)
        self._fit_clusters(train, counts)
        self.score_rows(held)
        self.calibrate()
        self._fit_clusters(joined([train, held]), counts)
        self.notes.append(f"Clusters at each horizon: {', '.join(map(str, counts))}.")

    def _choose_counts(self, train: FeatureRows, held: FeatureRows) -> list[int]:
        """For each horizon, the k whose clusters of the ``train`` rows give the ``held`` rows the best intervals."""
        scores = []
        for count in self.clusters:
            self._fit_clusters(train, [count] * self.predictor.horizons)
            forecast = self.predictor.forecast(held.situation, held.clear_sky)
            scores.append(_interval_score(forecast.quantiles, held.observed))
        best = torch.stack(scores).argmin(0)
        return [self.clusters[choice] for choice in best.tolist()]

    def _fit_clusters(self, rows: FeatureRows, counts: list[int]) -> None:
        """Give the predictor the clusters of these rows, at most ``counts[horizon]`` at each horizon."""
        predictor = self.predictor
        variables = predictor.standardise(predictor.variables(rows.situation))
        fits = []
        for horizon, count in enumerate(counts):
            change = rows.change[:, horizon]
            known = change.isfinite()
            fits.append(_cluster(variables[known, horizon], change[known], count))
        predictor.centroids = pad_sequence([fit.centroids for fit in fits], batch_first=True, padding_value=_FAR_AWAY)
        predictor.outcomes = pad_sequence([fit.outcomes for fit in fits], batch_first=True)
        predictor.ceiling = _HEADROOM * rows.now.max()

    def before_test(self, source: Source) -> None:
        super().before_test(source)
        camera = self.predictor.camera
        self._map_columns = {}
        if isinstance(camera, SkyEncoder) and self.score_maps:
            self._map_columns = map_scores(camera, source)

    def further_columns(self, batch: Batch) -> dict[str, Tensor]:
        return _at_rows(self._map_columns, batch)

    def own_scores(self, table: pd.DataFrame) -> Scores:
        return dict(summarise_maps(table)) if "matching_error" in table else {}

    def tables(self, metrics: Scores) -> list[Table]:
        maps = [map_table(metrics)] if "cloud_maps" in metrics else []
        return [interval_table(metrics), *maps]

    def illustrations(self, tested: Tested) -> list[Figure]:
        camera = self.predictor.camera
        if isinstance(camera, SkyEncoder) and "matching_error" in tested.table:
            return [cloud_map_figure(camera, tested)]
        return super().illustrations(tested)


class MapForecaster(ClosedForm[_RowNumbers]):
    """Forecasts and scores cloud maps where there is no sensor. It learns only the camera and the motion method.

    Args:
        layout: The data.
        camera: Maps the cloud and carries it along its motion.
    """

    predictor: MapPredictor
    _predicted_state: dict[str, Tensor]

    def __init__(self, layout: Layout, camera: SkyEncoder) -> None:
        super().__init__(layout)
        self.predictor = MapPredictor(camera)

    def before_fit(self, source: Source) -> None:
        self.notes += fit_encoder(self.predictor.camera, source)

    def _stream(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[CloudForecast, dict[str, Tensor]]:
        """The forecasts of rows in time order, and the state after them."""
        answers = []
        for row in range(len(inputs["time"])):  # each needs the state of the one before
            answer, state = self.predictor.step({name: value[row : row + 1] for name, value in inputs.items()}, state)
            answers.append(answer)
        return joined(answers), state

    def _answer(self, inputs: dict[str, Tensor]) -> CloudForecast:
        answer, _ = self._stream(inputs, self.predictor.initial_state(1))
        return answer

    def _numbers_of(self, answer: CloudForecast) -> Tensor:
        _, cover = answer
        return cover

    def _scored_answer(self, batch: Batch) -> Tensor:
        return self._map_columns["cover"][batch.row]

    def predict_step(self, batch: Batch, batch_index: int = 0) -> CloudForecast:
        before = self._predicted_state if batch_index else self.predictor.initial_state(1)
        answer, self._predicted_state = self._stream(batch.inputs, before)
        return answer

    def gather(self, batch: Batch) -> _RowNumbers:
        return _RowNumbers(batch.row)

    def fit_rows(self, train: _RowNumbers, held: _RowNumbers) -> None:
        """The encoder is fitted already, and its matching error on validation rows is the objective."""
        self.validation = {"objective": self.predictor.camera.validation_error}

    def before_test(self, source: Source) -> None:
        self._map_columns = map_scores(self.predictor.camera, source)

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        return self.long_rows(batch, _at_rows(self._map_columns, batch))

    def own_scores(self, table: pd.DataFrame) -> Scores:
        return dict(summarise_maps(table))

    def tables(self, metrics: Scores) -> list[Table]:
        return [map_table(metrics)]

    def illustrations(self, tested: Tested) -> list[Figure]:
        return [cloud_map_figure(self.predictor.camera, tested)]


def _check_clusters(clusters: Sequence[int]) -> None:
    """Refuse anything but a list of whole numbers from 1."""
    is_list = isinstance(clusters, Sequence) and len(clusters) > 0
    if not is_list or not all(isinstance(count, int) and count > 0 for count in clusters):
        raise InputError(f"model.clusters={clusters} cannot be used. Give a list of whole numbers from 1.")


def sky_intervals(
    layout: Layout,
    camera: MakeEncoder | None = None,
    variables: str = "both",
    clusters: Sequence[int] = (1, 2, 4, 8, 16, 32),
    lags: int = 3,
    score_maps: bool = True,
) -> Model:
    """The model that suits the data: of maps without a sensor, and of measurements without frames.

    Args:
        layout: The data.
        camera: Called with ``layout`` to make the encoder.
        variables: What situations are clustered by: ``measurements``, the cover from ``images``, or ``both``.
        clusters: The values of k to choose from.
        lags: Rows that are averaged into the level.
        score_maps: Whether the test takes the matching errors too.

    Returns:
        A :class:`MapForecaster` where the data has no sensor, and else an :class:`IntervalForecaster`.
    """
    check_choice("model.variables", variables, VARIABLES)
    _check_clusters(clusters)
    if camera is None or (variables == "both" and not layout.cameras):
        variables = "measurements"
    no_sensor = layout.target == "map"
    reads_frames = no_sensor or variables != "measurements"
    encoder = camera(layout) if camera and reads_frames else Encoder()
    if no_sensor and isinstance(encoder, SkyEncoder):
        return MapForecaster(layout, encoder)
    model = IntervalForecaster(layout, encoder, variables, clusters, lags)
    model.score_maps = score_maps
    return model
