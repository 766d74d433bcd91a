"""Scores of the probability of a drop, and of the energy up to each horizon."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import ENERGY_COLUMNS
from solarnets.metrics.grouped import ratio
from solarnets.metrics.probabilistic import Crps, IntervalScores
from solarnets.metrics.scores import DropScores, EnergyScores, ReliabilityBin, horizon_key
from solarnets.metrics.table import plain

_RELIABILITY_BINS = 10


def _tensor(values: pd.Series | pd.DataFrame) -> Tensor:
    return torch.tensor(np.ascontiguousarray(values.to_numpy("float64")))


def _reliability(rows: pd.DataFrame) -> list[ReliabilityBin]:
    """The bins of equal width in probability that have rows."""
    bin_of_row = (rows["drop_probability"] * _RELIABILITY_BINS).astype(int).clip(upper=_RELIABILITY_BINS - 1)
    bins = []
    for _, in_bin in rows.groupby(bin_of_row):
        probability = float(in_bin["drop_probability"].mean())
        frequency = float(in_bin["drop_observed"].mean())
        bins.append(ReliabilityBin(rows=len(in_bin), probability=probability, frequency=frequency))
    return bins


def _drop_scores(rows: pd.DataFrame) -> DropScores:
    happened = _tensor(rows["drop_observed"])
    probability = _tensor(rows["drop_probability"])
    brier = (probability - happened).square().mean()
    reference_brier = (_tensor(rows["drop_climatology"]) - happened).square().mean()
    return DropScores(
        rows=len(rows),
        frequency=plain(happened.mean()),
        probability=plain(probability.mean()),
        brier=plain(brier),
        reference_brier=plain(reference_brier),
        brier_skill=plain(1 - ratio(brier, reference_brier)),
        reliability=_reliability(rows),
    )


def _energy_scores(rows: pd.DataFrame) -> EnergyScores:
    observed = _tensor(rows["energy_observed"])
    quantiles = _tensor(rows[list(ENERGY_COLUMNS)])
    one_group = torch.zeros(len(rows), dtype=torch.int64)
    crps = Crps(1)(quantiles, observed, _tensor(rows["energy_persistence"]), one_group)
    intervals = IntervalScores(1)(quantiles, observed, one_group)
    return EnergyScores(
        rows=len(rows),
        observed=plain(observed.mean()),
        mbe=plain((_tensor(rows["energy"]) - observed).mean()),
        crps=plain(crps["crps"].item()),
        crps_skill=plain(crps["crps_skill"].item()),
        picp_50=plain(intervals["picp_50"].item()),
        picp_80=plain(intervals["picp_80"].item()),
        picp_95=plain(intervals["picp_95"].item()),
    )


def _known_by_horizon(table: pd.DataFrame, columns: list[str]) -> dict[str, pd.DataFrame]:
    """By the key of each horizon, the rows that have all these columns."""
    known = table.dropna(subset=columns)
    return {horizon_key(minutes): rows for minutes, rows in known.groupby("horizon_min")}


def drop_scores(table: pd.DataFrame) -> dict[str, DropScores]:
    """Score the probability of a drop.

    Args:
        table: With ``horizon_min``, ``drop_probability``, ``drop_observed`` and the reference ``drop_climatology``.

    Returns:
        Plain values by horizon, from the rows whose outcome is known.
    """
    by_horizon = _known_by_horizon(table, ["drop_observed", "drop_probability"])
    return {horizon: _drop_scores(rows) for horizon, rows in by_horizon.items()}


def energy_scores(table: pd.DataFrame) -> dict[str, EnergyScores]:
    """Score the forecast of energy.

    Args:
        table: With ``horizon_min``, ``energy``, its quantiles, ``energy_observed`` and the reference
            ``energy_persistence``.

    Returns:
        Plain values by horizon, from the rows whose outcome is known.
    """
    by_horizon = _known_by_horizon(table, ["energy_observed", "energy"])
    return {horizon: _energy_scores(rows) for horizon, rows in by_horizon.items()}
