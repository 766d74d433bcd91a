"""The twelve image features of Heinle, Macke and Srivastav 2010, as Huertas Tato 2019 lists them."""

import torch
from torch import Tensor

from solarnets.clouds.masks import blue_ratio, masked_mean, masked_variance

IMAGE_FEATURES = (
    "mean red", "mean blue", "blue deviation", "blue skewness", "red - green", "red - blue", "blue - green",
    "energy", "entropy", "contrast", "homogeneity", "cover",
)  # fmt: skip


def _pair_shares(left: Tensor, right: Tensor, weight: Tensor, levels: int) -> Tensor:
    """For each pair of neighbours' levels, its entry in the image's normalised co-occurrence matrix."""
    entry = (levels * left + right).flatten(1)
    counts = weight.new_zeros([weight.shape[0], levels * levels])
    counts = counts.scatter_add(1, entry, weight.flatten(1))
    own_count = counts.gather(1, entry).view_as(left)
    pairs = weight.sum((1, 2), keepdim=True)
    return (own_count / (pairs + 1e-9)).clamp(min=1e-12)


def texture(grey: Tensor, valid: Tensor) -> Tensor:
    """Four statistics of the co-occurrence of 256 grey levels along rows (eqs. 3.5 to 3.8).

    A sum over the co-occurrence matrix, weighted by its entries, is a mean over the pairs of valid neighbours. So only
    the counts need the 256 x 256 matrix. The entropy has the minus sign that eq. 3.6 lacks.

    Args:
        grey: From 0 to 255, ``(batch, rows, columns)``.
        valid: The pixels that see the sky.

    Returns:
        Energy, entropy in bits, contrast and homogeneity, ``(batch, 4)``.
    """
    levels = 256
    level = grey.round().clamp(0, levels - 1).long()
    left = level[:, :, :-1]
    right = level[:, :, 1:]
    both_valid = valid[:, :, :-1] & valid[:, :, 1:]
    weight = both_valid.expand_as(left).to(grey.dtype)

    share = _pair_shares(left, right, weight, levels)
    difference = (left - right).abs().to(grey.dtype)
    energy = share
    entropy = -share.log2()
    contrast = difference * difference
    homogeneity = 1 / (1 + difference)
    per_pair = torch.stack([energy, entropy, contrast, homogeneity], 1)
    return masked_mean(per_pair, weight[:, None])


def _spectral_features(image: Tensor, valid: Tensor) -> Tensor:
    """The first seven of ``IMAGE_FEATURES``, ``(batch, 7)``."""
    red, green, blue = masked_mean(image, valid[:, None]).unbind(1)
    centred_blue = image[:, 2] - blue[:, None, None]
    deviation = masked_mean(centred_blue.square(), valid).sqrt()
    skewness = masked_mean(centred_blue**3, valid) / (deviation**3 + 1e-9)
    return torch.stack([red, blue, deviation, skewness, red - green, red - blue, blue - green], 1)


def image_features(image: Tensor, valid: Tensor, cloud: Tensor) -> Tensor:
    """``IMAGE_FEATURES`` over the valid pixels. The texture is that of the blue channel.

    Args:
        image: RGB from 0 to 255, ``(batch, 3, rows, columns)``.
        valid: The pixels that see the sky, ``(batch, rows, columns)`` or ``(1, rows, columns)``.
        cloud: A mask's log-odds, ``(batch, rows, columns)``.

    Returns:
        ``(batch, 12)``.
    """
    spectral = _spectral_features(image, valid)
    blue_texture = texture(image[:, 2], valid)
    cover = masked_mean((cloud > 0).float(), valid)
    return torch.cat([spectral, blue_texture, cover[:, None]], 1)


def _rms_change(values: Tensor, valid: Tensor, step: int) -> Tensor:
    """The RMS difference between valid pixels that lie ``step`` apart along the diagonal, ``(batch,)``."""
    change = values[:, step:, step:] - values[:, :-step, :-step]
    both_valid = valid[:, step:, step:] & valid[:, :-step, :-step]
    return masked_mean(change.square(), both_valid).sqrt()


def relative_features(image: Tensor, valid: Tensor) -> Tensor:
    """Four features that exposure does not change; they are not in the thesis.

    Args:
        image: RGB from 0 to 255, ``(batch, 3, rows, columns)``.
        valid: The pixels that see the sky, ``(batch, rows, columns)`` or ``(1, rows, columns)``.

    Returns:
        The blue ratio's mean and deviation, and the RMS change of log red over 2 and 8 pixels, ``(batch, 4)``.
    """
    ratio = blue_ratio(image)
    mean = masked_mean(ratio, valid)
    deviation = masked_variance(ratio, valid).sqrt()
    log_red = (image[:, 0] + 1).log()
    fine_change = _rms_change(log_red, valid, step=2)
    coarse_change = _rms_change(log_red, valid, step=8)
    return torch.stack([mean, deviation, fine_change, coarse_change], 1)
