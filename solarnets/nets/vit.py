"""A frozen vision transformer that takes DINOv2's weights (Oquab et al. 2024). It scripts, and needs only torch."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

_IMAGENET_MEAN = (0.485, 0.456, 0.406)  # of red, green and blue from 0 to 1; DINOv2 was trained with these
_IMAGENET_SPREAD = (0.229, 0.224, 0.225)
STAGES = 4  # depths at which the tokens are read; the early ones hold texture, and the late ones shapes


class VitShape(NamedTuple):
    """The sizes of a vision transformer.

    Attributes:
        width: Channels of a token.
        depth: How many blocks there are.
        heads: Of the attention.
        hidden: Channels inside a block's dense layers.
        patch: Pixels on a side of a patch.
        grid: Patches on a side of the pictures that it was trained on.
        epsilon: Of the layer normalisation.
    """

    width: int
    depth: int
    heads: int
    hidden: int
    patch: int
    grid: int
    epsilon: float


class _Block(nn.Module):
    """Attention and then dense layers, each scaled by channel and added to the tokens."""

    def __init__(self, shape: VitShape) -> None:
        super().__init__()
        self.heads = shape.heads
        self.attention_norm = nn.LayerNorm(shape.width, shape.epsilon)
        self.query = nn.Linear(shape.width, shape.width)
        self.key = nn.Linear(shape.width, shape.width)
        self.value = nn.Linear(shape.width, shape.width)
        self.merge = nn.Linear(shape.width, shape.width)
        self.attention_scale = nn.Parameter(torch.ones(shape.width))
        self.dense_norm = nn.LayerNorm(shape.width, shape.epsilon)
        self.widen = nn.Linear(shape.width, shape.hidden)
        self.narrow = nn.Linear(shape.hidden, shape.width)
        self.dense_scale = nn.Parameter(torch.ones(shape.width))

    def _by_head(self, tokens: Tensor) -> Tensor:
        return tokens.unflatten(2, [self.heads, -1]).transpose(1, 2)

    def forward(self, tokens: Tensor) -> Tensor:
        """New tokens of the same shape, ``(batch, token, width)``."""
        normed = self.attention_norm(tokens)
        query = self._by_head(self.query(normed))
        key = self._by_head(self.key(normed))
        value = self._by_head(self.value(normed))
        attended = nn.functional.scaled_dot_product_attention(query, key, value)
        side_by_side = attended.transpose(1, 2).flatten(2)
        tokens = tokens + self.attention_scale * self.merge(side_by_side)

        hidden = nn.functional.gelu(self.widen(self.dense_norm(tokens)))
        return tokens + self.dense_scale * self.narrow(hidden)


class VisionTransformer(nn.Module):
    """Describes RGB pictures, ``(batch, 3, rows, columns)`` from 0 to 255. Gradients reach the pixels, not the weights.

    Args:
        shape: Its sizes.
        picture: Rows and columns of the pictures, whose proportions are kept.
        size: Pixels on the longer side to which they are resized. Both sides are rounded to whole patches.

    Attributes:
        grid: Rows and columns of patches.
        stages: The numbers of the blocks after which :meth:`summary` reads the tokens.
        summary_size: The length of a summary.
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, shape: VitShape, picture: list[int], size: int) -> None:
        super().__init__()
        patches_per_pixel = size / max(picture) / shape.patch
        self.grid = [max(1, round(side * patches_per_pixel)) for side in picture]
        self.pixels = [patches * shape.patch for patches in self.grid]
        self.width = shape.width
        self.trained_grid = [shape.grid, shape.grid]
        self.stages = sorted({(shape.depth * stage - 1) // STAGES for stage in range(1, STAGES + 1)})
        self.summary_size = 2 * len(self.stages) * shape.width

        self.register_buffer("mean", 255 * torch.tensor(_IMAGENET_MEAN)[:, None, None])
        self.register_buffer("spread", 255 * torch.tensor(_IMAGENET_SPREAD)[:, None, None])
        self.embed = nn.Conv2d(3, shape.width, shape.patch, stride=shape.patch)
        self.class_token = nn.Parameter(torch.zeros(1, 1, shape.width))
        self.positions = nn.Parameter(torch.zeros(1, 1 + shape.grid**2, shape.width))
        self.blocks = nn.ModuleList(_Block(shape) for _ in range(shape.depth))
        self.norm = nn.LayerNorm(shape.width, shape.epsilon)
        self.requires_grad_(False)

    def _first_tokens(self, image: Tensor) -> Tensor:
        """The class token and then the patches row by row, each with its position, ``(batch, token, width)``."""
        resized = nn.functional.interpolate(image, self.pixels, mode="bilinear", antialias=True)
        patches = self.embed((resized - self.mean) / self.spread)
        trained_positions = self.positions[:, 1:].transpose(1, 2).unflatten(2, self.trained_grid)
        positions = nn.functional.interpolate(trained_positions, self.grid, mode="bicubic")
        patch_tokens = (patches + positions).flatten(2).transpose(1, 2)
        class_token = self.class_token + self.positions[:, :1]
        return torch.cat([class_token.expand(image.shape[0], -1, -1), patch_tokens], 1)

    def forward(self, image: Tensor) -> list[Tensor]:
        """The normalised tokens at each stage, each ``(batch, token, width)``."""
        tokens = self._first_tokens(image)
        staged: list[Tensor] = []
        for number, block in enumerate(self.blocks):
            tokens = block(tokens)
            if number in self.stages:
                staged.append(self.norm(tokens))
        return staged

    def summary(self, image: Tensor) -> Tensor:
        """The class token and the mean patch of each stage, side by side, ``(batch, summary_size)``."""
        parts: list[Tensor] = []
        for tokens in self.forward(image):
            parts.append(tokens[:, 0])
            parts.append(tokens[:, 1:].mean(1))
        return torch.cat(parts, 1)

    def patches(self, image: Tensor) -> Tensor:
        """The last stage's patches, ``(batch, *grid, width)``."""
        tokens = self.forward(image)[-1]
        return tokens[:, 1:].unflatten(1, self.grid)
