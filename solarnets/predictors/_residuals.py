"""Quantiles for a predictor that gives only a mean."""

import torch
from torch import Tensor

from solarnets.predictors._quantile_stage import Calibration
from solarnets.predictors.history import index_history, variability
from solarnets.predictors.quantiles import Quantiles


class ResidualQuantiles(Calibration):
    """Puts the quantiles of the validation errors around the mean, by how variable the sky has just been.

    Args:
        horizons: How many there are.
    """

    def __init__(self, horizons: int) -> None:
        super().__init__()
        self.quantiles = Quantiles(horizons)

    def roughness(self, inputs: dict[str, Tensor]) -> Tensor:
        """What the errors are binned by, for inputs with any leading axes, along one axis."""
        if "history" not in inputs:
            return torch.zeros_like(inputs["clear_sky"][..., 0]).flatten()
        rows = {name: inputs[name].flatten(0, -2) for name in ["history", "history_clear_sky"]}
        return variability(index_history(rows)).nan_to_num()

    def forward(self, inputs: dict[str, Tensor], mean: Tensor, quantiles: Tensor) -> Tensor:
        zero = torch.zeros_like(mean).flatten(0, -2)
        offsets = self.quantiles(zero, zero, self.roughness(inputs)).view_as(quantiles)  # of the clear-sky index
        return (mean[..., None] + offsets * inputs["clear_sky"][..., None]).clamp(min=0.0)
