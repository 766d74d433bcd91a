"""Maps of the cloud plane: the records that the all-sky chain passes along, and what is measured on them.

In shapes, ``n`` stands for the batch and time axes merged.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.clouds.masks import masked_mean
from solarnets.tensors import root

_GLARE = 0.97  # brightness from which a pixel is the Sun's glare, which stands still while clouds move
_GLARE_FADE = 0.1  # the range of brightness below that, over which a pixel's weight rises to 1
_DISC_FALLOFF = 8.0  # powers of e that the weight loses for each radius beyond a disc's edge
_LEAST_LOG_WEIGHT = -30.0  # lesser weights add nothing, and their denormal products are slow on a CPU


class CloudMap(NamedTuple):
    """Frames on the cloud plane, north up. The first three are ``(n, size, size)``.

    Attributes:
        cloud: The probability of cloud.
        ratio: The blue ratio.
        brightness: From 0 to 1.
        valid: Where the camera sees the plane, ``(size, size)``.
    """

    cloud: Tensor
    ratio: Tensor
    brightness: Tensor
    valid: Tensor


class MapPairs(NamedTuple):
    """The images that motion methods match. Their two channels are the cloud and the detail of the blue ratio.

    Attributes:
        previous: Those of each frame's predecessor, ``(n, 2, size, size)``.
        current: Those of each frame, ``(n, 2, size, size)``.
        elapsed_s: Seconds between the two, ``(n, 1, 1, 1)``.
        last: Those of each stream's last frame, ``(batch, 2, size, size)``.
    """

    previous: Tensor
    current: Tensor
    elapsed_s: Tensor
    last: Tensor


class FlowHistory(NamedTuple):
    """The frames that the state remembers, followed by the new ones.

    Attributes:
        times: UTC nanoseconds, ``(batch, memory + time)``.
        flows: The two components of the velocity times their trust, and then that trust,
            ``(batch, memory + time, motion, 3, nodes, nodes)``.
    """

    times: Tensor
    flows: Tensor


class SkyTrace(NamedTuple):
    """What a run of frames shows.

    Attributes:
        now: The maps.
        wind: Each method's, in pixels a second to the right and down, ``(n, method, 2, nodes, nodes)``.
        state: The encoder's state after the last frame.
    """

    now: CloudMap
    wind: Tensor
    state: dict[str, Tensor]


class LaterMaps(NamedTuple):
    """What came at each horizon.

    Attributes:
        cloud: The probability of cloud, ``(n, horizon, size, size)``.
        known: Whether there was a frame that is not blank, ``(n, horizon)``.
    """

    cloud: Tensor
    known: Tensor


def matching_error(forecast: Tensor, actual: Tensor, valid: Tensor) -> Tensor:
    """The share of valid pixels that two soft maps classify differently (eq. 6).

    Args:
        forecast: The probability of cloud, ``(..., size, size)``.
        actual: The probability of cloud in the frame that came; it broadcasts with ``forecast``.
        valid: The pixels that count, ``(size, size)``.

    Returns:
        A share from 0 to 1 for each map, ``(...)``.
    """
    differs = (forecast > 0.5) != (actual > 0.5)
    return masked_mean(differs.float(), valid)


def flow_weight(now: CloudMap, glare: float = _GLARE, fade: float = _GLARE_FADE) -> Tensor:
    """How much each pixel counts in the flow, ``(n, size, size)``: those do that are seen and outside the glare."""
    outside_glare = ((glare - now.brightness) / fade).clamp(0.0, 1.0)
    return now.valid.float() * outside_glare


def describe_sky(now: CloudMap, fields: Tensor, wind: Tensor) -> Tensor:
    """The cloud cover, the mean and spread of the blue ratio, the brightness and the wind's speed, ``(n, 5)``.

    Args:
        now: The maps.
        fields: Their cloud, ratio and brightness, stacked to ``(n, 3, size, size)``.
        wind: As in :class:`SkyTrace`.
    """
    cloud_cover, mean_ratio, mean_brightness = masked_mean(fields, now.valid).unbind(1)
    ratio_departure = now.ratio - mean_ratio[:, None, None]
    ratio_spread = root(masked_mean(ratio_departure.square(), now.valid))
    default_wind = wind[:, -1].mean((2, 3))  # of the last method, in pixels a second
    size = now.valid.shape[0]
    speed = 100 * 60 * default_wind.norm(2, 1) / size  # hundredths of the map's width a minute
    return torch.stack([cloud_cover, mean_ratio, ratio_spread, mean_brightness, speed], 1)


def soft_disc(
    angle: Tensor, radius: float, falloff: float = _DISC_FALLOFF, least_log: float = _LEAST_LOG_WEIGHT
) -> Tensor:
    """Weights that are 1 where ``angle`` is within ``radius``, and fall off exponentially beyond it."""
    log_weight = falloff * (1 - angle / radius)
    return log_weight.clamp(least_log, 0.0).exp()
