"""``predictions.csv``: one row per test forecast."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from solarnets.solar.site import utc_index


def forecast_table(columns: dict[str, Tensor], sky_names: Sequence[str]) -> pd.DataFrame:
    """The scored rows of a forecaster's test, in time order."""
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    table = table[table.pop("_scored")].sort_values(["issue_time", "horizon_min"], ignore_index=True)
    issue = table["issue_time"].to_numpy()
    table["issue_time"] = utc_index(issue)
    table.insert(1, "valid_time", utc_index(issue + (table["horizon_min"] * 60e9).round().to_numpy("int64")))
    if "sky" in table:
        table["sky"] = np.array([*sky_names, "unlabelled"])[table["sky"]]
    return table
