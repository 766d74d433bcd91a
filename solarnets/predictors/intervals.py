"""The predictors of ``experiment=sky_intervals``."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Forecast
from solarnets.predictors._completion import Completion
from solarnets.predictors.base import Encoder, in_unit, with_time_axis
from solarnets.predictors.history import HistoryFeatures
from solarnets.predictors.kernel import FeaturePredictor, Situation
from solarnets.predictors.scaling import Standardise
from solarnets.predictors.sky import SkyEncoder

_NO_COVER = -1  # in place of the first cover column, where the camera gives none
_UNFITTED_CEILING = 2.0  # the clear-sky index at which forecasts are capped until a fit sets the cap


class ClusterPredictor(FeaturePredictor):
    """The nearest cluster's past changes of the clear-sky index are the forecast (Scolari et al. 2016).

    Args:
        history: Its lags are averaged into the level.
        camera: Gives the forecast cover around the Sun.
        horizons: How many there are.
        measurements: Whether the level and the variability are among the variables.

    Attributes:
        centroids: In standardised variables, ``(horizon, cluster, variable)``.
        outcomes: Each cluster's mean change and then the quantiles of its changes, ``(horizon, cluster, 1 + level)``.
        ceiling: The highest index that is forecast, unless the present one is higher.
    """

    centroids: Tensor
    outcomes: Tensor
    ceiling: Tensor

    def __init__(self, history: HistoryFeatures, camera: Encoder, horizons: int, measurements: bool) -> None:
        super().__init__(history, camera)
        self.horizons = horizons
        self.measurements = measurements
        groups = [column.group for column in self.columns()]
        self.first_cover = groups.index("cover") if "cover" in groups else _NO_COVER
        variables = ["level", "variability"] if measurements else []
        if "cover" in groups:
            variables.append("cover")
        self.standardise = Standardise(horizons, len(variables))
        self.register_buffer("centroids", torch.zeros(horizons, 1, len(variables)))
        self.register_buffer("outcomes", torch.zeros(horizons, 1, 1 + len(QUANTILE_LEVELS)))
        self.register_buffer("ceiling", torch.tensor(_UNFITTED_CEILING))

    def variables(self, now: Situation) -> Tensor:
        """What situations are clustered by, ``(batch, horizon, variable)``.

        These are the level and the root of the variability, the forecast cover around the Sun, or all three.
        """
        variables: list[Tensor] = []
        if self.measurements:
            # Eq. 3 of Magnone et al. 2017 averages differences, but its text averages the level, as here.
            lags = now.features[:, : self.history.lags]
            level = lags.mean(1, keepdim=True)
            root_variability = now.variability[:, None].sqrt()
            variables.append(level.expand(-1, self.horizons))
            variables.append(root_variability.expand(-1, self.horizons))
        if self.first_cover >= 0:
            cover = now.features[:, self.first_cover : self.first_cover + self.horizons]
            variables.append(cover)
        return torch.stack(variables, 2)

    def forecast(self, now: Situation, clear_sky: Tensor) -> Forecast:
        """The forecast, given the clear-sky values ``(batch, horizon)`` at the valid times."""
        variables = self.standardise(self.variables(now))
        squared_distance = (variables[:, :, None] - self.centroids).square().sum(3)  # (batch, horizon, cluster)
        nearest = squared_distance.argmin(2)
        horizon = torch.arange(self.horizons, device=nearest.device)
        change = self.outcomes[horizon, nearest]  # (batch, horizon, 1 + level)
        ceiling = torch.maximum(self.ceiling, now.level)
        index = torch.minimum(now.level[:, None, None] + change, ceiling[:, None, None])
        mean = index[..., 0]
        quantiles = index[..., 1:]
        return in_unit(mean, quantiles, clear_sky, self.condition(now))


class CloudForecast(NamedTuple):
    """The forecast for a site that has a camera and no sensor.

    Attributes:
        cloud: Its probability on the cloud plane, north up, ``(batch, horizon, size, size)``; NaN where unseen.
        cover: Its mean around the Sun, ``(batch, horizon)``.
    """

    cloud: Tensor
    cover: Tensor


class MapPredictor(nn.Module):
    """Forecasts cloud maps from frames alone.

    Args:
        camera: Maps the cloud and carries it along its motion.
    """

    def __init__(self, camera: SkyEncoder) -> None:
        super().__init__()
        self.camera = camera
        self._completion = Completion()

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that have seen nothing yet."""
        return self.camera.initial_state(batch)

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[CloudForecast, dict[str, Tensor]]:
        """Forecast from the next frame of each stream.

        Args:
            inputs: ``time``, ``sun`` and the raw ``images``, each with a batch axis.
            state: From :meth:`initial_state`, or from the step before.

        Returns:
            The forecast, and the state after this frame.
        """
        inputs = self._completion(inputs)
        now, wind, state = self.camera.trace(with_time_axis(inputs), state)
        cloud = self.camera.ahead(now, wind)
        sun_disc = self.camera.around_sun(inputs["sun"], now.valid)[:, :1]
        cover = (cloud * sun_disc).sum((2, 3))
        seen_cloud = torch.where(now.valid, cloud, torch.nan)
        return CloudForecast(seen_cloud, cover), state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[CloudForecast, dict[str, Tensor]]:
        """Calling the module takes one :meth:`step`."""
        return self.step(inputs, state)
