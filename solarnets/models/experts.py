"""Fitting one expert: its columns, its rows and its learner."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import torch
from sklearn.neighbors import LocalOutlierFactor
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels.learner import Learner, Settings
from solarnets.predictors.columns import Column
from solarnets.predictors.kernel import Expert
from solarnets.tensors import evenly_spaced

# Terren-Serrano and Martinez-Ramon 2021, section 3.5: the sectors that each of six horizons reads, counted from 1.
PAPER_SECTORS = ((1, 2, 3, 4), (1, 2, 3), (2, 3, 4), (3, 4, 5), (3, 4, 5, 6), (5, 6))
LOF_NEIGHBOURS = 3  # of the local outlier factor, from the same section
SELECTIONS = ("even", "lof")
Sectors = str | Sequence[Sequence[int]]

_NS_PER_MINUTE = 60e9


def _sector_table(sectors: Sectors, horizons: int) -> Sequence[Sequence[int]]:
    """For each horizon, the sectors that it reads, counted from 1."""
    numbers = range(1, horizons + 1)
    named: dict[str, Sequence[Sequence[int]]] = {
        "all": [numbers] * horizons,
        "own": [[number] for number in numbers],
        "paper": PAPER_SECTORS,
    }
    table = named.get(sectors, ()) if isinstance(sectors, str) else sectors
    if len(table) != horizons or not all(_is_list_from(row, numbers) for row in table):
        raise InputError(
            f"model.sectors={sectors} does not fit {horizons} horizons. Give all, own, paper (for six horizons), "
            f"or for each horizon a list of numbers from 1 to {horizons}."
        )
    return table


def _is_list_from(row: object, numbers: range) -> bool:
    return isinstance(row, Sequence) and set(row) <= set(numbers)


def _is_read(column: Column, features: Sequence[str], sectors: Sequence[int]) -> bool:
    """Whether the column is in one of these groups, and either in no sector or in one of these, counted from 1."""
    if column.group not in features:
        return False
    return column.sector < 0 or column.sector + 1 in sectors


def chosen_columns(
    available: list[Column], features: Sequence[str], sectors: Sectors, horizons: int
) -> list[list[int]]:
    """Pick the columns that each horizon reads.

    Args:
        available: All columns.
        features: The groups of columns to use.
        sectors: For each horizon, the horizons whose sectors it reads: ``all``, ``own``, ``paper``, or lists.
        horizons: How many horizons there are.

    Returns:
        For each horizon, positions in ``available``.
    """
    groups = list(dict.fromkeys(column.group for column in available))  # each once, in their order
    if isinstance(features, str) or not features or not set(features) <= set(groups):
        raise InputError(f"model.features={features} cannot be used. Give a list from [{','.join(groups)}]")
    chosen = []
    for own_sectors in _sector_table(sectors, horizons):
        positions = [position for position, column in enumerate(available) if _is_read(column, features, own_sectors)]
        chosen.append(positions)
    return chosen


def most_typical(features: Tensor, limit: int) -> Tensor:
    """The positions of the ``limit`` rows with the least local outlier factor (Breunig et al. 2000), ascending."""
    detector = LocalOutlierFactor(LOF_NEIGHBOURS).fit(features.cpu().numpy())
    outlier_factor = torch.tensor(-detector.negative_outlier_factor_, device=features.device)
    typical = outlier_factor.argsort(stable=True)[:limit]
    return typical.sort().values


def dependence(time: Tensor, horizons: Sequence[float]) -> int:
    """How many consecutive rows share an error: those issued within half the mean horizon.

    Args:
        time: The rows' issue times in nanoseconds, ascending, ``(n,)``.
        horizons: Minutes ahead.
    """
    distinct_times = time.unique_consecutive()
    if len(distinct_times) < 2:
        return max(1, len(time))
    spacing_minutes = float(distinct_times.diff().median()) / _NS_PER_MINUTE
    rows_per_time = len(time) / len(distinct_times)
    mean_horizon = sum(horizons) / len(horizons)
    times_per_error = max(1.0, 0.5 * mean_horizon / spacing_minutes)
    return round(times_per_error * rows_per_time)


class _Selected(NamedTuple):
    """The rows that a learner is given: their positions, and their standardised inputs and targets."""

    rows: Tensor
    inputs: Tensor
    targets: Tensor


@dataclass
class ExpertFit(Generic[Settings]):
    """Tunes an expert on its training rows, and can solve it again on more rows with the same settings.

    Attributes:
        expert: Takes the scales and the regressor that are fitted.
        learner: Fits the regressor.
        columns: For each horizon, the positions of the features that it reads.
        max_samples: The most rows that the learner is given; ``None`` for all.
        selection: Which rows are kept of more: ``even`` spreads them over time, and ``lof`` takes the most typical.
        settings: The hyperparameters that :meth:`fit` chose.
    """

    expert: Expert
    learner: Learner[Settings]
    columns: list[list[int]]
    max_samples: int | None
    selection: str
    settings: list[Settings] = field(default_factory=list)

    def _select(self, features: Tensor, change: Tensor) -> _Selected:
        inputs = self.expert.standardise(features)
        rows = evenly_spaced(len(change), self.max_samples, change.device)
        if self.selection == "lof" and len(rows) < len(inputs):
            read_columns = sorted(set().union(*self.columns))
            rows = most_typical(inputs[:, read_columns], len(rows))
        return _Selected(rows, inputs[rows], self.expert.targets(change[rows]))

    def _solve(self, selected: _Selected) -> None:
        self.expert.regressor = self.learner.solve(selected.inputs, selected.targets, self.settings, self.columns)

    def fit(self, features: Tensor, change: Tensor, time: Tensor, horizons: Sequence[float]) -> None:
        """Fit the expert's scales, choose the hyperparameters, and solve.

        Args:
            features: In time order, ``(n, feature)``.
            change: Of the clear-sky index, from the issue time to each horizon, ``(n, horizon)``.
            time: The issue times in nanoseconds, ``(n,)``.
            horizons: Minutes ahead.
        """
        self.expert.fit_scales(features, change)
        selected = self._select(features, change)
        rows_per_error = dependence(time[selected.rows], horizons)
        self.settings = self.learner.tune(selected.inputs, selected.targets, self.columns, rows_per_error)
        self._solve(selected)

    def refit(self, features: Tensor, change: Tensor) -> None:
        """Solve on these rows, with the scales and hyperparameters that :meth:`fit` chose."""
        self._solve(self._select(features, change))
