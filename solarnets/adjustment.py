"""A correction to a setting of an operator, which a forecast's loss can train."""

import torch
from torch import Tensor, nn


class Adjustment(nn.Module):
    """One number that is 0, and changes nothing, until it is trained.

    It is a buffer, so that a model's own optimiser leaves it alone. A checkpoint holds it only after :meth:`keep`.

    Args:
        name: What it corrects, for the user.
        usual: By how much the setting may well be off. Training steps are in proportion to it.
        unit: Of the value. Without one, the value is the logarithm of a :meth:`factor`.
    """

    value: Tensor

    def __init__(self, name: str, usual: float, unit: str = "") -> None:
        super().__init__()
        self.name = name
        self.usual = usual
        self.unit = unit
        self.register_buffer("value", torch.zeros(()), persistent=False)

    def keep(self) -> None:
        """Make the value a part of the module's ``state_dict``."""
        self.register_buffer("value", self.value)

    def forward(self) -> Tensor:
        """The value, to add to the setting."""
        return self.value

    def factor(self) -> Tensor:
        """The positive number by which to multiply the setting."""
        return self.value.exp()

    def spoken(self) -> str:
        """The name and the value, as a part of a sentence."""
        if self.unit:
            return f"{self.name} {float(self.value):+.1f} {self.unit}"
        return f"{self.name} x {float(self.factor()):.2f}"


def adjustments_of(module: nn.Module) -> list[Adjustment]:
    """Those of a module and of all its parts."""
    return [part for part in module.modules() if isinstance(part, Adjustment)]


def turned(x: Tensor, y: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """The vector (x, y), turned from the x axis towards the y axis."""
    angle = degrees.deg2rad()
    new_x = angle.cos() * x - angle.sin() * y
    new_y = angle.sin() * x + angle.cos() * y
    return new_x, new_y
