"""``predictions.csv``: one row per test forecast."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from torch import Tensor

from solarnets.solar.site import utc_index

_NS_PER_MINUTE = 60e9


def forecast_table(columns: dict[str, Tensor], sky_names: Sequence[str]) -> pd.DataFrame:
    """Turn a forecaster's test into a table.

    Args:
        columns: Each ``(row,)`` on the CPU, as ``Model.long_rows`` gives them.
        sky_names: The names for the numbers in the column ``sky``.

    Returns:
        The scored rows in time order, with times in UTC.
    """
    arrays = {name: values.numpy() for name, values in columns.items()}
    scored = np.flatnonzero(arrays.pop("_scored"))
    in_order = scored[np.lexsort([arrays["horizon_min"][scored], arrays["issue_time"][scored]])]
    is_unchanged = np.array_equal(in_order, np.arange(len(arrays["issue_time"])))
    if not is_unchanged:
        arrays = {name: values[in_order] for name, values in arrays.items()}
    table = pd.DataFrame(arrays, copy=False)  # a long test is held once

    issue_ns = table["issue_time"].to_numpy()
    lead_ns = (table["horizon_min"] * _NS_PER_MINUTE).round().to_numpy("int64")
    table["issue_time"] = utc_index(issue_ns)
    table.insert(1, "valid_time", utc_index(issue_ns + lead_ns))
    if "sky" in table:
        names = pd.Index([*sky_names, "unlabelled"])  # the label -1 picks the last
        table["sky"] = names[table["sky"].to_numpy()]
    return table
