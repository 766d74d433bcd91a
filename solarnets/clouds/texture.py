"""The twelve image features of Heinle, Macke and Srivastav 2010, as Huertas Tato 2019 lists them."""

import torch
from torch import Tensor

from solarnets.clouds.masks import blue_ratio, masked_mean

IMAGE_FEATURES = (
    "mean red", "mean blue", "blue deviation", "blue skewness", "red - green", "red - blue", "blue - green",
    "energy", "entropy", "contrast", "homogeneity", "cover",
)  # fmt: skip


def texture(grey: Tensor, valid: Tensor) -> Tensor:
    """Energy, entropy in bits, contrast and homogeneity of the co-occurrence of 256 levels along rows, ``(batch, 4)``.

    Each is a mean over the pairs of valid neighbours, so only the counts need the 256 x 256 matrix.
    """
    level = grey.round().clamp(0, 255).long()
    left, right = level[:, :, :-1], level[:, :, 1:]
    weight = (valid[:, :, :-1] & valid[:, :, 1:]).expand_as(left).to(grey.dtype)
    pair = (256 * left + right).flatten(1)
    counts = grey.new_zeros([grey.shape[0], 65536]).scatter_add(1, pair, weight.flatten(1))
    share = (counts.gather(1, pair).view_as(left) / (weight.sum((1, 2), keepdim=True) + 1e-9)).clamp(min=1e-12)
    step = (left - right).abs().to(grey.dtype)
    return masked_mean(torch.stack([share, -share.log2(), step * step, 1 / (1 + step)], 1), weight[:, None])


def image_features(image: Tensor, valid: Tensor, cloud: Tensor) -> Tensor:
    """``IMAGE_FEATURES`` over the valid pixels, ``(batch, 12)``, for the arguments of a mask and its log-odds."""
    red, green, blue = masked_mean(image, valid[:, None]).unbind(1)
    centred = image[:, 2] - blue[:, None, None]
    deviation = masked_mean(centred.square(), valid).sqrt()
    skewness = masked_mean(centred**3, valid) / (deviation**3 + 1e-9)
    spectral = torch.stack([red, blue, deviation, skewness, red - green, red - blue, blue - green], 1)
    return torch.cat([spectral, texture(image[:, 2], valid), masked_mean((cloud > 0).float(), valid)[:, None]], 1)


def relative_features(image: Tensor, valid: Tensor) -> Tensor:
    """Four features that exposure does not change, ``(batch, 4)``; they are not in the thesis.

    They are the mean and the deviation of the blue ratio, and the RMS change of log red over 2 and 8 pixels.
    """
    ratio, red = blue_ratio(image), (image[:, 0] + 1).log()
    mean = masked_mean(ratio, valid)
    features = [mean, masked_mean((ratio - mean[:, None, None]).square(), valid).sqrt()]
    for step in (2, 8):
        change = red[:, step:, step:] - red[:, :-step, :-step]
        features.append(masked_mean(change.square(), valid[:, step:, step:] & valid[:, :-step, :-step]).sqrt())
    return torch.stack(features, 1)
