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
        shape: The distributions' shape parameter, ``(batch, steps)``.
        scale: Their scale, in the wind's unit of time, ``(batch, steps)``.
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


def _relative_speed_error(wind: Wind, points: Tensor) -> Tensor:
    """The standard deviation of the wind's speed at ``points``, as a share of that speed, ``(batch, n)``."""
    vectors = wind_at(wind, points)
    speed = norm(vectors[:, 0], vectors[:, 1])
    # The error of each component counts as far as the wind blows along it.
    error_along_wind = vectors * wind.error[:, :, None] / speed[:, None]
    speed_error = norm(error_along_wind[:, 0], error_along_wind[:, 1])
    return speed_error / speed


def sun_streamline(wind: Wind, duration: float, steps: int = 48) -> Streamline:
    """Trace the streamline into the Sun, and say when the air at each of its points arrives.

    A step's crossing time has the relative error of the wind's speed there. The sum of the steps is the gamma
    distribution with their summed mean and variance. Eq. 40 adds up shapes instead, which holds only for equal scales.

    Args:
        wind: The field to follow.
        duration: The mean arrival time from the farthest point, in the wind's unit of time.
        steps: How many points. They are equally far apart in mean crossing time.

    Returns:
        The points and their arrival times.
    """
    least_relative_error = 0.2  # spreads each arrival over neighbouring steps
    most_relative_error = 1.0  # that of an exponential distribution

    crossing_time = duration / steps
    step_numbers = torch.arange(1, steps + 1, dtype=wind.velocity.dtype, device=wind.velocity.device)
    batch = wind.velocity.shape[0]
    mean_arrival = (crossing_time * step_numbers).expand(batch, -1)
    points = trace_upwind(wind, mean_arrival)

    relative_error = _relative_speed_error(wind, points).clamp(least_relative_error, most_relative_error)
    variance = (crossing_time * relative_error).square().cumsum(1)
    return Streamline(points, shape=mean_arrival * mean_arrival / variance, scale=variance / mean_arrival)


def gamma_cdf(time: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
    """The gamma distribution function at ``time``. Unlike torch's, it has a gradient for every argument.

    The cube root of a gamma variable over its mean is nearly normal (Wilson and Hilferty 1931).
    """
    cube_root = (time / (shape * scale)) ** (1 / 3)
    variance = 1 / (9 * shape)
    from_mean = cube_root - 1 + variance  # the mean is 1 - variance
    return 0.5 * (1 + (from_mean / (2 * variance).sqrt()).erf())


def _step_weights(line: Streamline, horizons: Tensor) -> Tensor:
    """The chance that each step of the streamline covers the Sun at each horizon, ``(batch, horizon, steps)``.

    A step does so when its near end has arrived and its far end has not. These are exact where eq. 42 takes a
    density, and they sum to 1.
    """
    far_end_arrived = gamma_cdf(horizons[:, None], line.shape[:, None], line.scale[:, None])
    at_sun = torch.ones_like(far_end_arrived[..., :1])
    near_end_arrived = torch.cat([at_sun, far_end_arrived[..., :-1]], 2)
    weight = (near_end_arrived - far_end_arrived).clamp(min=1e-12)
    return weight / weight.sum(2, keepdim=True)


def _step_middles(line: Streamline) -> Tensor:
    """The point half way along each step of the streamline, ``(batch, steps, 2)``."""
    sun = torch.zeros_like(line.points[..., :1])
    near_ends = torch.cat([sun, line.points[..., :-1]], 2)
    return 0.5 * (near_ends + line.points).transpose(1, 2)


def origin_of_cover(wind: Wind, line: Streamline, horizons: Tensor) -> Origin:
    """Where the air is now that covers the Sun at each horizon.

    Args:
        wind: Its error adds a drift to each axis (eq. 43).
        line: From :func:`sun_streamline`.
        horizons: In the wind's unit of time, ``(horizon,)``.

    Returns:
        The mean and covariance of the air's position.
    """
    weight = _step_weights(line, horizons)
    middles = _step_middles(line)
    mean = weight @ middles

    offset = middles[:, None] - mean[:, :, None]  # (batch, horizon, steps, 2)
    along_streamline = (offset * weight[..., None]).transpose(2, 3) @ offset
    drift = horizons[:, None] * wind.error[:, None]  # (batch, horizon, 2)
    return Origin(mean, covariance=along_streamline + torch.diag_embed(drift.square()))


def wave_weight(wind: Wind, points: Tensor, valid: Tensor) -> Tensor:
    """Eq. 55: how near each valid point is to the Sun's streamline.

    The equation depends on where the potential is 0, which the paper leaves open. Here that is at the Sun.

    Args:
        wind: The fitted field.
        points: ``(batch, 2, n)``.
        valid: 1 for the points that count and 0 for the rest, ``(batch, n)``.

    Returns:
        Weights that sum to 1, ``(batch, n)``.
    """
    least_weight = 1e-6  # against the largest; in a calm it gives all valid points the same
    off_streamline = stream_function(wind, points).abs() * valid
    nearness = off_streamline.amax(1, keepdim=True) - off_streamline
    wave = (nearness.square() + potential(wind, points).square()) * valid
    wave = wave / (wave.amax(1, keepdim=True) + 1e-30)
    wave = wave + least_weight * valid
    return wave / (wave.sum(1, keepdim=True) + 1e-30)


def cover_probability(origin: Origin, points: Tensor, prior: Tensor) -> Tensor:
    """Each point's probability of covering the Sun: the Gaussian of ``origin`` times a prior, normalised.

    When the Gaussian lies outside the view, the nearest points take its weight.

    Args:
        origin: From :func:`origin_of_cover`.
        points: ``(batch, 2, n)``.
        prior: Each point's own weight, ``(batch, n)``.

    Returns:
        Probabilities that sum to 1 over the points, ``(batch, horizon, n)``.
    """
    impossible = -1e20  # the logarithm of no weight; it is finite so that a row of them gives no NaN
    lowest_score = -40.0  # weights under exp(-40) add nothing, and their denormal products are slow on a CPU

    # The Gaussian is that of x times that of y given x, which needs no matrix inverse. Each is (batch, horizon, 1).
    variance_x, covariance_xy, _, variance_y = origin.covariance.flatten(2).split(1, 2)
    slope = covariance_xy / variance_x
    variance_given_x = (variance_y - slope * covariance_xy).clamp(min=1e-20)

    mean_x, mean_y = origin.mean.split(1, 2)
    x = points[:, None, 0] - mean_x  # (batch, horizon, n)
    y = points[:, None, 1] - mean_y
    # addcmul(a, b, c) is a + b * c in one pass over these large tensors.
    y = torch.addcmul(y, x, slope, value=-1.0)  # what x does not explain

    log_prior = torch.where(prior > 0, prior.clamp(min=1e-30).log(), impossible)
    score = torch.addcmul(log_prior[:, None], x * x, -0.5 / variance_x)
    score = torch.addcmul(score, y * y, -0.5 / variance_given_x)
    score = score - score.amax(2, keepdim=True)
    return score.clamp(min=lowest_score).softmax(2)


def weighted_moments(probability: Tensor, fields: Tensor) -> Tensor:
    """What the air that covers the Sun at each horizon is like.

    Args:
        probability: From :func:`cover_probability`, ``(batch, horizon, n)``.
        fields: Quantities at the same points, ``(batch, field, n)``.

    Returns:
        Each field's weighted mean and standard deviation, ``(batch, field, horizon, 2)``.
    """
    # Centring first keeps the variance, a difference of squares, from losing its digits.
    centre = fields.mean(2, keepdim=True)
    centred = fields - centre
    weights = probability.transpose(1, 2)
    mean = centred @ weights
    variance = (centred * centred) @ weights - mean * mean
    deviation = variance.clamp(min=1e-12).sqrt()
    return torch.stack([mean + centre, deviation], 3)
