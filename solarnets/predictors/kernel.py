"""The predictors that work on a feature vector, and that of the kernel models."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import SKY_CONDITIONS, Forecast
from solarnets.clouds.sky_condition import CameraSky, StationSky
from solarnets.kernels.regressor import Prediction, Regressor
from solarnets.predictors.base import Encoder, Predictor, in_unit, with_time_axis
from solarnets.predictors.columns import Column
from solarnets.predictors.history import HistoryFeatures, index_history, variability
from solarnets.predictors.quantiles import Quantiles
from solarnets.predictors.scaling import Standardise

_LEAST_SPREAD = 1e-4  # of the index's change, so that a record of constant index can be standardised


class Situation(NamedTuple):
    """What is known at an issue time, each with a leading batch axis.

    Attributes:
        features: All columns, of the history and then of the camera.
        level: The clear-sky index now.
        variability: Its recent RMS change per step.
        descriptors: The camera's summary of the sky.
    """

    features: Tensor
    level: Tensor
    variability: Tensor
    descriptors: Tensor


class FeaturePredictor(Predictor):
    """Forecasts from features of the measurements and of one camera. A subclass writes :meth:`forecast`."""

    def __init__(self, history: HistoryFeatures, camera: Encoder) -> None:
        super().__init__()
        self.history = history
        self.camera = camera
        self.sky = CameraSky(camera.descriptors) if camera.descriptors else StationSky()
        if camera.descriptors:
            self.sky_names = list(SKY_CONDITIONS)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        """The names of the features: those of the history, then those of the camera."""
        return self.history.columns() + self.camera.columns()

    def own_state(self, batch: int) -> dict[str, Tensor]:
        return self.camera.initial_state(batch)

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        seen, state = self.camera(with_time_axis(inputs), state)
        now = self.situation(inputs, seen[:, 0])
        return self.forecast(now, inputs["clear_sky"]), state

    def situation(self, inputs: dict[str, Tensor], seen: Tensor) -> Situation:
        """Join the measurements with the camera's features ``(batch, column)``."""
        index = index_history(inputs)
        features = torch.cat([self.history(index, inputs["sun"]), seen], 1)
        descriptors = seen[:, : self.camera.descriptors]
        return Situation(features, level=index[:, 0], variability=variability(index), descriptors=descriptors)

    def condition(self, now: Situation) -> Tensor:
        """The sky condition, as a position in ``sky_names``, ``(batch,)``."""
        return self.sky(now.level, now.variability, now.descriptors)

    def forecast(self, now: Situation, clear_sky: Tensor) -> Forecast:
        """The forecast, given the clear-sky values ``(batch, horizon)`` at the valid times."""
        raise NotImplementedError


class Expert(nn.Module):
    """A regressor between standardised features and the standardised change of the clear-sky index."""

    change_centre: Tensor
    change_spread: Tensor

    def __init__(self, regressor: Regressor, features: int, horizons: int) -> None:
        super().__init__()
        self.regressor = regressor
        self.standardise = Standardise(features)
        self.register_buffer("change_centre", torch.zeros(horizons))
        self.register_buffer("change_spread", torch.ones(horizons))

    def fit_scales(self, features: Tensor, change: Tensor) -> None:
        """Take the means and standard deviations of training rows."""
        self.standardise.fit(features)
        self.change_centre = change.mean(0)
        self.change_spread = change.std(0).clamp(min=_LEAST_SPREAD)

    def targets(self, change: Tensor) -> Tensor:
        """What the regressor should give for these changes."""
        return (change - self.change_centre) / self.change_spread

    def forward(self, features: Tensor) -> Prediction:
        """The mean and the variance of the index's change, each ``(batch, horizon)``."""
        standard = self.regressor(self.standardise(features))
        mean = standard.mean.float() * self.change_spread + self.change_centre
        variance = standard.variance.float() * self.change_spread**2
        return Prediction(mean, variance)


class KernelPredictor(FeaturePredictor):
    """Features, then the sky condition, the expert for it, and quantiles.

    Args:
        history: Features of the measurements.
        camera: Features of the frames.
        horizons: How many horizons there are.

    Attributes:
        routes: For each sky condition, the position of its expert.
    """

    routes: Tensor

    def __init__(self, history: HistoryFeatures, camera: Encoder, horizons: int) -> None:
        super().__init__(history, camera)
        self.horizons = horizons
        self.experts = nn.ModuleList()
        self.quantiles = Quantiles(horizons)
        self.register_buffer("routes", torch.zeros(len(self.sky_names), dtype=torch.int64))

    def add_expert(self, regressor: Regressor) -> Expert:
        """Add an expert around ``regressor``. The first serves every sky condition until ``routes`` says otherwise."""
        expert = Expert(regressor, len(self.columns()), self.horizons)
        self.experts.append(expert)
        return expert

    def change(self, now: Situation) -> Prediction:
        """The change of the clear-sky index, by each row's expert."""
        route = self.routes[self.condition(now)][:, None]
        mean = torch.zeros_like(now.level)[:, None]
        variance = torch.zeros_like(mean)
        # Every expert sees every row, since an export cannot branch on its data.
        for number, expert in enumerate(self.experts):
            guess = expert(now.features)
            mean = torch.where(route == number, guess.mean, mean)
            variance = torch.where(route == number, guess.variance, variance)
        return Prediction(mean, variance)

    def forecast(self, now: Situation, clear_sky: Tensor) -> Forecast:
        change = self.change(now)
        index = now.level[:, None] + change.mean
        quantiles = self.quantiles(index, change.variance, now.variability)
        return in_unit(index, quantiles, clear_sky, self.condition(now))
