"""How far an all-sky camera has turned and leaned since its calibration."""

import torch
from torch import Tensor, nn

from solarnets.adjustment import Adjustment, turned

_USUAL_TURN = 15.0  # degrees; north is often set by eye
_USUAL_LEAN = 0.5  # degrees; a camera is set up with a spirit level


class Misalignment(nn.Module):
    """Maps true directions to those under which the camera's calibration finds them. Untrained, it changes nothing.

    Attributes:
        turn: Degrees to add to the calibration's ``north``, or to take from it if the frames are mirrored.
        lean_east: Degrees by which the zenith lies east of where the calibration has it.
        lean_north: Likewise to the north.
    """

    def __init__(self) -> None:
        super().__init__()
        self.turn = Adjustment("the camera's turn", _USUAL_TURN, "degrees")
        self.lean_east = Adjustment("its lean to the east", _USUAL_LEAN, "degrees")
        self.lean_north = Adjustment("its lean to the north", _USUAL_LEAN, "degrees")

    def forward(self, directions: Tensor) -> Tensor:
        """Turn vectors east, north and up, ``(..., 3)``."""
        east, north, up = directions.unbind(-1)
        east, north = turned(east, north, self.turn())
        up, east = turned(up, east, self.lean_east())
        up, north = turned(up, north, self.lean_north())
        return torch.stack([east, north, up], -1)
