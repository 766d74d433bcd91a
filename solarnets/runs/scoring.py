"""From a model's test rows to its table and scores."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import TARGETS, Layout
from solarnets.datamodules.pictures import Pictures
from solarnets.metrics.classes import class_scores
from solarnets.metrics.maps import field_scores, map_scores
from solarnets.metrics.table import member_scores, score_table
from solarnets.models.base import Model
from solarnets.runs.predictions import forecast_table
from solarnets.solar.array import RATED_IRRADIANCE, stated_array
from solarnets.solar.site import Site

REFERENCE = "cloud_fraction"  # the baseline, and the column, against which estimates are scored


def table_of(columns: dict[str, Tensor], model: Model, data: Any) -> pd.DataFrame:
    """The test rows of ``model``, or of one like it."""
    if not isinstance(data, Pictures):
        table = forecast_table(columns, model.layout.classes or getattr(model.predictor, "sky_names", []))
        stations = "+".join(data.store.info.details.get("members", {}).get("stations", []))
        return table.assign(site=stations) if stations else table
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    if data.layout.target == "class":
        table = table.assign(
            **{n: pd.Categorical.from_codes(table[n], data.layout.classes) for n in ("observed", "forecast")}
        )
    return table.assign(_row=table["picture"], picture=data.names[table["picture"]])


def _width_scale(table: pd.DataFrame, layout: Layout) -> float:
    """What the widths of intervals are divided by."""
    if layout.target != "power":
        return RATED_IRRADIANCE
    array = stated_array(Site(**layout.site))
    capacity = array.capacity if array else layout.site["capacity"]
    return float(capacity or table["clear_sky"].max())


def _scores_told_from_columns(table: pd.DataFrame) -> dict[str, Any]:
    scores: dict[str, Any] = {}
    if "matching_error" in table:
        scores |= map_scores(table)
    if "_field_error" in table:
        scores |= field_scores(table)
    if any(name.startswith("_member:") for name in table):
        scores |= member_scores(table)
    return scores


def scores_of(table: pd.DataFrame, layout: Layout, model: Model | None = None) -> dict[str, Any]:
    """The scores that the target calls for, and the model's own."""
    scores: dict[str, Any] = {"rows": len(table)}
    if layout.target in TARGETS:
        scale = _width_scale(table, layout)
        held = table.get(REFERENCE, table["persistence"])
        scores |= score_table(table.assign(persistence=held), scale, layout.site["longitude"] or 0.0)
    scores |= _scores_told_from_columns(table) if model is None else model.own_scores(table)
    if layout.target == "map":
        scores["accuracy"] = 1 - float(table["matching_error"].mean())
    if layout.target == "mask":
        scores["accuracy"] = float(table["accuracy"].mean())
    if layout.target == "class":
        answer, truth = (torch.tensor(table[name].cat.codes.to_numpy("int64")) for name in ("forecast", "observed"))
        scores |= class_scores(answer, truth, layout.classes)
    return scores
