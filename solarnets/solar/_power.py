"""The power of PV plants in a given light. The light is ``(site, time)``, and angles are in degrees."""

import torch
from torch import Tensor

from solarnets.solar._cloudless import Sunlight


def _rotation(across: Tensor, facing: Tensor, max_angle: Tensor, ground_cover: Tensor) -> Tensor:
    """A tracker's turn in radians, which backtracks so that no row shades the next (Anderson and Mikofski 2020).

    Args:
        across: The part of the Sun's direction that is level, and at right angles to the axis.
        facing: The part along the normal of modules that are not turned.
        max_angle: The most that they turn.
        ground_cover: A row's width over the rows' spacing, or 0 for no backtracking.
    """
    ideal = torch.atan2(across, facing)
    gap_over_width = ideal.cos().abs() / ground_cover.clamp(min=1e-9)  # as the Sun sees the rows
    is_shaded = (gap_over_width < 1) & (ground_cover > 0)
    back = torch.where(is_shaded, torch.where(is_shaded, gap_over_width, 0.0).acos(), 0.0)
    limit = max_angle.deg2rad()
    return (ideal - ideal.sign() * back).minimum(limit).maximum(-limit)


def on_modules(light: Sunlight, tilt: Tensor, azimuth: Tensor, max_angle: Tensor, ground_cover: Tensor) -> Tensor:
    """Plane-of-array irradiance under an isotropic sky, in W/m2. A fixed plane is a tracker whose max_angle is 0."""
    albedo = 0.25
    slope = tilt.deg2rad()
    elevation = light.elevation.deg2rad()
    bearing = (light.azimuth - azimuth).deg2rad()
    across = elevation.cos() * bearing.sin()
    facing = elevation.cos() * bearing.cos() * slope.sin() + elevation.sin() * slope.cos()
    turn = _rotation(across, facing, max_angle, ground_cover)

    incidence_cosine = facing * turn.cos() + across * turn.sin()
    sky_view = (1 + slope.cos() * turn.cos()) / 2
    return light.dni * incidence_cosine.clamp(min=0.0) + light.dhi * sky_view + light.ghi * albedo * (1 - sky_view)


def shaded_share(elevation: Tensor, height: Tensor, edge: float = 2.0) -> Tensor:
    """1 with the Sun well under an obstacle's height, and 0 well over it. The shadow crosses in ``edge`` degrees."""
    return (0.5 + (height - elevation) / edge).clamp(0.0, 1.0)


def _lost(skyline: Tensor, point: Tensor, elevation: Tensor) -> Tensor:
    point = point % skyline.shape[2]
    height = skyline[:, 0].gather(1, point)
    loss = skyline[:, 1].gather(1, point)
    return loss * shaded_share(elevation, height)


def transmission(light: Sunlight, skyline: Tensor) -> Tensor:
    """The share of the direct light that is left behind a ``skyline`` ``(site, 2, point)`` of heights and losses."""
    position = light.azimuth * (skyline.shape[2] / 360.0)
    before = position.long()
    towards_next = position - position.floor()
    lost_before = _lost(skyline, before, light.elevation)
    lost_next = _lost(skyline, before + 1, light.elevation)
    return 1.0 - (1.0 - towards_next) * lost_before - towards_next * lost_next


def unshaded_power(light: Sunlight, modules: Tensor, dimming: Tensor) -> Tensor:
    """What the modules give without shade and without the inverter's limit.

    Args:
        light: On each site.
        modules: Each part's tilt, azimuth, capacity, max_angle and ground_cover, ``(site, part, 5)``.
        dimming: The exponent of the sine of the Sun's elevation, by which the power is scaled, ``(site,)``.
    """
    rated_irradiance = 1000.0  # W/m2 at which a capacity is stated
    tilt, azimuth, capacity, max_angle, ground_cover = modules[..., None].unbind(2)
    on_each_part = Sunlight(
        light.elevation[:, None], light.azimuth[:, None], light.ghi[:, None], light.dni[:, None], light.dhi[:, None]
    )
    irradiance = on_modules(on_each_part, tilt, azimuth, max_angle, ground_cover)
    sine = light.elevation.deg2rad().sin().clamp(min=0.05)  # the floor keeps sunrise finite
    return (irradiance * capacity).sum(1) / rated_irradiance * sine ** dimming[:, None]


def plant_power(light: Sunlight, plant: dict[str, Tensor]) -> Tensor:
    """What the inverters give. ``plant`` holds ``modules``, ``dimming``, ``skyline`` and ``ac_limit``."""
    beam = light.dni * transmission(light, plant["skyline"])
    shaded = Sunlight(light.elevation, light.azimuth, light.ghi, beam, light.dhi)
    return unshaded_power(shaded, plant["modules"], plant["dimming"]).minimum(plant["ac_limit"][:, None])
