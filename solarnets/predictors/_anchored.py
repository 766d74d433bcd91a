"""The conformal correction of a long curve, which keeps only a few of the forecasts that wait for their outcome."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from solarnets.batch import Layout
from solarnets.predictors.base import Predictor
from solarnets.predictors.conformal import Conformal
from solarnets.tensors import decaying_sum

_ANCHORS = (1.0, 5.0, 15.0, 60.0, 180.0, 360.0, 1440.0)  # minutes. Half a day after daylight it is dark.
_MOST_WAITING = 24  # forecasts of one anchor
_SPARE = 2  # slots, for a row that comes late and one at the start of a period
_SKY_MATTERS = 180.0  # minutes for which the sky at the issue time says something of the errors


def anchors_of(horizons: Sequence[float]) -> list[float]:
    """The horizons whose forecasts are checked: the first, the last, and the nearest to each usual anchor."""
    nearest = {min(horizons, key=lambda minutes: abs(math.log(minutes / anchor))) for anchor in _ANCHORS}
    return sorted({horizons[0], *nearest, horizons[-1]})


class AnchoredConformal(Conformal):
    """Counts outcomes at a few *anchor* horizons, and interpolates the counts between them.

    An anchor keeps one forecast in each of its periods, and only one that was issued from a daylight measurement. So
    its state is the same for any horizons with these anchors, and a step without a new row does not change it.

    Attributes:
        anchors: Their positions among the horizons.
        periods: Each one's, in nanoseconds.
        worth: What each one's outcome counts for. One that stands for many steps counts for more.
        by_sky: 1 for an anchor whose counts are kept for each sky condition, and else 0.
        shares: Of each anchor in each horizon, ``(horizon, anchor)``.
    """

    anchors: Tensor
    periods: Tensor
    worth: Tensor
    by_sky: Tensor
    shares: Tensor

    def __init__(self, layout: Layout, skies: int, memory: float = 120.0, prior: float = 2.0) -> None:
        anchors = anchors_of(layout.horizons)
        super().__init__(replace(layout, horizons=anchors, cameras={}), skies, memory, prior)
        self.issues_at_frames = bool(layout.cameras)
        steps_ahead = (self.leads / self.row_step).ceil().long()
        steps_apart = (steps_ahead / _MOST_WAITING).ceil().long()
        self.slots = int((steps_ahead / steps_apart).ceil().max()) + _SPARE

        log_anchors = torch.tensor(anchors, dtype=torch.float64).log()
        log_horizons = torch.tensor(layout.horizons, dtype=torch.float64).log()
        after = torch.searchsorted(log_anchors, log_horizons).clamp(max=len(anchors) - 1)
        before = (after - 1).clamp(min=0)
        share = ((log_horizons - log_anchors[before]) / (log_anchors[after] - log_anchors[before])).nan_to_num(1.0)
        each = torch.eye(len(anchors))
        buffers = {
            "anchors": torch.tensor([layout.horizons.index(minutes) for minutes in anchors]),
            "periods": steps_apart * self.row_step,
            "worth": steps_apart.sqrt(),
            "by_sky": (torch.tensor(anchors) <= _SKY_MATTERS).long(),
            "shares": each[before].lerp(each[after], share[:, None].float()),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        waiting = [batch, self.leads.shape[0], self.slots]
        return {
            "conformal_time": self.leads.new_zeros(waiting),
            "conformal_sky": self.leads.new_zeros(waiting),
            "conformal_row_time": self.leads.new_zeros([batch]),
            "conformal_quantiles": self.prior.new_zeros(waiting + [self.levels.shape[0]]),
            "conformal_counts": self.prior.new_zeros([batch, self.skies * self.leads.shape[0] * self.prior.shape[0]]),
        }

    def _counted(self, times: Tensor, skies: Tensor, waiting: Tensor, row_time: Tensor, outcome: Tensor) -> Tensor:
        """The counts that each step adds, ``(batch, step, sky * anchor * bin)``.

        Args:
            times: The issue times of the kept forecasts, ascending, ``(batch, anchor, forecast)``.
            skies: Their sky conditions.
            waiting: Their quantiles, ``(batch, anchor, forecast, level)``.
            row_time: Of the row that each step has brought, ``(batch, step)``.
            outcome: Its measurement, or NaN.
        """
        anchors = self.leads.shape[0]
        bins = self.prior.shape[0]
        due = row_time[:, None] - self.leads[:, None]  # the issue time that this row scores, (batch, anchor, step)
        position = torch.searchsorted(times, due - self.row_step // 2).clamp(max=times.shape[2] - 1)
        issue_time = times.gather(2, position)
        is_near = (issue_time >= due - self.row_step // 2) & (issue_time < due + self.row_step // 2)
        quantiles = waiting.gather(2, position[..., None].expand(-1, -1, -1, waiting.shape[3]))
        is_scored = is_near & (issue_time < row_time[:, None]) & (issue_time > 0) & outcome.isfinite()[:, None]
        is_scored = is_scored & (quantiles[..., -1] > 0)

        outcome_bin = (self._with_tails(quantiles)[..., 1:-1] < outcome[:, None, :, None]).sum(3, dtype=torch.uint8)
        anchor = torch.arange(anchors, device=times.device)[:, None]
        cell = (skies.gather(2, position) * anchors + anchor) * bins + outcome_bin
        counts = waiting.new_zeros([outcome.shape[0], outcome.shape[1], self.skies * anchors * bins])
        return counts.scatter_add(2, cell.transpose(1, 2), (is_scored * self.worth[:, None]).transpose(1, 2))

    def _probabilities(self, counts: Tensor, sky: Tensor) -> Tensor:
        """How often outcomes fall in each bin, ``(batch, step, horizon, bin)``. ``sky`` is by anchor and step."""
        by_sky = counts.unflatten(2, [self.skies, self.leads.shape[0], -1])
        own_sky = sky.transpose(1, 2)[:, :, None, :, None].expand(-1, -1, 1, -1, by_sky.shape[4])
        own = by_sky.gather(2, own_sky)[:, :, 0] + self.prior
        return self.shares @ (own / own.sum(3, keepdim=True))

    def forward(
        self, inputs: dict[str, Tensor], quantiles: Tensor, sky: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        measured = inputs["history"][..., -1]
        is_lit = measured.isfinite() & inputs["history_clear_sky"][..., -1].isfinite()
        lit_time = torch.where(is_lit, self._row_times(inputs)[..., -1], 0)
        row_time = torch.cat([state["conformal_row_time"][:, None], lit_time], 1).cummax(1).values
        is_new = row_time.diff(dim=1) > 0
        period = row_time[:, None] // self.periods[:, None]
        is_kept = period.diff(dim=2) > 0  # (batch, anchor, step)

        own_sky = sky[:, None] * self.by_sky[:, None]
        new_times = torch.where(is_kept, inputs["time"][:, None], 0)
        times = torch.cat([state["conformal_time"], new_times], 2).cummax(2).values  # a search finds the first of each
        skies = torch.cat([state["conformal_sky"], own_sky], 2)
        waiting = torch.cat([state["conformal_quantiles"], quantiles[:, :, self.anchors].transpose(1, 2)], 2)

        added = self._counted(times, skies, waiting, row_time[:, 1:], torch.where(is_new, measured, torch.nan))
        counts = decaying_sum(added, state["conformal_counts"], row_time.diff(dim=1) / 1e9, self.memory)
        corrected = self._quantiles(self._with_tails(quantiles), self._probabilities(counts, own_sky))

        is_held = torch.cat([torch.ones_like(state["conformal_time"]), is_kept.long()], 2)
        rank = is_held.cumsum(2)
        newest = torch.searchsorted(rank, rank[..., -1:] - torch.arange(self.slots - 1, -1, -1, device=rank.device))
        next_state = {
            "conformal_time": times.gather(2, newest),
            "conformal_sky": skies.gather(2, newest),
            "conformal_row_time": row_time[:, -1],
            "conformal_quantiles": waiting.gather(2, newest[..., None].expand(-1, -1, -1, waiting.shape[3])),
            "conformal_counts": counts[:, -1],
        }
        return corrected.clamp(min=0.0), next_state


def conformal_for(predictor: Predictor, layout: Layout, memory: float, prior: float) -> Conformal:
    """The correction that suits a predictor."""
    kind = AnchoredConformal if getattr(predictor, "any_hour", False) else Conformal
    return kind(layout, len(predictor.sky_names), memory, prior)
