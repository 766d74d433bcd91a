"""A table of predictions with known errors."""

import numpy as np
import pandas as pd

from solarnets.batch import QUANTILE_COLUMNS
from tests.probes import NORMAL_QUANTILES

ERRORS = {3.0: 10.0, 8.0: 30.0}  # of the forecast, by horizon in minutes
PERSISTENCE_ERROR = -40.0


def known_predictions(days=2, rows=8):
    """Each day is clear at 800 W/m2 for three quarters of its rows, and then overcast at 200.

    The quantiles are Gaussian around the forecast, with a deviation of 10.
    """
    minutes = (1440 * np.arange(days)[:, None] + 10 * np.arange(rows)).ravel()
    is_clear = np.tile(np.arange(rows) < 0.75 * rows, days)
    issues = pd.DataFrame(
        {
            "issue_time": pd.Timestamp("2024-06-03 10:00", tz="UTC") + pd.to_timedelta(minutes, unit="min"),
            "observed": np.where(is_clear, 800.0, 200.0),
            "sky": np.where(is_clear, "clear", "overcast"),
        }
    )
    table = issues.merge(pd.DataFrame({"horizon_min": list(ERRORS)}), how="cross")
    table["valid_time"] = table["issue_time"] + pd.to_timedelta(table["horizon_min"], unit="min")
    table["forecast"] = table["observed"] + table["horizon_min"].map(ERRORS)
    table["persistence"] = table["observed"] + PERSISTENCE_ERROR
    table["clear_sky"] = 900.0
    table[list(QUANTILE_COLUMNS)] = table[["forecast"]].to_numpy() + 10 * NORMAL_QUANTILES.numpy()
    return table
