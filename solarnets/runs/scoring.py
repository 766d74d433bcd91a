"""From a model's test rows to its table and scores."""

import math

import numpy as np
import pandas as pd
from torch import Tensor

from solarnets._moved import forward
from solarnets.batch import QUANTILE_LEVELS
from solarnets.datamodules.module import Data
from solarnets.datamodules.pictures import Pictures
from solarnets.datamodules.windows import Windows
from solarnets.memory import give_back_freed
from solarnets.metrics._rows import rows_table
from solarnets.models.base import Model, observed_index
from solarnets.runs._references import with_references

CLIMATE_ROWS = 20_000  # the most rows from which the climate is taken, to bound the memory of their one batch

__getattr__ = forward(__name__)


def table_of(columns: dict[str, Tensor], model: Model, data: Data) -> pd.DataFrame:
    """Turn the columns of a test into the rows of ``predictions.csv``.

    Args:
        columns: What ``Model.test_rows`` gave, joined over the batches and on the CPU.
        model: The model that was tested, or an unfitted one like it.
        data: What it was tested on.

    Returns:
        A row for each scored forecast or each picture. Columns that start with an underscore are not for the file.
    """
    table = rows_table(columns, model.layout, model.predictor)
    give_back_freed()
    if isinstance(data, Pictures):
        return table.assign(_row=table["picture"], picture=data.names[table["picture"]])
    if data.any_hour and "persistence" in table:
        table = with_references(table, data)
    site = "+".join(data.store.info.details.get("members", {}).get("stations", []))
    return table.assign(site=site) if site else table


def climate_of(windows: Windows, rows: np.ndarray) -> list[float]:
    """The mean of the clear-sky index over these rows, and then its quantiles at ``QUANTILE_LEVELS``."""
    stride = math.ceil(len(rows) / CLIMATE_ROWS)
    index = observed_index(windows.batch(rows[::stride])).numpy().clip(min=0)
    quantiles = np.nanquantile(index, QUANTILE_LEVELS)
    return [float(np.nanmean(index)), *quantiles.tolist()]
