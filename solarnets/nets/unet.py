"""A small U-Net (Ronneberger, Fischer and Brox 2015) that masks clouds."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from solarnets.clouds.masks import CloudMask, blue_ratio


def convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    """3 x 3, batch normalisation and ReLU."""
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU(True))


class MaskNetwork(CloudMask):
    """A mask of ``solarnets.clouds.masks``. The context is found at reduced size, and sets each pixel's colour rule.

    Args:
        widths: Channels at half the size, a quarter, and so on.
    """

    def __init__(self, widths: Sequence[int] = (12, 24, 32, 48, 48)) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            nn.Sequential(convolution(a, b, 2), convolution(b, b)) for a, b in pairwise([5, *widths])
        )
        self.up = nn.ModuleList(convolution(a + b, b) for a, b in pairwise(widths[::-1]))
        self.rule = nn.Conv2d(widths[0], 3, 1)

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        ratio = 6 * blue_ratio(image)[:, None] - 1
        seen = valid[:, None].expand_as(ratio).to(image.dtype)
        features = torch.cat([image / 64 - 2, ratio, seen], 1) * seen
        features = features.contiguous(memory_format=torch.channels_last)
        levels: list[Tensor] = []
        for layer in self.down:
            features = layer(features)
            levels.append(features)
        levels.pop()
        for layer in self.up:
            finer = levels.pop()
            features = layer(torch.cat([nn.functional.interpolate(features, finer.shape[2:]), finer], 1))
        rule = nn.functional.interpolate(self.rule(features), image.shape[2:], mode="bilinear")
        return 2 * rule[:, 0] + (rule[:, 1] - 2) * ratio[:, 0] + rule[:, 2] * (image[:, 0] / 64 - 2)
