"""The predictors of ``experiment=sky_intervals``."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Forecast
from solarnets.predictors.base import Encoder, in_unit, with_time_axis
from solarnets.predictors.history import HistoryFeatures
from solarnets.predictors.kernel import FeaturePredictor, Situation
from solarnets.predictors.scaling import Standardise
from solarnets.predictors.sky import SkyEncoder


class ClusterPredictor(FeaturePredictor):
    """The nearest cluster's past changes of the clear-sky index are the forecast (Scolari et al. 2016).

    Args:
        history: Its lags are averaged into the level.
        camera: Gives the forecast cover around the Sun.
        horizons: How many there are.
        measurements: Whether the level and the variability are among the variables.
    """

    centroids: Tensor
    outcomes: Tensor
    ceiling: Tensor

    def __init__(self, history: HistoryFeatures, camera: Encoder, horizons: int, measurements: bool) -> None:
        super().__init__(history, camera)
        cover = [i for i, column in enumerate(self.columns()) if column.group == "cover"]
        self.horizons, self.measurements, self.first_cover = horizons, measurements, cover[0] if cover else -1
        count = 2 * measurements + bool(cover)
        self.standardise = Standardise(horizons, count)
        self.register_buffer("centroids", torch.zeros(horizons, 1, count))
        self.register_buffer("outcomes", torch.zeros(horizons, 1, 1 + len(QUANTILE_LEVELS)))  # the mean, then these
        self.register_buffer("ceiling", torch.tensor(2.0))  # a tenth above the highest index in training

    def variables(self, now: Situation) -> Tensor:
        """``(batch, horizon, variable)``."""
        parts: list[Tensor] = []
        if self.measurements:
            level = now.features[:, : self.history.lags].mean(1, keepdim=True)
            parts += [level.expand(-1, self.horizons), now.variability[:, None].sqrt().expand(-1, self.horizons)]
        if self.first_cover >= 0:
            parts.append(now.features[:, self.first_cover : self.first_cover + self.horizons])
        return torch.stack(parts, 2)

    def forecast(self, now: Situation, clear_sky: Tensor) -> Forecast:
        nearest = (self.standardise(self.variables(now))[:, :, None] - self.centroids).square().sum(3).argmin(2)
        index = now.level[:, None, None] + self.outcomes[torch.arange(self.horizons, device=nearest.device), nearest]
        index = torch.minimum(index, torch.maximum(self.ceiling, now.level)[:, None, None])
        return in_unit(index[..., 0], index[..., 1:], clear_sky, self.condition(now))


class CloudForecast(NamedTuple):
    """Without a sensor.

    Attributes:
        cloud: Its probability on the cloud plane, north up, ``(batch, horizon, size, size)``; NaN where unseen.
        cover: Its mean around the Sun, ``(batch, horizon)``.
    """

    cloud: Tensor
    cover: Tensor


class MapPredictor(nn.Module):
    """Forecasts cloud maps from frames alone."""

    def __init__(self, camera: SkyEncoder) -> None:
        super().__init__()
        self.camera = camera

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        return self.camera.initial_state(batch)

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[CloudForecast, dict[str, Tensor]]:
        now, wind, state = self.camera.trace(with_time_axis(inputs), state)
        cloud = self.camera.ahead(now, wind)
        cover = (cloud * self.camera.around_sun(inputs["sun"], now.valid)[:, :1]).sum((2, 3))
        return CloudForecast(torch.where(now.valid, cloud, torch.nan), cover), state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[CloudForecast, dict[str, Tensor]]:
        return self.step(inputs, state)
