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


class Maps(NamedTuple):
    """The clear-sky index and its standard deviation, each ``(batch, horizon, rows, columns)``."""

    mean: Tensor
    spread: Tensor


class FieldPredictor(Predictor):
    """Forecasts the whole field, and the site from its pixel. A subclass writes :meth:`maps`.

    The state is the field before. ``link`` is the straight line from the pixel's index to the site's sensor.
    """

    link: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        camera = camera_of(layout, "field")
        if layout.horizons == [0]:
            raise InputError("The satellite models forecast. Give horizons above 0.")
        self.shape, self.pixel = list(camera["shape"]), list(camera["details"]["pixel"])
        self.beam, self.cloud_index = layout.target == "dni", camera["details"]["quantity"] == "cloud_index"
        self.step_seconds, self.max_gap = float(camera["step"]), float(camera["max_gap"])
        self.sky, self.quantiles = StationSky(), Quantiles(len(layout.horizons))
        self.register_buffer("link", torch.tensor([0.0, 1.0]))

    def own_state(self, batch: int) -> dict[str, Tensor]:
        previous = self.link.new_zeros([batch, self.shape[0], self.shape[1]])
        return {"field_previous": previous, "field_time": previous[:, 0, 0].long()}

    @torch.jit.export
    def maps(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> Maps:
        """The forecast fields, for the arguments of ``step``."""
        raise NotImplementedError

    def at_site(self, fields: Tensor) -> Tensor:
        """The index of the site's target, from fields ``(..., rows, columns)``."""
        return ground_index(fields[..., self.pixel[0], self.pixel[1]], self.cloud_index, self.beam)

    def roughness(self, inputs: dict[str, Tensor]) -> Tensor:
        """What residuals are binned by."""
        return self.around(inputs)

    def around(self, inputs: dict[str, Tensor]) -> Tensor:
        """The spread of the field around the site, and the site's recent change."""
        row, column = self.pixel[0], self.pixel[1]
        near = inputs["field"][:, max(row - 8, 0) : row + 9, max(column - 8, 0) : column + 9].flatten(1)
        spread = (near - near.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
        return spread.nan_to_num() + variability(index_history(inputs), 4).nan_to_num()

    def site_moments(self, maps: Maps) -> tuple[Tensor, Tensor]:
        """The mean and the spread of the site's index, each ``(batch, horizon)``."""
        spread = maps.spread[..., self.pixel[0], self.pixel[1]]
        return self.link[0] + self.link[1] * self.at_site(maps.mean), spread + 1e-3

    def forecast(self, inputs: dict[str, Tensor], maps: Maps) -> Forecast:
        """At the site."""
        index, spread = self.site_moments(maps)
        offsets = self.quantiles(torch.zeros_like(index), torch.ones_like(index), self.roughness(inputs))
        history = index_history(inputs)
        sky = self.sky(history[:, 0], variability(history, 4), history)
        return in_unit(index, index[..., None] + spread[..., None] * offsets, inputs["clear_sky"], sky)

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        after = {"field_previous": inputs["field"], "field_time": inputs["time"]}
        return self.forecast(inputs, self.maps(inputs, state)), after
