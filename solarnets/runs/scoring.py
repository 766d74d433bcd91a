"""From a model's test rows to its table and scores."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, TARGETS, Layout
from solarnets.datamodules.module import Data
from solarnets.datamodules.pictures import Pictures
from solarnets.datamodules.windows import Windows
from solarnets.metrics.classes import class_scores
from solarnets.metrics.maps import field_scores, map_scores
from solarnets.metrics.table import member_scores, score_table
from solarnets.models.base import Model, observed_index
from solarnets.report.tables import Scores
from solarnets.runs.predictions import forecast_table
from solarnets.solar.array import RATED_IRRADIANCE, stated_array
from solarnets.solar.site import Site

CLIMATE_ROWS = 20_000  # the most rows from which the climate is taken, to bound the memory of their one batch
REFERENCE = "cloud_fraction"  # the baseline, and the column, against which estimates are scored


def _table_of_forecasts(columns: dict[str, Tensor], model: Model, windows: Windows) -> pd.DataFrame:
    """With the names of the sky conditions, and for a blend those of its stations as ``site``."""
    sky_names = model.layout.classes or getattr(model.predictor, "sky_names", [])
    table = forecast_table(columns, sky_names)
    members = windows.store.info.details.get("members", {})
    site = "+".join(members.get("stations", []))
    return table.assign(site=site) if site else table


def _table_of_pictures(columns: dict[str, Tensor], pictures: Pictures) -> pd.DataFrame:
    """With the names of files and classes in place of their numbers. ``_row`` keeps each picture's number."""
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    if pictures.layout.target == "class":
        for name in ("observed", "forecast"):
            table[name] = pd.Categorical.from_codes(table[name], pictures.layout.classes)
    row = table["picture"]
    return table.assign(_row=row, picture=pictures.names[row])


def table_of(columns: dict[str, Tensor], model: Model, data: Data) -> pd.DataFrame:
    """Turn the columns of a test into the rows of ``predictions.csv``.

    Args:
        columns: What ``Model.test_rows`` gave, joined over the batches and on the CPU.
        model: The model that was tested, or an unfitted one like it.
        data: What it was tested on.

    Returns:
        A row for each scored forecast or each picture. Columns that start with an underscore are not for the file.
    """
    if isinstance(data, Pictures):
        return _table_of_pictures(columns, data)
    return _table_of_forecasts(columns, model, data)


def _width_scale(table: pd.DataFrame, layout: Layout) -> float:
    """What the widths of intervals are divided by: the rated irradiance, or a plant's capacity."""
    if layout.target != "power":
        return RATED_IRRADIANCE
    array = stated_array(Site(**layout.site))
    capacity = array.capacity if array else layout.site["capacity"]
    return float(capacity or table["clear_sky"].max())


def _class_numbers(names: pd.Series) -> Tensor:
    return torch.tensor(names.cat.codes.to_numpy("int64"))


def _scores_of_target(table: pd.DataFrame, layout: Layout) -> Mapping[str, object]:
    """The scores that every model of this target gets."""
    if layout.target in TARGETS:
        reference = table.get(REFERENCE, table["persistence"])
        longitude = layout.site["longitude"] or 0.0
        return score_table(table.assign(persistence=reference), _width_scale(table, layout), longitude)
    if layout.target == "map":
        return {"accuracy": 1 - float(table["matching_error"].mean())}
    if layout.target == "mask":
        return {"accuracy": float(table["accuracy"].mean())}
    if layout.target == "class":
        return class_scores(_class_numbers(table["forecast"]), _class_numbers(table["observed"]), layout.classes)
    return {}


def _scores_told_from_columns(table: pd.DataFrame) -> Scores:
    """The own scores of this package's models, for a caller who has a table and not its model."""
    scores: Scores = {}
    if "matching_error" in table:
        scores |= map_scores(table)
    if "_field_error" in table:
        scores |= field_scores(table)
    if any(name.startswith("_member:") for name in table):
        scores |= member_scores(table)
    return scores


def scores_of(table: pd.DataFrame, layout: Layout, model: Model | None = None) -> Scores:
    """Score a table of test rows.

    Args:
        table: As :func:`table_of` gives it.
        layout: The data.
        model: The model that gave the rows, or an unfitted one like it. It adds its ``own_scores``.

    Returns:
        The scores in plain values, as ``metrics.json`` holds them.
    """
    own = _scores_told_from_columns(table) if model is None else model.own_scores(table)
    return {"rows": len(table), **_scores_of_target(table, layout), **own}


def climate_of(windows: Windows, rows: np.ndarray) -> list[float]:
    """The mean of the clear-sky index over these rows, and then its quantiles at ``QUANTILE_LEVELS``."""
    stride = math.ceil(len(rows) / CLIMATE_ROWS)
    index = observed_index(windows.batch(rows[::stride])).numpy().clip(min=0)
    quantiles = np.nanquantile(index, QUANTILE_LEVELS)
    return [float(np.nanmean(index)), *quantiles.tolist()]
