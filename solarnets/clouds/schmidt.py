"""Schmidt's red-blue ratio with a clear-sky library, as eq. 1 of Magnone et al. 2017 gives it."""

from itertools import product
from typing import Final, NamedTuple

import torch
from torch import Tensor, nn

from solarnets.clouds.masks import CloudMask, Examples, blue_ratio, distance_from, masked_mean
from solarnets.tensors import evenly_spaced


class _Range(NamedTuple):
    """Evenly spaced values to try for one parameter."""

    first: float
    last: float
    steps: int


FRAME_ROWS = 1200  # of the paper's 2-megapixel camera, to which its radii refer
LIBRARY_SIZE = 64  # pixels on a side of a library frame
CLEAR_SHARE = 0.1  # of cloud, at most, in a frame of the library
# Table I's ranges.
SEARCH = (
    _Range(0.3, 1.0, 8),  # a
    _Range(0.0, 0.003, 4),  # b
    _Range(130.0, 220.0, 10),  # c
    _Range(0.1, 1.0, 10),  # the threshold
    _Range(30.0, 60.0, 4),  # the radius
)
SEARCH_PIXELS = 100_000  # at most, which bounds the search's time and memory

_UNFITTED_CLEAR_RATIO = 0.6  # red over blue of the whole sky, until there is a library
_BLUEST_QUANTILE = 0.05  # of all pixels' ratios; it stands for clear sky where no frame is clear
# Without labels, a frame is clear if it is blue away from the Sun, whose surroundings are white even then.
_CIRCUMSOLAR_RADIUS = 0.2  # as a share of the frame's rows
_CLOUD_BLUE_RATIO = 0.1  # a pixel under it is grey


def _clear_ratio_weight(a: Tensor, b: Tensor, c: Tensor, saturated: Tensor, grey: Tensor) -> Tensor:
    """The factor on the clear sky's ratio in eq. 1. It grows when the Sun is out, and in darker pixels."""
    return a * (2 * saturated - 1) - b * (grey - c)


def _cloud_cover(examples: Examples) -> Tensor:
    """Each frame's share of cloud, ``(batch,)``: by its labels if it has any, or else by its colour."""
    image = examples.image
    known = examples.labels >= 0
    by_labels = masked_mean(examples.labels, known)

    away_from_sun = distance_from(examples.sun, image) > _CIRCUMSOLAR_RADIUS * image.shape[2]
    looks_grey = blue_ratio(image) < _CLOUD_BLUE_RATIO
    by_colour = masked_mean(looks_grey, examples.valid & away_from_sun)
    return torch.where(known.any((1, 2)), by_labels, by_colour)


class _PixelSample:
    """A random choice of at most ``SEARCH_PIXELS`` of the labelled pixels."""

    def __init__(self, labels: Tensor) -> None:
        labelled = (labels >= 0).flatten().nonzero()[:, 0]
        shuffled = torch.randperm(len(labelled), device=labels.device)
        self.places = labelled[shuffled[:SEARCH_PIXELS]]
        self.shape = labels.shape

    def of(self, images: Tensor) -> Tensor:
        """The chosen pixels ``(pixel,)`` of images that broadcast to the labels' shape."""
        return images.expand(self.shape).flatten()[self.places]


def _errors_by_threshold(score: Tensor, is_cloud: Tensor, thresholds: Tensor) -> Tensor:
    """How many more pixels each threshold gets wrong than calling them all cloud would.

    Args:
        score: What is held against the threshold, ``(candidate, pixel)``.
        is_cloud: The labels, 1 or 0, ``(pixel,)``.
        thresholds: In rising order, ``(threshold,)``.

    Returns:
        ``(candidate, threshold)``.
    """
    # A rising threshold turns pixels into sky: that is one more error for a cloud, and one fewer for the rest.
    error_change = 2.0 * is_cloud - 1
    turns_at = torch.bucketize(score, thresholds)
    changes = score.new_zeros(len(score), len(thresholds) + 1)  # the last column is for the pixels that never turn
    changes = changes.scatter_add(1, turns_at, error_change.expand_as(turns_at))
    return changes.cumsum(1)[:, :-1]


class Schmidt(CloudMask):
    """Cloud is where ``ratio - clear ratio * (a (2 S - 1) - b (grey - c))`` exceeds a threshold.

    The ratio is red over blue. S is the share of saturated pixels near the Sun, and the clear ratio is that of the
    library frame whose Sun is nearest. The defaults are Table I's, which suit the authors' camera.

    Args:
        a: The weight of the saturated share.
        b: The weight of a pixel's grey level.
        c: The grey level, from 0 to 255, that needs no correction.
        threshold: The corrected ratio that parts cloud from sky.
        radius: Pixels around the Sun in which S is measured, in a frame of ``FRAME_ROWS`` rows.
        search: Whether labelled examples choose those five parameters from Table I's ranges.
        softness: The change of the ratio over which the odds of cloud grow by a factor of e.
    """

    _SATURATED: Final[int] = 245  # of 255, in every channel

    values: Tensor  # a, b, c, the threshold and the radius
    library: Tensor  # the ratios of clear frames, (frame, 1, size, size)
    library_sun: Tensor  # their Sun's column and row over the frame's rows, (frame, 2)

    def __init__(
        self,
        a: float = 0.6,
        b: float = 0.001,
        c: float = 220.0,
        threshold: float = 0.2,
        radius: float = 30.0,
        search: bool = False,
        softness: float = 0.03,
    ) -> None:
        super().__init__()
        self.search = search
        self.softness = float(softness)
        self.rows = FRAME_ROWS
        self.register_buffer("values", torch.tensor([a, b, c, threshold, radius], dtype=torch.float32))
        self.register_buffer("library", torch.full((1, 1, 1, 1), _UNFITTED_CLEAR_RATIO))
        self.register_buffer("library_sun", torch.zeros(1, 2))

    def _ratio(self, image: Tensor) -> Tensor:
        """Red over blue, ``(batch, rows, columns)``."""
        red = image[:, 0]
        blue = image[:, 2].clamp(min=1.0)
        return red / blue

    def _clear_ratio(self, image: Tensor, sun: Tensor) -> Tensor:
        """The ratios of the library frame whose Sun is nearest, at the image's size, ``(batch, rows, columns)``."""
        relative_sun = sun / image.shape[2]
        squared_distance = (relative_sun[:, None] - self.library_sun).square().sum(2)
        nearest = self.library[squared_distance.argmin(1)]
        # Kornia's resize does not script.
        return nn.functional.interpolate(nearest, image.shape[2:], mode="bilinear")[:, 0]

    def _saturated(self, image: Tensor, sun: Tensor, radius: Tensor) -> Tensor:
        """S of eq. 1: the share of saturated pixels within ``radius`` of the Sun, ``(batch, 1, 1)``."""
        radius_here = (radius * image.shape[2] / self.rows).clamp(min=1.0)
        near_sun = distance_from(sun, image) <= radius_here
        saturated = (image.amin(1) >= self._SATURATED).to(image.dtype)
        return masked_mean(saturated, near_sun)[:, None, None]

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        a, b, c, threshold, radius = self.values.unbind()
        saturated = self._saturated(image, sun, radius)
        weight = _clear_ratio_weight(a, b, c, saturated, grey=image.mean(1))
        corrected_ratio = self._ratio(image) - self._clear_ratio(image, sun) * weight
        return (corrected_ratio - threshold) / self.softness

    def fit(self, examples: Examples) -> list[str]:
        """Build the clear-sky library, and search the parameters if asked. Returns notes for the user."""
        notes = []
        clear = _cloud_cover(examples) <= CLEAR_SHARE
        if clear.any():
            self._build_library(examples.image[clear], examples.sun[clear])
        else:
            self._use_bluest_sky(examples)
            notes.append(
                "No training frame is clear, so one ratio, that of the bluest sky, stands in for the clear-sky "
                "library. Add a clear day's frames."
            )

        has_labels = (examples.labels >= 0).any()
        if self.search and has_labels:
            self._search(examples)
            chosen = ", ".join(f"{value:.3g}" for value in self.values.tolist())
            notes.append(f"Schmidt's a, b, c, threshold and radius are {chosen}.")
        elif self.search:
            notes.append("mask.search needs labels, so the given parameters stay. Search with experiment=cloud_mask.")
        return notes

    def _build_library(self, clear_images: Tensor, sun: Tensor) -> None:
        ratios = self._ratio(clear_images)[:, None]
        self.library = nn.functional.adaptive_avg_pool2d(ratios, LIBRARY_SIZE)
        self.library_sun = sun / clear_images.shape[2]

    def _use_bluest_sky(self, examples: Examples) -> None:
        """Make a library of one ratio, for want of a clear frame."""
        valid = examples.valid.expand_as(examples.labels)
        ratios = self._ratio(examples.image)[valid]
        sample = evenly_spaced(len(ratios), SEARCH_PIXELS, ratios.device)
        self.library = ratios[sample].quantile(_BLUEST_QUANTILE).view(1, 1, 1, 1)

    def _search(self, examples: Examples) -> None:
        """Take the parameters within ``SEARCH`` that mislabel the fewest pixels."""
        image, _, sun, labels = examples
        sample = _PixelSample(labels)
        ratio = sample.of(self._ratio(image))
        clear_ratio = sample.of(self._clear_ratio(image, sun))
        grey = sample.of(image.mean(1))
        is_cloud = sample.of(labels)

        grids = [torch.linspace(*span, device=image.device) for span in SEARCH]
        all_a, all_b, all_c, thresholds, radii = grids
        # Every pair of b and c, as columns (candidate, 1), and every threshold are scored at once.
        b, c = torch.cartesian_prod(all_b, all_c).split(1, dim=1)
        errors = []
        for radius, a in product(radii, all_a):
            saturated = sample.of(self._saturated(image, sun, radius))
            weight = _clear_ratio_weight(a, b, c, saturated, grey)
            corrected_ratio = ratio - clear_ratio * weight
            errors.append(_errors_by_threshold(corrected_ratio, is_cloud, thresholds))

        candidates = torch.cartesian_prod(radii, all_a, all_b, all_c, thresholds)  # in the order of the errors
        radius, a, b, c, threshold = candidates[torch.stack(errors).argmin()]
        self.values = torch.stack([a, b, c, threshold, radius])
