"""Cloud masks for colour images.

A mask is called as ``mask(image, valid, sun)`` and gives each pixel's log-odds of cloud, ``(batch, rows, columns)``.
Above 0 is cloud, and their sigmoid is the soft, differentiable mask. Images are ``(batch, 3, rows, columns)``
floats from 0 to 255. ``valid`` marks the pixels that see the sky, and ``sun`` is the Sun's pixel, ``(batch, 2)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

HYTA_SPREAD = 0.03  # Li, Lu and Yang 2011
HYTA_THRESHOLD = 0.25  # same source
HYTA_BINS = 256
SATURATION_THRESHOLD = 0.41  # Huertas Tato 2019, eq. 3.9


class Examples(NamedTuple):
    """The arguments of a mask, and labels for them: 1 for cloud, 0 for sky and -1 for unknown."""

    image: Tensor
    valid: Tensor
    sun: Tensor
    labels: Tensor


class CloudMask(nn.Module):
    """The base of the masks. The module's docstring states how they are called."""

    def fit(self, examples: Examples) -> list[str]:
        """Learn whatever needs no gradient. Returns notes for the user."""
        return []


def blue_ratio(image: Tensor) -> Tensor:
    """(B - R) / (B + R), with R at least 1, ``(batch, rows, columns)``: high for blue sky and near 0 for cloud."""
    red = image[:, 0].clamp(min=1.0)
    blue = image[:, 2]
    return (blue - red) / (blue + red)


def masked_mean(values: Tensor, weight: Tensor) -> Tensor:
    """The weighted mean over the last two axes; 0 where there is no weight."""
    image_axes = (-2, -1)
    total = (values * weight).sum(image_axes)
    return total / (weight.sum(image_axes) + 1e-9)


def masked_variance(values: Tensor, weight: Tensor) -> Tensor:
    """The weighted variance of each image ``(batch, rows, columns)``; 0 where there is no weight."""
    mean = masked_mean(values, weight)
    centred = values - mean[:, None, None]
    return masked_mean(centred.square(), weight)


def distance_from(pixel: Tensor, like: Tensor) -> Tensor:
    """Each pixel's distance from ``pixel`` ``(batch, 2)``, in an image with the last two axes of ``like``."""
    column, row = pixel[:, :, None, None].unbind(1)
    rows = torch.arange(like.shape[-2], device=like.device)
    columns = torch.arange(like.shape[-1], device=like.device)
    down = rows[:, None] - row
    right = columns - column
    return (down * down + right * right + 1e-12).sqrt()


def brightest_pixel(image: Tensor) -> Tensor:
    """The column and row ``(batch, 2)`` of the whitest area. It stands in for the Sun where its place is not known."""
    cells = 32  # along each side of the coarse grid on which it is sought
    whiteness = image.amin(1, keepdim=True)  # only white is bright in its darkest channel
    coarse = nn.functional.adaptive_avg_pool2d(whiteness, (cells, cells))
    # Averaging over neighbours picks the middle of a saturated patch, and not its first cell.
    # Kornia's box_blur does not script, and takes 3 times as long.
    smoothed = nn.functional.avg_pool2d(coarse, kernel_size=3, stride=1, padding=1)
    whitest = smoothed.flatten(1).argmax(1)

    # From the middle of that cell to pixels, whose own middles are whole numbers.
    from_left = (whitest % cells + 0.5) * image.shape[3] / cells
    from_top = (whitest // cells + 0.5) * image.shape[2] / cells
    return torch.stack([from_left, from_top], 1) - 0.5


class Ratio(CloudMask):
    """Cloud is where :func:`blue_ratio` is under a fixed threshold.

    Args:
        threshold: The blue ratio that parts cloud from sky.
        softness: The change of the ratio over which the odds of cloud grow by a factor of e.
    """

    def __init__(self, threshold: float = 0.1, softness: float = 0.02) -> None:
        super().__init__()
        self.threshold = float(threshold)
        self.softness = float(softness)

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        return (self.threshold - blue_ratio(image)) / self.softness


class Saturation(CloudMask):
    """Cloud is where HSV saturation is under a threshold, since cloud is grey and sky is not.

    Args:
        threshold: The saturation, from 0 to 1, that parts cloud from sky.
        softness: The change of saturation over which the odds of cloud grow by a factor of e.
    """

    def __init__(self, threshold: float = SATURATION_THRESHOLD, softness: float = 0.03) -> None:
        super().__init__()
        self.threshold = float(threshold)
        self.softness = float(softness)

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        # Kornia's rgb_to_hsv also finds the hue, and takes 28 times as long.
        brightest = image.amax(1)
        darkest = image.amin(1)
        saturation = (brightest - darkest) / brightest.clamp(min=1e-6)
        return (self.threshold - saturation) / self.softness


def _moment_times_log_mean(moment: Tensor, count: Tensor) -> Tensor:
    """One class's term in Li and Lee's criterion, from its sum of levels and its size; 0 if it is empty."""
    return torch.xlogy(moment, moment / count.clamp(min=1.0))


def minimum_cross_entropy(counts: Tensor) -> Tensor:
    """Li and Lee's (1993) threshold: the one at which the two classes' mean levels stand best for the image.

    Args:
        counts: Histograms, ``(batch, bin)``.

    Returns:
        How many bins lie under the threshold, ``(batch,)``.
    """
    levels = torch.arange(1, counts.shape[1] + 1, device=counts.device)  # from 1, as the logarithm needs
    # For a threshold after each bin: the number of pixels and the sum of their levels, on either side.
    count_below = counts.cumsum(1)
    count_above = count_below[:, -1:] - count_below
    moment_below = (counts * levels).cumsum(1)
    moment_above = moment_below[:, -1:] - moment_below
    # The cross entropy is a constant minus this.
    gain = _moment_times_log_mean(moment_below, count_below) + _moment_times_log_mean(moment_above, count_above)
    return gain.argmax(1) + 1


class Hyta(CloudMask):
    """The hybrid threshold on :func:`blue_ratio`: fixed for an even sky, and else of minimum cross entropy.

    Args:
        spread: The sky is even if the ratio's standard deviation is at most this.
        threshold: The ratio that parts cloud from sky in an even sky.
        softness: The change of the ratio over which the odds of cloud grow by a factor of e.
    """

    def __init__(self, spread: float = HYTA_SPREAD, threshold: float = HYTA_THRESHOLD, softness: float = 0.02) -> None:
        super().__init__()
        self.spread = float(spread)
        self.threshold = float(threshold)
        self.softness = float(softness)
        self.bins = HYTA_BINS

    def _adaptive_threshold(self, ratio: Tensor, weight: Tensor) -> Tensor:
        """Each image's threshold of minimum cross entropy, ``(batch,)``, from a histogram over -1 to 1."""
        bin_width = 2 / self.bins
        bin_number = ((ratio + 1) / bin_width).long().clamp(0, self.bins - 1)
        counts = ratio.new_zeros([ratio.shape[0], self.bins])
        counts = counts.scatter_add(1, bin_number.flatten(1), weight.flatten(1))
        bins_below = minimum_cross_entropy(counts.double())
        return bins_below * bin_width - 1

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        ratio = blue_ratio(image)
        weight = valid.expand_as(ratio).to(ratio.dtype)
        uneven = masked_variance(ratio, weight) > self.spread**2
        threshold = torch.where(uneven, self._adaptive_threshold(ratio, weight), self.threshold)
        return (threshold[:, None, None] - ratio) / self.softness
