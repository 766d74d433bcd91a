"""Adaptive conformal correction of any forecaster's quantiles."""

import math

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.errors import InputError
from solarnets.predictors.base import Correction
from solarnets.tensors import decaying_sum

TAIL_REACH = (1.0, 3.0, 10.0)  # knots beyond the outer quantiles, in steps from the 10 % to the 2.5 % quantile
TAIL_LEVELS = (0.005, 0.001, 0.0)


class Conformal(Correction):
    """Reads each level off the forecast at the level that verified forecasts say it really has.

    Past forecasts wait in the state until the history shows their outcome. Where it fell among their quantiles is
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
        pace = min([layout.step, *(camera["step"] for camera in layout.cameras.values())])
        self.slots, self.skies = math.ceil(60 * layout.horizons[-1] / pace) + 2, skies
        self.memory, self.row_step = 3600.0 * memory, round(layout.step * 1e9)
        edges = torch.tensor([*TAIL_LEVELS[::-1], *QUANTILE_LEVELS, *(1 - level for level in TAIL_LEVELS)])
        self.register_buffer("prior", edges.diff() * 3600 * prior / pace, persistent=False)
        self.register_buffer("leads", torch.tensor([round(60e9 * h) for h in layout.horizons]), persistent=False)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)
        self.register_buffer("reach", torch.tensor(TAIL_REACH), persistent=False)

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        horizons, bins = self.leads.shape[0], self.prior.shape[0]
        return {
            "conformal_time": self.leads.new_zeros([batch, self.slots]),
            "conformal_sky": self.leads.new_zeros([batch, self.slots]),
            "conformal_knots": self.prior.new_zeros([batch, self.slots, horizons, bins + 1]),
            "conformal_counts": self.prior.new_zeros([batch, self.skies * horizons * bins]),
        }

    def _knots(self, quantiles: Tensor) -> Tensor:
        least = 1e-3 * quantiles[..., -1:]
        below = quantiles[..., :1] - (quantiles[..., 2:3] - quantiles[..., :1] + least) * self.reach.flip(0)
        above = quantiles[..., -1:] + (quantiles[..., -1:] - quantiles[..., -3:-2] + least) * self.reach
        return torch.cat([below, quantiles, above], 3)

    def _verified(self, history: Tensor, times: Tensor, skies: Tensor, knots: Tensor) -> Tensor:
        """The counts that become known at each new time, ``(batch, time, sky * horizon * bin)``."""
        length, rows, horizons, bins = history.shape[1], history.shape[2], self.leads.shape[0], self.prior.shape[0]
        time, due = times[:, self.slots :], times[:, :, None] + self.leads - self.row_step // 2
        when = (time[:, None, None] < due[..., None]).sum(3)
        at = when.clamp(max=length - 1).flatten(1)
        lag = (time.gather(1, at).view_as(due) - due) // self.row_step
        outcome = history.flatten(1).gather(1, at * rows + (rows - 1 - lag.clamp(0, rows - 1)).flatten(1)).view_as(due)
        new = (when < length) & (due > times[:, self.slots - 1, None, None]) & (lag < rows) & (times > 0)[:, :, None]
        new = new & outcome.isfinite() & knots[..., 0].isfinite()
        place = (knots[..., 1:-1] < outcome[..., None]).sum(3)
        cell = (skies[:, :, None] * horizons + torch.arange(horizons, device=time.device)) * bins + place
        cells = self.skies * horizons * bins
        counts = knots.new_zeros([time.shape[0], length * cells])
        return counts.scatter_add(1, at * cells + cell.flatten(1), new.flatten(1).to(knots.dtype)).view(
            -1, length, cells
        )

    def forward(
        self, inputs: dict[str, Tensor], quantiles: Tensor, sky: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        own = self._knots(quantiles)
        times, skies = (
            torch.cat([state["conformal_time"], inputs["time"]], 1),
            torch.cat([state["conformal_sky"], sky], 1),
        )
        knots = torch.cat([state["conformal_knots"], own], 1)
        elapsed = times[:, self.slots - 1 :].diff(dim=1).clamp(min=0) / 1e9
        counts = decaying_sum(
            self._verified(inputs["history"], times, skies, knots), state["conformal_counts"], elapsed, self.memory
        )
        chosen = sky[:, :, None] == torch.arange(self.skies, device=sky.device)
        mass = (counts.unflatten(2, [self.skies, self.leads.shape[0], -1]) * chosen[..., None, None]).sum(
            2
        ) + self.prior
        mass = mass / mass.sum(3, keepdim=True)
        # Each bin adds the share of its width that lies under the level.
        share = ((self.levels[:, None] - (mass.cumsum(3) - mass)[:, :, :, None]) / mass[:, :, :, None]).clamp(0.0, 1.0)
        corrected = own[..., :1] + (share * own.diff(dim=3)[:, :, :, None]).sum(4)
        after = {
            "conformal_time": times[:, -self.slots :],
            "conformal_sky": skies[:, -self.slots :],
            "conformal_knots": knots[:, -self.slots :],
            "conformal_counts": counts[:, -1],
        }
        return corrected.clamp(min=0.0), after
