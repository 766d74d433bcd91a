"""Which air reaches the Sun when (Terren-Serrano and Martinez-Ramon 2021, eqs. 37 to 48, 54 and 55).

The Sun is at the origin of the cloud plane. Points are ``(batch, 2, n)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.motion.wind import Wind, potential, stream_function, trace_upwind, wind_at
from solarnets.tensors import norm


class Streamline(NamedTuple):
    """Points upwind of the Sun, nearest first, and the gamma distribution of each one's arrival time.

    Attributes:
        points: ``(batch, 2, steps)``.
        shape: ``(batch, steps)``.
        scale: In the wind's unit of time, ``(batch, steps)``.
    """

    points: Tensor
    shape: Tensor
    scale: Tensor


class Origin(NamedTuple):
    """A Gaussian over where the air is now that covers the Sun at each horizon.

    Attributes:
        mean: ``(batch, horizon, 2)``.
        covariance: ``(batch, horizon, 2, 2)``.
    """

    mean: Tensor
    covariance: Tensor


def sun_streamline(wind: Wind, duration: float, steps: int = 48) -> Streamline:
    """The streamline into the Sun, in steps of equal mean crossing time that add up to ``duration``.

    A step's crossing time has the relative error of the wind's speed there. The sum of the steps is the
    gamma distribution with their summed mean and variance.
    """
    step = duration / steps
    time = step * torch.arange(1, steps + 1, dtype=wind.velocity.dtype, device=wind.velocity.device)
    time = time.expand(wind.velocity.shape[0], -1)
    points = trace_upwind(wind, time)
    vectors = wind_at(wind, points)
    speed = norm(vectors[:, 0], vectors[:, 1])
    along = vectors * wind.error[:, :, None] / speed[:, None]
    # The floor spreads each arrival over neighbouring steps; the cap is an exponential's spread.
    variance = (step * (norm(along[:, 0], along[:, 1]) / speed).clamp(0.2, 1.0)).square().cumsum(1)
    return Streamline(points, time * time / variance, variance / time)


def gamma_cdf(time: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
    """The gamma distribution function (Wilson and Hilferty 1931). Unlike torch's, it has every gradient."""
    ninth = 1 / (9 * shape)
    score = ((time / (shape * scale)) ** (1 / 3) - 1 + ninth) / (2 * ninth).sqrt()
    return 0.5 * (1 + score.erf())


def origin_of_cover(wind: Wind, line: Streamline, horizons: Tensor) -> Origin:
    """Mean and covariance of the covering air's position, with the drift that the wind's error allows."""
    arrived = gamma_cdf(horizons[:, None], line.shape[:, None], line.scale[:, None])
    weight = (torch.cat([torch.ones_like(arrived[..., :1]), arrived[..., :-1]], 2) - arrived).clamp(min=1e-12)
    weight = weight / weight.sum(2, keepdim=True)
    nearer = torch.cat([torch.zeros_like(line.points[..., :1]), line.points[..., :-1]], 2)
    middle = 0.5 * (nearer + line.points).transpose(1, 2)
    mean = weight @ middle
    offset = middle[:, None] - mean[:, :, None]
    drift = torch.diag_embed((horizons[:, None] * wind.error[:, None]).square())
    return Origin(mean, (offset * weight[..., None]).transpose(2, 3) @ offset + drift)


def wave_weight(wind: Wind, points: Tensor, valid: Tensor) -> Tensor:
    """Eq. 55, ``(batch, n)``: how near each valid point is to the Sun's streamline. It sums to 1."""
    away = stream_function(wind, points).abs() * valid
    wave = ((away.amax(1, keepdim=True) - away).square() + potential(wind, points).square()) * valid
    wave = wave / (wave.amax(1, keepdim=True) + 1e-30) + 1e-6 * valid
    return wave / (wave.sum(1, keepdim=True) + 1e-30)


def cover_probability(origin: Origin, points: Tensor, prior: Tensor) -> Tensor:
    """Each point's probability of covering the Sun, ``(batch, horizon, n)``.

    It is the Gaussian times ``prior`` ``(batch, n)``, normalised. When the Gaussian lies outside the view,
    the nearest points take its weight.
    """
    xx, xy, yy = origin.covariance[..., 0, 0], origin.covariance[..., 0, 1], origin.covariance[..., 1, 1]
    slope = xy / xx
    rest = (yy - slope * xy).clamp(min=1e-20)
    x = points[:, None, 0] - origin.mean[..., :1]
    y = torch.addcmul(points[:, None, 1] - origin.mean[..., 1:], x, slope[..., None], value=-1.0)
    log_prior = torch.where(prior > 0, prior.clamp(min=1e-30).log(), -1e20)
    score = torch.addcmul(log_prior[:, None], x * x, (-0.5 / xx)[..., None])
    score = torch.addcmul(score, y * y, (-0.5 / rest)[..., None])
    # Weights under exp(-40) add nothing, and their denormal products are slow on a CPU.
    return (score - score.amax(2, keepdim=True)).clamp(min=-40.0).softmax(2)


def weighted_moments(probability: Tensor, fields: Tensor) -> Tensor:
    """Mean and standard deviation of ``fields`` ``(batch, field, n)``, as ``(batch, field, horizon, 2)``."""
    centre = fields.mean(2, keepdim=True)
    centred = fields - centre
    weights = probability.transpose(1, 2)
    mean = centred @ weights
    variance = (centred * centred) @ weights - mean * mean
    return torch.stack([mean + centre, variance.clamp(min=1e-12).sqrt()], 3)
