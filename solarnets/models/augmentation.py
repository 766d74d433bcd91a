"""Random changes to training pictures, through ``kornia.augmentation``.

Kornia reads a range back to the host to check it, so each pipeline is built once for a device and then kept. From
there on it draws and warps on that device. None is part of a model, so checkpoints hold nothing of them.
"""

from functools import cache
from typing import Any

import torch
from kornia.augmentation import IntensityAugmentationBase2D, RandomAffine, RandomHorizontalFlip, RandomVerticalFlip
from kornia.geometry import warp_affine
from torch import Tensor, nn

_ANY_TURN = (-180.0, 180.0)  # degrees
_CROP_SHIFT = (0.25, 0.25)  # of the picture's width and height at most, so that most of a crop lies inside it
_EXPOSURE = 0.1  # the gain of all channels is within so much of 1
_TINT = 0.01  # the same for the gain of each; slight, since the ratio of red and blue is what tells cloud from sky
_WHITE = 255.0


class _TurnedCrop(RandomAffine):
    """A square from near the middle of a turned picture. Only its own pixels are warped, each from the nearest one."""

    def __init__(self, size: int, device: torch.device) -> None:
        degrees = torch.tensor(_ANY_TURN, device=device)
        shift = torch.tensor(_CROP_SHIFT, device=device)
        super().__init__(degrees, shift, p=1.0)
        self.size = size

    def apply_transform(
        self, input: Tensor, params: dict[str, Tensor], flags: dict[str, Any], transform: Tensor | None = None
    ) -> Tensor:
        assert transform is not None
        height, width = input.shape[2:]
        to_crop = transform[:, :2].clone()
        to_crop[:, 0, 2] -= (width - self.size) / 2
        to_crop[:, 1, 2] -= (height - self.size) / 2
        return warp_affine(input, to_crop, (self.size, self.size), "nearest")


class _Exposure(IntensityAugmentationBase2D):
    """A gain for each colour. Kornia's ``RandomContrast`` has one for all three, and reads it back to the host."""

    def generate_parameters(self, batch_shape: tuple[int, ...]) -> dict[str, Tensor]:
        count, channels = batch_shape[:2]
        exposure = torch.empty(count, 1, device=self.device).uniform_(1 - _EXPOSURE, 1 + _EXPOSURE)
        tint = torch.empty(count, channels, device=self.device).uniform_(1 - _TINT, 1 + _TINT)
        return {"gain": exposure * tint}

    def apply_transform(
        self, input: Tensor, params: dict[str, Tensor], flags: dict[str, Any], transform: Tensor | None = None
    ) -> Tensor:
        return (input * params["gain"][..., None, None]).clamp(max=_WHITE)


def _pipeline(device: torch.device, *steps: Any) -> nn.Sequential:
    """Kornia's augmentations one after another, each drawing on ``device``."""
    for step in steps:
        step.set_rng_device_and_dtype(device, torch.float32)
    return nn.Sequential(*steps)


@cache
def flips(device: torch.device) -> nn.Sequential:
    """Flips each of ``(batch, channel, rows, columns)`` along either axis with an even chance."""
    return _pipeline(device, RandomHorizontalFlip(), RandomVerticalFlip())


@cache
def mirrors(device: torch.device) -> nn.Sequential:
    """Swaps left and right in half of ``(batch, channel, rows, columns)``."""
    return _pipeline(device, RandomHorizontalFlip())


@cache
def turns(device: torch.device) -> nn.Sequential:
    """Mirrors half of ``(batch, channel, size, size)``, and turns each about its middle."""
    degrees = torch.tensor(_ANY_TURN, device=device)
    turn = RandomAffine(degrees, padding_mode="border", align_corners=True, p=1.0)
    return _pipeline(device, RandomHorizontalFlip(), turn)


@cache
def turned_crops(size: int, device: torch.device) -> nn.Sequential:
    """Cuts a turned square of ``size`` pixels from each picture, and mirrors half. What lies outside becomes 0."""
    return _pipeline(device, _TurnedCrop(size, device), RandomHorizontalFlip())


@cache
def exposures(device: torch.device) -> nn.Sequential:
    """Changes the exposure and the tint of each of ``(batch, 3, rows, columns)``, from 0 to 255."""
    return _pipeline(device, _Exposure(p=1.0))
