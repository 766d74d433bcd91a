"""The predictor of ``experiment=cloud_mask``."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.clouds.masks import CloudMask, brightest_pixel
from solarnets.predictors.sky_views import channels_first


class Stateless(nn.Module):
    """A predictor of single pictures. It takes and returns an empty state, so that all exports are called alike."""

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """An empty state, whatever the size of the batch."""
        state: dict[str, Tensor] = {}
        return state


class _Picture(NamedTuple):
    """Pictures at the working size.

    Attributes:
        image: Floats from 0 to 255, ``(batch, 3, rows, columns)``.
        valid: The pixels that see the sky, ``(batch, rows, columns)``.
    """

    image: Tensor
    valid: Tensor


def picture_and_valid(inputs: dict[str, Tensor], shape: list[int]) -> _Picture:
    """The input ``picture`` at the working ``shape``, and its valid pixels: all, unless there is an input ``valid``."""
    image = channels_first(inputs["picture"], shape)
    if "valid" in inputs:
        given = inputs["valid"][:, None].float()
        valid = nn.functional.interpolate(given, shape)[:, 0] > 0.5  # Kornia's resize does not script
    else:
        valid = torch.ones_like(image[:, 0], dtype=torch.bool)
    return _Picture(image, valid)


class MaskPredictor(Stateless):
    """Gives each pixel's probability of cloud, for pictures of any size.

    Args:
        mask: Gives the log-odds of cloud.
        shape: Rows and columns at which the mask looks at a picture.
    """

    def __init__(self, mask: CloudMask, shape: list[int]) -> None:
        super().__init__()
        self.mask = mask
        self.shape = shape

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """Find the cloud in a batch of pictures.

        Args:
            inputs: The RGB ``picture`` ``(batch, rows, columns, 3)``, and optionally its ``valid`` pixels.
            state: Empty.

        Returns:
            The probability of cloud at the pictures' own size, ``(batch, rows, columns)``, and the same state.
        """
        image, valid = picture_and_valid(inputs, self.shape)
        log_odds = self.mask(image, valid, brightest_pixel(image))
        return self.probability(log_odds, inputs["picture"]), state

    def probability(self, log_odds: Tensor, picture: Tensor) -> Tensor:
        """The mask's log-odds as probabilities at the size of ``picture`` ``(batch, rows, columns, 3)``."""
        # Kornia's resize does not script.
        resized = nn.functional.interpolate(log_odds[:, None], picture.shape[1:3], mode="bilinear")
        return resized[:, 0].sigmoid()

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """Calling the module takes one :meth:`step`."""
        return self.step(inputs, state)
