"""What a stream remembers of its site: its clear-sky level, and its usual course of the day."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import Layout
from solarnets.solar.index import clear_sky_index
from solarnets.tensors import decaying_sum

_BINS = 48  # of the day; half an hour resolves a tree's shade, and fills within some days
_MEMORY_DAYS = 21.0  # short enough to follow the seasons
_PRIOR_HOURS = 0.5  # for which the whole day's value counts in each bin
_USUAL_INDEX = 0.75  # of a site of which nothing is known yet
_LOWEST_SUN = 8.0  # degrees; under it the index says more of the sensor than of the site
_HIGHEST_INDEX = 2.0
_CLEAR_FROM = 0.75  # the index from which a steady sky is taken for clear
_CLEAR_FADE = 0.05
_STEADY_BEND = 0.02  # the index's second difference up to which a sky is steady
_SECONDS_PER_DAY = 86400


class Recollection(NamedTuple):
    """The memory, read at each step of each stream. The last axis is the issue time, then each valid time.

    Attributes:
        usual: The mean clear-sky index at that time of day, ``(batch * step, 1 + horizon)``.
        clear: The index that a clear sky gives then.
        clear_hours: On how many hours of clear sky that rests.
        hours: On how many hours ``usual`` rests.
    """

    usual: Tensor
    clear: Tensor
    clear_hours: Tensor
    hours: Tensor


class _Nearest(NamedTuple):
    """The two ``bins`` of the day around each time, ``(..., 2, sum)``, and its ``shares`` of them, ``(..., 2, 1)``."""

    bins: Tensor
    shares: Tensor


class SiteMemory(nn.Module):
    """Fading sums of the clear-sky index by time of day, over all rows and over those that look clear.

    It has no weights: the network that reads it learns how far to trust it. Inputs have a batch and a time axis, and
    the numbers do not depend on how a stream is cut into calls.
    """

    leads: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.row_step_s = float(layout.step)
        self.bins = _BINS
        self.bin_ns = _SECONDS_PER_DAY * 10**9 // _BINS
        self.memory_s = _MEMORY_DAYS * _SECONDS_PER_DAY
        self.prior_hours = _PRIOR_HOURS
        self.usual_index = _USUAL_INDEX
        self.lowest_sun = _LOWEST_SUN
        self.highest_index = _HIGHEST_INDEX
        self.clear_from = _CLEAR_FROM
        self.clear_fade = _CLEAR_FADE
        self.steady_bend = _STEADY_BEND
        leads_ns = [round(60e9 * minutes) for minutes in (0.0, *layout.horizons)]
        self.register_buffer("leads", torch.tensor(leads_ns), persistent=False)

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that know nothing of their sites."""
        sums = torch.zeros([batch, self.bins, 4], device=self.leads.device)  # of the four _additions
        return {"site_sums": sums, "site_time": self.leads.new_zeros([batch])}

    def _nearest_bins(self, time: Tensor) -> _Nearest:
        position = (time % (self.bins * self.bin_ns)) / self.bin_ns
        before = position.floor()
        bins = torch.stack([before, before + 1], -1).long() % self.bins
        past = position - before
        shares = torch.stack([1 - past, past], -1)
        return _Nearest(bins[..., None].expand(list(bins.shape) + [4]), shares[..., None])

    def _additions(self, inputs: dict[str, Tensor], elapsed_s: Tensor) -> Tensor:
        """Each step's hours, hours times index, clear hours, and clear hours times index, ``(batch, step, 4)``."""
        newest = clear_sky_index(inputs["history"][..., -3:], inputs["history_clear_sky"][..., -3:])
        now = newest[..., -1]
        counts = now.isfinite() & (inputs["sun"][..., 0] > self.lowest_sun)
        hours = elapsed_s.clamp(max=self.row_step_s) / 3600 * counts
        index = now.nan_to_num().clamp(0.0, self.highest_index)

        bend = newest.diff(n=2, dim=2).sum(2)
        is_steady = (-(bend / self.steady_bend).square()).exp().nan_to_num()
        is_bright = ((index - self.clear_from) / self.clear_fade).sigmoid()
        clear_hours = hours * is_steady * is_bright
        return torch.stack([hours, hours * index, clear_hours, clear_hours * index], 2)

    def _shrunk_mean(self, weighted: Tensor, hours: Tensor, prior: Tensor) -> Tensor:
        return (weighted + self.prior_hours * prior) / (hours + self.prior_hours)

    def _read(self, sums: Tensor, time: Tensor) -> Recollection:
        """From the ``sums`` ``(batch, step, bin, 4)`` after each step."""
        all_hours, all_index, all_clear_hours, all_clear_index = sums.sum(2, keepdim=True).unbind(3)
        nominal = torch.ones_like(all_hours)
        whole_day = self._shrunk_mean(all_index, all_hours, self.usual_index * nominal)
        whole_day_clear = self._shrunk_mean(all_clear_index, all_clear_hours, nominal)

        nearest = self._nearest_bins(time[..., None] + self.leads)
        in_bins = sums.gather(2, nearest.bins.flatten(2, 3)).view_as(nearest.bins)
        before, after = (nearest.shares * in_bins).unbind(3)
        at_times = before + after
        hours, index, clear_hours, clear_index = at_times.unbind(3)
        usual = self._shrunk_mean(index, hours, whole_day)
        clear = self._shrunk_mean(clear_index, clear_hours, whole_day_clear)
        return Recollection(usual.flatten(0, 1), clear.flatten(0, 1), clear_hours.flatten(0, 1), hours.flatten(0, 1))

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Recollection, dict[str, Tensor]]:
        """What is remembered at each step, its own row included, and the state after the last."""
        time = inputs["time"]
        elapsed_s = time.diff(dim=1, prepend=state["site_time"][:, None]).clamp(min=0) / 1e9
        nearest = self._nearest_bins(time)
        shared_out = nearest.shares * self._additions(inputs, elapsed_s)[:, :, None]
        added = shared_out.new_zeros([time.shape[0], time.shape[1], self.bins, 4]).scatter(2, nearest.bins, shared_out)
        sums = decaying_sum(added.flatten(2), state["site_sums"].flatten(1), elapsed_s, self.memory_s)
        sums = sums.unflatten(2, [self.bins, 4])
        return self._read(sums, time), {"site_sums": sums[:, -1], "site_time": time[:, -1]}
