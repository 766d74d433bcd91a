"""The Sun and the clear sky for rows of many sites, each with its own times."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from solarnets.devices import CPU, moved
from solarnets.solar._batched import ClearSky
from solarnets.solar._cloudless import Sunlight
from solarnets.solar._cloudy import Said, index_under
from solarnets.solar._power import plant_power
from solarnets.solar._site_inputs import site_tensors
from solarnets.solar._sun import sun_at
from solarnets.solar.plant import Plant
from solarnets.solar.site import CHUNK_ROWS, Site

_Sites = dict[str, Tensor]


@cache
def _module(target: str, model: str, interval: float, device: torch.device) -> ClearSky:
    return ClearSky(target, model, interval).to(device)


def _angles(time: Tensor, sites: _Sites) -> Tensor:
    return torch.stack(sun_at(time, sites["site"]), 2)


def _joined(old: Tensor, new: Tensor) -> Tensor:
    """A plant with fewer parts than another gets some without a capacity."""
    if old.shape[1:] == new.shape[1:]:
        return torch.cat([old, new])
    parts = max(old.shape[1], new.shape[1])
    return torch.cat([torch.nn.functional.pad(each, [0, 0, 0, parts - each.shape[1]]) for each in (old, new)])


class Skies:
    """Sites by their number. Rows come as an ascending ``owner``, which is that number, and a ``time``.

    Args:
        target: ``ghi``, ``dni`` or ``power``.
        model: Of the clear sky.
        interval: Length in seconds of the mean that ends at each time; 0 for instants.
        sites: The first ones. For power, each states its array or is a learned plant.
        device: On which the work is done.
    """

    def __init__(
        self,
        target: str,
        model: str,
        interval: float = 0.0,
        sites: Sequence[Site | Plant] = (),
        device: torch.device = CPU,
    ) -> None:
        self.target = target
        self._kind = (target, model, interval, device)
        self._device = device
        self._tensors: _Sites = {}
        self._new = list(sites)

    def add(self, site: Site | Plant) -> None:
        """Give it the next number."""
        self._new.append(site)

    def replace(self, number: int, plant: Plant) -> None:
        """Give a site a plant with the same kind of array."""
        held = self._sites()
        for name, own in moved(site_tensors([plant], with_plants=True), self._device).items():
            held[name][number] = _joined(held[name][:1], own)[1]

    def _sites(self) -> _Sites:
        if self._new:
            new = moved(site_tensors(self._new, with_plants=self.target == "power"), self._device)
            old = self._tensors
            self._tensors = {name: _joined(old[name], own) for name, own in new.items()} if old else new
            self._new = []
        return self._tensors

    def _evaluated(
        self, function: Callable[..., Tensor], owner: np.ndarray, time: np.ndarray, most_rows: int, *values: np.ndarray
    ) -> np.ndarray:
        """The rows are laid out in lines of one length, each of a single site, so that little is padded."""
        is_first = np.diff(owner, prepend=-1) != 0
        starts = np.flatnonzero(is_first)
        counts = np.diff(starts, append=len(owner))
        length = min(int(np.median(counts)), most_rows)
        length = min(int(counts.max()), most_rows) if counts.max() < 2 * length else length
        column = (np.arange(len(owner)) - starts.repeat(counts)) % length
        starts_line = column == 0
        line = starts_line.cumsum() - 1
        lines_at_once = max(1, most_rows // length)

        def in_lines(rows: np.ndarray) -> tuple[Tensor, ...]:
            lines = np.zeros((line[-1] + 1, length), rows.dtype)
            lines[line, column] = rows
            return torch.from_numpy(lines).to(self._device).split(lines_at_once)

        owners = torch.from_numpy(owner[starts_line]).to(self._device).split(lines_at_once)
        parts = []
        for own_sites, own_times, *own_values in zip(owners, in_lines(time), *map(in_lines, values), strict=True):
            sites = {name: held[own_sites] for name, held in self._sites().items()}
            parts.append(function(own_times, sites, *own_values).float())
        return torch.cat(parts).cpu().numpy()[line, column]

    def sun(self, owner: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The apparent elevation and the azimuth in degrees, ``(row, 2)``."""
        return self._evaluated(_angles, owner, time, CHUNK_ROWS) if len(owner) else np.zeros((0, 2), "float32")

    def clear_sky(self, owner: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The cloudless value, ``(row,)``. It is 0 at night."""
        if not len(owner):
            return np.zeros(0, "float32")
        module = _module(*self._kind)
        return self._evaluated(module, owner, time, max(1, CHUNK_ROWS // len(module.before_end)))

    def _light(self, time: Tensor, sites: _Sites) -> Sunlight:
        return _module(*self._kind).cloudless(time, sun_at(time, sites["site"]), sites["site"], sites["turbidity"])

    def instant(self, quantity: str, owner: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The cloudless ``ghi``, ``dni``, ``dhi`` or ``power`` at these very times, ``(row,)``."""

        def value(time: Tensor, sites: _Sites) -> Tensor:
            light = self._light(time, sites)
            return plant_power(light, sites) if quantity == "power" else getattr(light, quantity)

        return self._evaluated(value, owner, time, CHUNK_ROWS)

    def index_under(self, owner: np.ndarray, time: np.ndarray, *said: np.ndarray) -> np.ndarray:
        """The target's clear-sky index under the fields of a :class:`Said`, ``(row,)``."""
        cloudless = _module(*self._kind).cloudless

        def index(time: Tensor, sites: _Sites, *said: Tensor) -> Tensor:
            outside = cloudless.solar_constant * cloudless.seasons(time)
            return index_under(self.target, self._light(time, sites), Said(*said), outside, sites)

        return self._evaluated(index, owner, time, CHUNK_ROWS, *said)
