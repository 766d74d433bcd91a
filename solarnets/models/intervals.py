"""Cloud maps from an all-sky camera, and prediction intervals from clusters (Magnone et al. 2017)."""

import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Batch, Layout, Source
from solarnets.errors import InputError, check_choice
from solarnets.metrics.maps import map_scores as summarise_maps
from solarnets.models.base import Model, ModelConfig
from solarnets.models.features import FeatureForecaster, FeatureRows, MakeEncoder, fit_encoder
from solarnets.models.illustrations import cloud_map_figure
from solarnets.models.training import ClosedForm, joined
from solarnets.predictors.base import Encoder
from solarnets.predictors.history import HistoryFeatures
from solarnets.predictors.intervals import ClusterPredictor, MapPredictor
from solarnets.predictors.sky import SkyEncoder, matching_error
from solarnets.report.tables import Scores, Table, interval_table, map_table
from solarnets.report.tested import Tested
from solarnets.tensors import evenly_spaced

VARIABLES = ("measurements", "images", "both")
MIN_CLUSTER = 40  # rows: with fewer, the 2.5 % quantile is unknown
CLUSTERING_ROWS = 20_000


@torch.no_grad()
def map_scores(camera: SkyEncoder, source: Source) -> dict[str, Tensor]:
    """The matching errors of the test rows, and their forecast cover, each ``(all rows, horizon)``."""
    scores = camera.horizons.new_full((3, source.count("all"), len(camera.horizons)), torch.nan)
    state = camera.initial_state(1)
    for batch in source.stream("images", "test", camera.run_length, "Checking cloud maps", camera.memory, True):
        now, wind, state = camera.trace({name: value[None] for name, value in batch.inputs.items()}, state)
        actual, known = camera.later_maps(batch.labels["future"], batch.labels["future_sun"])
        forecast = camera.ahead(now, wind)
        for row, cloud in enumerate((forecast, now.cloud[:, None])):
            scores[row, batch.row] = torch.where(known, matching_error(cloud, actual, now.valid), torch.nan)
        scores[2, batch.row] = (forecast * camera.around_sun(batch.inputs["sun"], now.valid)[:, :1]).sum((2, 3))
    return dict(zip(("matching_error", "persistence_matching_error", "cover"), scores, strict=True))


def _outcomes(change: Tensor) -> Tensor:
    """The mean, and quantiles at the ranks that a new value falls under as often as they say."""
    levels = change.new_tensor(QUANTILE_LEVELS)
    ranks = ((levels * (len(change) + 1) - 1) / max(len(change) - 1, 1)).clamp(0.0, 1.0)
    return torch.cat([change.mean()[None], change.quantile(ranks).cummax(0).values])


def _nearest(variables: Tensor, centroids: Tensor) -> Tensor:
    return torch.cdist(variables, centroids).argmin(1)


def _cluster(variables: Tensor, change: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Centroids by k-means, without those that have too few rows, and the outcomes of each."""
    sample = variables[evenly_spaced(len(variables), CLUSTERING_ROWS, variables.device)].cpu().numpy()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # fewer distinct rows than clusters
        centroids = variables.new_tensor(KMeans(min(count, len(sample)), random_state=0).fit(sample).cluster_centers_)
    sizes = _nearest(variables, centroids).bincount(minlength=len(centroids))
    centroids = centroids[sizes >= min(MIN_CLUSTER, int(sizes.max()))]
    member = _nearest(variables, centroids)
    return centroids, torch.stack([_outcomes(change[member == number]) for number in range(len(centroids))])


class IntervalForecaster(FeatureForecaster, ClosedForm):
    """Clusters situations by k-means. Each horizon takes the k with the best 95 % interval score on validation rows."""

    predictor: ClusterPredictor
    score_maps = True

    def __init__(self, layout: Layout, camera: Encoder, variables: str, clusters: Sequence[int], lags: int) -> None:
        super().__init__(layout)
        self.variables, self.clusters = variables, clusters
        history = HistoryFeatures(layout.history, lags)
        self.predictor = ClusterPredictor(history, camera, len(layout.horizons), variables != "images")

    def baselines(self) -> dict[str, ModelConfig]:
        names = {"measurements": "without_images", "images": "images_alone", "both": "images_and_measurements"}
        others = [name for name in VARIABLES if name != self.variables and self.layout.cameras]
        return {names[name]: {"variables": name, "score_maps": False} for name in others}

    def on_test_start(self) -> None:
        super().on_test_start()
        camera = self.predictor.camera
        self._maps = map_scores(camera, self.source) if isinstance(camera, SkyEncoder) and self.score_maps else {}

    def further_columns(self, batch: Batch) -> dict[str, Tensor]:
        return {name: values[batch.row] for name, values in self._maps.items()}

    def own_scores(self, table: pd.DataFrame) -> Scores:
        return summarise_maps(table) if "matching_error" in table else {}

    def tables(self, metrics: Scores) -> list[Table]:
        maps = [map_table(metrics)] if "cloud_maps" in metrics else []
        return [interval_table(metrics), *maps]

    def illustrations(self, tested: Tested) -> list[Figure]:
        camera = self.predictor.camera
        if isinstance(camera, SkyEncoder) and "matching_error" in tested.table:
            return [cloud_map_figure(camera, tested)]
        return super().illustrations(tested)

    def _known(self, rows: FeatureRows, horizon: int) -> tuple[Tensor, Tensor]:
        known = rows.change[:, horizon].isfinite()
        variables = self.predictor.standardise(self.predictor.variables(rows.situation))
        return variables[known, horizon], rows.change[known, horizon]

    def _fit_clusters(self, rows: FeatureRows, counts: list[int]) -> None:
        fits = [_cluster(*self._known(rows, horizon), count) for horizon, count in enumerate(counts)]
        self.predictor.ceiling = 1.1 * rows.now.max()
        centroids, outcomes = zip(*fits, strict=True)
        self.predictor.centroids = torch.nn.utils.rnn.pad_sequence(list(centroids), True, 1e6)
        self.predictor.outcomes = torch.nn.utils.rnn.pad_sequence(list(outcomes), True)

    def fit_rows(self, train: FeatureRows, held: FeatureRows) -> None:
        if not train.change.isfinite().any(0).all():
            raise InputError("A horizon has no training row. Give a longer record, or shorter horizons.")
        self.fit_sky(train)
        self.predictor.standardise.fit(self.predictor.variables(train.situation))
        scores = []
        for count in self.clusters:
            self._fit_clusters(train, [count] * self.predictor.horizons)
            quantiles = self.predictor.forecast(held.situation, held.clear_sky).quantiles
            lower, upper = quantiles[..., 0], quantiles[..., -1]
            outside = torch.maximum(lower - held.observed, held.observed - upper).clamp(min=0.0)
            scores.append((upper - lower + 40 * outside).nansum(0))  # Winkler 1972
        counts = [self.clusters[best] for best in torch.stack(scores).argmin(0).tolist()]
        self._fit_clusters(train, counts)
        self.score_rows(held)
        self._fit_clusters(joined([train, held]), counts)
        self.notes.append(f"Clusters at each horizon: {', '.join(map(str, counts))}.")


class MapForecaster(ClosedForm):
    """Forecasts and scores cloud maps where there is no sensor. It learns only the camera and the motion method."""

    predictor: MapPredictor

    def __init__(self, layout: Layout, camera: SkyEncoder) -> None:
        super().__init__(layout)
        self.predictor = MapPredictor(camera)

    def on_fit_start(self) -> None:
        self.notes += fit_encoder(self.predictor.camera, self.source)

    def gather(self, batch: Batch) -> tuple[Tensor]:
        return (batch.row,)

    def fit_rows(self, train: Any, held: Any) -> None:
        self.validation = {"objective": self.predictor.camera.validation_error}

    def on_test_start(self) -> None:
        super().on_test_start()
        self._maps = map_scores(self.predictor.camera, self.source)

    def test_rows(self, batch: Batch) -> dict[str, Tensor]:
        return self.long_rows(batch, {name: values[batch.row] for name, values in self._maps.items()})

    def own_scores(self, table: pd.DataFrame) -> Scores:
        return summarise_maps(table)

    def tables(self, metrics: Scores) -> list[Table]:
        return [map_table(metrics)]

    def illustrations(self, tested: Tested) -> list[Figure]:
        return [cloud_map_figure(self.predictor.camera, tested)]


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
    """
    check_choice("model.variables", variables, VARIABLES)
    if not isinstance(clusters, Sequence) or not clusters or not all(isinstance(k, int) and k > 0 for k in clusters):
        raise InputError(f"model.clusters={clusters} cannot be used. Give a list of whole numbers from 1.")
    blind = camera is None or variables == "measurements" or (variables == "both" and not layout.cameras)
    encoder = camera(layout) if camera and (layout.target == "map" or not blind) else Encoder()
    if isinstance(encoder, SkyEncoder) and layout.target == "map":
        return MapForecaster(layout, encoder)
    model = IntervalForecaster(layout, encoder, "measurements" if blind else variables, clusters, lags)
    model.score_maps = score_maps
    return model
