"""Cloud height from its temperature."""

import torch
from torch import Tensor


def moist_lapse_rate(temp_air: Tensor, temp_dew: Tensor, pressure: Tensor) -> Tensor:
    """The moist adiabatic lapse rate in K/m, from temperatures in Celsius and station pressure in hPa."""
    gravity, latent_heat, heat_capacity = 9.8076, 2.501e6, 1003.5
    dry_gas, vapour_gas = 287.0, 461.5
    vapour = 6.112 * torch.exp(17.67 * temp_dew / (temp_dew + 243.5))  # Bolton 1980
    mixing = dry_gas / vapour_gas * vapour / (pressure - vapour)
    kelvin = temp_air + 273.15
    gain = 1 + latent_heat * mixing / (dry_gas * kelvin)
    return gravity * gain / (heat_capacity + latent_heat**2 * mixing / (vapour_gas * kelvin**2))


def cloud_height(temperature: Tensor, weather: Tensor, lowest: float = 500.0) -> Tensor:
    """Metres above the ground at which air has cooled to ``temperature``.

    Args:
        temperature: Kelvin, ``(batch, height, width)``.
        weather: Air temperature and dew point in Celsius and pressure in hPa, ``(batch, 3)``.
        lowest: The floor in metres.
    """
    rate = moist_lapse_rate(weather[:, 0], weather[:, 1], weather[:, 2])
    return (((weather[:, 0] + 273.15)[:, None, None] - temperature) / rate[:, None, None]).clamp(min=lowest)
