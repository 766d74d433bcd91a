"""The most that the sky or a plant can give, which no forecast exceeds."""

import math

import torch
from torch import Tensor, nn

from solarnets.batch import Layout
from solarnets.solar._sun import turned
from solarnets.solar.quality import LIMITS

_SOLAR_CONSTANT = 1361.0  # W/m2
_ORBIT_SWING = 0.033  # by this share the sunlight is stronger at perihelion, and weaker half a year later
_PERIHELION_DAY = 2.0  # after New Year
_DAYS_PER_YEAR = 365.2425
_SECONDS_PER_DAY = 86400.0
_HEIGHT_MARGIN = 0.005  # in the sine of the elevation; more than refraction adds, which does not turn with the Sun


class Ceiling(nn.Module):
    """The highest value at each valid time. This base knows of none."""

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        """In the target's unit, like ``clear_sky``. The inputs may have any leading axes."""
        return torch.full_like(inputs["clear_sky"], torch.inf)


class InverterCeiling(Ceiling):
    """A plant's AC limit. Streams of different plants bring their own, as the input ``ac_limit``."""

    def __init__(self, ac_limit: float | None) -> None:
        super().__init__()
        self.ac_limit = float(ac_limit or math.inf)

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        if "ac_limit" in inputs:
            return inputs["ac_limit"][..., None].expand_as(inputs["clear_sky"])
        return torch.full_like(inputs["clear_sky"], self.ac_limit)


class SkyCeiling(Ceiling):
    """The BSRN's limit of extremely rare irradiance (Long and Dutton 2002), for the Sun's height at each valid time.

    Streams at different places bring their own ``latitude`` as an input.

    Attributes:
        turn: Radians by which the Earth turns from the time of the input ``sun`` to each valid time.
    """

    turn: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        limit = LIMITS["rare"][layout.target]
        self.factor = limit.factor * _SOLAR_CONSTANT
        self.exponent = limit.exponent
        self.offset = float(limit.offset)
        self.latitude = float(layout.site["latitude"])
        self.orbit_swing = _ORBIT_SWING
        self.perihelion_day = _PERIHELION_DAY
        self.days_per_year = _DAYS_PER_YEAR
        self.ns_per_day = _SECONDS_PER_DAY * 1e9
        self.height_margin = _HEIGHT_MARGIN

        # A mean goes by the Sun at its middle. A row's ``sun`` is taken there already, but a frame's is not.
        to_middle_s = layout.interval / 2 if layout.cameras and layout.history else 0.0
        ahead_s = 60 * torch.tensor(layout.horizons) - to_middle_s
        self.register_buffer("turn", 2 * math.pi * ahead_s / _SECONDS_PER_DAY, persistent=False)

    def _season(self, time: Tensor) -> Tensor:
        """The sunlight outside the atmosphere, over its yearly mean."""
        years_since_perihelion = (time / self.ns_per_day - self.perihelion_day) / self.days_per_year
        return 1 + self.orbit_swing * (2 * math.pi * years_since_perihelion).cos()

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        sun = inputs["sun"]
        latitude = inputs["latitude"] if "latitude" in inputs else torch.full_like(sun[..., 0], self.latitude)
        _, up = turned(sun, latitude, self.turn)
        height = (up - self.height_margin).clamp(min=0.0)
        season = self._season(inputs["time"])[..., None]
        return self.factor * season * height**self.exponent + self.offset


def ceiling_for(layout: Layout) -> Ceiling:
    """The ceiling of a layout's target. The mean of several stations has none, since it has no one Sun."""
    if layout.target == "power":
        return InverterCeiling(layout.ac_limit)
    members = layout.cameras["members"]["details"] if "members" in layout.cameras else {}
    is_regional = len(members.get("stations", [])) > 1
    has_sun = layout.site.get("latitude") is not None and not is_regional
    return SkyCeiling(layout) if has_sun and layout.target in LIMITS["rare"] else Ceiling()
