"""The cloudless sky as an infrared camera sees it."""

import torch
from torch import Tensor, nn

# Rows: air mass, air temperature, dew point, azimuth and season, as in Atmosphere.predictors.
# Columns: the level at the Sun's row in K, and the growth per row in thousandths.
# These hold until clear frames are fitted: a dry mid-latitude sky through the Girasol camera.
PRIOR = [[238.0, 0.9], [4.5, 0.0], [0.0, 0.2], [3.0, 0.0], [3.0, 0.0]] + [[0.0, 0.0]] * 4
PRIOR_FRAMES = [0.01, 20.0, 20.0, 20.0, 20.0, 200.0, 200.0, 200.0, 200.0]  # how many frames each is worth


def fit_profile(temperature: Tensor, rows: Tensor, weight: Tensor) -> Tensor:
    """Level (K) and growth (per row) of ``level * exp(growth * rows)`` in each frame, ``(batch, 2)``.

    All arguments are ``(batch, height, width)``; ``rows`` counts down from the Sun.
    """
    weight = weight / (weight.sum((1, 2), keepdim=True) + 1e-9)
    log = (temperature.clamp(min=1.0) / 250.0).log()
    mean_row, mean_log = (weight * rows).sum((1, 2)), (weight * log).sum((1, 2))
    centred = rows - mean_row[:, None, None]
    growth = (weight * centred * log).sum((1, 2)) / ((weight * centred * centred).sum((1, 2)) + 1e-9)
    return torch.stack([250.0 * (mean_log - growth * mean_row).exp(), growth], 1)


def render_profile(profile: Tensor, rows: Tensor) -> Tensor:
    """The temperatures that a ``(batch, 2)`` profile stands for."""
    return profile[:, 0, None, None] * (profile[:, 1, None, None] * rows).exp()


class Atmosphere(nn.Module):
    """Predicts the clear sky's profile from weather, sun angles and season, by ridge regression."""

    coefficients: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("coefficients", torch.tensor(PRIOR))

    def predictors(self, time: Tensor, sun: Tensor, weather: Tensor) -> Tensor:
        elevation, azimuth = torch.deg2rad(sun[:, 0].clamp(min=10.0)), torch.deg2rad(sun[:, 1])
        mass = 1 / elevation.sin()
        season = ((time // 86_400_000_000_000).to(sun.dtype) / 365.2422 % 1.0) * (2 * torch.pi)
        columns = [
            torch.ones_like(mass),
            mass - 2.0,
            mass * mass * elevation.cos() - 3.5,  # how fast the air mass grows down the frame
            (weather[:, 0] - 5.0) / 10.0,
            (weather[:, 1] + 5.0) / 10.0,
            azimuth.sin(),
            azimuth.cos(),
            season.sin(),
            season.cos(),
        ]
        return torch.stack(columns, 1)

    def forward(self, time: Tensor, sun: Tensor, weather: Tensor) -> Tensor:
        """The profile, ``(batch, 2)``, from int64 nanoseconds, sun angles and weather."""
        level, growth = (self.predictors(time, sun, weather) @ self.coefficients).unbind(1)
        return torch.stack([level, growth.clamp(min=0.0) / 1000.0], 1)

    def fit(self, time: Tensor, sun: Tensor, weather: Tensor, profile: Tensor) -> None:
        """Fit the profiles of clear frames, shrinking towards the built-in coefficients."""
        design = self.predictors(time, sun, weather).double()
        prior = design.new_tensor(PRIOR)
        target = profile.double() * design.new_tensor([1.0, 1000.0]) - design @ prior
        normal = design.T @ design + design.new_tensor(PRIOR_FRAMES).diag()
        self.coefficients = (prior + torch.linalg.solve(normal, design.T @ target)).float()
