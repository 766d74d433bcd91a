"""The predictors of ``experiment=cloud_types``. They give each class's probability, ``(batch, class)``."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from solarnets.clouds.ceilometer import layer_features
from solarnets.clouds.masks import Saturation
from solarnets.clouds.texture import IMAGE_FEATURES, image_features, relative_features
from solarnets.nets.forest import Forest
from solarnets.nets.unet import convolution
from solarnets.predictors.mask import Stateless, picture_and_valid
from solarnets.predictors.scaling import Standardise

DARK = 20  # a pixel with no channel above this is outside the lens, or a shadow band


class Classifier(Stateless):
    """A subclass writes :meth:`probabilities`.

    Args:
        shape: Rows and columns at which pictures are looked at.
        ceilometer: Whether the features include the ceilometer's.
        relative: Whether they include ``relative_features``.
    """

    def __init__(self, shape: list[int], ceilometer: bool, relative: bool) -> None:
        super().__init__()
        self.shape, self.ceilometer, self.mask, self.dark = shape, ceilometer, Saturation(), DARK
        self.relative, self.count = relative, len(IMAGE_FEATURES) + 7 * ceilometer + 4 * relative

    def features(self, inputs: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The pictures as floats, and their features ``(batch, count)``."""
        image, valid = picture_and_valid(inputs, self.shape)
        valid = valid & (image.amax(1) > self.dark)
        features = image_features(image, valid, self.mask(image, valid, image[:, 0, 0, :2]))
        if self.relative:
            features = torch.cat([features, relative_features(image, valid)], 1)
        if self.ceilometer:
            features = torch.cat([features, layer_features(inputs["ceilometer"].float())], 1)
        return image, features

    def probabilities(self, image: Tensor, features: Tensor) -> Tensor:
        raise NotImplementedError

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        image, features = self.features(inputs)
        return self.probabilities(image, features), state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        return self.step(inputs, state)


class ForestClassifier(Classifier):
    """A random forest on the features."""

    def __init__(self, shape: list[int], ceilometer: bool, relative: bool, classes: int) -> None:
        super().__init__(shape, ceilometer, relative)
        self.forest = Forest(classes)

    def probabilities(self, image: Tensor, features: Tensor) -> Tensor:
        return self.forest(features)


class NetworkClassifier(Classifier):
    """A CNN on the picture, whose last map is averaged and joined with the features."""

    def __init__(self, shape: list[int], ceilometer: bool, relative: bool, classes: int, widths: Sequence[int]) -> None:
        super().__init__(shape, ceilometer, relative)
        self.standardise = Standardise(self.count)
        self.trunk = nn.Sequential(*(convolution(a, b, 2) for a, b in pairwise([3, *widths])))
        self.head = nn.Sequential(
            nn.Linear(widths[-1] + self.count, 96), nn.ReLU(), nn.Dropout(0.2), nn.Linear(96, classes)
        )

    def odds(self, image: Tensor, features: Tensor) -> Tensor:
        """Heights span decades, so features enter by their inverse hyperbolic sine."""
        return self.head(torch.cat([self.trunk(image / 64 - 2).mean((2, 3)), self.standardise(features.asinh())], 1))

    def probabilities(self, image: Tensor, features: Tensor) -> Tensor:
        return self.odds(image, features).softmax(1)
