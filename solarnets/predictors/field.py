"""What the predictors of satellite fields share."""

from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.batch import Forecast, Layout
from solarnets.clouds.sky_condition import StationSky
from solarnets.errors import InputError
from solarnets.predictors.base import Predictor, camera_of, in_unit
from solarnets.predictors.history import index_history, variability
from solarnets.predictors.quantiles import Quantiles
from solarnets.solar.index import ground_index

_VARIABILITY_STEPS = 4  # of the history, over which the site's recent change is taken
_NEIGHBOURHOOD = 8  # pixels to each side of the site, over which the field's spread is taken
_LEAST_SPREAD = 1e-3  # added to the index's spread, since errors are divided by it


class Maps(NamedTuple):
    """The clear-sky index and its standard deviation, each ``(batch, horizon, rows, columns)``."""

    mean: Tensor
    spread: Tensor


class _SiteMoments(NamedTuple):
    """The site's clear-sky index and its standard deviation, each ``(batch, horizon)``."""

    mean: Tensor
    spread: Tensor


def recent_change(history: Tensor, stride: int = 1, steps: int = _VARIABILITY_STEPS) -> Tensor:
    """The RMS change per row of an ``index_history``, over ``steps`` of ``stride`` rows each, ``(batch,)``."""
    return variability(history, steps * stride)


def _spread_around(field: Tensor, row: int, column: int, reach: int = _NEIGHBOURHOOD) -> Tensor:
    """The standard deviation of the known pixels of ``(batch, rows, columns)`` around one of them, ``(batch,)``."""
    top = max(row - reach, 0)
    left = max(column - reach, 0)
    near = field[:, top : row + reach + 1, left : column + reach + 1].flatten(1)
    departure = near - near.nanmean(1, keepdim=True)
    return departure.square().nanmean(1).sqrt()


class FieldPredictor(Predictor):
    """Forecasts the whole field, and the site from its pixel. A subclass writes :meth:`maps`.

    Args:
        layout: The data, which must have a ``field``.

    Attributes:
        shape: Rows and columns of the field.
        pixel: The site's row and column.
        link: The intercept and slope of the straight line from the pixel's index to that of the site's sensor.
    """

    link: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        camera = camera_of(layout, "field")
        if layout.horizons == [0]:
            raise InputError("The satellite models forecast. Give horizons above 0.")
        self.shape = list(camera["shape"])
        self.pixel = list(camera["details"]["pixel"])
        self.beam = layout.target == "dni"
        self.cloud_index = camera["details"]["quantity"] == "cloud_index"
        self.step_seconds = float(camera["step"])
        self.max_gap = float(camera["max_gap"])
        self.least_spread = _LEAST_SPREAD
        self.sky = StationSky()
        self.quantiles = Quantiles(len(layout.horizons))
        self.register_buffer("link", torch.tensor([0.0, 1.0]))

    def own_state(self, batch: int) -> dict[str, Tensor]:
        """The field before and its time, both 0 for streams that have seen nothing yet."""
        rows, columns = self.shape
        return {
            "field_previous": self.link.new_zeros([batch, rows, columns]),
            "field_time": self.link.new_zeros([batch], dtype=torch.int64),
        }

    @torch.jit.export
    def maps(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> Maps:
        """The forecast fields, for the arguments of ``step``."""
        raise NotImplementedError

    def at_site(self, fields: Tensor) -> Tensor:
        """The clear-sky index of the site's target, from fields ``(..., rows, columns)``."""
        row, column = self.pixel
        return ground_index(fields[..., row, column], self.cloud_index, self.beam)

    def roughness(self, inputs: dict[str, Tensor]) -> Tensor:
        """How unsettled the sky is, ``(batch,)``. The residuals that give the quantiles are binned by it."""
        return self.around(inputs)

    def around(self, inputs: dict[str, Tensor]) -> Tensor:
        """The spread of the field around the site, plus the site's recent change, ``(batch,)``."""
        row, column = self.pixel
        spread = _spread_around(inputs["field"], row, column)
        change = recent_change(index_history(inputs))
        return spread.nan_to_num() + change.nan_to_num()

    def site_moments(self, maps: Maps) -> _SiteMoments:
        """The mean and the spread of the site's index, each ``(batch, horizon)``."""
        row, column = self.pixel
        intercept, slope = self.link.unbind(0)
        mean = intercept + slope * self.at_site(maps.mean)
        spread = maps.spread[..., row, column] + self.least_spread
        return _SiteMoments(mean, spread)

    def forecast(self, inputs: dict[str, Tensor], maps: Maps) -> Forecast:
        """The forecast at the site, from the inputs of ``step`` and the :meth:`maps` for them."""
        index, spread = self.site_moments(maps)
        # These are the quantiles of an error that is measured in spreads.
        standard = self.quantiles(torch.zeros_like(index), torch.ones_like(index), self.roughness(inputs))
        quantiles = index[..., None] + spread[..., None] * standard
        history = index_history(inputs)
        level = history[:, 0]
        sky = self.sky(level, recent_change(history), history)
        return in_unit(index, quantiles, inputs["clear_sky"], sky)

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        """The forecast at the site, and a state that remembers this field."""
        forecast = self.forecast(inputs, self.maps(inputs, state))
        return forecast, {"field_previous": inputs["field"], "field_time": inputs["time"]}
