"""The columns of the references for forecasts that are issued at any hour. Each knows only the past."""

from typing import cast

import numpy as np
import pandas as pd

from solarnets.datamodules.horizons import in_nanoseconds
from solarnets.datamodules.readers.interface import DAY
from solarnets.datamodules.weather._runs import WeatherRuns
from solarnets.datamodules.windows import PERSISTENCE_REACH, SCORING_ELEVATION, Windows
from solarnets.metrics._references import REFERENCES, SKILL_REFERENCE, best_mix

_CLIMATE_SPAN = 30 * DAY
_MIX, _SCALED_WEATHER = REFERENCES.values()


def _recent_ratio(time: np.ndarray, above: np.ndarray, below: np.ndarray, issue: np.ndarray) -> np.ndarray:
    """Of the sums of two series over the 30 days up to each issue time. Without any row, it is NaN."""
    is_known = np.isfinite(above + below)
    sums = np.pad(np.stack([above, below])[:, is_known].astype(float), [(0, 0), (1, 0)]).cumsum(1)
    first, last = (np.searchsorted(time[is_known], ends, "right") for ends in (issue - _CLIMATE_SPAN, issue))
    numerator, denominator = sums[:, last] - sums[:, first]
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _weather_at(windows: Windows, issue: np.ndarray, lead: int) -> np.ndarray:
    """The weather model's clear-sky index, at the middle of the row that ends so long after each issue time."""
    middle = np.array([lead - windows.store.info.interval // 2])
    forecast, clear = cast(WeatherRuns, windows._runs).values(np.zeros(len(issue), int), issue, middle)[:, 0].T
    return forecast / np.where(clear > 0, clear, np.nan)


def with_references(table: pd.DataFrame, windows: Windows) -> pd.DataFrame:
    """With the best mix of persistence and climatology, and any weather model times its gain of the last 30 days.

    Skill is measured against smart persistence where that is a reference, and else against the mix.
    """
    is_lit = windows._lit()
    time, observed, clear = (windows.series[name][is_lit] for name in ("time", "observed", "clear_sky"))
    issue = pd.DatetimeIndex(table["issue_time"]).as_unit("ns").asi8
    usual = np.nan_to_num(_recent_ratio(time, observed, clear, issue), nan=observed.sum() / clear.sum())
    last_row = np.searchsorted(time, issue, "right") - 1
    last = np.where(last_row >= 0, (observed / clear)[last_row], usual)
    columns = {_MIX: best_mix(table, last, usual)}

    if windows._runs:
        gain = np.nan_to_num(_recent_ratio(time, observed, clear * _weather_at(windows, time, 0), issue), nan=1.0)
        index = np.empty(len(table))
        for minutes, rows in table.groupby("horizon_min").indices.items():
            index[rows] = _weather_at(windows, issue[rows], int(in_nanoseconds([minutes])[0]))
        columns[_SCALED_WEATHER] = gain * index * table["clear_sky"].to_numpy()

    elevation = windows.sun[np.searchsorted(windows.time, issue).clip(max=len(windows) - 1), 0]
    holds = table["persistence"].notna() & (table["horizon_min"] <= PERSISTENCE_REACH) & (elevation > SCORING_ELEVATION)
    return table.assign(**columns, **{SKILL_REFERENCE: table["persistence"].where(holds, columns[_MIX])})
