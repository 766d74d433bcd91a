"""Each day's energy in a forecast that reaches over several, and the zone in which its days are told."""

from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.predictors.copula import Copula
from solarnets.predictors.paths import _level_weights

INTERVAL = (0.1, 0.9)  # of a day's energy

_MOST_LEADS = 200  # of a path; the rows between them move as their neighbours do
_DARK = 0.02  # of the brightest clear sky, under which a day has not begun or is over
_DEGREES_PER_HOUR = 15


class Day(NamedTuple):
    """A day's energy in the target's unit times hours: its ``mean``, and the ``low`` and ``high`` end of its interval.

    Attributes:
        rows: The positions of its lit rows.
        has_begun: Whether it was light at the issue time, so that this is the rest of it.
        is_cut: Whether the forecast ends before its dusk.
    """

    rows: np.ndarray
    has_begun: bool
    is_cut: bool
    mean: float
    low: float
    high: float


def solar_zone(longitude: float) -> tzinfo:
    """The whole hours from UTC that are nearest to the Sun's time."""
    return timezone(timedelta(hours=round(longitude / _DEGREES_PER_HOUR)))


def hours_of(minutes: np.ndarray) -> np.ndarray:
    """The time that each of these ascending horizons stands for."""
    return np.diff(minutes, prepend=0.0) / 60


def value_paths(rows: pd.DataFrame, copula: Copula) -> np.ndarray:
    """Paths through one forecast's quantiles, ``(row, path)``."""
    minutes = torch.tensor(rows["horizon_min"].to_numpy(float))
    stride = -(-len(rows) // _MOST_LEADS)
    scores = copula.normal_scores(minutes[::stride], minutes[::stride]).repeat_interleave(stride, 0)[: len(rows)]
    quantiles = torch.tensor(rows[list(QUANTILE_COLUMNS)].to_numpy("float32"))
    return (quantiles[:, None] @ _level_weights(scores))[:, 0].clamp(min=0.0).numpy()


def days_of(rows: pd.DataFrame, longitude: float, paths: np.ndarray | None = None) -> list[Day]:
    """Of one forecast that has a row at every step."""
    paths = value_paths(rows, Copula()) if paths is None else paths
    hours = hours_of(rows["horizon_min"].to_numpy())
    clear = rows["clear_sky"].to_numpy()
    is_light = clear > _DARK * clear.max()
    date = pd.DatetimeIndex(rows["valid_time"]).tz_convert(solar_zone(longitude)).date
    days = []
    for day in np.unique(date[is_light]):
        own = np.flatnonzero((date == day) & (clear > 0))
        low, high = np.quantile(hours[own] @ paths[own], INTERVAL)
        mean = hours[own] @ rows["forecast"].to_numpy()[own]
        days.append(Day(own, own[0] == 0 and is_light[0], own[-1] == len(rows) - 1 and is_light[-1], mean, low, high))
    return days
