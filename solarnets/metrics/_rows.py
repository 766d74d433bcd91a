"""A test's rows as the table of ``predictions.csv``, and the scores of such a table."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from solarnets.batch import TARGETS, Layout
from solarnets.metrics._references import SKILL_REFERENCE, reference_scores
from solarnets.metrics.classes import class_scores
from solarnets.metrics.maps import field_scores, map_scores
from solarnets.metrics.table import member_scores, score_table
from solarnets.solar.array import RATED_IRRADIANCE, stated_array
from solarnets.solar.site import Site, utc_index

REFERENCE = "cloud_fraction"  # the baseline, and the column, against which estimates are scored
_NS_PER_MINUTE = 60e9

Scores = dict[str, Any]


class _Scored(Protocol):
    """A model, as far as its scores go."""

    def own_scores(self, table: pd.DataFrame) -> Scores: ...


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


def rows_table(columns: dict[str, Tensor], layout: Layout, predictor: object) -> pd.DataFrame:
    """The columns of any model's test as a table, with the names of sky conditions or classes for their numbers."""
    if "picture" not in layout.cameras:
        return forecast_table(columns, layout.classes or getattr(predictor, "sky_names", []))
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    if layout.target == "class":
        for name in ("observed", "forecast"):
            table[name] = pd.Categorical.from_codes(table[name], layout.classes)
    return table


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
        reference = table.get(REFERENCE, table.get(SKILL_REFERENCE, table["persistence"]))
        longitude = layout.site["longitude"] or 0.0
        scores = score_table(table.assign(persistence=reference), _width_scale(table, layout), longitude)
        return {**scores, **reference_scores(table)}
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


def scores_of(table: pd.DataFrame, layout: Layout, model: _Scored | None = None) -> Scores:
    """Score a table of test rows.

    Args:
        table: As :func:`rows_table` gives it.
        layout: The data.
        model: The model that gave the rows, or an unfitted one like it. It adds its ``own_scores``.

    Returns:
        The scores in plain values, as ``metrics.json`` holds them.
    """
    own = _scores_told_from_columns(table) if model is None else model.own_scores(table)
    return {"rows": len(table), **_scores_of_target(table, layout), **own}


def numbers_in(scores: Scores, prefix: str) -> dict[str, float]:
    """Every number in a tree of scores, by its path, such as ``test/horizons/3/rmse``."""
    numbers = {}
    for name, value in scores.items():
        path = f"{prefix}/{name}"
        if isinstance(value, dict):
            numbers.update(numbers_in(value, path))
        elif isinstance(value, int | float) and not isinstance(value, bool):
            numbers[path] = value
    return numbers
