"""The Sun and the clear sky for rows of many sites, each with its own times."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from solarnets.devices import CPU, moved
from solarnets.solar._batched import ClearSky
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
        self._kind = (target, model, interval, device)
        self._device = device
        self._tensors: _Sites = {}
        self._new = list(sites)

    def add(self, site: Site | Plant) -> None:
        """Give it the next number."""
        self._new.append(site)

    def _sites(self) -> _Sites:
        if self._new:
            target, *_ = self._kind
            new = moved(site_tensors(self._new, with_plants=target == "power"), self._device)
            old = self._tensors
            self._tensors = {name: _joined(old[name], own) for name, own in new.items()} if old else new
            self._new = []
        return self._tensors

    def _evaluated(
        self, function: Callable[[Tensor, _Sites], Tensor], owner: np.ndarray, time: np.ndarray, most_rows: int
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
        lines = np.zeros((line[-1] + 1, length), "int64")
        lines[line, column] = time

        lines_at_once = max(1, most_rows // length)
        times = torch.from_numpy(lines).to(self._device).split(lines_at_once)
        owners = torch.from_numpy(owner[starts_line]).to(self._device).split(lines_at_once)
        parts = []
        for own_times, own_sites in zip(times, owners, strict=True):
            sites = {name: values[own_sites] for name, values in self._sites().items()}
            parts.append(function(own_times, sites).float())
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
