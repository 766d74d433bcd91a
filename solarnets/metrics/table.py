"""Every score of a table of predictions, as plain values for ``metrics.json``."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.metrics.point import PointScores, SkillInterval
from solarnets.metrics.probabilistic import Crps, IntervalScores, PitHistogram
from solarnets.metrics.ramps import RampScores

LONG_RECORD = 10  # days from which a bootstrap block is a day
BLOCK_HORIZONS = 4  # otherwise it is this many of the longest horizon, and at least half an hour


def plain(value: Any) -> Any:
    """Tensors as numbers and lists, and NaN as ``None``, which JSON can hold."""
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, list):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _column(table: pd.DataFrame, name: str | list[str]) -> Tensor:
    return torch.tensor(np.ascontiguousarray(table[name].to_numpy(dtype="float64")))


def _by_horizon(table: pd.DataFrame, horizons: np.ndarray, width_scale: float) -> dict[str, Tensor]:
    forecast, observed, reference = (_column(table, name) for name in ("forecast", "observed", "persistence"))
    quantiles = _column(table, list(QUANTILE_COLUMNS))
    group, count = torch.tensor(np.searchsorted(horizons, table["horizon_min"])), len(horizons)
    scores = {
        **PointScores(count)(forecast, observed, reference, group),
        **Crps(count)(quantiles, observed, reference, group),
        **IntervalScores(count, width_scale)(quantiles, observed, group),
        **RampScores(count)(forecast, observed, reference, _column(table, "clear_sky"), group),
        **PitHistogram(count)(quantiles, observed, group),
    }
    return {name: torch.atleast_1d(value) for name, value in scores.items()}  # torchmetrics squeezes


def _pooled(table: pd.DataFrame) -> dict[str, Any]:
    """The relative errors over all horizons."""
    columns = [_column(table, name) for name in ("forecast", "observed", "persistence")]
    scores = PointScores(1)(*columns, torch.zeros(len(table), dtype=torch.int64))
    return {name: plain(scores[name].squeeze()) for name in ("rmae", "rrmse")}


def _keyed(scores: dict[str, Tensor], horizons: np.ndarray) -> dict[str, dict[str, Any]]:
    return {
        f"{horizon:g}": {name: plain(values[i]) for name, values in scores.items()}
        for i, horizon in enumerate(horizons)
        if scores["rows"][i]
    }


def _skill_intervals(
    table: pd.DataFrame, horizons: np.ndarray, longitude: float
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    minutes = pd.DatetimeIndex(table["issue_time"]).as_unit("s").asi8 / 60 + 4 * longitude  # solar time
    length = 1440.0 if len(np.unique(minutes // 1440)) >= LONG_RECORD else max(30.0, BLOCK_HORIZONS * horizons[-1])
    starts, block = np.unique(minutes // length, return_inverse=True)
    group = torch.tensor(np.searchsorted(horizons, table["horizon_min"]))
    columns = (_column(table, name) for name in ("forecast", "observed", "persistence"))
    intervals = SkillInterval(len(horizons), len(starts))(*columns, group, torch.tensor(block))
    return intervals, {"blocks": len(starts), "block_minutes": float(length)}


def score_table(table: pd.DataFrame, width_scale: float = 1000.0, longitude: float = 0.0) -> dict[str, Any]:
    """Scores per horizon, and per sky condition and horizon.

    Args:
        table: With the columns of ``predictions.csv``.
        width_scale: What PINAW divides by: 1000 W/m2, or a PV array's capacity.
        longitude: The site's, so that the bootstrap's days are local ones.
    """
    horizons = np.unique(table["horizon_min"])
    scores = _by_horizon(table, horizons, width_scale)
    intervals, bootstrap = _skill_intervals(table, horizons, longitude)
    pooled = _pooled(table)
    by_sky = pd.DataFrame([_pooled(rows) for _, rows in table.groupby("sky")], columns=list(pooled), dtype=float)
    return {
        "rows": len(table),
        **pooled,
        **{f"macro_{name}": plain(float(value)) for name, value in by_sky.mean().items()},
        "skill": plain(scores["skill"].mean()),
        "skill_interval": plain(intervals["mean_skill_interval"]),
        "crps_skill": plain(scores["crps_skill"].mean()),
        "bootstrap": bootstrap,
        "horizons": _keyed({**scores, "skill_interval": intervals["skill_interval"]}, horizons),
        "sky": {
            str(sky): _keyed(_by_horizon(rows, horizons, width_scale), horizons) for sky, rows in table.groupby("sky")
        },
    }


def member_scores(table: pd.DataFrame) -> dict[str, Any]:
    """Each member's rRMSE on the rows that it has, over all horizons and at each, and the best member at each."""
    columns = {
        "persistence": "smart persistence",
        **{n: n.partition(":")[2] for n in table if n.startswith("_member:")},
    }

    def rrmse(rows: pd.DataFrame, column: str) -> float | None:
        return (
            _pooled(rows.assign(forecast=rows[column]).dropna(subset="forecast"))["rrmse"]
            if rows[column].count()
            else None
        )

    groups = {f"{horizon:g}": rows for horizon, rows in table.groupby("horizon_min")}
    by_horizon = {name: {h: rrmse(rows, column) for h, rows in groups.items()} for column, name in columns.items()}
    return {
        "members": {
            "rrmse": {
                name: {"all": rrmse(table, column), "horizons": by_horizon[name]} for column, name in columns.items()
            },
            "best": pd.DataFrame(by_horizon, dtype=float).idxmin(axis=1).to_dict(),
        }
    }
