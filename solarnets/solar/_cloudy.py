"""From a weather model's irradiance to a target's clear-sky index. All tensors are ``(site, time)``."""

from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.solar._cloudless import Sunlight, _polynomial
from solarnets.solar._power import plant_power, unshaded_power

_LEAST_SINE = 0.065  # of the Sun's elevation, by which the beam is divided
_POWER_PER_KELVIN = -0.0037  # of crystalline silicon
_KELVIN_PER_IRRADIANCE = 0.025  # by which modules are warmer than the air, per W/m2 (Ross 1976)
_USUAL_AIR = 20.0  # degrees Celsius, at which a plant is taken to give its clear-sky power


class Said(NamedTuple):
    """The clear-sky indices of the three irradiances, and the air's degrees Celsius. Each may be NaN."""

    ghi: Tensor
    dni: Tensor
    dhi: Tensor
    temp_air: Tensor


def diffuse_share(clearness: Tensor) -> Tensor:
    """Of GHI, from its share of the light outside the atmosphere (Erbs, Klein and Duffie 1982)."""
    between = _polynomial(clearness, [0.9511, -0.1604, 4.388, -16.638, 12.336])
    return torch.where(clearness <= 0.22, 1 - 0.09 * clearness, torch.where(clearness <= 0.8, between, 0.165))


def _sine(clear: Sunlight) -> Tensor:
    return clear.elevation.deg2rad().sin().clamp(min=_LEAST_SINE)


def _with_diffuse(clear: Sunlight, ghi: Tensor, dhi: Tensor) -> Sunlight:
    dhi = dhi.clamp(min=0.0).minimum(ghi)
    return clear._replace(ghi=ghi, dni=(ghi - dhi) / _sine(clear), dhi=dhi)


def _split(clear: Sunlight, ghi: Tensor, outside: Tensor) -> Sunlight:
    return _with_diffuse(clear, ghi, ghi * diffuse_share(ghi / (outside * _sine(clear))))


def _lights(clear: Sunlight, said: Said, outside: Tensor) -> tuple[Sunlight, Sunlight]:
    """The light that is forecast, and the cloudless light that it is to be compared with.

    Where the split has to be guessed, the cloudless light is split by the same rule, so that its faults cancel.
    """
    ghi = said.ghi * clear.ghi
    dhi = torch.where(said.dhi.isnan(), ghi - said.dni * clear.dni * _sine(clear), said.dhi * clear.dhi)
    is_given = dhi.isfinite()

    def chosen(given: Sunlight, guessed: Sunlight) -> Sunlight:
        return Sunlight(*(torch.where(is_given, *pair) for pair in zip(given, guessed, strict=True)))

    forecast = chosen(_with_diffuse(clear, ghi, dhi), _split(clear, ghi, outside))
    return forecast, chosen(_with_diffuse(clear, clear.ghi, clear.dhi), _split(clear, clear.ghi, outside))


def _warmth(light: Sunlight, temp_air: Tensor, plant: dict[str, Tensor]) -> Tensor:
    """The modules' degrees Celsius."""
    capacity = plant["modules"][..., 2].sum(1, keepdim=True)
    on_modules = 1000 * unshaded_power(light, plant["modules"], 0 * plant["dimming"]) / capacity
    return temp_air + _KELVIN_PER_IRRADIANCE * on_modules


def index_under(target: str, clear: Sunlight, said: Said, outside: Tensor, plant: dict[str, Tensor]) -> Tensor:
    """The clear-sky index of ``ghi``, ``dni`` or ``power``. ``outside`` is the light above the atmosphere in W/m2."""
    if target == "ghi":
        return said.ghi
    light, cloudless = _lights(clear, said, outside)
    if target == "dni":
        return torch.where(said.dni.isnan(), light.dni / cloudless.dni, said.dni)

    warming = _warmth(light, said.temp_air, plant) - _warmth(cloudless, torch.tensor(_USUAL_AIR), plant)
    unlimited = plant | {"ac_limit": torch.full_like(plant["ac_limit"], torch.inf)}
    share = plant_power(light, unlimited) / plant_power(cloudless, unlimited)
    possible = plant_power(clear, unlimited)
    power = possible * share * (1 + _POWER_PER_KELVIN * warming.nan_to_num())
    limit = plant["ac_limit"][:, None]
    return power.minimum(limit) / possible.minimum(limit)
