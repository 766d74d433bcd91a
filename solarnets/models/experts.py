"""Fitting one expert: its columns, its rows and its learner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels.learner import Learner
from solarnets.predictors.columns import Column
from solarnets.predictors.kernel import Expert

# Section 3.5 of the paper: the sectors that each of its six horizons reads, counted from 1.
PAPER_SECTORS = ((1, 2, 3, 4), (1, 2, 3), (2, 3, 4), (3, 4, 5), (3, 4, 5, 6), (5, 6))
Sectors = str | Sequence[Sequence[int]]


def _sector_table(sectors: Sectors, horizons: int) -> Sequence[Sequence[int]]:
    every = range(1, horizons + 1)
    named: dict[str, Sequence[Sequence[int]]] = {
        "all": [every] * horizons,
        "own": [[h] for h in every],
        "paper": PAPER_SECTORS,
    }
    table = named.get(sectors, ()) if isinstance(sectors, str) else sectors
    if len(table) != horizons or not all(isinstance(row, Sequence) and set(row) <= set(every) for row in table):
        raise InputError(
            f"model.sectors={sectors} does not fit {horizons} horizons. Give all, own, paper (for six horizons), "
            f"or for each horizon a list of numbers from 1 to {horizons}."
        )
    return table


@dataclass(frozen=True)
class Recipe:
    """How to make an expert.

    Attributes:
        learner: With its kernel and strategy.
        features: Groups of columns.
        sectors: For each horizon, the horizons whose sectors it reads: ``all``, ``own``, ``paper``, or lists.
    """

    learner: Learner[Any]
    features: Sequence[str]
    sectors: Sectors = "all"

    def columns(self, available: list[Column], horizons: int) -> list[list[int]]:
        """For each horizon, the positions of the columns that it reads."""
        groups = list(dict.fromkeys(column.group for column in available))
        if isinstance(self.features, str) or not self.features or set(self.features) - set(groups):
            raise InputError(f"model.features={self.features} cannot be used. Give a list from [{','.join(groups)}]")
        return [
            [i for i, c in enumerate(available) if c.group in self.features and (c.sector < 0 or c.sector + 1 in row)]
            for row in _sector_table(self.sectors, horizons)
        ]

    def limited_to(self, available: list[Column]) -> "Recipe":
        """This recipe without the groups that are not available; the lags if that leaves none."""
        groups = {column.group for column in available}
        return replace(self, features=[group for group in self.features if group in groups] or ["lags"])


def evenly_spaced(count: int, limit: int | None, device: torch.device) -> Tensor:
    """At most ``limit`` of ``count`` rows, evenly spread, so that ramps keep their share."""
    kept = min(count, limit or count)
    return torch.arange(kept, device=device) * count // kept


def dependence(time: Tensor, horizons: Sequence[float]) -> int:
    """How many consecutive rows share an error: those issued within half the mean horizon."""
    spacing = float(time.diff().median()) / 60e9
    return max(1, round(0.5 * sum(horizons) / len(horizons) / spacing))


class ExpertFit:
    """Tunes an expert on its training rows, and can solve it again on more rows with the same settings."""

    def __init__(self, expert: Expert, recipe: Recipe, columns: list[list[int]], max_samples: int | None) -> None:
        self.expert, self.learner, self.columns, self.max_samples = (expert, recipe.learner, columns, max_samples)
        self.settings: list[Any] = []

    def _rows(self, features: Tensor, change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = evenly_spaced(len(features), self.max_samples, features.device)
        targets = (change[rows] - self.expert.change_centre) / self.expert.change_spread
        return rows, self.expert.standardise(features[rows]), targets

    def fit(self, features: Tensor, change: Tensor, time: Tensor, horizons: Sequence[float]) -> None:
        """Scale, tune and solve."""
        self.expert.fit_scales(features, change)
        rows, inputs, targets = self._rows(features, change)
        self.settings = self.learner.tune(inputs, targets, self.columns, dependence(time[rows], horizons))
        self.expert.regressor = self.learner.solve(inputs, targets, self.settings, self.columns)

    def refit(self, features: Tensor, change: Tensor) -> None:
        """Solve again."""
        _, inputs, targets = self._rows(features, change)
        self.expert.regressor = self.learner.solve(inputs, targets, self.settings, self.columns)
