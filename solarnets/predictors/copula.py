"""How a forecast's errors at different lead times go together."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

PATHS = 512  # a power of two, at which Sobol points are most even
_SEED = 0  # fixed, so that the same forecast always gets the same paths
DEFAULT_NOTE = (
    "This model has no copula of its own, so the default serves. Training with drop= or energy=true fits one."
)
_OWN_WEATHER_FROM = 180.0  # minutes of lead from which an error no longer grows from the present
_WEATHER_LASTS = 150.0  # minutes between two such leads at which their correlation has fallen to 1 / e
_JITTER = 1e-9  # on the diagonal, without which the smoothest correlations have no Cholesky factor


class Copula(NamedTuple):
    """A Gaussian copula over lead times, whose correlation is ``exp(-(|log(s / t)| / reach) ** smoothness)``.

    It goes by the ratio of the two leads s and t, since both errors grow from the same present. So it serves any
    step and any horizons. With a reach of 2 and a smoothness of 1 it is that of a random walk. The default
    is shorter, since a cloud that has come also goes.

    Attributes:
        reach: The logarithm of the ratio at which the correlation has fallen to 1 / e.
        smoothness: Above 0 and up to 2. The lower it is, the more a path jumps from one row to the next.
    """

    reach: float = 1.2
    smoothness: float = 1.0

    def correlation(self, leads: Tensor, minutes: Tensor | None = None) -> Tensor:
        """``(lead, lead)`` in float64, for leads above 0 in any unit.

        Where their ``minutes`` are given, errors more than three hours ahead also part with the time between them.
        """
        position = leads.double().log() / self.reach
        if minutes is not None:
            position = position + (minutes - _OWN_WEATHER_FROM).clamp(min=0.0) / _WEATHER_LASTS
        distance = (position[:, None] - position).abs()
        return torch.exp(-(distance**self.smoothness))

    def normal_scores(self, leads: Tensor, minutes: Tensor | None = None) -> Tensor:
        """Fixed quasi-random paths of standard normal values, ``(lead, path)`` in float64."""
        count = len(leads)
        sobol = SobolEngine(count, scramble=True, seed=_SEED)
        uniform = sobol.draw(PATHS, dtype=torch.float64).to(leads.device)
        independent = torch.special.ndtri(uniform.T)
        jitter = _JITTER * torch.eye(count, device=leads.device)
        correlated = torch.linalg.cholesky(self.correlation(leads, minutes) + jitter) @ independent

        # Only their order is kept, so that at each lead the paths are spread exactly as the forecast is.
        rank = correlated.argsort(1).argsort(1)
        return torch.special.ndtri((rank.double() + 0.5) / PATHS)
