"""Adaptive conformal correction of any forecaster's quantiles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.errors import InputError
from solarnets.predictors.base import Correction
from solarnets.predictors.history import _row_times
from solarnets.tensors import decaying_sum

TAIL_REACH = (1.0, 3.0, 10.0)  # knots beyond the outer quantiles, in steps from the 10 % to the 2.5 % quantile
TAIL_LEVELS = (0.005, 0.001, 0.0)  # the levels that those knots stand for
CONFORMAL_DEFAULTS = {"memory": 120.0, "prior": 2.0}  # hours; conf/train.yaml has the same
_LEAST_TAIL_STEP = 1e-3  # of the top quantile, so that a forecast without spread can still be widened
_SPARE = 1  # forecast, for frames that come unevenly; those that do not fit are never counted
_SECONDS_PER_HOUR = 3600.0
_NS_PER_SECOND = 1e9


class _Issued(NamedTuple):
    """Forecasts in the order of their issue: those that wait in the state, then the new ones.

    Attributes:
        time: The issue time in nanoseconds, or 0 for an empty slot, ``(batch, forecast)``.
        sky: The sky condition then, ``(batch, forecast)``.
        quantiles: Before any correction, ``(batch, forecast, horizon, level)``.
    """

    time: Tensor
    sky: Tensor
    quantiles: Tensor


class _Due(NamedTuple):
    """The forecasts whose outcome each step may have brought, each ``(batch, step, horizon, candidate)``.

    Attributes:
        position: Among the issued forecasts.
        issue_time: In nanoseconds.
        is_due: Whether this step is the first that has a row at or after the valid time.
    """

    position: Tensor
    issue_time: Tensor
    is_due: Tensor


def _at(values: Tensor, position: Tensor) -> Tensor:
    """Each step's own ``values`` ``(batch, step, row)`` at its positions ``(batch, step, horizon, candidate)``."""
    return values.gather(2, position.flatten(2)).view_as(position)


class Conformal(Correction):
    """Moves each quantile by how often such quantiles have been exceeded.

    If the 90 % quantile was exceeded 20 % of the time, it is too low, and a higher one is issued in its place. Past
    forecasts wait in the state until the history shows their outcome. The bin between two quantiles in which it fell is
    counted for each horizon and sky condition, with weights that fade (Barber, Candes, Ramdas and Tibshirani 2023).

    A forecast is checked against the row that scores it: the one nearest to its valid time, if that is within half a
    step and no gap lies between. The optional input ``history_time`` says which that is. Without it, the history is
    taken to have no holes, and to end at the issue time or, with a camera, at the last whole step before it.

    Args:
        layout: The data.
        skies: How many sky conditions there are.
        memory: Hours in which a count fades to 1 / e. With a forecast every n minutes it is the root of n times as
            long, since fewer counts come in.
        prior: The model's own calibration counts as so many hours of forecasts, and at least 60 for each hour.
    """

    leads: Tensor
    levels: Tensor
    prior: Tensor
    reach: Tensor

    def __init__(self, layout: Layout, skies: int, memory: float = 120.0, prior: float = 2.0) -> None:
        super().__init__()
        if not layout.history or memory <= 0 or prior <= 0:
            raise InputError("conformal needs a model that is given measurements, and a memory and a prior above 0.")
        camera_steps = [camera["step"] for camera in layout.cameras.values()]
        seconds_between_issues = min([layout.step, *camera_steps])
        longest_wait_s = 60 * layout.horizons[-1] + layout.step
        self.slots = math.ceil(longest_wait_s / seconds_between_issues) + _SPARE
        self.candidates = math.ceil(layout.step / seconds_between_issues) + _SPARE  # that one new row can verify
        self.issues_at_frames = bool(layout.cameras)
        self.skies = skies
        rarity = max(1.0, seconds_between_issues / 60)  # against a forecast every minute
        self.memory = _SECONDS_PER_HOUR * memory * math.sqrt(rarity)
        self.row_step = round(layout.step * _NS_PER_SECOND)
        self.least_tail_step = _LEAST_TAIL_STEP

        upper_tail = [1 - level for level in TAIL_LEVELS]
        knot_levels = torch.tensor([*reversed(TAIL_LEVELS), *QUANTILE_LEVELS, *upper_tail])
        prior_counts = knot_levels.diff() * _SECONDS_PER_HOUR * prior * rarity / seconds_between_issues
        leads_ns = [round(60 * _NS_PER_SECOND * minutes) for minutes in layout.horizons]
        self.register_buffer("prior", prior_counts, persistent=False)
        self.register_buffer("leads", torch.tensor(leads_ns), persistent=False)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)
        self.register_buffer("reach", torch.tensor(TAIL_REACH), persistent=False)

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        horizons = self.leads.shape[0]
        bins = self.prior.shape[0]
        return {
            "conformal_time": self.leads.new_zeros([batch, self.slots]),
            "conformal_sky": self.leads.new_zeros([batch, self.slots]),
            "conformal_row_time": self.leads.new_zeros([batch]),
            "conformal_quantiles": self.prior.new_zeros([batch, self.slots, horizons, self.levels.shape[0]]),
            "conformal_counts": self.prior.new_zeros([batch, self.skies * horizons * bins]),
        }

    def _with_tails(self, quantiles: Tensor) -> Tensor:
        """The quantiles with further knots on both sides, so that a correction can reach beyond the outer ones."""
        lowest = quantiles[..., :1]
        highest = quantiles[..., -1:]
        at_10_percent = quantiles[..., 2:3]
        at_90_percent = quantiles[..., -3:-2]
        least_step = self.least_tail_step * highest
        below = lowest - (at_10_percent - lowest + least_step) * self.reach.flip(0)
        above = highest + (highest - at_90_percent + least_step) * self.reach
        return torch.cat([below, quantiles, above], -1)

    def _row_times(self, inputs: dict[str, Tensor]) -> Tensor:
        """The time of each row of the history, or 0 where it has none, ``(batch, step, row)``."""
        times = _row_times(inputs, self.row_step, self.issues_at_frames)
        return times if "history_time" in inputs else torch.where(inputs["history"].isfinite(), times, 0)

    def _due(self, issued: _Issued, newest_row: Tensor) -> _Due:
        """``newest_row`` is the time of the last row before the first step and at each, ``(batch, 1 + step)``."""
        device = newest_row.device
        latest_due = newest_row[:, 1:, None] - self.leads  # the issue time whose valid time is the newest row's
        count_due = torch.searchsorted(issued.time, latest_due.flatten(1), right=True).view_as(latest_due)
        position = count_due[..., None] - 1 - torch.arange(self.candidates, device=device)

        # A run sees further back than the state of a single step would, and must not use that.
        oldest_kept = torch.arange(latest_due.shape[1], device=device)[:, None, None]
        is_kept = position >= oldest_kept
        position = position.clamp(min=0)
        issue_time = issued.time.gather(1, position.flatten(1)).view_as(position)
        is_new = issue_time + self.leads[:, None] > newest_row[:, :-1, None, None]
        return _Due(position, issue_time, is_kept & is_new & (issue_time > 0))

    def _slot_up_to(self, row_time: Tensor, time: Tensor) -> Tensor:
        """The position in each step's history of the last row up to ``time``, or of the oldest."""
        age = row_time[:, :, -1, None, None] - time
        rows_back = (age + self.row_step - 1) // self.row_step
        newest = row_time.shape[2] - 1
        return (newest - rows_back).clamp(0, newest)

    def _outcomes(self, inputs: dict[str, Tensor], row_time: Tensor, due: _Due) -> Tensor:
        """The measurement that scores each due forecast, or NaN if none does."""
        valid_time = due.issue_time + self.leads[:, None]
        before = self._slot_up_to(row_time, valid_time)
        after = (before + 1).clamp(max=row_time.shape[2] - 1)
        distance_before = (_at(row_time, before) - valid_time).abs()
        distance_after = (_at(row_time, after) - valid_time).abs()
        nearest = torch.where(distance_after < distance_before, after, before)

        is_near = torch.minimum(distance_before, distance_after) <= self.row_step // 2
        is_later = _at(row_time, nearest) > due.issue_time
        is_unbroken = _at(row_time, self._slot_up_to(row_time, due.issue_time)) > 0
        scores = due.is_due & is_near & is_later & is_unbroken
        if "history_clear_sky" in inputs:  # it is NaN where the Sun is too low
            scores = scores & _at(inputs["history_clear_sky"], nearest).isfinite()
        return torch.where(scores, _at(inputs["history"], nearest), torch.nan)

    def _verified(self, issued: _Issued, due: _Due, outcome: Tensor) -> Tensor:
        """The counts that each step adds, ``(batch, step, sky * horizon * bin)``."""
        horizons = self.leads.shape[0]
        bins = self.prior.shape[0]
        stream = torch.arange(outcome.shape[0], device=outcome.device)[:, None, None, None]
        horizon = torch.arange(horizons, device=outcome.device)[:, None]

        knots = self._with_tails(issued.quantiles[stream, due.position, horizon])
        outcome_bin = (knots[..., 1:-1] < outcome[..., None]).sum(4, dtype=torch.uint8)  # int64 would be a large copy
        cell = (issued.sky[stream, due.position] * horizons + horizon) * bins + outcome_bin
        is_counted = outcome.isfinite() & knots[..., 0].isfinite()

        counts = knots.new_zeros([outcome.shape[0], outcome.shape[1], self.skies * horizons * bins])
        return counts.scatter_add(2, cell.flatten(2), is_counted.flatten(2).to(counts.dtype))

    def _bin_probabilities(self, counts: Tensor, sky: Tensor) -> Tensor:
        """How often outcomes fall in each bin under each step's own sky, ``(batch, step, horizon, bin)``."""
        by_sky = counts.unflatten(2, [self.skies, self.leads.shape[0], -1])
        own_sky = sky[:, :, None, None, None].expand(-1, -1, 1, by_sky.shape[3], by_sky.shape[4])
        own_counts = by_sky.gather(2, own_sky)[:, :, 0] + self.prior
        return own_counts / own_counts.sum(3, keepdim=True)

    def _quantiles(self, knots: Tensor, probability: Tensor) -> Tensor:
        """The quantiles of the distribution that has this ``probability`` between each two ``knots``."""
        bins = probability.shape[3]
        up_to_top = probability.cumsum(3)
        levels = self.levels.expand(probability.shape[0], probability.shape[1], probability.shape[2], -1)
        own_bin = torch.searchsorted(up_to_top, levels.contiguous()).clamp(max=bins - 1)
        share_above = (up_to_top.gather(3, own_bin) - levels) / probability.gather(3, own_bin)
        top = knots.gather(3, own_bin + 1)
        width = top - knots.gather(3, own_bin)
        return (top - share_above * width).cummax(3).values  # rounding must not let them cross

    def forward(
        self, inputs: dict[str, Tensor], quantiles: Tensor, sky: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        issued = _Issued(
            time=torch.cat([state["conformal_time"], inputs["time"]], 1),
            sky=torch.cat([state["conformal_sky"], sky], 1),
            quantiles=torch.cat([state["conformal_quantiles"], quantiles], 1),
        )
        row_time = self._row_times(inputs)
        newest_row = torch.cat([state["conformal_row_time"][:, None], row_time[..., -1]], 1).cummax(1).values
        due = self._due(issued, newest_row)
        new_counts = self._verified(issued, due, self._outcomes(inputs, row_time, due))

        elapsed_s = issued.time[:, self.slots - 1 :].diff(dim=1).clamp(min=0) / 1e9
        counts = decaying_sum(new_counts, state["conformal_counts"], elapsed_s, self.memory)
        corrected = self._quantiles(self._with_tails(quantiles), self._bin_probabilities(counts, sky))
        next_state = {
            "conformal_time": issued.time[:, -self.slots :],
            "conformal_sky": issued.sky[:, -self.slots :],
            "conformal_row_time": newest_row[:, -1],
            "conformal_quantiles": issued.quantiles[:, -self.slots :],
            "conformal_counts": counts[:, -1],
        }
        return corrected.clamp(min=0.0), next_state
