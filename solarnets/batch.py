"""The records through which data modules and models meet."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol, TypedDict

import numpy as np
import torch
from torch import Tensor

from solarnets.sources import FrameSource, _sources_among

# Every 5 %, and the ends of the 95 % interval.
QUANTILE_LEVELS = (0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975)
QUANTILE_COLUMNS = tuple(f"q{100 * level:g}" for level in QUANTILE_LEVELS)
ENERGY_COLUMNS = tuple(f"energy_{name}" for name in QUANTILE_COLUMNS)
SKY_CONDITIONS = ("clear", "cumulus", "stratus", "nimbus")  # seen by a camera
STATION_SKY_CONDITIONS = ("clear", "broken", "overcast")  # told from irradiance alone
TARGETS = ("ghi", "dni", "power")
_WEATHER_BEFORE = 180.0  # minutes before the issue time from which the inputs hold a weather model's forecast
_WEATHER_AFTER = 540.0  # and after the last horizon up to which they do
_WEATHER_STEP = 30.0

Role = Literal["train", "validation", "test", "all"]


def _weather_leads(horizons: Sequence[float]) -> list[float]:
    """Minutes from the issue time at which the inputs hold a weather model's forecast."""
    return np.arange(-_WEATHER_BEFORE, horizons[-1] + _WEATHER_AFTER + _WEATHER_STEP, _WEATHER_STEP).tolist()


class Camera(TypedDict):
    """The frames that a data set has of one :class:`solarnets.sources.FrameSource`.

    Attributes:
        shape: Of a frame.
        step: The usual seconds between two frames.
        max_gap: Seconds beyond which two frames show no motion, and a frame is out of date.
        details: What its reader knows of it, in plain values.
    """

    shape: list[int]
    step: float
    max_gap: float
    details: dict[str, Any]


class Operation(TypedDict, total=False):
    """What a saved model needs beside its tensors. It is a dict of plain values, as exports and checkpoints hold it.

    Attributes:
        data: Its reader, by which it reads new data as it read the old.
        quality: The level of quality control.
        window: The settings of its windows.
        climate: The mean and the quantiles of the clear-sky index in its training data, to fall back on.
        fitted: The first and the last issue time that it was fitted on, in UTC nanoseconds.
        copula: How its errors hang together over the horizons, if a drop or the energy was asked for.
        drop_climatology: How deep the drops were in its training data, likewise.
        nowcast: In the checkpoint of a curve for any site, the network whose forecast it starts from.
        weather: The settings of its weather model, if it has one.
        places: For weights that suit any site, the latitude and longitude of each that they were trained at.
    """

    data: dict[str, Any]
    quality: str | None
    window: dict[str, Any]
    climate: list[float]
    fitted: list[int]
    copula: dict[str, float]
    drop_climatology: dict[str, Any]
    places: list[list[float]]
    nowcast: dict[str, Any]
    weather: dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """What the batches of a data set hold. A model is built for one layout.

    Attributes:
        target: One of ``TARGETS``. Otherwise ``map`` for frames without a sensor, ``mask`` or ``class``.
        unit: Of the target.
        horizons: Minutes ahead, ascending. A single 0 means estimation.
        step: Seconds between the table's rows.
        history: How many of those rows a forecast is given.
        interval: Seconds over which each row is a mean that ends at its time; 0 for instants.
        site: The fields of :class:`solarnets.solar.site.Site`.
        clear_sky: The name of the clear-sky model.
        cameras: The frames of each source, by the name of their input.
        held: Whether frames may be older than the issue time, or absent. Each then comes with its own time.
        weather: Whether the inputs hold it.
        classes: The names of a classifier's answers.
        simulated: Whether the data came from the simulator.
        plant: Clear-sky power that was learned, as :meth:`solarnets.solar.plant.Plant.to_plain` gives it; or empty.
        frames: How many of each source's last frames the inputs hold as a clip; 0 for no clip.
        stride: Usual steps of a source from one frame of its clip to the next.
        weather_model: Empty unless the inputs hold a weather model's forecast. Its ``variables`` then name the further
            ones that they hold.
    """

    target: str
    unit: str = ""
    horizons: list[float] = field(default_factory=list)
    step: float = 0.0
    history: int = 0
    interval: float = 0.0
    site: dict[str, Any] = field(default_factory=dict)
    clear_sky: str = ""
    cameras: dict[str, Camera] = field(default_factory=dict)
    held: bool = False
    weather: bool = False
    classes: list[str] = field(default_factory=list)
    simulated: bool = False
    plant: dict[str, Any] = field(default_factory=dict)
    frames: int = 0
    stride: int = 1
    weather_model: dict[str, Any] = field(default_factory=dict)

    @property
    def sources(self) -> dict[str, FrameSource]:
        """What is known of each kind of frames in ``cameras``."""
        details = {name: camera["details"] for name, camera in self.cameras.items()}
        return _sources_among(self.cameras, details)

    @property
    def ac_limit(self) -> float | None:
        """The most power that the plant gives, in ``unit``: as stated, or else as learned. ``None`` if unknown."""
        return self.site.get("ac_limit") or self.plant.get("ac_limit")


def _clear_sky_model(layout: Layout) -> str:
    """The name of the model that gives its clear sky. Ineichen's stands in for the user's column."""
    return "ineichen" if layout.clear_sky in ("", "column") else layout.clear_sky


class Batch(NamedTuple):
    """Issue times, each with what is known at it and what happened after it.

    Attributes:
        inputs: What a predictor takes; ``solarnets.deploy.export.describe_inputs`` lists it.
        observed: The target at each horizon, NaN where it is not scored, ``(batch, horizon)``.
        row: Each issue time's position in the data set, ``(batch,)``.
        labels: What only fitting and scoring see, such as the user's labels (-1 for none) and later frames.
    """

    inputs: dict[str, Tensor]
    observed: Tensor
    row: Tensor
    labels: dict[str, Tensor]

    def moved(self, device: torch.device) -> "Batch":
        """This batch with all its tensors on ``device``."""
        inputs = {name: value.to(device) for name, value in self.inputs.items()}
        labels = {name: value.to(device) for name, value in self.labels.items()}
        return Batch(inputs, self.observed.to(device), self.row.to(device), labels)


class Forecast(NamedTuple):
    """A probabilistic forecast for a batch of issue times, in the target's unit.

    Attributes:
        mean: ``(batch, horizon)``.
        quantiles: At ``QUANTILE_LEVELS``, ``(batch, horizon, level)``. They never cross or fall below 0.
        sky: The sky condition at the issue time, as an index into the predictor's ``sky_names``.
    """

    mean: Tensor
    quantiles: Tensor
    sky: Tensor


class Reading(NamedTuple):
    """How a model wants its batches.

    Attributes:
        size: Rows in a batch, over all processes.
        frames: Whether the inputs hold the frames.
        context: Whether the labels hold the frame before (``previous``) and those at the horizons (``future``).
        complete: Whether training and validation rows need a target at every horizon.
        shuffle: Whether training rows come in a new order each epoch, or in time order.
        min_batches: An epoch repeats the shuffled rows until it has this many batches.
        continuous: Whether the test also passes the daytime rows that cannot be scored, as a live stream would.
        training_history: If given, training batches hold only so many of the newest rows of the history.
        largest_size: If given, the batches of a long record's fit grow up to this size.
    """

    size: int = 1024
    frames: bool = False
    context: bool = False
    complete: bool = False
    shuffle: bool = False
    min_batches: int = 0
    continuous: bool = False
    training_history: int | None = None
    largest_size: int | None = None


class Source(Protocol):
    """What a model may ask of its data module, beside the usual loaders. Batches come on the model's device."""

    def val_dataloader(self) -> Iterable[Batch]:
        """The validation rows, on the CPU."""

    def epoch_seed(self, epoch: int, rank: int = -1) -> int:
        """A seed for one epoch of one process."""

    def count(self, role: Role) -> int:
        """How many rows have the role."""

    def sample(self, role: Role, limit: int, frames: bool = False) -> Batch:
        """At most ``limit`` rows, evenly spaced."""

    def fitted_rows(self, size: int) -> Iterator[Batch]:
        """The training and validation rows together, in time order and in batches of ``size``."""

    def stream(
        self,
        camera: str,
        role: Role,
        size: int,
        description: str,
        lead_in: int = 0,
        context: bool = False,
        limit: int | None = None,
    ) -> Iterator[Batch]:
        """The rows that bring a new frame of ``camera``, in time order.

        Each stretch of them starts ``lead_in`` frames early, and the label ``counted`` is false for those.
        Beyond ``limit`` rows, only some stretches of ``size`` are taken.
        """

    def grid(self, name: str) -> np.ndarray | None:
        """An array that the reader stored, or ``None``."""

    def cache_path(self, key: str) -> Path:
        """Where to keep what ``key`` and this data set determine."""
