"""Paths through the rows up to the last horizon, drawn from a forecast's quantiles and a copula."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.predictors.copula import PATHS, Copula

MOST_LEADS = 120  # of a path, beside the horizons themselves; beyond so many rows, some are skipped
_VALUES_AT_ONCE = 2**21  # of paths, which bounds the memory
_SECONDS_PER_MINUTE = 60
_SECONDS_PER_HOUR = 3600


class Outlook(NamedTuple):
    """What paths are drawn from.

    Attributes:
        present: The last measurement, or NaN, ``(issue,)``.
        clear_sky: At each of the :class:`Leads`, ``(issue, lead)``.
        mean: The forecast of the clear-sky index, ``(issue, horizon)``.
        quantiles: Of that index, ``(issue, horizon, level)``.
        limit: The most that each issue's plant gives, ``(issue,)``, if they are of different plants.
    """

    present: Tensor
    clear_sky: Tensor
    mean: Tensor
    quantiles: Tensor
    limit: Tensor | None = None


class Outcomes(NamedTuple):
    """What a path comes to by each horizon.

    Attributes:
        lowest: Its least value after the present.
        energy: Its integral from the present, in the target's unit times hours.
    """

    lowest: Tensor
    energy: Tensor


class Leads:
    """The present, and the rows of the table after it up to the last horizon.

    Args:
        layout: The data.
        most: Beyond so many rows, evenly spaced ones and the horizons stand for the rest. ``None`` keeps them all.

    Attributes:
        steps: How many rows ahead each lead is, from 0, ``(lead,)``.
        horizon_steps: The same of the present and the horizons, ``(horizon + 1,)``.
        minutes: The leads in minutes.
    """

    def __init__(self, layout: Layout, most: int | None = MOST_LEADS) -> None:
        horizon_s = _SECONDS_PER_MINUTE * torch.tensor([0.0, *layout.horizons], dtype=torch.float64)
        self.horizon_steps = (horizon_s / layout.step).round().long()
        last = int(self.horizon_steps[-1])
        spaced = torch.linspace(0, last, min(last, most or last) + 1).round().long()
        self.steps = torch.cat([spaced, self.horizon_steps]).unique()
        self.minutes: list[float] = (self.steps.double() * layout.step / _SECONDS_PER_MINUTE).tolist()
        self._horizon_positions = torch.searchsorted(self.steps, self.horizon_steps).tolist()
        self._step_hours = layout.step / _SECONDS_PER_HOUR
        self._rows_are_means = layout.interval > 0

    def _hours(self, steps: Tensor) -> Tensor:
        """The time that each of these leads stands for in the integral from the first of them to the last.

        Instants are joined by straight lines. A mean is for the step that ends at its time, so the first has
        passed already and the last counts in full.
        """
        half_gaps = steps.diff() / 2
        rows = torch.zeros(len(steps))
        rows[:-1] += half_gaps
        rows[1:] += half_gaps
        if self._rows_are_means:
            rows[0] -= 0.5
            rows[-1] += 0.5
        return rows * self._step_hours

    def outcomes(self, values: Tensor) -> Outcomes:
        """Each ``(issue, horizon, ...)``, from ``(lead, issue, ...)``. A NaN spoils the horizons from its lead on."""
        lowest: list[Tensor] = []
        energy: list[Tensor] = []
        for start, end in pairwise(self._horizon_positions):
            stretch = values[start : end + 1]
            hours = self._hours(self.steps[start : end + 1]).to(values)
            own_lowest = stretch[1:].amin(0)
            own_energy = torch.tensordot(hours, stretch, dims=1)
            lowest.append(own_lowest.minimum(lowest[-1]) if lowest else own_lowest)
            energy.append(own_energy + energy[-1] if energy else own_energy)
        return Outcomes(torch.stack(lowest, 1), torch.stack(energy, 1))


def _level_weights(scores: Tensor) -> Tensor:
    """How each path's value is mixed from the quantiles, ``(lead, level, path)``, for normal scores ``(lead, path)``.

    A value is linear in the normal score between two levels, and goes on so beyond the outermost.
    """
    level_scores = torch.special.ndtri(scores.new_tensor(QUANTILE_LEVELS))
    upper = torch.searchsorted(level_scores, scores).clamp(1, len(level_scores) - 1)
    lower = upper - 1
    share = (scores - level_scores[lower]) / (level_scores[upper] - level_scores[lower])
    weights = scores.new_zeros(len(scores), len(level_scores), PATHS)
    weights.scatter_(1, upper[:, None], share[:, None])
    weights.scatter_(1, lower[:, None], 1 - share[:, None])
    return weights.float()


class Paths:
    """Draws the same quasi-random paths for every forecast, so that a result does not depend on its batch.

    Args:
        layout: The data.
        copula: How the leads go together.
        any_hour: Whether the forecasts know the weather beyond the present, so that their late errors are their own.

    Attributes:
        leads: At which a path has values.
    """

    def __init__(self, layout: Layout, copula: Copula, any_hour: bool = False) -> None:
        self.leads = Leads(layout)
        self._ac_limit = layout.ac_limit if layout.target == "power" else None
        scores = copula.normal_scores(self.leads.steps[1:], torch.tensor(self.leads.minutes[1:]) if any_hour else None)
        median_now = scores.new_zeros(1, PATHS)
        self._weights = _level_weights(torch.cat([median_now, scores]))

    def _at_leads(self, outlook: Outlook, index: Tensor) -> Tensor:
        """In the target's unit, ``(lead, issue, statistic)``, from the clear-sky index ``(issue, horizon, statistic)``.

        The index goes from the present through the horizons, linearly in the root of the lead, as the spread of a
        random walk does. Without a present value it starts as at the first horizon.
        """
        index_now = (outlook.present / outlook.clear_sky[:, 0])[:, None, None]
        start = torch.where(index_now.isfinite(), index_now, index[:, :1])
        knots = torch.cat([start, index], 1).transpose(0, 1)  # (horizon + 1, issue, statistic)

        knot_roots = self.leads.horizon_steps.to(index).sqrt()
        lead_roots = self.leads.steps.to(index).sqrt()
        after = torch.searchsorted(knot_roots, lead_roots).clamp(min=1)
        before = after - 1
        share = (lead_roots - knot_roots[before]) / (knot_roots[after] - knot_roots[before])
        between = knots[before].lerp(knots[after], share[:, None, None])
        return between * outlook.clear_sky.T[..., None]

    def _limit(self, outlook: Outlook) -> Tensor:
        own = torch.full_like(outlook.present, self._ac_limit or torch.inf)
        return own if outlook.limit is None else outlook.limit

    def mean_energy(self, outlook: Outlook) -> Tensor:
        """The integral of the mean forecast, ``(issue, horizon)``, which no copula changes."""
        mean = self._at_leads(outlook, outlook.mean[..., None])[..., 0]
        return self.leads.outcomes(mean.clamp(min=0.0).minimum(self._limit(outlook))).energy

    def outcomes(self, outlook: Outlook) -> Iterator[Outcomes]:
        """Those of every path, each ``(issue, horizon, path)``, for some consecutive issue times at once."""
        issues_at_once = max(1, _VALUES_AT_ONCE // (len(self.leads.steps) * PATHS))
        weights = self._weights.to(outlook.quantiles)
        whole = [outlook.present, outlook.clear_sky, outlook.mean, outlook.quantiles, self._limit(outlook)]
        for fields in zip(*(field.split(issues_at_once) for field in whole), strict=True):
            part = Outlook(*fields)
            values = self._at_leads(part, part.quantiles) @ weights  # (lead, issue, path)
            yield self.leads.outcomes(values.clamp_(min=0.0).clamp_(max=self._limit(part)[:, None]))


def path_quantiles(values: Tensor) -> Tensor:
    """The quantiles ``(..., level)`` at ``QUANTILE_LEVELS`` of the paths' values ``(..., path)``."""
    return values.quantile(values.new_tensor(QUANTILE_LEVELS), dim=-1).movedim(0, -1)
