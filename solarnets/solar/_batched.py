"""The clear sky of many sites at once, as a torch module."""

import math

import torch
from torch import Tensor, nn

from solarnets.batch import TARGETS
from solarnets.errors import check_choice
from solarnets.solar._cloudless import Cloudless
from solarnets.solar._power import plant_power
from solarnets.solar._sun import SunAngles, sun_at

NANOSECONDS_PER_SAMPLE = 300 * 10**9  # clear sky is averaged from points at most this far apart


def samples_before_end(interval: int) -> Tensor:
    """The middles of an interval's equal parts, as nanoseconds before its end."""
    samples = max(1, math.ceil(interval / NANOSECONDS_PER_SAMPLE))
    return interval * (2 * torch.arange(samples) + 1) // (2 * samples)


class ClearSky(nn.Module):
    """Cloudless GHI, DNI or PV power at many sites and times, on their device and differentiable in the sites.

    Args:
        target: ``ghi``, ``dni`` or ``power``.
        model: ``ineichen``, ``simplified_solis`` or ``esra``.
        interval: Length in seconds of the mean that ends at each time; 0 for instants.
    """

    before_end: Tensor

    def __init__(self, target: str = "ghi", model: str = "ineichen", interval: float = 0.0) -> None:
        super().__init__()
        check_choice("target", target, list(TARGETS))
        self.target = target
        self.cloudless = Cloudless(model)
        self.register_buffer("before_end", samples_before_end(round(interval * 1e9)), persistent=False)

    @torch.jit.export
    def sun(self, time: Tensor, sites: dict[str, Tensor]) -> SunAngles:
        """The Sun's apparent ``elevation`` and its ``azimuth`` from north, in degrees. See :meth:`forward`."""
        return sun_at(time, sites["site"])

    def forward(self, time: Tensor, sites: dict[str, Tensor]) -> Tensor:
        """The value in W/m2 or in the unit of each capacity, ``(site, time)``. It is 0 at night.

        Args:
            time: int64 UTC nanoseconds, ``(site, time)``, or ``(1, time)`` if all sites share them.
            sites: From :func:`solarnets.solar.site_inputs`.
        """
        instants = (time[:, :, None] - self.before_end).flatten(1)
        light = self.cloudless(instants, self.sun(instants, sites), sites["site"], sites["turbidity"])
        if self.target == "power":
            value = plant_power(light, sites)
        else:
            value = light.dni if self.target == "dni" else light.ghi
        return value.unflatten(1, [time.shape[1], self.before_end.shape[0]]).mean(2)
