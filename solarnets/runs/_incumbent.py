"""The model that a run starts from, scored beside the new one on the same unseen rows."""

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from solarnets.datamodules.module import Data
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.metrics.scores import horizon_key
from solarnets.models.base import Forecaster, Model
from solarnets.report.tables import MODEL_TABLES, Scores, Table, number, spoken_horizon, spoken_unit, titled
from solarnets.runs.data import _data_for_saved
from solarnets.runs.fitting import _tested_alone
from solarnets.runs.scoring import table_of

_KEY = ["issue_time", "horizon_min"]


def _rmse(rows: pd.DataFrame, column: str) -> float:
    return float(np.sqrt(np.square(rows[column] - rows["observed"]).mean()))


def _old_forecasts(config: DictConfig, old: Model, data: Windows, new: pd.DataFrame) -> pd.DataFrame:
    """Its forecasts at the new model's test times, with its own plant, and without the times that it was fitted on."""
    if old.operation.get("window"):
        data = _data_for_saved(data.store, old)  # type: ignore[assignment]  # it is a forecaster
    is_wanted = np.isin(data.time, pd.DatetimeIndex(new["issue_time"]).as_unit("ns").asi8)
    if "fitted" in old.operation and old.layout.site == data.layout.site:
        first, last = old.operation["fitted"]
        is_wanted &= (data.time < first) | (data.time > last)
    if not is_wanted.any():
        raise InputError("It was fitted on all the test rows.")
    return table_of(_tested_alone(config, old, data, np.flatnonzero(is_wanted)), old, data)


def with_incumbent(config: DictConfig, metrics: Scores, old: Model | None, data: Data, new: pd.DataFrame) -> list[str]:
    """Add the entry ``init`` and its table to a run's scores, and return what the user must know.

    Args:
        config: The run's.
        metrics: Its scores.
        old: What it started from.
        data: What it was tested on.
        new: Its test rows.
    """
    if not (isinstance(old, Forecaster) and isinstance(data, Windows)):
        return []
    try:
        forecasts = _old_forecasts(config, old, data, new)
    except InputError as error:
        return [f"The model of init cannot be compared with the new one. {error}"]
    both = new[[*_KEY, "observed", "forecast"]].merge(forecasts[[*_KEY, "forecast"]], on=_KEY, suffixes=("", "_old"))
    both = both.dropna()
    horizons = {}
    for minutes, rows in both.groupby("horizon_min"):
        horizons[horizon_key(minutes)] = {"rmse": _rmse(rows, "forecast_old"), "new_rmse": _rmse(rows, "forecast")}
    old_is_better = [key for key, errors in horizons.items() if errors["rmse"] < errors["new_rmse"]]
    metrics["init"] = {"rows": len(both), "horizons": horizons, "better_at": old_is_better}

    title = titled(f"RMSE in {spoken_unit(metrics['unit'])}, on rows that neither has seen", metrics["simulated"])
    lines = [[spoken_horizon(key), number(own["rmse"]), number(own["new_rmse"])] for key, own in horizons.items()]
    metrics[MODEL_TABLES].append(Table(title, ["Minutes", "Old model", "New model"], lines)._asdict())
    if not old_is_better:
        return []
    worst = max(old_is_better, key=lambda key: horizons[key]["new_rmse"] / horizons[key]["rmse"])
    errors = horizons[worst]
    is_better_overall = np.mean([own["new_rmse"] / own["rmse"] for own in horizons.values()]) > 1
    verdict = "Keep the old model, or train on more days." if is_better_overall else "Over all horizons the new one is."
    return [
        f"The old model is better at {len(old_is_better)} of {len(horizons)} horizons: at {spoken_horizon(worst)} "
        f"minutes its RMSE is {errors['rmse']:.4g}, and the new one's {errors['new_rmse']:.4g}. {verdict}"
    ]
