"""From a model's test rows to its table and scores."""

from typing import Any

import pandas as pd
from torch import Tensor

from solarnets.batch import Layout
from solarnets.metrics.table import score_table
from solarnets.models.base import Model
from solarnets.runs.predictions import forecast_table


def table_of(columns: dict[str, Tensor], model: Model, data: Any) -> pd.DataFrame:
    """The test rows of ``model``, or of one like it."""
    return forecast_table(columns, model.layout.classes or model.predictor.sky_names)  # type: ignore[arg-type]


def scores_of(table: pd.DataFrame, layout: Layout) -> dict[str, Any]:
    """Every score that the table's columns allow."""
    scale = (layout.site["capacity"] or table["clear_sky"].max()) if layout.target == "power" else 1e3
    return score_table(table, float(scale), layout.site["longitude"] or 0.0)
