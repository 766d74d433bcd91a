"""Three models of the irradiance under a cloudless sky, on tensors that broadcast. Irradiance is in W/m2."""

from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor, nn

from solarnets.errors import check_choice
from solarnets.solar._sun import SunAngles, standard_pressure

SOLAR_CONSTANTS = {"ineichen": 1366.1, "simplified_solis": 1366.1, "esra": 1367.0}  # W/m2, for each model


class Sunlight(NamedTuple):
    """The Sun's angles in degrees, and the global horizontal, direct normal and diffuse horizontal irradiance."""

    elevation: Tensor
    azimuth: Tensor
    ghi: Tensor
    dni: Tensor
    dhi: Tensor


def _polynomial(x: Tensor, coefficients: list[float]) -> Tensor:
    """The constant's coefficient comes first."""
    value = torch.full_like(x, coefficients[-1])
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[power]
    return value


def _relative_air_mass(elevation: Tensor) -> Tensor:
    """Kasten and Young 1989, for an elevation of at least 0 degrees."""
    curvature = 0.50572 * (elevation + 6.07995) ** -1.6364  # keeps it finite at the horizon
    return 1 / (elevation.deg2rad().sin() + curvature)


def ineichen(sun: SunAngles, linke: Tensor, altitude: Tensor, outside: Tensor) -> Sunlight:
    """Ineichen and Perez 2002, from the Linke turbidity, the metres above sea level and the extraterrestrial light."""
    incoming = torch.where(sun.elevation > 0, outside, 0.0)
    elevation = sun.elevation.clamp(min=0.0)
    sine = elevation.deg2rad().sin()
    air_mass = _relative_air_mass(elevation) * standard_pressure(altitude)
    air_above = (-altitude / 8000.0).exp()
    haze_above = (-altitude / 1250.0).exp()

    extinction = (3.92e-5 * altitude + 0.0387) * air_mass * (air_above + haze_above * (linke - 1))
    global_normal = (5.09e-5 * altitude + 0.868) * incoming * (-extinction).exp()
    beam = (0.664 + 0.163 / air_above) * incoming * (-0.09 * air_mass * (linke - 1)).exp()
    least_diffuse_share = (0.1 - 0.2 * (-linke).exp()) / (0.1 + 0.882 / air_above)
    dni = torch.minimum(beam, global_normal * (1 - least_diffuse_share))
    return Sunlight(sun.elevation, sun.azimuth, global_normal * sine, dni, (global_normal - dni) * sine)


def simplified_solis(sun: SunAngles, altitude: Tensor, outside: Tensor) -> Sunlight:
    """Ineichen 2008, with 1 cm of water vapour, at which its terms in the logarithm of that vanish."""
    aerosol = 0.1  # optical depth at 700 nm
    thinning = standard_pressure(altitude).log()
    enhanced = outside * (0.12 * aerosol**2 + 0.97 * aerosol + 1.08 + 0.071 * thinning)
    incoming = torch.where(sun.elevation > 0, enhanced, 0.0)
    sine = sun.elevation.deg2rad().sin().clamp(min=1e-9)

    beam_depth = 1.82 * aerosol + 0.33 + 0.1389 * thinning
    beam_exponent = -0.7565 * aerosol**2 + 0.5057 * aerosol + 0.4557
    dni = incoming * (-beam_depth / sine**beam_exponent).exp()

    global_depth = 1.24 * aerosol + 0.27 + 0.1079 * thinning
    global_exponent = -0.3079 * aerosol**2 + 0.2846 * aerosol + 0.3798
    ghi = incoming * (-global_depth / sine**global_exponent).exp() * sine

    at_sea_level = _polynomial(torch.full_like(altitude, aerosol), [2.9457, -5.6546, 15.366, -20.43, 11.39])
    diffuse_depth = at_sea_level - 0.71 * (1 + aerosol) ** -15.0 * thinning
    diffuse_exponent = -0.337 * aerosol**2 + 0.63 * aerosol + 0.116 + thinning / (18 + 152 * aerosol)
    dhi = incoming * (-diffuse_depth / sine**diffuse_exponent).exp()
    return Sunlight(sun.elevation, sun.azimuth, ghi, dni, dhi)


def _inverse_rayleigh_thickness(air_mass: Tensor) -> Tensor:
    """One over the optical thickness of clean, dry air for each unit of air mass."""
    low_sun_air_mass = 20.0  # above it, the polynomial gives way to a line
    high_sun = _polynomial(air_mass, [6.6296, 1.7513, -0.1202, 0.0065, -0.00013])
    return torch.where(air_mass <= low_sun_air_mass, high_sun, 10.4 + 0.718 * air_mass)


def _diffuse_angular_function(sine: Tensor, linke: Tensor, transmission: Tensor) -> Tensor:
    """Diffuse irradiance at this sine of the elevation, over that with the Sun at the zenith."""
    least_at_sunset = 2e-3  # of the extraterrestrial irradiance; in thick haze the polynomial turns negative
    a0 = torch.maximum(_polynomial(linke, [2.6463e-1, -6.1581e-2, 3.1408e-3]), least_at_sunset / transmission)
    a1 = _polynomial(linke, [2.0402, 1.8945e-2, -1.1161e-2])
    a2 = _polynomial(linke, [-1.3025, 3.9231e-2, 8.5079e-3])
    return a0 + a1 * sine + a2 * sine**2


def esra(sun: SunAngles, linke: Tensor, altitude: Tensor, outside: Tensor) -> Sunlight:
    """The European Solar Radiation Atlas model (Rigollier, Bauer and Wald 2000)."""
    scale_height = 8434.5  # m
    incoming = torch.where(sun.elevation > 0, outside, 0.0)
    elevation = sun.elevation.clamp(min=0.0)
    sine = elevation.deg2rad().sin()

    air_mass = _relative_air_mass(elevation) * (-altitude / scale_height).exp()
    optical_depth = 0.8662 * linke * air_mass / _inverse_rayleigh_thickness(air_mass)
    dni = incoming * (-optical_depth).exp()

    zenith_transmission = _polynomial(linke, [-1.5843e-2, 3.0543e-2, 3.797e-4])  # of diffuse light
    dhi = incoming * zenith_transmission * _diffuse_angular_function(sine, linke, zenith_transmission)
    return Sunlight(sun.elevation, sun.azimuth, dni * sine + dhi, dni, dhi)


class Seasons(nn.Module):
    """What depends on the day of the year in UTC, as tables over four years. They hold from 1901 to 2099.

    Attributes:
        month: Each day's position between the middles of the months. It is 0 in the middle of January.
        sunlight: Outside the atmosphere, over the solar constant (Spencer 1971).
    """

    month: Tensor
    sunlight: Tensor

    def __init__(self) -> None:
        super().__init__()
        days = pd.date_range("1970-01-01", "1973-12-31")
        past_middle = days.day - days.days_in_month / 2
        neighbour = (days - pd.offsets.MonthEnd()).where(past_middle < 0, days + pd.offsets.MonthBegin())
        between_middles = (days.days_in_month + neighbour.days_in_month) / 2
        month = (days.month - 1 + past_middle / between_middles) % 12
        self.register_buffer("month", torch.tensor(month.to_numpy(), dtype=torch.float32), persistent=False)

        angle = 2 * torch.pi * torch.tensor(days.dayofyear.to_numpy() - 1) / 365
        yearly = 0.034221 * angle.cos() + 0.00128 * angle.sin()
        twice_yearly = 0.000719 * (2 * angle).cos() + 0.000077 * (2 * angle).sin()
        self.register_buffer("sunlight", 1.00011 + yearly + twice_yearly, persistent=False)

    def _day(self, time: Tensor) -> Tensor:
        return (time // (86_400 * 1_000_000_000)) % self.month.shape[0]

    def interpolate(self, time: Tensor, monthly: Tensor) -> Tensor:
        """Values ``(site, 12)`` at times ``(site, time)`` or ``(1, time)``."""
        position = self.month[self._day(time)].to(monthly.dtype)
        before = position.long().expand(monthly.shape[0], -1)
        change = monthly.roll(-1, 1) - monthly
        return monthly.gather(1, before) + change.gather(1, before) * (position - position.floor())

    def forward(self, time: Tensor) -> Tensor:
        """The ``sunlight`` at these times."""
        return self.sunlight[self._day(time)]


class Cloudless(nn.Module):
    """The light by one of the three models, which ``SOLAR_CONSTANTS`` names."""

    def __init__(self, model: str) -> None:
        super().__init__()
        check_choice("clear_sky", model, list(SOLAR_CONSTANTS))
        self.model = model
        self.solar_constant = SOLAR_CONSTANTS[model]
        self.seasons = Seasons()

    def forward(self, time: Tensor, sun: SunAngles, site: Tensor, turbidity: Tensor) -> Sunlight:
        """Each ``(site, time)``. The arguments are those of ``sun_at``, its result, and each month's turbidity."""
        altitude = site[:, 2:3]
        outside = self.solar_constant * self.seasons(time).to(site.dtype)
        if self.model == "simplified_solis":
            return simplified_solis(sun, altitude, outside)
        linke = self.seasons.interpolate(time, turbidity)
        if self.model == "esra":
            return esra(sun, linke, altitude, outside)
        return ineichen(sun, linke, altitude, outside)
