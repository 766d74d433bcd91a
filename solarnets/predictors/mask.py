"""The predictor of ``experiment=cloud_mask``."""

import torch
from torch import Tensor, nn

from solarnets.clouds.masks import CloudMask, brightest_pixel
from solarnets.predictors.sky_views import channels_first


class Stateless(nn.Module):
    """A predictor of single pictures. It takes and returns an empty state, so that all exports are called alike."""

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        state: dict[str, Tensor] = {}
        return state


def picture_and_valid(inputs: dict[str, Tensor], shape: list[int]) -> tuple[Tensor, Tensor]:
    """The input ``picture`` at the working size, and its ``valid`` pixels: all, unless that input is given."""
    image = channels_first(inputs["picture"], shape)
    if "valid" in inputs:
        return image, nn.functional.interpolate(inputs["valid"][:, None].float(), shape)[:, 0] > 0.5
    return image, torch.ones_like(image[:, 0], dtype=torch.bool)


class MaskPredictor(Stateless):
    """Each pixel's probability of cloud, ``(batch, rows, columns)``, for pictures of any size."""

    def __init__(self, mask: CloudMask, shape: list[int]) -> None:
        super().__init__()
        self.mask, self.shape = mask, shape

    @torch.jit.export
    def step(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        image, valid = picture_and_valid(inputs, self.shape)
        odds = self.mask(image, valid, brightest_pixel(image))[:, None]
        return nn.functional.interpolate(odds, inputs["picture"].shape[1:3], mode="bilinear")[:, 0].sigmoid(), state

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        return self.step(inputs, state)
