"""What predictors, and their encoders of frames, share."""

import torch
from torch import Tensor, nn

from solarnets.batch import STATION_SKY_CONDITIONS, Camera, Forecast, Layout, Source
from solarnets.errors import InputError
from solarnets.predictors.columns import Column

READERS = {"infrared": "girasol", "images": "sky_images", "field": "field", "members": "members"}


def camera_of(layout: Layout, name: str) -> Camera:
    """The layout's camera of this name, which a model needs."""
    if name not in layout.cameras:
        raise InputError(f"This model reads {name}, and the data has none. Use data={READERS[name]}.")
    return layout.cameras[name]


class Encoder(nn.Module):
    """Turns a stream of frames into one feature vector each. This base has no camera, no features and no state.

    Inputs have a batch and a time axis. A call must not run past a multiple of ``run_length`` frames since the
    initial state; then its numbers do not depend on how the stream is cut into calls.

    Attributes:
        camera: The input that it reads. The keys of its state start with this name.
        run_length: See above.
        descriptors: How many leading features describe the whole sky, for telling its condition.
        settings: Whatever, beside its tensors, decides its features.
    """

    def __init__(self, camera: str = "", run_length: int = 32, descriptors: int = 0, settings: object = None) -> None:
        super().__init__()
        self.camera, self.run_length, self.descriptors, self.settings = camera, run_length, descriptors, repr(settings)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        """The names of the features."""
        return []

    def fit(self, source: Source) -> list[str]:
        """Learn from the training and validation frames. Returns notes for the user."""
        return []

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that have seen nothing yet."""
        state: dict[str, Tensor] = {}
        return state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """Features ``(batch, time, column)``, and its own state after the last frame."""
        return inputs["sun"][..., :0], self.initial_state(0)


def with_time_axis(inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """One step of each stream as a run of length 1."""
    return {name: value[:, None] for name, value in inputs.items()}


def in_unit(index: Tensor, quantiles: Tensor, clear_sky: Tensor, sky: Tensor) -> Forecast:
    """The forecast for a clear-sky index ``(batch, horizon)`` and its quantiles."""
    return Forecast((index * clear_sky).clamp(min=0.0), (quantiles * clear_sky[..., None]).clamp(min=0.0), sky)


class Correction(nn.Module):
    """Adjusts forecasts by how earlier ones turned out. This base changes nothing."""

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        state: dict[str, Tensor] = {}
        return state

    def forward(
        self, inputs: dict[str, Tensor], quantiles: Tensor, sky: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The corrected quantiles and its own state. All else has a batch and a time axis."""
        return quantiles, self.initial_state(0)


class Predictor(nn.Module):
    """From raw inputs to a forecast. A subclass writes :meth:`predict`, and :meth:`own_state` if it remembers."""

    def __init__(self) -> None:
        super().__init__()
        self.sky_names = list(STATION_SKY_CONDITIONS)
        self.correction = Correction()

    def own_state(self, batch: int) -> dict[str, Tensor]:
        """The initial state that :meth:`predict` needs."""
        state: dict[str, Tensor] = {}
        return state

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """The forecast before any correction, and its own state after it."""
        raise NotImplementedError

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that have seen nothing yet."""
        state = self.own_state(batch)
        state.update(self.correction.initial_state(batch))
        return state

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """The forecast of each stream at its next issue time, and the state after it."""
        cast = {
            name: value if name.endswith("time") or name == "images" else value.float()
            for name, value in inputs.items()
        }
        raw, after = self.predict(cast, state)
        quantiles, memory = self.correction(with_time_axis(cast), raw.quantiles[:, None], raw.sky[:, None], state)
        after.update(memory)
        return Forecast(raw.mean, quantiles[:, 0], raw.sky), after

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        return self.step(inputs, state)
