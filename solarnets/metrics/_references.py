"""What a forecast is set beside at night and beyond three hours, where smart persistence is no reference."""

from typing import Any

import numpy as np
import pandas as pd

from solarnets.metrics.scores import horizon_key

SKILL_REFERENCE = "_reference"  # the column that skill is measured against
REFERENCES = {"persistence_and_climatology": "_mix", "scaled_weather_model": "_scaled_weather"}  # and their columns


def best_mix(table: pd.DataFrame, last_index: np.ndarray, usual_index: np.ndarray) -> np.ndarray:
    """At each horizon, the mix of the two indices that has the least squared error on these very rows (Murphy 1992)."""
    clear = table["clear_sky"].to_numpy(float)
    departure = (last_index - usual_index) * clear
    outcome = table["observed"].to_numpy(float) - usual_index * clear
    horizon = pd.factorize(table["horizon_min"])[0]
    share = np.bincount(horizon, departure * outcome) / np.bincount(horizon, departure**2).clip(min=1e-20)
    return usual_index * clear + share.clip(0, 1)[horizon] * departure


def _errors(rows: pd.DataFrame, column: str) -> dict[str, Any]:
    """A point forecast's CRPS is its MAE."""
    rows = rows.dropna(subset=column)
    if not rows["observed"].any():
        return {"rows": len(rows), "rrmse": None, "crps": None}
    error = (rows[column] - rows["observed"]).to_numpy(float)
    rrmse = np.sqrt(np.mean(error**2)) / rows["observed"].mean()
    return {"rows": len(rows), "rrmse": float(rrmse), "crps": float(np.abs(error).mean())}


def reference_scores(table: pd.DataFrame) -> dict[str, Any]:
    """The entry ``references`` of ``metrics.json``, by name and horizon, if the table has their columns."""
    columns = {name: column for name, column in REFERENCES.items() if column in table}
    if not columns:
        return {}
    by_horizon = table[["observed", *columns.values()]].groupby(table["horizon_min"])
    scores = {name: {horizon_key(at): _errors(rows, own) for at, rows in by_horizon} for name, own in columns.items()}
    return {"references": scores}
