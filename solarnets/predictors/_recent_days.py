"""What a stream remembers of its last hours and days, and of how a weather model has done there."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import Layout
from solarnets.predictors.site_memory import SiteMemory
from solarnets.solar.index import clear_sky_index
from solarnets.tensors import decaying_sum

SPANS = (2.5, 10.0, 60.0, 300.0)  # hours of daylight in which a row fades: an afternoon, a day, a week and a month

_SUMS = 9
_LONGEST_NIGHT = 18.0  # hours; beyond it, a silence fades the memory too
_DAYLIGHT_SHARE = 0.4  # of such a silence
_LOWEST_SUN = 8.0  # degrees, as in the site's memory
_HIGHEST_INDEX = 2.0


class Recent(NamedTuple):
    """Fading sums after each step, each ``(batch * step, span)``. A row weighs its hours times the Sun's height.

    Attributes:
        weight: Of all measured rows.
        measured: Their clear-sky index.
        square: Its square.
        paired_weight: Of the rows for which the weather model had a forecast too.
        paired_index: Their measured index.
        paired_square: Its square.
        said: The weather model's index.
        said_square: Its square.
        product: Of the two indices.
        silence: Hours since the last row that counted, ``(batch * step, 1)``.
    """

    weight: Tensor
    measured: Tensor
    square: Tensor
    paired_weight: Tensor
    paired_index: Tensor
    paired_square: Tensor
    said: Tensor
    said_square: Tensor
    product: Tensor
    silence: Tensor


class RecentDays(nn.Module):
    """Its clock runs only while daylight is measured, so that at dawn it still knows yesterday's afternoon.

    It has no weights. Inputs have a batch and a time axis, and a step without a new measurement changes nothing.
    """

    spans: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.row_hours = layout.step / 3600
        self.sums = _SUMS
        self.longest_night = _LONGEST_NIGHT
        self.daylight_share = _DAYLIGHT_SHARE
        self.lowest_sun = _LOWEST_SUN
        self.highest_index = _HIGHEST_INDEX
        self.register_buffer("spans", torch.tensor(SPANS), persistent=False)

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        """The state of ``batch`` streams that have measured nothing."""
        sums = self.spans.new_zeros([batch, self.spans.shape[0], self.sums])
        return {"recent_sums": sums, "recent_time": self.spans.new_zeros([batch], dtype=torch.int64)}

    def forward(
        self, inputs: dict[str, Tensor], said: Tensor, has_said: Tensor, state: dict[str, Tensor]
    ) -> tuple[Recent, dict[str, Tensor]]:
        """``said`` is the weather model's index at each step, and ``has_said`` is 1 where it has one."""
        time = inputs["time"]
        index = clear_sky_index(inputs["history"][..., -1], inputs["history_clear_sky"][..., -1])
        elevation = inputs["sun"][..., 0]
        counts = index.isfinite() & (elevation > self.lowest_sun)
        before = state["recent_time"][:, None].minimum(time[:, :1])  # a fitted memory may be of later days
        counted = torch.cat([before, torch.where(counts, time, 0)], 1).cummax(1).values
        since_last = counted.diff(dim=1) / 3.6e12  # 0 for a step that does not count
        hours = since_last.clamp(max=self.row_hours)
        clock = hours + self.daylight_share * (since_last - self.longest_night).clamp(min=0.0)

        weight = hours * elevation.deg2rad().sin()
        index = index.nan_to_num().clamp(0.0, self.highest_index)
        paired = weight * has_said
        of_site = [weight, weight * index, weight * index * index]
        of_pairs = [paired, paired * index, paired * index * index]
        added = torch.stack(of_site + of_pairs + [paired * said, paired * said * said, paired * said * index], 2)

        spans = self.spans.shape[0]
        added = added[:, None].expand(-1, spans, -1, -1).flatten(0, 1)
        elapsed = (clock[:, None] / self.spans[:, None]).flatten(0, 1)
        sums = decaying_sum(added, state["recent_sums"].flatten(0, 1), elapsed, 1.0).unflatten(0, [-1, spans])
        each = sums.transpose(1, 2).flatten(0, 1).unbind(2)
        silence = ((time - counted[:, 1:]) / 3.6e12).reshape(-1, 1)
        recent = Recent(each[0], each[1], each[2], each[3], each[4], each[5], each[6], each[7], each[8], silence)
        return recent, {"recent_sums": sums[:, :, -1], "recent_time": counted[:, -1]}


class WeatherByHour(SiteMemory):
    """The site's memory, of the measured index as ``usual`` and the weather model's as ``clear``, on the same rows.

    Their ratio shows a plane that faces another way than was thought, or a clock that is off. It reads the weather
    model's index at each step as the input ``said``, which is NaN where there is none.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.usual_index = 1.0  # the prior of ``clear``, so that the ratio starts at 1

    def _additions(self, inputs: dict[str, Tensor], elapsed_s: Tensor) -> Tensor:
        index = clear_sky_index(inputs["history"][..., -1], inputs["history_clear_sky"][..., -1])
        said = inputs["said"]
        counts = index.isfinite() & said.isfinite() & (inputs["sun"][..., 0] > self.lowest_sun)
        hours = elapsed_s.clamp(max=self.row_step_s) / 3600 * counts
        index = index.nan_to_num().clamp(0.0, self.highest_index)
        return torch.stack([hours, hours * index, hours, hours * said.nan_to_num()], 2)
