"""Scores of cloud maps and satellite fields, from their columns in a table of predictions."""

import pandas as pd

from solarnets.metrics.scores import FieldScores, MapHorizonScores, MapScores, Score, horizon_key
from solarnets.metrics.table import plain


def map_scores(table: pd.DataFrame) -> MapScores:
    """By horizon: the matching errors and, with a sensor, the correlation of the forecast cover with it.

    Args:
        table: With the columns ``horizon_min``, ``matching_error``, ``persistence_matching_error`` and ``cover``,
            and ``observed`` if there is a sensor.

    Returns:
        Plain values for ``metrics.json``.
    """
    by_horizon = {horizon_key(minutes): _map_horizon_scores(rows) for minutes, rows in table.groupby("horizon_min")}
    return MapScores(cloud_maps=by_horizon)


def _map_horizon_scores(rows: pd.DataFrame) -> MapHorizonScores:
    error = float(rows["matching_error"].mean())
    persistence_error = float(rows["persistence_matching_error"].mean())
    skill = plain(1 - error / persistence_error) if persistence_error > 0 else None
    return MapHorizonScores(
        rows=int(rows["matching_error"].count()),
        matching_error=plain(error),
        persistence_matching_error=plain(persistence_error),
        skill=skill,
        cover_correlation=_cover_correlation(rows),
    )


def _cover_correlation(rows: pd.DataFrame) -> Score:
    """The correlation of the forecast cover with the sensor, if there is a sensor and both vary."""
    if "observed" not in rows:
        return None
    cover = rows["cover"]
    observed = rows["observed"]
    both_vary = min(cover.std(), observed.std()) > 0
    return plain(float(cover.corr(observed))) if both_vary else None


def field_scores(table: pd.DataFrame) -> FieldScores:
    """By horizon, over all pixels: the RMSE in the field's unit, and its skill over the held field.

    Args:
        table: Each row has ``horizon_min``, the summed squared errors of the forecast (``_field_error``) and of the
            held field (``_field_reference``), and the number of pixels in those sums (``_field_pixels``).

    Returns:
        Plain values for ``metrics.json``.
    """
    columns = table[["_field_error", "_field_reference", "_field_pixels"]].astype(float)
    sums = columns.groupby(table["horizon_min"]).sum()
    squared_error = sums["_field_error"]
    skill = 1 - (squared_error / sums["_field_reference"]) ** 0.5
    rmse = (squared_error / sums["_field_pixels"]) ** 0.5
    return FieldScores(field_skill=_keyed_by_horizon(skill), field_rmse=_keyed_by_horizon(rmse))


def _keyed_by_horizon(scores: pd.Series) -> dict[str, Score]:
    return {horizon_key(minutes): plain(score) for minutes, score in scores.items()}
