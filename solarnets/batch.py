"""The records through which data modules and models meet."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from torch import Tensor

QUANTILE_LEVELS = (0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975)
QUANTILE_COLUMNS = tuple(f"q{100 * level:g}" for level in QUANTILE_LEVELS)
SKY_CONDITIONS = ("clear", "cumulus", "stratus", "nimbus")  # seen by a camera
STATION_SKY_CONDITIONS = ("clear", "broken", "overcast")  # told from irradiance alone


@dataclass(frozen=True)
class Layout:
    """What the batches of a data set hold. A model is built for one layout.

    Attributes:
        target: ``ghi``, ``dni`` or ``power``.
        unit: Of the target.
        horizons: Minutes ahead, ascending.
        step: Seconds between the table's rows.
        history: How many of those rows a forecast is given.
        interval: Seconds over which each row is a mean that ends at its time; 0 for instants.
        site: The fields of :class:`solarnets.solar.site.Site`.
        clear_sky: The name of the clear-sky model.
        frame_shape: Of the camera's frames, if the forecasts are issued at frames.
        max_frame_gap: Seconds between two frames beyond which they show no motion.
        simulated: Whether the data came from the simulator.
    """

    target: str
    unit: str
    horizons: list[float]
    step: float
    history: int
    interval: float
    site: dict[str, float | None]
    clear_sky: str
    frame_shape: list[int] | None = None
    max_frame_gap: float = 0.0
    simulated: bool = False


class Batch(NamedTuple):
    """Issue times, each with what is known at it and what happened after it.

    Attributes:
        inputs: What a predictor takes; ``solarnets.deploy.export.describe_inputs`` lists it.
        observed: The target at each horizon, NaN where it is not scored, ``(batch, horizon)``.
        row: Each issue time's position in the data set, ``(batch,)``.
        labels: The user's labels where there are any: ``sky`` ``(batch,)``, and with frames ``cloud_mask``
            ``(batch, height, width)``. -1 means unlabelled.
    """

    inputs: dict[str, Tensor]
    observed: Tensor
    row: Tensor
    labels: dict[str, Tensor]


class Forecast(NamedTuple):
    """In the target's unit.

    Attributes:
        mean: ``(batch, horizon)``.
        quantiles: At ``QUANTILE_LEVELS``, ``(batch, horizon, level)``. They never cross or fall below 0.
        sky: The sky condition at the issue time, as an index into the predictor's ``sky_names``.
    """

    mean: Tensor
    quantiles: Tensor
    sky: Tensor


class FrameSource(Protocol):
    """What a model with a running state needs of its data module, beside the usual loaders."""

    def stream(self, size: int, description: str, training: bool = False) -> Iterator[Batch]:
        """Batches with frames, in time order: of every issue time, or of those that a fit may see."""

    def cache_path(self, key: str) -> Path:
        """Where to keep what ``key`` and this data set determine."""
