"""The single- and multi-view networks of Huertas Tato 2019, section 3.2."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from solarnets.errors import InputError, check_choice

FUSIONS = ("single", "average", "max", "mean")
_MIDDLE_FUSIONS = ("max", "mean")  # these have further convolutions after the views are fused


class _Encoded(NamedTuple):
    """What some layers make of a map.

    Attributes:
        last_map: ``(..., channel, height, width)``.
        middles: The middle of every convolution's map, ``(..., channels of all layers, 1, 1)``.
    """

    last_map: Tensor
    middles: Tensor


def _middle(maps: Tensor) -> Tensor:
    """The mean of the middle 2 x 2 pixels, or of the middle one on an odd side, ``(batch, channel, 1, 1)``."""
    height, width = maps.shape[2:]
    rows = maps[:, :, (height - 1) // 2 : height // 2 + 1]
    pixels = rows[:, :, :, (width - 1) // 2 : width // 2 + 1]
    return pixels.mean((2, 3), keepdim=True)


class _Layers(nn.Sequential):
    """Layers that can also give what each of them sees in the middle of the map."""

    def __init__(self, *layers: nn.Module) -> None:
        super().__init__(*layers)
        self.is_activation = [isinstance(layer, nn.ReLU) for layer in self]

    @torch.jit.export
    def encode(self, maps: Tensor) -> _Encoded:
        """Pass ``(batch, channel, height, width)`` through the layers."""
        middles = [maps.new_zeros(maps.shape[0], 0, 1, 1)]  # torch.cat refuses an empty list
        for position, layer in enumerate(self):
            maps = layer(maps)
            if self.is_activation[position]:
                middles.append(_middle(maps))
        return _Encoded(maps, torch.cat(middles, 1))


@dataclass(frozen=True)
class Architecture:
    """The sizes of a network. The defaults are the thesis's.

    Attributes:
        size: Pixels on a side of the input.
        filters: Channels of the first, dilated layer.
        kernel: That layer's taps on a side.
        dilation: Pixels from one of those taps to the next.
        widths: Channels of the layers after it, each a 3 x 3 convolution and an average pooling.
        shared: For the fusions ``max`` and ``mean``, how many of those layers come before the fusion.
        fused_widths: For the same fusions, the channels of the layers after the fusion.
        hidden: Units of the dense layer.
        dropout: The share of those units that is dropped in training.
        small: Pads the convolutions, normalises batches, and averages the last map before the dense layer.
        middle: Whether the dense layer also reads the middle of every layer's map. On a map around the Sun those
            few pixels tell whether the Sun is covered, and an average over the whole map drowns them.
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
    middle: bool = False

    def _activated(self, convolution: nn.Conv2d) -> list[nn.Module]:
        """The convolution, batch normalisation in a small network, and a ReLU."""
        modules: list[nn.Module] = [convolution]
        if self.small:
            modules.append(nn.BatchNorm2d(convolution.out_channels))
        modules.append(nn.ReLU(inplace=True))
        return modules

    def layers(self, widths: Sequence[int]) -> _Layers:
        """A 3 x 3 convolution and a pooling from each of these numbers of channels to the next."""
        padding = 1 if self.small else 0
        pool_size = 2 if self.small else 3
        modules = []
        for inputs, outputs in pairwise(widths):
            convolution = nn.Conv2d(inputs, outputs, kernel_size=3, padding=padding)
            modules += self._activated(convolution)
            modules.append(nn.AvgPool2d(pool_size, stride=2))
        return _Layers(*modules)

    def trunk(self, channels: int, widths: Sequence[int]) -> _Layers:
        """The dilated layer on maps of ``channels``, and after it a layer for each of ``widths``."""
        padding = self.dilation * (self.kernel // 2) if self.small else 0
        dilated = nn.Conv2d(channels, self.filters, self.kernel, padding=padding, dilation=self.dilation)
        return _Layers(*self._activated(dilated), *self.layers([self.filters, *widths]))

    def _side_after_layer(self, side: int) -> int:
        """Pixels on a side of a map after one of :meth:`layers`."""
        if self.small:
            return side // 2
        convolved = side - 2  # by 3 x 3, without padding
        return (convolved - 3) // 2 + 1  # pooled over 3 x 3, at a stride of 2

    def last_side(self, layers: int) -> int:
        """Pixels on a side of the map that the dense layer reads, after the dilated layer and so many more."""
        side = self.size
        if not self.small:
            side -= self.dilation * (self.kernel - 1)
        for _ in range(layers):
            side = self._side_after_layer(side)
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
        extras: How many further inputs the dense layer has.
    """

    def __init__(self, architecture: Architecture, channels: int, views: int, fusion: str, extras: int = 0) -> None:
        super().__init__()
        check_choice("model.fusion", fusion, FUSIONS)
        self.fusion = fusion
        self.pooled = architecture.small

        trunk_widths = list(architecture.widths)
        fused_widths = []
        if fusion in _MIDDLE_FUSIONS:
            trunk_widths = trunk_widths[: architecture.shared]
            fused_widths = list(architecture.fused_widths)
        trunks = views if fusion == "average" else 1
        trunk_list = nn.ModuleList(architecture.trunk(channels, trunk_widths) for _ in range(trunks))
        self.trunks = cast(Sequence[_Layers], trunk_list)
        self.fused = architecture.layers([trunk_widths[-1], *fused_widths])

        widths = trunk_widths + fused_widths
        map_values = widths[-1] * architecture.last_side(len(widths)) ** 2
        self.middle_values = architecture.filters + sum(widths) if architecture.middle else 0
        self.head = nn.Sequential(
            nn.Linear(map_values + self.middle_values + extras, architecture.hidden),
            nn.ReLU(),
            nn.Dropout(architecture.dropout),
            nn.Linear(architecture.hidden, 1),
        )

    def _encode(self, maps: Tensor) -> _Encoded:
        """Pass each view through its trunk. Input and results are ``(batch, view, channel, height, width)``."""
        if self.fusion == "average":
            by_view = [trunk.encode(maps[:, view]) for view, trunk in enumerate(self.trunks)]
            last_maps = torch.stack([encoded.last_map for encoded in by_view], 1)
            middles = torch.stack([encoded.middles for encoded in by_view], 1)
            return _Encoded(last_maps, middles)
        together = self.trunks[0].encode(maps.flatten(0, 1))
        batch_and_view = [-1, maps.shape[1]]
        return _Encoded(together.last_map.unflatten(0, batch_and_view), together.middles.unflatten(0, batch_and_view))

    def _fuse(self, encoded: Tensor, present: Tensor) -> Tensor:
        """The maximum or the mean over the views that are present, ``(batch, channel, height, width)``."""
        weight = present[:, :, None, None, None].to(encoded.dtype)
        encoded = encoded * weight
        if self.fusion == "max":
            return encoded.amax(1)  # after a ReLU, a missing view's 0 never beats another view
        views = weight.sum(1).clamp(min=1.0)
        return encoded.sum(1) / views

    def forward(self, maps: Tensor, present: Tensor, extras: Tensor) -> Tensor:
        """Estimate one number for each set of views.

        Args:
            maps: ``(batch, view, channel, size, size)``.
            present: Whether each camera has a frame, ``(batch, view)``.
            extras: The further inputs of the dense layer, ``(batch, extras)``.

        Returns:
            ``(batch,)``.
        """
        if self.fusion == "single":
            sample = torch.arange(maps.shape[0], device=maps.device)
            first_present = present.byte().argmax(1)
            maps = maps[sample, first_present][:, None]
            present = present.any(1, keepdim=True)
        by_view = self._encode(maps)
        fused = self.fused.encode(self._fuse(by_view.last_map, present))
        features = fused.last_map.mean((2, 3)) if self.pooled else fused.last_map.flatten(1)
        if self.middle_values > 0:
            middles = torch.cat([self._fuse(by_view.middles, present), fused.middles], 1)
            features = torch.cat([features, middles.flatten(1)], 1)
        return self.head(torch.cat([features, extras], 1))[:, 0]
