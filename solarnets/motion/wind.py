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
    a, b = strain[:, :1], strain[:, 1:]
    x, y = points[:, 0], points[:, 1]
    return torch.stack([a * x + b * y, b * x - a * y], 1)


def wind_at(wind: Wind, points: Tensor) -> Tensor:
    """The field's vectors at ``points``."""
    return wind.velocity[:, :, None] + _stretch(wind.strain, points)


def stream_function(wind: Wind, points: Tensor) -> Tensor:
    """Constant along streamlines and 0 at the origin, ``(batch, n)``: u is its y derivative."""
    mean = wind.velocity[:, :, None] + 0.5 * _stretch(wind.strain, points)
    return mean[:, 0] * points[:, 1] - mean[:, 1] * points[:, 0]


def potential(wind: Wind, points: Tensor) -> Tensor:
    """Rises downwind and is 0 at the origin, ``(batch, n)``: the wind is its gradient."""
    return ((wind.velocity[:, :, None] + 0.5 * _stretch(wind.strain, points)) * points).sum(1)


def trace_upwind(wind: Wind, time: Tensor) -> Tensor:
    """Where the air is now that reaches the origin after ``time`` ``(batch, n)``, in closed form."""
    rate = norm(wind.strain[:, :1], wind.strain[:, 1:])
    half = (0.5 * rate * time).clamp(1e-6, 5.0)
    along = time * (2 * half).sinh() / (2 * half)
    across = 0.5 * (time * half.sinh() / half) ** 2
    start = wind.velocity[:, :, None]
    return across[:, None] * _stretch(wind.strain, start) - along[:, None] * start


def wind_statistics(points: Tensor, vectors: Tensor, weight: Tensor) -> Tensor:
    """Sufficient statistics of the fit, ``(batch, 2, 5, 5)``. Those of several frames add up.

    ``weight`` is ``(batch, 2, n)``: each component of each vector has its own.
    """
    x, y = points[:, 0], points[:, 1]
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    for_u = torch.stack([one, zero, x, y, vectors[:, 0]], 1)
    for_v = torch.stack([zero, one, -y, x, vectors[:, 1]], 1)
    design = torch.stack([for_u, for_v], 1).double()
    return (design * weight[:, :, None]) @ design.transpose(2, 3)


def solve_wind(statistics: Tensor, stiffness: float = 0.0) -> Wind:
    """The weighted least-squares field, in float64. With no weight at all, it is a calm.

    Args:
        statistics: From :func:`wind_statistics`.
        stiffness: A squared length. Strain is shrunk unless the points spread farther than that.
    """
    total = statistics.sum(1)
    weight = total.diagonal(0, 1, 2)[:, :2]
    shrink = stiffness * weight.sum(1, keepdim=True).expand(-1, 2)
    ridge = torch.cat([torch.zeros_like(shrink), shrink], 1) + 1e-9 * total.diagonal(0, 1, 2)[:, :4] + 1e-12
    solution = torch.linalg.solve_ex(total[:, :4, :4] + torch.diag_embed(ridge), total[:, :4, 4:])[0][..., 0]
    residual = torch.cat([solution, -torch.ones_like(solution[:, :1])], 1)[:, None]
    squares = ((statistics * residual[:, :, None]).sum(3) * residual).sum(2)
    return Wind(solution[:, :2], solution[:, 2:], (squares / (weight + 1e-12)).clamp(min=1e-24).sqrt())


def robust_wind_statistics(points: Tensor, vectors: Tensor, weight: Tensor, stiffness: float = 0.0) -> Tensor:
    """:func:`wind_statistics` after two rounds of Cauchy reweighting against stray vectors."""
    statistics = wind_statistics(points, vectors, weight)
    for _ in range(2):
        wind = solve_wind(statistics, stiffness)
        misfit = ((vectors - wind_at(wind, points)) / wind.error[:, :, None]).square().sum(1, keepdim=True)
        statistics = wind_statistics(points, vectors, weight / (1 + 0.5 * misfit))
    return statistics
