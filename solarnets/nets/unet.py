"""A small U-Net (Ronneberger, Fischer and Brox 2015) that masks clouds."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from solarnets.clouds.masks import CloudMask, blue_ratio
from solarnets.nets.vit import VisionTransformer

_INPUT_CHANNELS = 5  # red, green, blue, blueness, and whether the pixel is valid
_RULE_TERMS = 3  # an offset, and the weights of blueness and of red
HINTS = 64  # principal components of a backbone's patches that the U-Net reads
HINT_LEVEL = 2  # where they join it: at an eighth of the size, which is near that of the patches
_HINT_DROPOUT = 0.2  # of whole components, since a few dozen pictures are soon learned by heart
_LEAST_VARIANCE = 1e-6  # a component under this is rounding, which whitening must not enlarge


def convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    """A padded 3 x 3 convolution from ``inputs`` to ``outputs`` channels, batch normalisation and a ReLU."""
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, kernel_size=3, stride=stride, padding=1, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


def _halving_block(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(convolution(inputs, outputs, stride=2), convolution(outputs, outputs))


class MaskNetwork(CloudMask):
    """A mask of ``solarnets.clouds.masks``. The context is found at reduced size, and sets each pixel's colour rule.

    The rule is linear in the pixel's own colour, so the edges of clouds stay sharp though no layer runs at full size.

    Args:
        widths: Channels at half the size, a quarter, and so on.
    """

    def __init__(self, widths: Sequence[int] = (12, 24, 32, 48, 48)) -> None:
        super().__init__()
        self.widths = list(widths)
        steps_down = pairwise([_INPUT_CHANNELS, *widths])
        steps_up = pairwise(reversed(widths))
        self.down = nn.ModuleList(_halving_block(finer, coarser) for finer, coarser in steps_down)
        self.up = nn.ModuleList(convolution(coarser + finer, finer) for coarser, finer in steps_up)
        self.rule = nn.Conv2d(widths[0], _RULE_TERMS, kernel_size=1)

    def _context(self, features: Tensor, added: dict[int, Tensor]) -> Tensor:
        """The U-Net itself, from ``(batch, channel, height, width)`` to ``widths[0]`` channels at half the size."""
        features = features.contiguous(memory_format=torch.channels_last)
        levels: list[Tensor] = []
        for level, layer in enumerate(self.down):
            features = layer(features)
            if level in added:
                features = features + nn.functional.interpolate(added[level], features.shape[2:], mode="bilinear")
            levels.append(features)
        levels.pop()  # the coarsest level is where the way up starts
        for layer in self.up:
            finer = levels.pop()
            enlarged = nn.functional.interpolate(features, finer.shape[2:])  # Kornia's resize does not script
            features = layer(torch.cat([enlarged, finer], 1))
        return features

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """Each pixel's logit of being cloud, ``(batch, height, width)``. The arguments are those of every mask."""
        nothing: dict[int, Tensor] = {}
        return self.log_odds(image, valid, nothing)

    def log_odds(self, image: Tensor, valid: Tensor, added: dict[int, Tensor]) -> Tensor:
        """As :meth:`forward`, with maps ``(batch, widths[level], any, any)`` added to some levels on the way down."""
        colour = image / 64 - 2  # levels from 0 to 255 become -2 to 2
        # This is 0 at a blue ratio of 1/6, between white cloud and blue sky, and of the same size as the colours.
        blueness = 6 * blue_ratio(image)[:, None] - 1
        seen = valid[:, None].expand_as(blueness).to(image.dtype)
        features = torch.cat([colour, blueness, seen], 1) * seen

        coarse_rule = self.rule(self._context(features, added))
        # Kornia's resize does not script.
        rule = nn.functional.interpolate(coarse_rule, image.shape[2:], mode="bilinear")
        offset = 2 * rule[:, 0]
        blueness_weight = rule[:, 1] - 2  # so that an untrained network already takes blue for clear sky
        red_weight = rule[:, 2]
        red = colour[:, 0]
        return offset + blueness_weight * blueness[:, 0] + red_weight * red


class BackboneMaskNetwork(MaskNetwork):
    """A U-Net that also reads *hints*: the whitened principal components of a frozen backbone's patches.

    Args:
        widths: Channels at half the size, a quarter, and so on.
        backbone: The pretrained network.
    """

    centre: Tensor  # the mean patch, (width,)
    components: Tensor  # (width, hint)

    def __init__(self, widths: Sequence[int], backbone: VisionTransformer) -> None:
        super().__init__(widths)
        count = min(HINTS, backbone.width)
        self.backbone = backbone
        self.level = min(HINT_LEVEL, len(widths) - 1)
        self.register_buffer("centre", torch.zeros(backbone.width))
        self.register_buffer("components", torch.zeros(backbone.width, count))
        self.read = nn.Sequential(nn.Dropout2d(_HINT_DROPOUT), nn.Conv2d(count, widths[self.level], kernel_size=1))

    def fit_components(self, patches: Tensor) -> None:
        """Take the principal components of training pictures' patches, ``(n, rows, columns, width)``."""
        rows = patches.flatten(0, 2)
        count = self.components.shape[1]
        variances, directions = torch.linalg.eigh(rows.T.cov())  # in ascending order
        self.centre = rows.mean(0)
        self.components = directions[:, -count:] / variances[-count:].clamp(min=_LEAST_VARIANCE).sqrt()

    def hints(self, patches: Tensor) -> Tensor:
        """Maps ``(batch, hint, rows, columns)`` from the backbone's patches ``(batch, rows, columns, width)``."""
        return ((patches - self.centre) @ self.components).permute(0, 3, 1, 2)

    def with_hints(self, image: Tensor, valid: Tensor, hints: Tensor) -> Tensor:
        """As :meth:`forward`, from :meth:`hints` that cover the same ground as the image."""
        return self.log_odds(image, valid, {self.level: self.read(hints)})

    def forward(self, image: Tensor, valid: Tensor, sun: Tensor) -> Tensor:
        """Each pixel's logit of being cloud, ``(batch, height, width)``. The arguments are those of every mask."""
        return self.with_hints(image, valid, self.hints(self.backbone.patches(image)))
