"""The predictors of ``experiment=cloud_types``. They give each class's probability, ``(batch, class)``."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.clouds.ceilometer import layer_features
from solarnets.clouds.masks import Saturation
from solarnets.clouds.texture import IMAGE_FEATURES, image_features, relative_features
from solarnets.nets.forest import Forest
from solarnets.nets.kernel_head import KernelHead
from solarnets.nets.unet import convolution
from solarnets.nets.vit import VisionTransformer
from solarnets.predictors.mask import Stateless, picture_and_valid
from solarnets.predictors.scaling import Standardise

DARK = 20  # a pixel with no channel above this is outside the lens, or a shadow band

CEILOMETER_FEATURES = 7  # columns of layer_features
_RELATIVE_FEATURES = 4  # columns of relative_features
_HIDDEN_UNITS = 96  # of the network's dense layer
_DROPOUT = 0.2  # after that layer


class _Described(NamedTuple):
    """Pictures as floats from 0 to 255, ``(batch, 3, rows, columns)``, and their features ``(batch, count)``."""

    image: Tensor
    features: Tensor


class Classifier(Stateless):
    """Tells the type of cloud from a picture's features. A subclass writes :meth:`probabilities`.

    Args:
        shape: Rows and columns at which pictures are looked at.
        ceilometer: Whether the features include the ceilometer's.
        relative: Whether they include ``relative_features``, which exposure does not change.

    Attributes:
        count: How many features there are.
    """

    def __init__(self, shape: list[int], ceilometer: bool, relative: bool) -> None:
        super().__init__()
        self.shape = shape
        self.ceilometer = ceilometer
        self.relative = relative
        self.mask = Saturation()
        self.dark = DARK
        self.count = len(IMAGE_FEATURES)
        if relative:
            self.count += _RELATIVE_FEATURES
        if ceilometer:
            self.count += CEILOMETER_FEATURES

    def features(self, inputs: dict[str, Tensor]) -> _Described:
        """The pictures as floats, and their features ``(batch, count)``, for the inputs of :meth:`step`."""
        image, valid = picture_and_valid(inputs, self.shape)
        lit = image.amax(1) > self.dark
        valid = valid & lit
        no_sun = image.new_zeros([image.shape[0], 2])  # every mask takes the Sun's pixel, but this one ignores it
        cloud = self.mask(image, valid, no_sun)
        features = [image_features(image, valid, cloud)]
        if self.relative:
            features.append(relative_features(image, valid))
        if self.ceilometer:
            features.append(layer_features(inputs["ceilometer"].float()))
        return _Described(image, torch.cat(features, 1))

    def probabilities(self, image: Tensor, features: Tensor) -> Tensor:
        """Each class's probability, ``(batch, class)``, from what :meth:`features` gives."""
        raise NotImplementedError

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """Classify a batch of pictures.

        Args:
            inputs: The RGB ``picture`` ``(batch, rows, columns, 3)``, optionally its ``valid`` pixels, and the
                ``ceilometer``'s samples if the classifier reads them.
            state: Empty.

        Returns:
            Each class's probability, ``(batch, class)``, and the same state.
        """
        image, features = self.features(inputs)
        return self.probabilities(image, features), state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """Calling the module takes one :meth:`step`."""
        return self.step(inputs, state)


class ForestClassifier(Classifier):
    """A random forest on the features. It takes the arguments of :class:`Classifier`, and the number of classes."""

    def __init__(self, shape: list[int], ceilometer: bool, relative: bool, classes: int) -> None:
        super().__init__(shape, ceilometer, relative)
        self.forest = Forest(classes)

    def probabilities(self, image: Tensor, features: Tensor) -> Tensor:
        """The forest's probability of each class, ``(batch, class)``."""
        return self.forest(features)


class NetworkClassifier(Classifier):
    """A CNN on the picture, whose last map is averaged and joined with the features.

    Args:
        shape: Rows and columns at which pictures are looked at.
        ceilometer: Whether the features include the ceilometer's.
        relative: Whether they include ``relative_features``.
        classes: How many there are.
        widths: The channels of each convolution. Each halves the picture's sides.
    """

    def __init__(self, shape: list[int], ceilometer: bool, relative: bool, classes: int, widths: Sequence[int]) -> None:
        super().__init__(shape, ceilometer, relative)
        self.standardise = Standardise(self.count)
        channels = [3, *widths]
        layers = [convolution(before, after, 2) for before, after in pairwise(channels)]
        self.trunk = nn.Sequential(*layers)
        self.head = nn.Sequential(
            nn.Linear(widths[-1] + self.count, _HIDDEN_UNITS),
            nn.ReLU(),
            nn.Dropout(_DROPOUT),
            nn.Linear(_HIDDEN_UNITS, classes),
        )

    def odds(self, image: Tensor, features: Tensor) -> Tensor:
        """The logit of each class, ``(batch, class)``, from what :meth:`features` gives."""
        centred = image / 64 - 2  # from -2 to 2
        pooled = self.trunk(centred).mean((2, 3))
        # Heights span decades, so features enter by their inverse hyperbolic sine.
        scaled = self.standardise(features.asinh())
        return self.head(torch.cat([pooled, scaled], 1))

    def probabilities(self, image: Tensor, features: Tensor) -> Tensor:
        """The network's probability of each class, ``(batch, class)``."""
        return self.odds(image, features).softmax(1)


class BackboneClassifier(Classifier):
    """A frozen backbone's summary of the picture joins the features, and a kernel head reads both.

    Args:
        shape: Rows and columns at which pictures are looked at.
        ceilometer: Whether the features include the ceilometer's.
        relative: Whether they include ``relative_features``.
        classes: How many there are.
        backbone: The pretrained network.
    """

    def __init__(
        self, shape: list[int], ceilometer: bool, relative: bool, classes: int, backbone: VisionTransformer
    ) -> None:
        super().__init__(shape, ceilometer, relative)
        self.backbone = backbone
        self.standardise = Standardise(backbone.summary_size + self.count)
        self.head = KernelHead(backbone.summary_size + self.count, classes)

    def join(self, summary: Tensor, features: Tensor) -> Tensor:
        """The backbone's summary and then the features, which span decades and so enter by their ``asinh``."""
        return torch.cat([summary, features.asinh()], 1)

    def answer(self, joined: Tensor) -> Tensor:
        """Each class's probability, ``(batch, class)``, from what :meth:`join` gives."""
        return self.head(self.standardise(joined)).softmax(1)

    def probabilities(self, image: Tensor, features: Tensor) -> Tensor:
        """The head's probability of each class, ``(batch, class)``."""
        return self.answer(self.join(self.backbone.summary(image), features))
