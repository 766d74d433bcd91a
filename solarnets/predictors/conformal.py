"""Adaptive conformal correction of any forecaster's quantiles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.errors import InputError
from solarnets.predictors.base import Correction
from solarnets.tensors import decaying_sum

TAIL_REACH = (1.0, 3.0, 10.0)  # knots beyond the outer quantiles, in steps from the 10 % to the 2.5 % quantile
TAIL_LEVELS = (0.005, 0.001, 0.0)  # the levels that those knots stand for
_LEAST_TAIL_STEP = 1e-3  # of the top quantile, so that a forecast without spread can still be widened
_SECONDS_PER_HOUR = 3600.0
_NS_PER_SECOND = 1e9


class _Issued(NamedTuple):
    """Forecasts in the order of their issue: those that wait in the state, then the new ones.

    Attributes:
        time: The issue time in nanoseconds, or 0 for an empty slot, ``(batch, forecast)``.
        sky: The sky condition then, ``(batch, forecast)``.
        knots: The quantiles with their tails, ``(batch, forecast, horizon, knot)``.
    """

    time: Tensor
    sky: Tensor
    knots: Tensor


class _Outcomes(NamedTuple):
    """What the new steps show of the issued forecasts, each ``(batch, forecast, horizon)``.

    Attributes:
        step: The new step at which the outcome becomes known.
        value: The measurement.
        is_new: Whether it does become known in these steps. If not, the other two mean nothing.
    """

    step: Tensor
    value: Tensor
    is_new: Tensor


class Conformal(Correction):
    """Moves each quantile by how often such quantiles have been exceeded.

    If the 90 % quantile was exceeded 20 % of the time, it is too low, and a higher one is issued in its place. Past
    forecasts wait in the state until the history shows their outcome. The bin between two quantiles in which it fell is
    counted for each horizon and sky condition, with weights that fade (Barber, Candes, Ramdas and Tibshirani 2023).

    Args:
        layout: The data.
        skies: How many sky conditions there are.
        memory: Hours in which a count fades to 1 / e.
        prior: The model's own calibration counts as so many hours of forecasts.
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
        longest_wait_s = 60 * layout.horizons[-1]
        self.slots = math.ceil(longest_wait_s / seconds_between_issues) + 2
        self.skies = skies
        self.memory = _SECONDS_PER_HOUR * memory
        self.row_step = round(layout.step * _NS_PER_SECOND)
        self.least_tail_step = _LEAST_TAIL_STEP

        upper_tail = [1 - level for level in TAIL_LEVELS]
        knot_levels = torch.tensor([*reversed(TAIL_LEVELS), *QUANTILE_LEVELS, *upper_tail])
        prior_counts = knot_levels.diff() * _SECONDS_PER_HOUR * prior / seconds_between_issues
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
            "conformal_knots": self.prior.new_zeros([batch, self.slots, horizons, bins + 1]),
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
        return torch.cat([below, quantiles, above], 3)

    def _outcomes(self, history: Tensor, issued: _Issued) -> _Outcomes:
        """Look each forecast's outcome up in the ``history`` ``(batch, step, row)`` of the first step after it."""
        steps = history.shape[1]
        rows = history.shape[2]
        step_time = issued.time[:, self.slots :]
        time_before = issued.time[:, self.slots - 1, None, None]
        due = issued.time[:, :, None] + self.leads - self.row_step // 2

        steps_too_early = (step_time[:, None, None] < due[..., None]).sum(3)
        step = steps_too_early.clamp(max=steps - 1)
        known_at = step_time.gather(1, step.flatten(1)).view_as(due)
        rows_back = (known_at - due) // self.row_step
        row = rows - 1 - rows_back.clamp(0, rows - 1)
        value = history.flatten(1).gather(1, (step * rows + row).flatten(1)).view_as(due)

        falls_due = (due > time_before) & (steps_too_early < steps)
        was_issued = (issued.time > 0)[:, :, None] & issued.knots[..., 0].isfinite()
        is_measured = (rows_back < rows) & value.isfinite()
        return _Outcomes(step, value, falls_due & was_issued & is_measured)

    def _verified(self, history: Tensor, issued: _Issued) -> Tensor:
        """The counts that each new step adds, ``(batch, step, sky * horizon * bin)``."""
        outcomes = self._outcomes(history, issued)
        steps = history.shape[1]
        horizons = self.leads.shape[0]
        bins = self.prior.shape[0]
        cells = self.skies * horizons * bins

        inner_knots = issued.knots[..., 1:-1]
        outcome_bin = (inner_knots < outcomes.value[..., None]).sum(3)
        horizon = torch.arange(horizons, device=history.device)
        cell = (issued.sky[:, :, None] * horizons + horizon) * bins + outcome_bin
        position = outcomes.step * cells + cell

        counts = issued.knots.new_zeros([history.shape[0], steps * cells])
        counts = counts.scatter_add(1, position.flatten(1), outcomes.is_new.flatten(1).to(counts.dtype))
        return counts.view(-1, steps, cells)

    def _bin_probabilities(self, counts: Tensor, sky: Tensor) -> Tensor:
        """How often outcomes fall in each bin under each step's own sky, ``(batch, step, horizon, bin)``."""
        by_sky = counts.unflatten(2, [self.skies, self.leads.shape[0], -1])
        is_own_sky = sky[:, :, None] == torch.arange(self.skies, device=sky.device)
        own_counts = (by_sky * is_own_sky[..., None, None]).sum(2) + self.prior
        return own_counts / own_counts.sum(3, keepdim=True)

    def _quantiles(self, knots: Tensor, probability: Tensor) -> Tensor:
        """The quantiles of the distribution that has this ``probability`` between each two ``knots``."""
        probability_below = probability.cumsum(3) - probability
        # Each bin adds the share of its width that lies under the level. Axes: (batch, step, horizon, level, bin).
        level_within_bin = self.levels[:, None] - probability_below[:, :, :, None]
        share = (level_within_bin / probability[:, :, :, None]).clamp(0.0, 1.0)
        width = knots.diff(dim=3)[:, :, :, None]
        return knots[..., :1] + (share * width).sum(4)

    def forward(
        self, inputs: dict[str, Tensor], quantiles: Tensor, sky: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        knots = self._with_tails(quantiles)
        issued = _Issued(
            time=torch.cat([state["conformal_time"], inputs["time"]], 1),
            sky=torch.cat([state["conformal_sky"], sky], 1),
            knots=torch.cat([state["conformal_knots"], knots], 1),
        )
        elapsed_s = issued.time[:, self.slots - 1 :].diff(dim=1).clamp(min=0) / 1e9
        new_counts = self._verified(inputs["history"], issued)
        counts = decaying_sum(new_counts, state["conformal_counts"], elapsed_s, self.memory)
        corrected = self._quantiles(knots, self._bin_probabilities(counts, sky))
        next_state = {
            "conformal_time": issued.time[:, -self.slots :],
            "conformal_sky": issued.sky[:, -self.slots :],
            "conformal_knots": issued.knots[:, -self.slots :],
            "conformal_counts": counts[:, -1],
        }
        return corrected.clamp(min=0.0), next_state
