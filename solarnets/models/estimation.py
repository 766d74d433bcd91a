"""Irradiance from all-sky frames: the multi-view CNN and its two baselines (Huertas Tato 2019, section 3.2)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from kornia.geometry import hflip, rotate
from sklearn.ensemble import RandomForestRegressor
from torch import Tensor

from solarnets.batch import Batch, Layout
from solarnets.errors import InputError
from solarnets.models.base import Forecaster, ModelConfig, observed_index
from solarnets.models.training import ClosedForm, Iterative, joined
from solarnets.nets.multiview import Architecture, MultiViewNetwork
from solarnets.predictors.estimation import CloudFraction, Estimator, ForestEstimator, NetworkEstimator, SkyChannels

BASELINE_SIZE = 128  # pixels at most on a side of the baselines' map


class _Rows(NamedTuple):
    features: Tensor
    truth: Tensor
    clear_sky: Tensor


class _Estimation(Forecaster):
    predictor: Estimator

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        if layout.target == "map":
            raise InputError("Learning irradiance needs measurements. Add data.path=TABLE.")
        self.reading = self.reading._replace(size=64, frames=True)

    def on_fit_start(self) -> None:
        if not self.resumed:
            self.notes += self.predictor.channels.views.fit(self.source)
        super().on_fit_start()

    def complete(self, estimate: Tensor, held: _Rows) -> None:
        """Score the validation rows, and take the quantiles from them, binned by the estimate."""
        self.predictor.quantiles.fit(held.truth - estimate[:, None], estimate)
        observed = held.truth * held.clear_sky
        self.score_validation(estimate[:, None].clamp(min=0.0) * held.clear_sky, observed, observed * torch.nan)
        self.validation["objective"] = self.validation["rmae"]


class EstimationBaseline(_Estimation, ClosedForm):
    """The cloud fraction if ``views`` is 0, and else a random forest on so many cameras."""

    predictor: CloudFraction | ForestEstimator

    def __init__(self, layout: Layout, size: int, projection: str, views: int = 0, trees: int = 100) -> None:
        super().__init__(layout)
        channels, self.trees = SkyChannels(layout, size, projection), trees
        self.predictor = ForestEstimator(channels, views) if views else CloudFraction(channels)

    def gather(self, batch: Batch) -> _Rows:
        inputs = batch.inputs
        maps, valid = self.predictor.channels(inputs["images"], inputs["sun"])
        features = self.predictor.features(maps, valid, inputs["sun"])
        return _Rows(features, observed_index(batch), inputs["clear_sky"])

    def _fit(self, rows: _Rows, new: Tensor) -> Tensor:
        """Fit, with errors weighted as in the target's unit, and estimate the rows ``new``."""
        weight = rows.clear_sky / rows.clear_sky.mean()
        if isinstance(self.predictor, CloudFraction):
            self.predictor.line = (torch.linalg.pinv(rows.features * weight) @ (rows.truth * weight))[:, 0]
            return new @ self.predictor.line
        forest = RandomForestRegressor(self.trees, max_features=1 / 3, min_samples_leaf=3, n_jobs=-1)
        forest.fit(*(part.cpu().numpy() for part in (rows.features, rows.truth[:, 0], weight[:, 0] ** 2)))
        self.predictor.forest.take(forest)
        return self.predictor.forest(new)[:, 0]

    def fit_rows(self, train: _Rows, held: _Rows) -> None:
        self.complete(self._fit(train, held.features), held)
        self._fit(joined([train, held]), held.features[:1])


class MultiViewForecaster(_Estimation, Iterative):
    """Learns the clear-sky index with the least absolute error in the target's unit.

    Args:
        layout: The data.
        architecture: The network's sizes.
        fusion: See :class:`solarnets.nets.multiview.MultiViewNetwork`.
        projection: See :class:`solarnets.predictors.estimation.SkyChannels`.
        mask_channel: Whether the network gets the HYTA mask.
        sun_channel: Whether it gets the distance from the Sun.
        augment: Whether training maps are turned and flipped, with all their channels.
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
        **training: Any,
    ) -> None:
        super().__init__(layout)
        self.optimise(**training)
        channels, used = (
            SkyChannels(layout, architecture.size, projection),
            [0, 1, 2] + [3] * mask_channel + [4] * sun_channel,
        )
        self.views, self.augment, self.view_dropout = len(channels.views.cameras), augment, view_dropout
        network = MultiViewNetwork(architecture, len(used), self.views, fusion, 3 * sun_channel)
        self.format = torch.channels_last if channels_last else torch.contiguous_format
        self.predictor = NetworkEstimator(channels, network.to(memory_format=self.format), used)  # type: ignore[call-overload]
        self._step = torch.compile(network.forward) if compile else network.forward
        side = min(BASELINE_SIZE, *channels.views.shape)
        self._map = {"size": side, "projection": "plane" if projection == "plane" else "dome"}

    def baselines(self) -> dict[str, ModelConfig]:
        views = {"cloud_fraction": 0, "forest": self.views, **({"forest_one_camera": 1} if self.views > 1 else {})}
        target = "solarnets.models.estimation.EstimationBaseline"
        return {name: {"_target_": target, **self._map, "views": count} for name, count in views.items()}

    def _augmented(self, maps: Tensor) -> Tensor:
        draw, stacked = torch.rand(2, len(maps), device=maps.device), maps.flatten(1, 2)
        stacked = torch.where(draw[0, :, None, None, None] < 0.5, hflip(stacked), stacked)
        return rotate(stacked, 360 * draw[1], padding_mode="border").view_as(maps)

    def loss(self, batch: Batch) -> Tensor:
        inputs = batch.inputs
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            maps, valid = self.predictor.channels(inputs["images"], inputs["sun"])
            maps, present, extras = self.predictor.arguments(maps, valid, inputs["sun"])
            maps = self._augmented(maps) if self.augment else maps
            maps = maps.flatten(0, 1).contiguous(memory_format=self.format).unflatten(0, present.shape)
            kept = present & (torch.rand_like(present, dtype=maps.dtype) >= self.view_dropout)
        index = self.predictor.usual + self._step(maps, torch.where(kept.any(1, keepdim=True), kept, present), extras)
        miss = (index.float()[:, None] * inputs["clear_sky"] - batch.observed) / self._scale
        return (miss.abs() + miss.square()).mean()

    def on_train_start(self) -> None:
        self._scale = self.source.sample("train", 1000).inputs["clear_sky"].mean()

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return (self.forecast(batch).mean - batch.observed).abs().sum(), batch.observed.sum()

    def finish(self, held: Iterator[Batch]) -> None:
        rows = joined(
            _Rows(self.forecast(b).mean / b.inputs["clear_sky"], observed_index(b), b.inputs["clear_sky"]) for b in held
        )
        self.complete(rows.features[:, 0], rows)
