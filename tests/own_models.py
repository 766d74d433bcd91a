"""Models as a user would write them, sound ones and faulty ones."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning import Callback
from torch import Tensor

from solarnets import Forecast, GradientForecaster, Predictor, layers
from solarnets.datamodules.readers.interface import FrameArrays, Recording
from solarnets.models.base import Forecaster, smart_persistence
from solarnets.models.training import ClosedForm
from solarnets.predictors.base import Encoder
from solarnets.predictors.columns import Column
from solarnets.predictors.history import index_history
from solarnets.solar.clear_sky import clear_sky
from solarnets.sources import FrameSource
from tests.support import STATION

Tensors = dict[str, Tensor]


class Lags(Predictor):
    def __init__(self, layout, lags):
        super().__init__()
        self.lags = lags
        self.head = layers.ForecastHead(layout, lags)

    def predict(self, inputs: Tensors, state: Tensors) -> tuple[Forecast, Tensors]:
        return self.head(index_history(inputs)[:, : self.lags], inputs), self.own_state(0)


class Tiny(GradientForecaster):
    def __init__(self, layout, lags=3, **training):
        super().__init__(layout, **training)
        self.save_hyperparameters()
        self.predictor = Lags(layout, lags)


class RunningMean(Predictor):
    """The mean of all measurements so far, with no spread."""

    def __init__(self):
        super().__init__()
        self.register_buffer("zero", torch.zeros(1))

    def own_state(self, batch: int) -> Tensors:
        return {"sum": self.zero.new_zeros([batch, 1]), "count": self.zero.new_zeros([batch, 1])}

    def predict(self, inputs: Tensors, state: Tensors) -> tuple[Forecast, Tensors]:
        after = {"sum": state["sum"] + inputs["history"][:, -1:], "count": state["count"] + 1}
        mean = (after["sum"] / after["count"]).expand_as(inputs["clear_sky"])
        return Forecast(mean, mean[..., None].expand(-1, -1, 21), 0 * inputs["time"]), after


class Held(Predictor):
    def predict(self, inputs: Tensors, state: Tensors) -> tuple[Forecast, Tensors]:
        mean = inputs["history"][:, -1:].expand_as(inputs["clear_sky"])
        return Forecast(mean, mean[..., None].expand(-1, -1, 21), 0 * inputs["time"]), self.own_state(0)


class Holding(Forecaster, ClosedForm):
    """It has no spread, and never calls ``calibrate``."""

    def __init__(self, layout):
        super().__init__(layout)
        self.predictor = Held()

    def gather(self, batch):
        return self.forecast(batch).mean, batch.observed, smart_persistence(batch)

    def fit_rows(self, train, held):
        self.score_validation(*held)


class Recalling(Holding):
    def __init__(self, layout):
        super().__init__(layout)
        self.predictor = RunningMean()


class Forgetting(Recalling):
    """It is scored with a blank state, and would run with its memory."""

    def forecast(self, batch):
        return self.predictor.predict(batch.inputs, self.predictor.own_state(len(batch.row)))[0]


class Peeking(Holding):
    def forecast(self, batch):
        return super().forecast(batch)._replace(mean=batch.observed.nan_to_num())


class OnTheHost(Held):
    def predict(self, inputs: Tensors, state: Tensors) -> tuple[Forecast, Tensors]:
        mean = inputs["clear_sky"] + torch.zeros(1)
        return Forecast(mean, mean[..., None].expand(-1, -1, 21), 0 * inputs["time"]), self.own_state(0)


class Crossing(Held):
    def predict(self, inputs: Tensors, state: Tensors) -> tuple[Forecast, Tensors]:
        mean = inputs["clear_sky"] / 2
        falling = mean[..., None] - torch.arange(21, device=mean.device)
        return Forecast(mean, falling, 0 * inputs["time"]), self.own_state(0)


class WithNumpy(Held):
    def predict(self, inputs: Tensors, state: Tensors) -> tuple[Forecast, Tensors]:
        mean = inputs["clear_sky"] * float(np.sqrt(0.25))
        return Forecast(mean, mean[..., None].expand(-1, -1, 21), 0 * inputs["time"]), self.own_state(0)


class Unscriptable(Holding):
    def __init__(self, layout):
        super().__init__(layout)
        self.predictor = WithNumpy()


class Witness(Callback):
    """Appends a line to a file for each fit: the optimiser's and the scheduler's class."""

    def __init__(self, path):
        self.path = Path(path)

    def on_train_start(self, trainer, pl_module):
        used = [*trainer.optimizers, *(config.scheduler for config in trainer.lr_scheduler_configs)]
        with self.path.open("a") as file:
            print(*(type(each).__name__ for each in used), file=file)


class LidarEncoder(Encoder):
    """Its one number is the change of the index that is coming."""

    def __init__(self, layout):
        super().__init__("lidar", run_length=256)
        self.register_buffer("horizons", 60 * torch.tensor(layout.horizons), persistent=False)

    @torch.jit.unused
    def columns(self) -> list[Column]:
        return [Column("sky", "signal")] + [Column("upwind", "change", n) for n in range(len(self.horizons))]

    def forward(self, inputs: Tensors, state: Tensors) -> tuple[Tensor, Tensors]:
        return inputs["lidar"].expand(-1, -1, 1 + self.horizons.shape[0]), self.initial_state(0)


class Lidar(FrameSource):
    name = "lidar"
    encoder = LidarEncoder
    purge = 17.0
    look_back = 9


@dataclass(frozen=True)
class LidarReader:
    """A station's table, and an instrument that sees three minutes ahead."""

    path: str | None = None

    def sources(self):
        return [Path(self.path)]

    def read(self):
        rows = pd.read_csv(self.path, parse_dates=["time"])
        time = pd.DatetimeIndex(rows["time"]).as_unit("ns").asi8
        index = rows["ghi"] / clear_sky(time, STATION)
        coming = (index.shift(-3) - index).fillna(0.0).to_numpy("float32")[:, None]
        table = pd.DataFrame({"observed": rows["ghi"].to_numpy()}, index=time)
        frames = {"lidar": FrameArrays(time, coming.__getitem__)}
        return Recording(table, "ghi", "W/m2", "instant", STATION, frames, details=Lidar.details())
