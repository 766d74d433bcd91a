"""Irradiance from all-sky frames: the multi-view CNN and its two baselines (Huertas Tato 2019, section 3.2)."""

from collections.abc import Iterator
from typing import NamedTuple, Unpack

import torch
from matplotlib.figure import Figure
from sklearn.ensemble import RandomForestRegressor
from torch import Tensor

from solarnets.batch import Batch, Layout, Source
from solarnets.errors import InputError
from solarnets.models.augmentation import mirrors, turns
from solarnets.models.base import Forecaster, ModelConfig, observed_index
from solarnets.models.influence import influence_figures
from solarnets.models.training import ClosedForm, Iterative, TrainingSettings, joined
from solarnets.nets.multiview import Architecture, MultiViewNetwork
from solarnets.predictors.estimation import (
    COLOUR_CHANNELS,
    MASK_CHANNEL,
    SUN_CHANNEL,
    SUN_EXTRAS,
    CloudFraction,
    Estimator,
    ForestEstimator,
    NetworkEstimator,
    SkyChannels,
)
from solarnets.report.tested import Tested

BASELINE_SIZE = 128  # pixels at most on a side of the baselines' map

_BATCH_ROWS = 64  # few, since each brings a frame of every camera
_FEATURES_PER_SPLIT = 1 / 3  # of all features: the usual share in a regression forest
_LEAST_LEAF = 3  # rows, so that no leaf repeats a single noisy measurement
_SCALE_ROWS = 1000  # training rows, whose mean clear sky is the unit of the network's loss


class _Rows(NamedTuple):
    """Rows to learn from or to score.

    Attributes:
        features: ``(n, feature)``. For a network, the one column is its estimate.
        truth: The measured clear-sky index, ``(n, 1)``.
        clear_sky: In the target's unit, ``(n, 1)``.
    """

    features: Tensor
    truth: Tensor
    clear_sky: Tensor


class _Estimation(Forecaster):
    """What the network and its baselines share: the cameras' geometry, the quantiles and the validation scores."""

    predictor: Estimator

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        if layout.target == "map":
            raise InputError("Learning irradiance needs measurements. Add data.path=TABLE.")
        self.reading = self.reading._replace(size=_BATCH_ROWS, frames=True)

    def before_fit(self, source: Source) -> None:
        if not self.resumed:
            self.notes += self.predictor.channels.views.fit(source)

    def complete(self, estimate: Tensor, held: _Rows) -> None:
        """Score the ``held`` rows' estimated index ``(n,)``, and take the quantiles from its errors, binned by it."""
        index = estimate[:, None]
        self.predictor.quantiles.fit(held.truth - index, estimate)
        self.calibrate()
        estimated = index.clamp(min=0.0) * held.clear_sky
        observed = held.truth * held.clear_sky
        no_reference = torch.full_like(observed, torch.nan)  # the present has no persistence
        self.score_validation(estimated, observed, no_reference)
        self.validation["objective"] = self.validation["rmae"]


def _weighted_line(rows: _Rows, weight: Tensor) -> Tensor:
    """The least-squares coefficients of the features, with each row's error multiplied by ``weight`` ``(n, 1)``."""
    design = rows.features * weight
    target = rows.truth * weight
    return (torch.linalg.pinv(design) @ target)[:, 0]


def _weighted_forest(rows: _Rows, weight: Tensor, trees: int) -> RandomForestRegressor:
    """A random forest on the features, with each row's error multiplied by ``weight`` ``(n, 1)``."""
    forest = RandomForestRegressor(trees, max_features=_FEATURES_PER_SPLIT, min_samples_leaf=_LEAST_LEAF, n_jobs=-1)
    features = rows.features.cpu().numpy()
    truth = rows.truth[:, 0].cpu().numpy()
    squared_weight = weight[:, 0].square().cpu().numpy()
    return forest.fit(features, truth, squared_weight)


class EstimationBaseline(_Estimation, ClosedForm[_Rows]):
    """A straight line in the cloud cover, or a random forest on the image features.

    Args:
        layout: The data.
        size: Pixels on a side of the map.
        projection: See :class:`solarnets.predictors.estimation.SkyChannels`.
        views: How many cameras the forest reads; 0 takes the line instead.
        trees: Of the forest.
    """

    predictor: CloudFraction | ForestEstimator

    def __init__(self, layout: Layout, size: int, projection: str, views: int = 0, trees: int = 100) -> None:
        super().__init__(layout)
        self.trees = trees
        channels = SkyChannels(layout, size, projection)
        self.predictor = ForestEstimator(channels, views) if views else CloudFraction(channels)

    def gather(self, batch: Batch) -> _Rows:
        """The predictor's features of the frames, and the measured index."""
        inputs = batch.inputs
        maps, valid = self.predictor.channels(inputs["images"], inputs["sun"])
        features = self.predictor.features(maps, valid, inputs["sun"])
        return _Rows(features, observed_index(batch), inputs["clear_sky"])

    def fit_rows(self, train: _Rows, held: _Rows) -> None:
        """Take the scores and the quantiles from a fit without the ``held`` rows, and then fit all rows."""
        self._fit(train)
        self.complete(self._estimate(held.features), held)
        self._fit(joined([train, held]))

    def _fit(self, rows: _Rows) -> None:
        """Fit the line or the forest. Rows count by their clear sky, as errors in the target's unit do."""
        weight = rows.clear_sky / rows.clear_sky.mean()
        if isinstance(self.predictor, CloudFraction):
            self.predictor.line = _weighted_line(rows, weight)
        else:
            self.predictor.forest.take(_weighted_forest(rows, weight, self.trees))

    def _estimate(self, features: Tensor) -> Tensor:
        """The clear-sky index ``(n,)`` for gathered features."""
        if isinstance(self.predictor, CloudFraction):
            return features @ self.predictor.line
        return self.predictor.forest(features)[:, 0]


def _augmented(maps: Tensor, centred: bool) -> Tensor:
    """Maps ``(batch, view, channel, size, size)`` mirrored and turned at random, all those of one row alike.

    Maps that are ``centred`` on the Sun are not turned, since the horizon is always at their bottom.
    """
    change = mirrors(maps.device) if centred else turns(maps.device)
    return change(maps.flatten(1, 2)).view_as(maps)


class MultiViewForecaster(_Estimation, Iterative):
    """Learns the clear-sky index. The epoch with the least absolute error in the target's unit is kept.

    Args:
        layout: The data.
        architecture: The network's sizes.
        fusion: See :class:`solarnets.nets.multiview.MultiViewNetwork`.
        projection: See :class:`solarnets.predictors.estimation.SkyChannels`.
        mask_channel: Whether the network gets the HYTA mask.
        sun_channel: Whether it gets the distance from the Sun.
        augment: Whether training maps are mirrored and, unless they are centred on the Sun, turned.
        view_dropout: The chance that training hides a camera, so that the network copes without it.
        channels_last: The memory format.
        compile: Whether training steps go through ``torch.compile``.
        training: For :meth:`solarnets.models.training.Iterative.optimise`.
    """

    predictor: NetworkEstimator

    def __init__(
        self,
        layout: Layout,
        architecture: Architecture,
        fusion: str = "max",
        projection: str = "sun",
        mask_channel: bool = True,
        sun_channel: bool = True,
        augment: bool = True,
        view_dropout: float = 0.1,
        channels_last: bool = True,
        compile: bool = False,
        **training: Unpack[TrainingSettings],
    ) -> None:
        super().__init__(layout)
        self.optimise(**training)
        self.augment = augment
        self.view_dropout = view_dropout
        self.format = torch.channels_last if channels_last else torch.contiguous_format

        channels = SkyChannels(layout, architecture.size, projection)
        self.views = len(channels.views.cameras)
        used = list(COLOUR_CHANNELS)
        if mask_channel:
            used.append(MASK_CHANNEL)
        if sun_channel:
            used.append(SUN_CHANNEL)
        extras = SUN_EXTRAS if sun_channel else 0
        network = MultiViewNetwork(architecture, len(used), self.views, fusion, extras)
        network.to(memory_format=self.format)  # type: ignore[call-overload]  # torch's stubs lack this form
        self.predictor = NetworkEstimator(channels, network, used)
        self._training_forward = torch.compile(network.forward) if compile else network.forward

        # The baselines measure the cover of the whole sky, which a map around the Sun would distort.
        self._baseline_projection = "plane" if projection == "plane" else "dome"
        self._baseline_size = min(BASELINE_SIZE, *channels.views.shape)

    def baselines(self) -> dict[str, ModelConfig]:
        """The cloud fraction, a forest on all cameras and, where there are several, one on the first."""
        views = {"cloud_fraction": 0, "forest": self.views}
        if self.views > 1:
            views["forest_one_camera"] = 1
        shared = {
            "_target_": "solarnets.models.estimation.EstimationBaseline",
            "size": self._baseline_size,
            "projection": self._baseline_projection,
        }
        return {name: {**shared, "views": count} for name, count in views.items()}

    def before_fit(self, source: Source) -> None:
        super().before_fit(source)
        sample = source.sample("train", _SCALE_ROWS)
        self._usual_clear_sky = sample.inputs["clear_sky"].mean()

    def loss(self, batch: Batch) -> Tensor:
        """The mean absolute error plus the mean squared error, in units of the usual clear sky."""
        inputs = batch.inputs
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            maps, valid = self.predictor.channels(inputs["images"], inputs["sun"])
            maps, present, extras = self.predictor.arguments(maps, valid, inputs["sun"])
            if self.augment:
                maps = _augmented(maps, self.predictor.channels.centred)
            # A memory format holds for four axes, so the views join the batch for it.
            maps = maps.flatten(0, 1).contiguous(memory_format=self.format).unflatten(0, present.shape)
            shown = self._hide_some_views(present, maps.dtype)
        index = self.predictor.usual + self._training_forward(maps, shown, extras)
        estimate = index.float()[:, None] * inputs["clear_sky"]
        error = (estimate - batch.observed) / self._usual_clear_sky
        return (error.abs() + error.square()).mean()

    def _hide_some_views(self, present: Tensor, dtype: torch.dtype) -> Tensor:
        """Drop some of the ``present`` cameras ``(batch, view)`` at random. A row that would lose all keeps all."""
        spared = torch.rand_like(present, dtype=dtype) >= self.view_dropout
        kept = present & spared
        return torch.where(kept.any(1, keepdim=True), kept, present)

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The summed absolute error and the summed measurements, whose ratio is the rMAE."""
        error = self.forecast(batch).mean - batch.observed
        return error.abs().sum(), batch.observed.sum()

    def finish(self, held: Iterator[Batch]) -> None:
        """Score the validation rows, and take the quantiles from them."""
        rows = joined(map(self._estimated_rows, held))
        self.complete(rows.features[:, 0], rows)

    def _estimated_rows(self, batch: Batch) -> _Rows:
        """A batch with the network's clear-sky index as its one feature."""
        clear_sky = batch.inputs["clear_sky"]
        index = self.forecast(batch).mean / clear_sky
        return _Rows(index, observed_index(batch), clear_sky)

    def illustrations(self, tested: Tested) -> list[Figure]:
        return influence_figures(self.predictor, tested, ["images"])
