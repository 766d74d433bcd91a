"""The cloudless sky as an infrared camera sees it.

A clear sky looks warmer towards the horizon. Its profile down a frame is ``level * exp(growth * rows)``, where
``rows`` counts down from the Sun's row. A profile is held as ``(batch, 2)``: the level in K and the growth per row.
"""

from typing import Final

import torch
from torch import Tensor, nn

# One row for each column of Atmosphere.predictors: its effect on the level in K, and on the growth in thousandths.
# These hold until clear frames are fitted: a dry mid-latitude sky through the Girasol camera.
PRIOR = [
    [238.0, 0.9],  # constant
    [4.5, 0.0],  # air mass
    [0.0, 0.2],  # how fast the air mass grows down the frame
    [3.0, 0.0],  # air temperature
    [3.0, 0.0],  # dew point
    [0.0, 0.0],  # sine of the azimuth
    [0.0, 0.0],  # cosine of the azimuth
    [0.0, 0.0],  # sine of the season
    [0.0, 0.0],  # cosine of the season
]
PRIOR_FRAMES = [0.01, 20.0, 20.0, 20.0, 20.0, 200.0, 200.0, 200.0, 200.0]  # how many frames each row is worth


def fit_profile(temperature: Tensor, rows: Tensor, weight: Tensor) -> Tensor:
    """Fit each frame's profile, as a weighted least-squares line through the logarithm of its temperature.

    Args:
        temperature: Kelvin, ``(batch, height, width)``.
        rows: How many rows below the Sun each pixel lies, of the same shape.
        weight: How much each pixel counts, of the same shape.

    Returns:
        The level in K and the growth per row, ``(batch, 2)``.
    """
    typical_kelvin = 250.0  # dividing by it keeps the logarithms near 0, where float32 is precise
    log_temperature = (temperature.clamp(min=1.0) / typical_kelvin).log()
    weight = weight / (weight.sum((1, 2), keepdim=True) + 1e-9)
    mean_row = (weight * rows).sum((1, 2))
    mean_log = (weight * log_temperature).sum((1, 2))

    centred_rows = rows - mean_row[:, None, None]
    weighted_rows = weight * centred_rows
    covariance = (weighted_rows * log_temperature).sum((1, 2))
    row_variance = (weighted_rows * centred_rows).sum((1, 2))
    growth = covariance / (row_variance + 1e-9)
    level = typical_kelvin * (mean_log - growth * mean_row).exp()
    return torch.stack([level, growth], 1)


def render_profile(profile: Tensor, rows: Tensor) -> Tensor:
    """The kelvin that a ``(batch, 2)`` profile gives at ``rows`` below the Sun, ``(batch, height, width)``."""
    level, growth = profile[:, :, None, None].unbind(1)
    return level * (growth * rows).exp()


class Atmosphere(nn.Module):
    """Predicts the clear sky's profile from weather, sun angles and season, by ridge regression."""

    _LOWEST_ELEVATION: Final[float] = 10.0  # degrees; the air mass of a flat atmosphere runs away under it
    _NS_PER_DAY: Final[int] = 86_400_000_000_000
    _DAYS_PER_YEAR: Final[float] = 365.2422
    _GROWTH_SCALE: Final[float] = 1000.0  # the coefficients give the growth in thousandths

    # The conditions in which the constant of PRIOR alone gives the profile: a cool day with the Sun at 30 degrees.
    _USUAL_AIR_MASS: Final[float] = 2.0
    _USUAL_AIR_MASS_SLOPE: Final[float] = 3.5  # per radian
    _USUAL_TEMP_AIR: Final[float] = 5.0  # Celsius
    _USUAL_TEMP_DEW: Final[float] = -5.0  # Celsius
    _TEMPERATURE_UNIT: Final[float] = 10.0  # K; it makes both temperatures about as large as the other predictors

    coefficients: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("coefficients", torch.tensor(PRIOR))

    def predictors(self, time: Tensor, sun: Tensor, weather: Tensor) -> Tensor:
        """The regression's inputs, ``(batch, 9)`` in the order of ``PRIOR``, for the arguments of :meth:`forward`."""
        elevation = torch.deg2rad(sun[:, 0].clamp(min=self._LOWEST_ELEVATION))
        azimuth = torch.deg2rad(sun[:, 1])
        air_mass = 1 / elevation.sin()
        air_mass_slope = air_mass * air_mass * elevation.cos()  # its growth per radian down the frame

        day = (time // self._NS_PER_DAY).to(sun.dtype)
        share_of_year = day / self._DAYS_PER_YEAR % 1.0
        season = share_of_year * (2 * torch.pi)

        warmth = (weather[:, 0] - self._USUAL_TEMP_AIR) / self._TEMPERATURE_UNIT
        moisture = (weather[:, 1] - self._USUAL_TEMP_DEW) / self._TEMPERATURE_UNIT
        columns = [
            torch.ones_like(air_mass),
            air_mass - self._USUAL_AIR_MASS,
            air_mass_slope - self._USUAL_AIR_MASS_SLOPE,
            warmth,
            moisture,
            azimuth.sin(),
            azimuth.cos(),
            season.sin(),
            season.cos(),
        ]
        return torch.stack(columns, 1)

    def forward(self, time: Tensor, sun: Tensor, weather: Tensor) -> Tensor:
        """Predict the clear sky's profile.

        Args:
            time: int64 UTC nanoseconds, ``(batch,)``.
            sun: Elevation and azimuth in degrees, ``(batch, 2)``.
            weather: Air temperature and dew point in Celsius and pressure in hPa, ``(batch, 3)``.

        Returns:
            The level in K and the growth per row, ``(batch, 2)``.
        """
        predicted = self.predictors(time, sun, weather) @ self.coefficients
        level, scaled_growth = predicted.unbind(1)
        growth = scaled_growth.clamp(min=0.0) / self._GROWTH_SCALE  # a clear sky never cools towards the horizon
        return torch.stack([level, growth], 1)

    def fit(self, time: Tensor, sun: Tensor, weather: Tensor, profile: Tensor) -> None:
        """Fit the profiles ``(n, 2)`` of clear frames, shrinking towards ``PRIOR``. With no frame, it stays."""
        design = self.predictors(time, sun, weather).double()
        prior = design.new_tensor(PRIOR)
        target = profile.double() * design.new_tensor([1.0, self._GROWTH_SCALE])
        unexplained = target - design @ prior

        ridge = design.new_tensor(PRIOR_FRAMES).diag()
        normal_matrix = design.T @ design + ridge
        correction = torch.linalg.solve(normal_matrix, design.T @ unexplained)
        self.coefficients = (prior + correction).float()
