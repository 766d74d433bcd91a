"""A predictor whose forecasts can be worked out by hand."""

import torch
from scipy import stats
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Forecast
from solarnets.predictors.base import Predictor

NORMAL_QUANTILES = torch.tensor(stats.norm.ppf(QUANTILE_LEVELS), dtype=torch.float32)


class Counting(Predictor):
    """Forecasts the last measurement plus the number of earlier steps, with a deviation of 10."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("offsets", 10 * NORMAL_QUANTILES)

    def own_state(self, batch: int) -> dict[str, Tensor]:
        return {"steps": self.offsets.new_zeros([batch, 1])}

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        mean = (inputs["history"][:, -1:] + state["steps"]).expand_as(inputs["clear_sky"])
        forecast = Forecast(mean, mean[..., None] + self.offsets, torch.zeros_like(inputs["time"]))
        return forecast, {"steps": state["steps"] + 1}
