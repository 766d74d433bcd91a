"""A record by day and hour."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from solarnets.report.plots import MINUTES_PER_DEGREE, new_figure

_NS_PER_MINUTE = 60 * 10**9
_MINUTES_PER_DAY = 1440
_SHORTEST_SLOT = 5  # minutes, which are about one pixel of the picture


class _Calendar(NamedTuple):
    """A record averaged in slots of mean solar time. A slot without a row is NaN.

    Attributes:
        days: Every day from the first to the last, counted from 1970, ``(day,)``.
        measured: ``(slot, day)``.
        elevation: Of the Sun in degrees, ``(slot, day)``.
    """

    days: np.ndarray
    measured: np.ndarray
    elevation: np.ndarray


def _calendar(series: dict[str, np.ndarray], slot_minutes: int, longitude: float) -> _Calendar:
    solar_minute = series["time"] // _NS_PER_MINUTE + round(MINUTES_PER_DEGREE * longitude)
    day, minute_of_day = np.divmod(solar_minute, _MINUTES_PER_DAY)
    slot = minute_of_day // slot_minutes
    rows = pd.DataFrame({"slot": slot, "day": day, "measured": series["measured"], "elevation": series["elevation"]})

    days = np.arange(day.min(), day.max() + 1)
    slots = np.arange(math.ceil(_MINUTES_PER_DAY / slot_minutes))
    every_cell = pd.MultiIndex.from_product([slots, days])
    means = rows.groupby(["slot", "day"]).mean().reindex(every_cell)
    measured = means["measured"].to_numpy().reshape(len(slots), len(days))
    elevation = means["elevation"].to_numpy().reshape(measured.shape)
    return _Calendar(days, measured, elevation)


def plot_record(series: dict[str, np.ndarray], step: int, longitude: float, label: str, simulated: bool) -> Figure:
    """Draw the values as they were read, with the Sun's rise and set. Light outside those lines means a wrong clock.

    Args:
        series: The store's ``time``, ``measured`` and ``elevation``.
        step: Nanoseconds between its rows.
        longitude: Degrees east.
        label: The quantity and its unit.
        simulated: Whether the data is.
    """
    slot_minutes = max(_SHORTEST_SLOT, step // _NS_PER_MINUTE)
    calendar = _calendar(series, slot_minutes, longitude)
    day_edges = np.append(calendar.days, calendar.days[-1] + 1).astype("datetime64[D]")
    hour_edges = np.arange(len(calendar.measured) + 1) * slot_minutes / 60

    figure = new_figure("The data by day and hour; red marks sunrise and sunset, and white is missing", simulated, 4.5)
    axes = figure.subplots()
    shown = axes.pcolormesh(day_edges, hour_edges, calendar.measured)
    figure.colorbar(shown, label=label)

    crosses_horizon = calendar.elevation[:-1] * calendar.elevation[1:] < 0  # from each slot to the next
    slot, day = np.nonzero(crosses_horizon)
    middle_of_day = day_edges[day] + np.timedelta64(12, "h")
    axes.plot(middle_of_day, hour_edges[slot + 1], "_", color="red", markersize=3)
    axes.set(ylabel="Mean solar time, hours", yticks=range(0, 25, 3))
    return figure
