"""What predictors, and their encoders of frames, share."""

import torch
from torch import Tensor, nn

from solarnets.batch import STATION_SKY_CONDITIONS, Camera, Forecast, Layout, Source
from solarnets.errors import InputError
from solarnets.predictors._completion import Completion
from solarnets.predictors._conditions import Conditions, Operated, Spells
from solarnets.predictors._quantile_stage import Calibration
from solarnets.predictors.ceiling import Ceiling
from solarnets.predictors.columns import Column
from solarnets.sources import _BUILT_IN

# The data= that reads each kind of camera.
READERS = {name: source.reader for name, source in _BUILT_IN.items()}


def camera_of(layout: Layout, name: str) -> Camera:
    """The layout's camera of this name, which a model needs."""
    if name not in layout.cameras:
        mend = f"Use data={READERS[name]}" if name in READERS else "Choose the data= that reads it"
        raise InputError(f"This model reads {name}, and the data has none. {mend}.")
    return layout.cameras[name]


class Encoder(nn.Module):
    """Turns a stream of frames into one feature vector each. This base has no camera, no features and no state.

    Inputs have a batch and a time axis. A call must not run past a multiple of ``run_length`` frames since the
    initial state; then its numbers do not depend on how the stream is cut into calls.

    Attributes:
        camera: The input that it reads. The keys of its state start with this name.
        run_length: The most frames that one call may take.
        descriptors: How many leading features describe the whole sky, for telling its condition.
        settings: Whatever, beside its tensors, decides its features.
        horizons: If it looks upwind, the seconds ahead that its sectors stand for.
    """

    horizons: Tensor

    def __init__(self, camera: str = "", run_length: int = 32, descriptors: int = 0, settings: object = None) -> None:
        super().__init__()
        self.camera = camera
        self.run_length = run_length
        self.descriptors = descriptors
        self.settings = repr(settings)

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
        no_features = inputs["sun"][..., :0]
        return no_features, self.initial_state(0)


def with_time_axis(inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """One step of each stream as a run of length 1."""
    return {name: value[:, None] for name, value in inputs.items()}


def as_one_stream(inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """A batch of consecutive issue times as the run of a single stream."""
    return {name: value[None] for name, value in inputs.items()}


def as_one_batch(inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Every step of every stream's run as a row of one batch."""
    return {name: value.flatten(0, 1) for name, value in inputs.items()}


def in_runs(forecast: Forecast, streams: int) -> Forecast:
    """The forecast of :func:`as_one_batch`, with a batch and a time axis again."""
    shape = [streams, -1]
    mean = forecast.mean.unflatten(0, shape)
    return Forecast(mean, forecast.quantiles.unflatten(0, shape), forecast.sky.unflatten(0, shape))


def in_unit(index: Tensor, quantiles: Tensor, clear_sky: Tensor, sky: Tensor) -> Forecast:
    """A forecast of the clear-sky index as one of the target, which is never negative.

    Args:
        index: The mean clear-sky index, ``(batch, horizon)``.
        quantiles: Of the index, ``(batch, horizon, level)``.
        clear_sky: The target's clear-sky value at each valid time, ``(batch, horizon)``.
        sky: The sky condition, ``(batch,)``.
    """
    mean = index * clear_sky
    quantiles = quantiles * clear_sky[..., None]
    return Forecast(mean.clamp(min=0.0), quantiles.clamp(min=0.0), sky)


def _in_single_precision(inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    """Callers may pass any number type. Times stay int64, and all-sky frames stay bytes until they are made small."""
    cast: dict[str, Tensor] = {}
    for name, value in inputs.items():
        keeps_type = name.endswith("time") or name in ["images", "images_clip"]
        cast[name] = value if keeps_type else value.float()
    return cast


class Correction(nn.Module):
    """Adjusts forecasts by how earlier ones turned out. This base changes nothing."""

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams whose forecasts have not been checked yet."""
        state: dict[str, Tensor] = {}
        return state

    def forward(
        self, inputs: dict[str, Tensor], quantiles: Tensor, sky: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The corrected quantiles and its own state. All else has a batch and a time axis."""
        return quantiles, self.initial_state(0)


class Predictor(nn.Module):
    """From raw inputs to a forecast. A subclass writes :meth:`predict`, and :meth:`own_state` if it remembers.

    Attributes:
        sky_names: The sky conditions that it tells apart.
        calibration: Reshapes the quantiles by how the model erred on validation rows.
        correction: Adjusts the quantiles by how earlier forecasts turned out.
        physical_limit: What no mean or quantile exceeds.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sky_names = list(STATION_SKY_CONDITIONS)
        self._residuals = Calibration()  # gives quantiles to a predictor that has none of its own
        self.calibration = Calibration()
        self.correction = Correction()
        self.physical_limit = Ceiling()
        self._completion = Completion()  # an export's works out the Sun and the clear sky
        self._conditions = Conditions()  # an export's knows its site

    def own_state(self, batch: int) -> dict[str, Tensor]:
        """The initial state that :meth:`predict` needs."""
        state: dict[str, Tensor] = {}
        return state

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """The forecast before calibration and correction, and its own state after it."""
        raise NotImplementedError

    def predict_run(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """:meth:`predict` for inputs with a batch and a time axis. With nothing to remember, all steps go at once."""
        streams, steps = inputs["time"].shape
        if len(self.own_state(0)) == 0:
            forecast, state = self.predict(as_one_batch(inputs), state)
            return in_runs(forecast, streams), self.own_state(0)
        forecasts: list[Forecast] = []
        for step in range(steps):
            forecast, state = self.predict({name: value[:, step] for name, value in inputs.items()}, state)
            forecasts.append(forecast)
        mean = torch.stack([forecast.mean for forecast in forecasts], 1)
        quantiles = torch.stack([forecast.quantiles for forecast in forecasts], 1)
        return Forecast(mean, quantiles, torch.stack([forecast.sky for forecast in forecasts], 1)), state

    def issue(
        self, inputs: dict[str, Tensor], raw: Forecast, state: dict[str, Tensor]
    ) -> tuple[Forecast, dict[str, Tensor]]:
        """What every forecast passes through: the calibration, the correction, and then the ceiling.

        Only the ceiling can change the mean. Probability may pile up at it.

        Args:
            inputs: With a batch and a time axis.
            raw: What :meth:`predict` gave for them, with the same two axes.
            state: Before the first step.

        Returns:
            The forecast to issue, and the correction's state after the last step.
        """
        own = self._residuals(inputs, raw.mean, raw.quantiles)
        calibrated = self.calibration(inputs, raw.mean, own)
        quantiles, correction_state = self.correction(inputs, calibrated, raw.sky, state)
        highest = self.physical_limit(inputs)
        issued = Forecast(raw.mean.minimum(highest), quantiles.minimum(highest[..., None]), raw.sky)
        return issued, correction_state

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that have seen nothing yet."""
        state = self.own_state(batch)
        state.update(self.correction.initial_state(batch))
        return state

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """Forecast each stream at its next issue time.

        Args:
            inputs: What is known at the issue time, each with a leading batch axis. An export's metadata lists them.
            state: From :meth:`initial_state`, or from the step before.

        Returns:
            The forecast, and the state for the next step.
        """
        inputs = self._completion(_in_single_precision(inputs))
        raw, next_state = self.predict(inputs, state)
        run_of_one = Forecast(raw.mean[:, None], raw.quantiles[:, None], raw.sky[:, None])
        issued, correction_state = self.issue(with_time_axis(inputs), run_of_one, state)
        next_state.update(correction_state)
        return Forecast(issued.mean[:, 0], issued.quantiles[:, 0], raw.sky), next_state

    @torch.jit.export
    def run(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """Several steps of each stream in one call, which gives the numbers of :meth:`step` and is much faster.

        Args:
            inputs: Those of :meth:`step`, with a time axis after the batch axis. Some hundred steps are the fastest.
            state: Before the first step.

        Returns:
            The forecasts, with the same two leading axes, and the state after the last step.
        """
        inputs = self._completion(_in_single_precision(inputs))
        raw, next_state = self.predict_run(inputs, state)
        issued, correction_state = self.issue(inputs, raw, state)
        next_state.update(correction_state)
        return issued, next_state

    @torch.jit.export
    def operate(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Operated, dict[str, Tensor]]:
        """An export's :meth:`step` for a plant or a sensor that may be faulty, as far as the history shows that.

        Returns:
            What the meter will read, with the ``condition`` and the ``possible`` mean, and the next state.
        """
        inputs = self._completion(_in_single_precision(inputs))
        rows = self._conditions.of_history(inputs)
        is_sound = rows.condition == 0
        screened = inputs.copy()
        for name in ["history", "history_clear_sky"]:
            screened[name] = torch.where(is_sound, inputs[name], torch.nan)
        sound, state = self.step(screened, state)
        spells = Spells(rows.condition[:, -1], rows.level[:, -1], rows.age[:, -1])
        possible, quantiles = self._conditions.or_climate(sound.mean, sound.quantiles, inputs["clear_sky"], spells)
        mean, quantiles = self._conditions.mixed(possible, quantiles, spells, self._conditions.goes_on(spells))
        return Operated(mean, quantiles, spells.condition, possible), state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """:meth:`step`, under the name that ``torch.export`` traces."""
        return self.step(inputs, state)
