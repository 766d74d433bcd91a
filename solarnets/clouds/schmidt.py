"""Schmidt's red-blue ratio with a clear-sky library, as eq. 1 of Magnone et al. 2017 gives it."""

from itertools import product

import torch
from torch import Tensor, nn

from solarnets.clouds.masks import CloudMask, Examples, blue_ratio, distance_from, masked_mean
from solarnets.tensors import evenly_spaced

FRAME_ROWS = 1200  # of the paper's 2-megapixel camera, to which its radii refer
LIBRARY_SIZE = 64
CLEAR_SHARE = 0.1  # of cloud, at most, in a frame of the library
# Table I's ranges: a, b, c, the threshold and the radius.
SEARCH = (0.3, 1.0, 8), (0.0, 0.003, 4), (130.0, 220.0, 10), (0.1, 1.0, 10), (30.0, 60.0, 4)
SEARCH_PIXELS = 100_000


class Schmidt(CloudMask):
    """Cloud is where ``ratio - clear ratio * (a (2 S - 1) - b (grey - c))`` exceeds a threshold.

    S is the share of saturated pixels within ``radius`` of the Sun, and the clear ratio is that of the library
    frame whose Sun is nearest. The defaults are Table I's, which suit the authors' camera.

    Args:
        search: Whether labelled examples choose the five parameters from Table I's ranges.
    """

    values: Tensor
    library: Tensor
    library_sun: Tensor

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
        self.search, self.softness, self.rows = search, float(softness), FRAME_ROWS
        self.register_buffer("values", torch.tensor([a, b, c, threshold, radius], dtype=torch.float32))
        self.register_buffer("library", torch.full((1, 1, 1, 1), 0.6))
        self.register_buffer("library_sun", torch.zeros(1, 2))

    def _ratio(self, image: Tensor) -> Tensor:
        return image[:, 0] / image[:, 2].clamp(min=1.0)

    def _clear_ratio(self, image: Tensor, sun: Tensor) -> Tensor:
        nearest = (sun[:, None] / image.shape[2] - self.library_sun).square().sum(2).argmin(1)
        return nn.functional.interpolate(self.library[nearest], image.shape[2:], mode="bilinear")[:, 0]

    def _saturated(self, image: Tensor, sun: Tensor, radius: Tensor) -> Tensor:
        near = distance_from(sun, image) <= (radius * image.shape[2] / self.rows).clamp(min=1.0)
        return masked_mean((image.amin(1) >= 245).to(image.dtype), near)[:, None, None]

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        a, b, c, threshold, radius = self.values.unbind()
        weight = a * (2 * self._saturated(image, sun, radius) - 1) - b * (image.mean(1) - c)
        return (self._ratio(image) - self._clear_ratio(image, sun) * weight - threshold) / self.softness

    def fit(self, examples: Examples) -> list[str]:
        image, valid, sun, labels = examples
        # Without labels, a clear frame is blue away from the Sun.
        far = valid & (distance_from(sun, image) > 0.2 * image.shape[2])
        known, notes = labels >= 0, []
        cover = torch.where(known.any((1, 2)), masked_mean(labels, known), masked_mean(blue_ratio(image) < 0.1, far))
        if (clear := cover <= CLEAR_SHARE).any():
            self.library = nn.functional.adaptive_avg_pool2d(self._ratio(image[clear])[:, None], LIBRARY_SIZE)
            self.library_sun = sun[clear] / image.shape[2]
        else:
            ratios = self._ratio(image)[valid.expand_as(labels)]
            self.library = (
                ratios[evenly_spaced(len(ratios), SEARCH_PIXELS, image.device)].quantile(0.05).view(1, 1, 1, 1)
            )
            notes.append(
                "No training frame is clear, so one ratio, that of the bluest sky, stands in for the clear-sky "
                "library. Add a clear day's frames."
            )
        if self.search and known.any():
            self._search(examples)
            chosen = ", ".join(f"{value:.3g}" for value in self.values.tolist())
            notes.append(f"Schmidt's a, b, c, threshold and radius are {chosen}.")
        elif self.search:
            notes.append("mask.search needs labels, so the given parameters stay. Search with experiment=cloud_mask.")
        return notes

    def _search(self, examples: Examples) -> None:
        image, _, sun, labels = examples
        known = (labels >= 0).flatten().nonzero()[:, 0]
        known = known[torch.randperm(len(known), device=known.device)[:SEARCH_PIXELS]]

        def picked(values: Tensor) -> Tensor:
            return values.expand_as(labels).flatten()[known]

        ratio, clear, grey = map(picked, (self._ratio(image), self._clear_ratio(image, sun), image.mean(1)))
        a, b, c, thresholds, radii = (torch.linspace(*axis, device=image.device) for axis in SEARCH)
        slopes, cloud, errors = torch.cartesian_prod(b, c), 2.0 * picked(labels) - 1, []
        for radius, gain in product(radii, a):
            weight = gain * (2 * picked(self._saturated(image, sun, radius)) - 1) - slopes[:, :1] * (
                grey - slopes[:, 1:]
            )
            level = torch.bucketize(ratio - clear * weight, thresholds)
            # A higher threshold calls more pixels sky: wrongly those that are cloud, and rightly the rest.
            change = ratio.new_zeros(len(slopes), len(thresholds) + 1).scatter_add(1, level, cloud.expand_as(level))
            errors.append(change.cumsum(1)[:, :-1])
        best = torch.cartesian_prod(radii, a, b, c, thresholds)[torch.stack(errors).argmin()]
        self.values = best.roll(-1)
