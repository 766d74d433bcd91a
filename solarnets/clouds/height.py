"""Cloud height from its temperature."""

import torch
from torch import Tensor


def _kelvin(celsius: Tensor) -> Tensor:
    return celsius + 273.15


def _vapour_pressure(temp_dew: Tensor) -> Tensor:
    """The pressure of water vapour in hPa, at a dew point in Celsius (Bolton 1980)."""
    return 6.112 * torch.exp(17.67 * temp_dew / (temp_dew + 243.5))


def moist_lapse_rate(temp_air: Tensor, temp_dew: Tensor, pressure: Tensor) -> Tensor:
    """The moist adiabatic lapse rate: how fast saturated air cools as it rises.

    Args:
        temp_air: Celsius.
        temp_dew: The dew point in Celsius.
        pressure: At the station, in hPa.

    Returns:
        K/m, in the shape of the arguments.
    """
    gravity = 9.8076  # m/s2
    latent_heat = 2.501e6  # J/kg, of evaporation
    heat_capacity = 1003.5  # J/(kg K), of dry air at constant pressure
    dry_gas_constant = 287.0  # J/(kg K)
    vapour_gas_constant = 461.5  # J/(kg K)

    vapour_pressure = _vapour_pressure(temp_dew)
    dry_pressure = pressure - vapour_pressure
    mixing_ratio = dry_gas_constant / vapour_gas_constant * vapour_pressure / dry_pressure
    kelvin = _kelvin(temp_air)
    moisture_gain = 1 + latent_heat * mixing_ratio / (dry_gas_constant * kelvin)
    latent_capacity = latent_heat**2 * mixing_ratio / (vapour_gas_constant * kelvin**2)
    return gravity * moisture_gain / (heat_capacity + latent_capacity)


def cloud_height(temperature: Tensor, weather: Tensor, lowest: float = 500.0) -> Tensor:
    """The height at which air from the ground has cooled to ``temperature``.

    Section 2.1 of the infrared paper prints the difference the other way round, which makes heights negative.

    Args:
        temperature: Kelvin, ``(batch, height, width)``.
        weather: Air temperature and dew point in Celsius and pressure in hPa, ``(batch, 3)``.
        lowest: The floor in metres.

    Returns:
        Metres above the ground, ``(batch, height, width)``.
    """
    temp_air, temp_dew, pressure = weather[:, :, None, None].unbind(1)
    lapse_rate = moist_lapse_rate(temp_air, temp_dew, pressure)
    cooling = _kelvin(temp_air) - temperature
    return (cooling / lapse_rate).clamp(min=lowest)
