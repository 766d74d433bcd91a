"""A satellite field carried along its motion (Huertas Tato 2019, section 4.2)."""

import torch
from torch import Tensor

from solarnets.batch import Layout
from solarnets.errors import InputError
from solarnets.motion.field_advection import FieldAdvection
from solarnets.predictors.field import FieldPredictor, Maps


class SatelliteMotion(FieldPredictor):
    """Advects the latest field to each horizon.

    Args:
        layout: The data.
        motion: ``lucas_kanade`` or ``piv`` to measure the motion between fields, or ``winds`` for a weather model's.

    Attributes:
        given: Whether the motion comes with the inputs.
        error: Each horizon's RMS error on validation fields, which is the spread of the maps.
    """

    error: Tensor

    def __init__(self, layout: Layout, motion: str) -> None:
        super().__init__(layout)
        self.given = motion == "winds"
        if self.given and not layout.cameras["field"]["details"]["winds"]:
            raise InputError("model.motion=winds needs a weather model's winds. Add data.winds=FILE.")
        rows, columns = self.shape
        seconds = [60.0 * minutes for minutes in layout.horizons]
        self.advection = FieldAdvection((rows, columns), seconds, self.step_seconds, motion)
        self.register_buffer("error", torch.ones(len(seconds)))

    @torch.jit.export
    def maps(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> Maps:
        """Forecast the whole field.

        Args:
            inputs: As for ``step``: the ``field`` and its ``time``, and the ``wind`` where the motion is given.
            state: The state before that step, which holds the field before.

        Returns:
            The mean and the spread of the index, each ``(batch, horizon, rows, columns)``.
        """
        field = inputs["field"].float()
        if self.given:
            wind = inputs["wind"].float().nan_to_num()
            confidence = torch.ones_like(field)
        else:
            elapsed_s = (inputs["time"] - state["field_time"]) / 1e9
            wind, confidence = self.advection.measure(state["field_previous"], field, elapsed_s, self.max_gap)
        mean = self.advection(field, wind, confidence)
        spread = self.error[:, None, None].expand_as(mean)
        return Maps(mean, spread)
