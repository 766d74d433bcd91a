"""A record of power, thinned to a bounded grid of days and times of day, and the rows of it that look cloudless."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.solar.array import Light
from solarnets.solar.clear_sky import clear_light
from solarnets.solar.index import MIN_ELEVATION
from solarnets.solar.site import Site

HOUR = 3600 * 10**9
DAY = 24 * HOUR
MOST_DAYS = 400  # a year shows every position of the Sun, and older days may show another plant
FINEST_SLOT = HOUR // 6
ENVELOPE_DAYS = 31  # long enough to hold a sunny hour, and short enough for the Sun's path to stay alike
ENVELOPE_QUANTILE = 0.9
BRIGHT = 0.8  # of the cloudless power; less is taken for cloud
GLINT = 1.25  # of the cloudless power; more is light off a cloud's edge
SMOOTH_SHARE = 0.5  # of the bright rows at each time of day


class Survey(NamedTuple):
    """Daytime rows, at most one in each slot of each day.

    Attributes:
        day: Counts the days that have rows.
        slot: The time of day, in steps of ``slot_hours``.
        power: As measured.
        light: Under a cloudless sky.
        slot_hours: The length of a slot.
    """

    day: np.ndarray
    slot: np.ndarray
    power: np.ndarray
    light: Light
    slot_hours: float

    def as_grid(self, values: np.ndarray) -> pd.DataFrame:
        """A value for each row as a table ``(day, slot)``, NaN where there is no row."""
        grid = np.full((self.day.max() + 1, self.slot.max() + 1), np.nan)
        grid[self.day, self.slot] = values
        return pd.DataFrame(grid)

    def as_rows(self, grid: pd.DataFrame) -> np.ndarray:
        """The inverse of :meth:`as_grid`."""
        return grid.to_numpy()[self.day, self.slot]


def survey_of(time: np.ndarray, power: np.ndarray, site: Site, interval: int, model: str) -> Survey:
    """The newest ``MOST_DAYS`` on which the plant gave power. ``time`` ascends."""
    producing = np.isfinite(power) & (power > 0)
    middle = time[producing] - interval // 2
    step = int(np.median(np.diff(middle))) if len(middle) > 1 else 0
    slot_length = max(step, FINEST_SLOT)
    day, time_of_day = np.divmod(middle + int((site.longitude or 0.0) / 360 * DAY), DAY)
    slot = time_of_day // slot_length

    first_in_slot = (np.diff(slot, prepend=-1) != 0) | (np.diff(day, prepend=-1) != 0)
    recent = np.isin(day, np.unique(day[first_in_slot])[-MOST_DAYS:])
    rows = np.flatnonzero(first_in_slot & recent)
    light = clear_light(middle[rows], site, model)
    sun_up = light.elevation >= MIN_ELEVATION
    rows = rows[sun_up]
    day_number = np.unique(day[rows], return_inverse=True)[1]
    return Survey(day_number, slot[rows], power[producing][rows].astype(float), light.at(sun_up), slot_length / HOUR)


def envelope(survey: Survey) -> np.ndarray:
    """A first guess of each row's cloudless power: a high quantile of that time of day in the weeks around it."""
    per_irradiance = survey.as_grid(survey.power / survey.light.ghi)
    highest = per_irradiance.rolling(ENVELOPE_DAYS, center=True, min_periods=1).quantile(ENVELOPE_QUANTILE)
    return survey.as_rows(highest) * survey.light.ghi


def clear_rows(survey: Survey, cloudless: np.ndarray) -> np.ndarray:
    """The positions of the rows that are near ``cloudless``, and the smoothest such at their time of day."""
    bright = (survey.power > BRIGHT * cloudless) & (survey.power < GLINT * cloudless)
    level = survey.as_grid(np.log(survey.power / survey.light.ghi))
    bend = (level.shift(1, axis=1) - 2 * level + level.shift(-1, axis=1)).abs()
    roughness = bend.T.rolling(3, center=True, min_periods=1).mean().T
    among_bright = survey.as_grid(np.where(bright, survey.as_rows(roughness), np.nan))
    rank = survey.as_rows(among_bright.rank(method="first") - 1)
    allowed = SMOOTH_SHARE * among_bright.count().to_numpy()[survey.slot]
    return np.flatnonzero(rank < allowed)


def evenly(rows: np.ndarray, most: int) -> np.ndarray:
    """At most ``most`` of the rows, spread over all of them."""
    count = min(most, len(rows))
    return rows[np.arange(count) * len(rows) // max(count, 1)]
