"""The predictor of the kernel models."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import SKY_CONDITIONS, STATION_SKY_CONDITIONS, Forecast
from solarnets.clouds.sky_condition import CameraSky, StationSky
from solarnets.kernels.regressor import Prediction, Regressor
from solarnets.predictors.columns import Column
from solarnets.predictors.history import HistoryFeatures, index_history, variability
from solarnets.predictors.infrared import InfraredEncoder
from solarnets.predictors.quantiles import Quantiles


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


class NoCamera(nn.Module):
    """The encoder of a site without a camera: no features and no state."""

    def __init__(self) -> None:
        super().__init__()
        self.descriptors = 0

    @torch.jit.unused
    def columns(self) -> list[Column]:
        return []

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        state: dict[str, Tensor] = {}
        return state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        return inputs["sun"][..., :0], state


class Expert(nn.Module):
    """A regressor between standardised features and the standardised change of the clear-sky index."""

    centre: Tensor
    spread: Tensor
    change_centre: Tensor
    change_spread: Tensor

    def __init__(self, regressor: Regressor, features: int, horizons: int) -> None:
        super().__init__()
        self.regressor = regressor
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        self.register_buffer("change_centre", torch.zeros(horizons))
        self.register_buffer("change_spread", torch.ones(horizons))

    def fit_scales(self, features: Tensor, change: Tensor) -> None:
        """Take the means and standard deviations of training rows."""
        self.centre, self.change_centre = features.mean(0), change.mean(0)
        spread = features.std(0)
        self.spread = torch.where(spread > 1e-5 * (1 + self.centre.abs()), spread, torch.inf)  # constant: ignored
        self.change_spread = change.std(0).clamp(min=1e-4)

    def standardise(self, features: Tensor) -> Tensor:
        """Clipped at 5 standard deviations, since dot-product kernels extrapolate without bound."""
        return ((features - self.centre) / self.spread).clamp(-5.0, 5.0)

    def forward(self, features: Tensor) -> Prediction:
        mean, variance = self.regressor(self.standardise(features))
        return Prediction(
            mean.float() * self.change_spread + self.change_centre, variance.float() * self.change_spread**2
        )


class KernelPredictor(nn.Module):
    """From raw inputs to a forecast: features, sky condition, the expert for it, and quantiles.

    Args:
        history: Features of the measurements.
        camera: Features of the frames.
        regressors: One for each expert. The first serves every sky condition until ``routes`` says otherwise.
        horizons: How many there are.
    """

    routes: Tensor

    def __init__(
        self, history: HistoryFeatures, camera: InfraredEncoder | NoCamera, regressors: list[Regressor], horizons: int
    ) -> None:
        super().__init__()
        self.history, self.camera = history, camera
        self.sky = CameraSky(camera.descriptors) if camera.descriptors else StationSky()
        self.sky_names = list(SKY_CONDITIONS if camera.descriptors else STATION_SKY_CONDITIONS)
        self.experts = nn.ModuleList(Expert(regressor, len(self.columns()), horizons) for regressor in regressors)
        self.quantiles = Quantiles(horizons)
        self.register_buffer("routes", torch.zeros(len(self.sky_names), dtype=torch.int64))

    @torch.jit.unused
    def columns(self) -> list[Column]:
        return self.history.columns() + self.camera.columns()

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that have seen nothing yet."""
        return self.camera.initial_state(batch)

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """The forecast of each stream at its next issue time, and the state after it."""
        cast = {name: value if name == "time" else value.float() for name, value in inputs.items()}
        seen, state = self.camera({name: value[:, None] for name, value in cast.items()}, state)
        return self.forecast(self.situation(cast, seen[:, 0]), cast["clear_sky"]), state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        return self.step(inputs, state)

    def situation(self, inputs: dict[str, Tensor], seen: Tensor) -> Situation:
        """Join the measurements with the camera's features ``(batch, column)``."""
        index = index_history(inputs)
        features = torch.cat([self.history(index, inputs["sun"]), seen], 1)
        return Situation(features, index[:, 0], variability(index), seen[:, : self.camera.descriptors])

    def condition(self, now: Situation) -> Tensor:
        """The position in ``sky_names``, ``(batch,)``."""
        return self.sky(now.level, now.variability, now.descriptors)

    def change(self, now: Situation) -> Prediction:
        """The change of the clear-sky index, by each row's expert."""
        route = self.routes[self.condition(now)][:, None]
        mean = variance = torch.zeros_like(now.level)[:, None]
        for number, expert in enumerate(self.experts):
            guess = expert(now.features)
            mean = torch.where(route == number, guess.mean, mean)
            variance = torch.where(route == number, guess.variance, variance)
        return Prediction(mean, variance)

    def forecast(self, now: Situation, clear_sky: Tensor) -> Forecast:
        """The forecast, given the clear-sky values ``(batch, horizon)`` at the valid times."""
        change = self.change(now)
        index = now.level[:, None] + change.mean
        quantiles = self.quantiles(index, change.variance, now.variability)
        return Forecast(
            (index * clear_sky).clamp(min=0.0), (quantiles * clear_sky[..., None]).clamp(min=0.0), self.condition(now)
        )
