"""Cloud masks for colour images.

A mask is called as ``mask(image, valid, sun)`` and gives each pixel's log-odds of cloud, ``(batch, rows, columns)``.
Above 0 is cloud, and their sigmoid is the soft, differentiable mask. Images are ``(batch, 3, rows, columns)``
floats from 0 to 255. ``valid`` marks the pixels that see the sky, and ``sun`` is the Sun's pixel, ``(batch, 2)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

HYTA_SPREAD, HYTA_THRESHOLD = 0.03, 0.25  # Li, Lu and Yang 2011
HYTA_BINS = 256
SATURATION_THRESHOLD = 0.41  # Huertas Tato 2019, eq. 3.9


class Examples(NamedTuple):
    """The arguments of a mask, and labels for them: 1 for cloud, 0 for sky and -1 for unknown."""

    image: Tensor
    valid: Tensor
    sun: Tensor
    labels: Tensor


class CloudMask(nn.Module):
    """The base of the masks."""

    def fit(self, examples: Examples) -> list[str]:
        """Learn whatever needs no gradient. Returns notes for the user."""
        return []


def blue_ratio(image: Tensor) -> Tensor:
    """(B - R) / (B + R), with R at least 1: high for blue sky and near 0 for cloud."""
    red, blue = image[:, 0].clamp(min=1.0), image[:, 2]
    return (blue - red) / (blue + red)


def masked_mean(values: Tensor, weight: Tensor) -> Tensor:
    """The weighted mean over the last two axes; 0 where there is no weight."""
    return (values * weight).sum((-2, -1)) / (weight.sum((-2, -1)) + 1e-9)


def distance_from(pixel: Tensor, like: Tensor) -> Tensor:
    """Each pixel's distance from ``pixel`` ``(batch, 2)``, in an image with the last two axes of ``like``."""
    rows = torch.arange(like.shape[-2], device=like.device)[:, None] - pixel[:, 1, None, None]
    columns = torch.arange(like.shape[-1], device=like.device) - pixel[:, 0, None, None]
    return (rows * rows + columns * columns + 1e-12).sqrt()


def brightest_pixel(image: Tensor) -> Tensor:
    """The middle of the whitest area, which stands in for the Sun where its place is not known."""
    white = nn.functional.adaptive_avg_pool2d(image.amin(1, keepdim=True), (32, 32))
    cell = nn.functional.avg_pool2d(white, 3, 1, 1).flatten(1).argmax(1)
    return torch.stack([(cell % 32 + 0.5) * image.shape[3], (cell // 32 + 0.5) * image.shape[2]], 1) / 32 - 0.5


class Ratio(CloudMask):
    """Cloud is where :func:`blue_ratio` is under a fixed threshold. ``softness`` is in the same unit."""

    def __init__(self, threshold: float = 0.1, softness: float = 0.02) -> None:
        super().__init__()
        self.threshold, self.softness = float(threshold), float(softness)

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        return (self.threshold - blue_ratio(image)) / self.softness


class Saturation(CloudMask):
    """Cloud is where HSV saturation is under a threshold."""

    def __init__(self, threshold: float = SATURATION_THRESHOLD, softness: float = 0.03) -> None:
        super().__init__()
        self.threshold, self.softness = float(threshold), float(softness)

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        value = image.amax(1)
        return (self.threshold - (value - image.amin(1)) / value.clamp(min=1e-6)) / self.softness


def minimum_cross_entropy(counts: Tensor) -> Tensor:
    """For histograms ``(batch, bin)``, how many bins lie under Li and Lee's (1993) threshold."""
    moments = (counts * torch.arange(1, counts.shape[1] + 1, device=counts.device)).cumsum(1)
    below = counts.cumsum(1)
    above, upper = below[:, -1:] - below, moments[:, -1:] - moments
    gain = torch.xlogy(moments, moments / below.clamp(min=1.0)) + torch.xlogy(upper, upper / above.clamp(min=1.0))
    return gain.argmax(1) + 1


class Hyta(CloudMask):
    """The hybrid threshold on :func:`blue_ratio`: fixed for an even sky, and else of minimum cross entropy."""

    def __init__(self, spread: float = HYTA_SPREAD, threshold: float = HYTA_THRESHOLD, softness: float = 0.02) -> None:
        super().__init__()
        self.spread, self.threshold, self.softness = float(spread), float(threshold), float(softness)
        self.bins = HYTA_BINS

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        ratio = blue_ratio(image)
        weight = valid.expand_as(ratio).to(ratio.dtype)
        variance = masked_mean((ratio - masked_mean(ratio, weight)[:, None, None]).square(), weight)
        level = ((ratio + 1) * (self.bins / 2)).long().clamp(0, self.bins - 1).flatten(1)
        counts = ratio.new_zeros([ratio.shape[0], self.bins]).scatter_add(1, level, weight.flatten(1))
        adaptive = minimum_cross_entropy(counts.double()) * (2 / self.bins) - 1
        threshold = torch.where(variance > self.spread**2, adaptive, self.threshold)
        return (threshold[:, None, None] - ratio) / self.softness
