"""The single- and multi-view networks of Huertas Tato 2019, section 3.2."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from solarnets.errors import InputError, check_choice

FUSIONS = ("single", "average", "max", "mean")


@dataclass(frozen=True)
class Architecture:
    """The sizes of a network. The defaults are the thesis's.

    Attributes:
        size: Pixels on a side of the input.
        filters: Of the first, dilated layer.
        kernel: Its taps on a side.
        dilation: Pixels between them.
        widths: Channels of the layers after it, each a 3 x 3 convolution and an average pooling.
        shared: For ``max`` and ``mean``, how many of those come before the fusion.
        fused_widths: And the channels of the layers after it.
        hidden: Units of the dense layer.
        dropout: After it.
        small: Pads the convolutions, normalises batches, and averages the last map before the dense layer.
    """

    size: int = 500
    filters: int = 128
    kernel: int = 15
    dilation: int = 4
    widths: Sequence[int] = (32, 64, 128, 256, 512)
    shared: int = 3
    fused_widths: Sequence[int] = (128, 256, 512)
    hidden: int = 512
    dropout: float = 0.75
    small: bool = False

    def _activated(self, layer: nn.Module, width: int) -> list[nn.Module]:
        return [layer, *([nn.BatchNorm2d(width)] if self.small else []), nn.ReLU(True)]

    def layers(self, widths: Sequence[int]) -> nn.Sequential:
        """From the first width to the last."""
        layers = []
        for a, b in pairwise(widths):
            pool = nn.AvgPool2d(2) if self.small else nn.AvgPool2d(3, 2)
            layers += [*self._activated(nn.Conv2d(a, b, 3, padding=int(self.small)), b), pool]
        return nn.Sequential(*layers)

    def trunk(self, channels: int, widths: Sequence[int]) -> nn.Sequential:
        """The dilated layer and these after it."""
        padding = self.dilation * (self.kernel // 2) * self.small
        first = nn.Conv2d(channels, self.filters, self.kernel, padding=padding, dilation=self.dilation)
        return nn.Sequential(*self._activated(first, self.filters), *self.layers([self.filters, *widths]))

    def last_side(self, layers: int) -> int:
        """Pixels on a side of the map after so many layers."""
        side = self.size if self.small else self.size - self.dilation * (self.kernel - 1)
        for _ in range(layers):
            side = side // 2 if self.small else (side - 5) // 2 + 1
        if side < 1:
            raise InputError(f"model.architecture.size={self.size} is too small for {layers} layers. Raise it.")
        return 1 if self.small else side


class MultiViewNetwork(nn.Module):
    """One number from the maps of several cameras, of which any but one may be missing.

    Args:
        architecture: The sizes.
        channels: Of each map.
        views: How many cameras there are.
        fusion: ``single`` reads the first camera that is there. ``average`` gives each its own network and averages
            their last maps. ``max`` and ``mean`` share one trunk, and fuse in the middle.
        extras: Further inputs of the dense layer.
    """

    def __init__(self, architecture: Architecture, channels: int, views: int, fusion: str, extras: int = 0) -> None:
        super().__init__()
        check_choice("model.fusion", fusion, FUSIONS)
        middle = fusion in ("max", "mean")
        before = architecture.widths[: architecture.shared] if middle else architecture.widths
        after = [before[-1], *(architecture.fused_widths if middle else [])]
        self.fusion, self.pooled = fusion, architecture.small
        self.trunks = nn.ModuleList(
            architecture.trunk(channels, before) for _ in range(views if fusion == "average" else 1)
        )
        self.fused = architecture.layers(after)
        inputs = after[-1] * architecture.last_side(len(before) + len(after) - 1) ** 2 + extras
        hidden = architecture.hidden
        self.head = nn.Sequential(
            nn.Linear(inputs, hidden), nn.ReLU(), nn.Dropout(architecture.dropout), nn.Linear(hidden, 1)
        )

    def forward(self, maps: Tensor, present: Tensor, extras: Tensor) -> Tensor:
        """``(batch,)`` from ``(batch, view, channel, size, size)``, flags ``(batch, view)`` and ``(batch, extras)``."""
        if self.fusion == "single":
            first = present.byte().argmax(1)
            maps = maps[torch.arange(maps.shape[0], device=maps.device), first][:, None]
            present = present.any(1, keepdim=True)
        if self.fusion == "average":
            found = torch.stack([trunk(maps[:, view]) for view, trunk in enumerate(self.trunks)], 1)
        else:
            found = self.trunks[0](maps.flatten(0, 1)).unflatten(0, [-1, maps.shape[1]])
        weight = present[:, :, None, None, None].to(found.dtype)
        found = found * weight  # after a ReLU, 0 never wins a maximum
        found = self.fused(found.amax(1) if self.fusion == "max" else found.sum(1) / weight.sum(1).clamp(min=1.0))
        return self.head(torch.cat([found.mean((2, 3)) if self.pooled else found.flatten(1), extras], 1))[:, 0]
