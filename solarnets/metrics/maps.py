"""Scores of cloud maps and satellite fields, from their columns in a table of predictions."""

from typing import Any

import pandas as pd

from solarnets.metrics.table import plain


def map_scores(table: pd.DataFrame) -> dict[str, Any]:
    """By horizon: the matching errors and, with a sensor, the correlation of the forecast cover with it."""
    scores = {}
    for horizon, rows in table.groupby("horizon_min"):
        ours, held = (float(rows[name].mean()) for name in ("matching_error", "persistence_matching_error"))
        varied = "observed" in rows and min(rows["cover"].std(), rows["observed"].std()) > 0
        scores[f"{horizon:g}"] = {
            "rows": int(rows["matching_error"].count()),
            "matching_error": plain(ours),
            "persistence_matching_error": plain(held),
            "skill": plain(1 - ours / held) if held > 0 else None,
            "cover_correlation": plain(float(rows["cover"].corr(rows["observed"]))) if varied else None,
        }
    return {"cloud_maps": scores}


def field_scores(table: pd.DataFrame) -> dict[str, Any]:
    """By horizon, over all pixels: the RMSE in the field's unit, and its skill over the held field."""
    sums = (
        table[["_field_error", "_field_reference", "_field_pixels"]].astype(float).groupby(table["horizon_min"]).sum()
    )
    error, reference, pixels = (sums[name] for name in sums)
    found = {"field_skill": 1 - (error / reference) ** 0.5, "field_rmse": (error / pixels) ** 0.5}
    return {name: {f"{horizon:g}": plain(value) for horizon, value in values.items()} for name, values in found.items()}
