"""A satellite field carried along its motion (Huertas Tato 2019, section 4.2)."""

import torch
from torch import Tensor

from solarnets.batch import Layout
from solarnets.errors import InputError
from solarnets.motion.field_advection import FieldAdvection
from solarnets.predictors.field import FieldPredictor, Maps


class SatelliteMotion(FieldPredictor):
    """The spread of its maps is each horizon's RMS error on validation fields."""

    error: Tensor

    def __init__(self, layout: Layout, motion: str) -> None:
        super().__init__(layout)
        self.given = motion == "winds"
        if self.given and not layout.cameras["field"]["details"]["winds"]:
            raise InputError("model.motion=winds needs a weather model's winds. Add data.winds=FILE.")
        seconds = [60.0 * minutes for minutes in layout.horizons]
        self.advection = FieldAdvection((self.shape[0], self.shape[1]), seconds, self.step_seconds, motion)
        self.register_buffer("error", torch.ones(len(seconds)))

    @torch.jit.export
    def maps(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> Maps:
        field = inputs["field"].float()
        if self.given:
            wind, confidence = inputs["wind"].float().nan_to_num(), torch.ones_like(field)
        else:
            elapsed = (inputs["time"] - state["field_time"]) / 1e9
            wind, confidence = self.advection.measure(state["field_previous"], field, elapsed, self.max_gap)
        mean = self.advection(field, wind, confidence)
        return Maps(mean, self.error[:, None, None].expand_as(mean))
