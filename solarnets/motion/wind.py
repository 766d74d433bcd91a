"""A divergence-free, curl-free wind field fitted to motion vectors.

Affine fields of this kind have four parameters: ``u = u0 + a x + b y`` and ``v = v0 + b x - a y``.
Fitting those meets both constraints exactly. Lengths and times may be in any unit.
Points and vectors are ``(batch, 2, n)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.tensors import norm


class Wind(NamedTuple):
    """A fitted field.

    Attributes:
        velocity: ``(u0, v0)``, the wind at the origin, ``(batch, 2)``.
        strain: ``(a, b)``, ``(batch, 2)``.
        error: Weighted RMS misfit of u and v, ``(batch, 2)``.
    """

    velocity: Tensor
    strain: Tensor
    error: Tensor


def _stretch(strain: Tensor, points: Tensor) -> Tensor:
    """The part of the field that changes with place, ``(batch, 2, n)``."""
    a, b = strain.split(1, 1)
    x, y = points.unbind(1)
    u = a * x + b * y
    v = b * x - a * y
    return torch.stack([u, v], 1)


def wind_at(wind: Wind, points: Tensor) -> Tensor:
    """The field's vectors at ``points``, ``(batch, 2, n)``."""
    return wind.velocity[:, :, None] + _stretch(wind.strain, points)


def _mean_wind_to(wind: Wind, points: Tensor) -> Tensor:
    """The mean vector on the straight line from the origin to each point, which makes line integrals exact."""
    return wind.velocity[:, :, None] + 0.5 * _stretch(wind.strain, points)


def stream_function(wind: Wind, points: Tensor) -> Tensor:
    """The stream function, ``(batch, n)``: constant along streamlines and 0 at the origin. u is its y derivative."""
    u, v = _mean_wind_to(wind, points).unbind(1)
    x, y = points.unbind(1)
    return u * y - v * x


def potential(wind: Wind, points: Tensor) -> Tensor:
    """The velocity potential, ``(batch, n)``: it rises downwind and is 0 at the origin. The wind is its gradient."""
    return (_mean_wind_to(wind, points) * points).sum(1)


def trace_upwind(wind: Wind, time: Tensor) -> Tensor:
    """Where the air is now that reaches the origin after ``time``.

    The strain matrix S squares to ``r^2 I``, where r is the strain's length. So for the wind w at the origin, the
    path has the closed form ``(cosh(r t) - 1) / r^2 * S w - sinh(r t) / r * w``.

    Args:
        wind: The field to follow.
        time: ``(batch, n)``.

    Returns:
        Points, ``(batch, 2, n)``.
    """
    least_half_angle = 1e-6  # without strain, both factors would be 0 / 0
    most_half_angle = 5.0  # keeps a wild strain from overflowing

    a, b = wind.strain.split(1, 1)
    half_angle = (0.5 * norm(a, b) * time).clamp(least_half_angle, most_half_angle)
    angle = 2 * half_angle
    straight_factor = time * angle.sinh() / angle
    # cosh(x) - 1 is written as 2 sinh(x / 2)^2, which keeps its digits for a weak strain.
    bend_factor = 0.5 * (time * half_angle.sinh() / half_angle) ** 2

    at_origin = wind.velocity[:, :, None]
    bend = bend_factor[:, None] * _stretch(wind.strain, at_origin)
    return bend - straight_factor[:, None] * at_origin


def wind_statistics(points: Tensor, vectors: Tensor, weight: Tensor) -> Tensor:
    """Sufficient statistics of the fit. Those of several frames add up.

    Each component of a vector gives one equation: four factors on ``(u0, v0, a, b)``, then the measured value.
    The statistics are the weighted sums of the products of those five numbers, for u and for v.

    Args:
        points: ``(batch, 2, n)``.
        vectors: The wind measured at them, ``(batch, 2, n)``.
        weight: ``(batch, 2, n)``: each component of each vector has its own.

    Returns:
        float64, ``(batch, 2, 5, 5)``.
    """
    x, y = points.unbind(1)
    u, v = vectors.unbind(1)
    one = torch.ones_like(x)
    zero = torch.zeros_like(x)
    u_equation = torch.stack([one, zero, x, y, u], 1)
    v_equation = torch.stack([zero, one, -y, x, v], 1)
    equations = torch.stack([u_equation, v_equation], 1).double()  # (batch, 2, 5, n)
    return (equations * weight[:, :, None]) @ equations.transpose(2, 3)


def _squared_misfit(statistics: Tensor, parameters: Tensor) -> Tensor:
    """The weighted sums of the squared misfits of u and of v, ``(batch, 2)``, for ``parameters`` ``(batch, 4)``."""
    # An equation's five numbers times these give the fitted value minus the measured one.
    minus_one = -torch.ones_like(parameters[:, :1])
    to_misfit = torch.cat([parameters, minus_one], 1)[:, None]
    products = (statistics * to_misfit[:, :, None]).sum(3)
    return (products * to_misfit).sum(2)


def solve_wind(statistics: Tensor, stiffness: float = 0.0) -> Wind:
    """The weighted least-squares field. With no weight at all, it is a calm.

    Args:
        statistics: From :func:`wind_statistics`.
        stiffness: A squared length. Strain is shrunk unless the points spread farther than that.

    Returns:
        The field, in float64.
    """
    both_components = statistics.sum(1)
    normal_matrix = both_components[:, :4, :4]
    right_side = both_components[:, :4, 4:]
    diagonal = normal_matrix.diagonal(0, 1, 2)
    total_weight = diagonal[:, :2]  # of u and of v, since the factors on u0 and v0 are 1

    strain_ridge = stiffness * total_weight.sum(1, keepdim=True).expand(-1, 2)
    velocity_ridge = torch.zeros_like(strain_ridge)
    ridge = torch.cat([velocity_ridge, strain_ridge], 1)
    ridge = ridge + 1e-9 * diagonal + 1e-12  # so that points on one line, or none, still give a solution
    solution, _ = torch.linalg.solve_ex(normal_matrix + torch.diag_embed(ridge), right_side)
    parameters = solution[..., 0]

    mean_square = _squared_misfit(statistics, parameters) / (total_weight + 1e-12)
    velocity, strain = parameters.split(2, 1)
    return Wind(velocity, strain, error=mean_square.clamp(min=1e-24).sqrt())


def robust_wind_statistics(points: Tensor, vectors: Tensor, weight: Tensor, stiffness: float = 0.0) -> Tensor:
    """:func:`wind_statistics` after two rounds of Cauchy reweighting against stray vectors.

    Each round fits the field with ``stiffness``, and lowers the weight of the vectors that lie far from it.
    """
    rounds = 2
    statistics = wind_statistics(points, vectors, weight)
    for _ in range(rounds):
        wind = solve_wind(statistics, stiffness)
        standard_misfit = (vectors - wind_at(wind, points)) / wind.error[:, :, None]
        mean_square = standard_misfit.square().mean(1, keepdim=True)
        statistics = wind_statistics(points, vectors, weight / (1 + mean_square))
    return statistics
