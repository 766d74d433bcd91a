"""Fitting one expert: its columns, its rows and its learner."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from sklearn.neighbors import LocalOutlierFactor
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels.learner import Learner
from solarnets.predictors.columns import Column
from solarnets.predictors.kernel import Expert
from solarnets.tensors import evenly_spaced

# Section 3.5 of the paper: the sectors that each of its six horizons reads, counted from 1.
PAPER_SECTORS = ((1, 2, 3, 4), (1, 2, 3), (2, 3, 4), (3, 4, 5), (3, 4, 5, 6), (5, 6))
LOF_NEIGHBOURS = 3  # the same section
SELECTIONS = ("even", "lof")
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


def chosen_columns(
    available: list[Column], features: Sequence[str], sectors: Sectors, horizons: int
) -> list[list[int]]:
    """For each horizon, the positions of the columns that it reads.

    Args:
        available: All columns.
        features: Groups of them.
        sectors: For each horizon, the horizons whose sectors it reads: ``all``, ``own``, ``paper``, or lists.
        horizons: How many there are.
    """
    groups = list(dict.fromkeys(column.group for column in available))
    if isinstance(features, str) or not features or set(features) - set(groups):
        raise InputError(f"model.features={features} cannot be used. Give a list from [{','.join(groups)}]")
    return [
        [i for i, c in enumerate(available) if c.group in features and (c.sector < 0 or c.sector + 1 in row)]
        for row in _sector_table(sectors, horizons)
    ]


def most_typical(features: Tensor, limit: int) -> Tensor:
    """The ``limit`` rows with the least local outlier factor (Breunig et al. 2000), in their order."""
    factor = -LocalOutlierFactor(LOF_NEIGHBOURS).fit(features.cpu().numpy()).negative_outlier_factor_
    return torch.tensor(factor, device=features.device).argsort(stable=True)[:limit].sort().values


def dependence(time: Tensor, horizons: Sequence[float]) -> int:
    """How many consecutive rows share an error: those issued within half the mean horizon."""
    spacing = float(time.diff().median()) / 60e9
    return max(1, round(0.5 * sum(horizons) / len(horizons) / spacing))


@dataclass
class ExpertFit:
    """Tunes an expert on its training rows, and can solve it again on more rows with the same settings."""

    expert: Expert
    learner: Learner[Any]
    columns: list[list[int]]
    max_samples: int | None
    selection: str
    settings: list[Any] = field(default_factory=list)

    def _rows(self, features: Tensor, change: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        inputs, rows = self.expert.standardise(features), evenly_spaced(len(change), self.max_samples, change.device)
        if self.selection == "lof" and len(rows) < len(inputs):
            rows = most_typical(inputs[:, sorted(set().union(*self.columns))], len(rows))
        return rows, inputs[rows], self.expert.targets(change[rows])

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
