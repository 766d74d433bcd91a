"""The runs of a weather model at one place, and what each issue time knows of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from solarnets.datamodules.readers.gridded.files import grid_files
from solarnets.datamodules.readers.gridded.quantity import Settings
from solarnets.datamodules.readers.gridded.series import Series, open_series
from solarnets.datamodules.readers.gridded.stack import Place, open_stack
from solarnets.datamodules.readers.gridded.sunlight import top_of_atmosphere
from solarnets.datamodules.readers.gridded.variables import choose_variable
from solarnets.datamodules.readers.interface import MINUTE, SECOND, listed, usual_step
from solarnets.errors import InputError, check_number
from solarnets.solar.site import Site

_SHAPE_STEP = 5 * MINUTE  # at which the Sun's course within a mean is followed
_LONGEST_STEP = 360 * MINUTE  # of a weather model; a longer one in a table is a gap
_TWILIGHT = 10.0  # W/m2 added to that course, so that a mean at night is spread evenly


def delay_of(minutes: float) -> int:
    """``data.delay`` in nanoseconds."""
    check_number("data.delay", minutes, "minutes")
    if not 0 <= minutes < np.inf:
        raise InputError(f"data.delay={minutes} cannot be used. Give minutes from 0 up.")
    return round(minutes * MINUTE)


class InstantRun(NamedTuple):
    """A run's values at ascending times ``end``, in UTC nanoseconds. They are not joined across more than ``gap``."""

    reference: int
    end: np.ndarray
    values: np.ndarray
    gap: float = np.inf

    def at(self, time: np.ndarray, interval: int) -> np.ndarray:
        """For means of ``interval`` that end at ``time``: the straight line's value at their middle."""
        middle = time - interval // 2
        after = np.searchsorted(self.end, middle).clip(max=len(self.end) - 1)
        before = (np.searchsorted(self.end, middle, "right") - 1).clip(min=0)
        joined = self.end[after] - self.end[before] <= self.gap
        return np.where(joined, np.interp(middle, self.end, self.values, np.nan, np.nan), np.nan)


class MeanRun(NamedTuple):
    """A run's means of ``ghi`` or ``dni``, over ascending periods that do not overlap."""

    reference: int
    start: np.ndarray
    end: np.ndarray
    values: np.ndarray
    place: Place
    target: str

    def at(self, time: np.ndarray, interval: int) -> np.ndarray:
        """Means of ``interval`` that end at ``time``. Each period keeps its energy, spread as the Sun's course is."""
        interval = interval or MINUTE  # an instant is the minute up to it
        course = np.arange(self.start[0], self.end[-1], _SHAPE_STEP)
        nodes = np.unique(np.concatenate([course, self.start, self.end]))
        seconds = np.diff(nodes) / SECOND  # of the slices between the nodes
        middle = nodes[:-1] + np.diff(nodes) // 2
        period = np.searchsorted(self.end, middle)
        covered = (middle > self.start[period]) & np.isfinite(self.values[period])

        sunlight = covered * seconds * (top_of_atmosphere(middle, self.place, self.target) + _TWILIGHT)
        share = sunlight / np.bincount(period, sunlight)[period].clip(min=1e-9)
        period_energy = np.nan_to_num(self.values) * (self.end - self.start) / SECOND

        def within_interval(amounts: np.ndarray) -> np.ndarray:
            total = np.r_[0.0, np.cumsum(amounts)]
            return np.interp(time, nodes, total) - np.interp(time - interval, nodes, total)

        wanted_seconds = interval / SECOND
        complete = within_interval(covered * seconds) > wanted_seconds - 0.5
        return np.where(complete, within_interval(share * period_energy[period]) / wanted_seconds, np.nan)


Run = InstantRun | MeanRun


class _GridChoice(NamedTuple):
    """What the user says of a weather model's grids, and how the keys are called by which they say it."""

    variable: str | list[str] | None
    unit: str | None
    label: str | None
    restart: str | float | None
    prefix: str = "data.grid_"
    path_key: str = "data.weather_model"
    has_table_unit: bool = False


def _series_at(path: str, site: Site, role: str, choice: _GridChoice) -> tuple[Series, list[str]]:
    """The ``ghi`` or ``dni`` of the grids' pixel at a site, and how it was read."""
    place = Place(site.latitude or 0.0, site.longitude or 0.0)
    files = grid_files(path, choice.path_key)
    key = f"{choice.prefix.partition('.')[0]}.variable"
    names = choose_variable(files, [role], list(map(str, listed(choice.variable))), f"Add {key}=NAME").names
    stack = open_stack(files, names, place, file_is_run=True)
    if not stack.has_runs and not stack.fields["run"].duplicated().any():
        raise InputError(
            f"{files[0]} has one time, and does not say of which run. "
            "Add a forecast_reference_time, or join each run's files into one."
        )
    settings = Settings(choice.unit, choice.label, choice.restart, choice.prefix, choice.has_table_unit)
    series = open_series(stack, place, settings, role)
    why = f"{key} names it" if choice.variable else "its name is recognised"
    read_as = [f"The weather model's {role} is '{' + '.join(names)}', because {why}.", *series.read_as]
    if not stack.has_runs:
        read_as.append("Its files state no reference time, so each is a run that starts at its first time.")
    return series, read_as


def runs_of(series: Series, place: Place, target: str) -> list[Run]:
    """The runs of a series of one pixel, the earliest first."""
    recipe = series.recipe
    values = series.read(np.arange(len(recipe.end))).ravel().astype(float)
    runs: list[Run] = []
    for reference in np.unique(recipe.run):
        own = recipe.run == reference
        if (recipe.start == recipe.end).all():
            runs.append(InstantRun(reference, recipe.end[own], values[own]))
        else:
            runs.append(MeanRun(reference, recipe.start[own], recipe.end[own], values[own], place, target))
    return runs


def runs_in_table(rows: pd.DataFrame, column: str) -> list[Run]:
    """The runs of one column of a table that is sorted by ``reference`` and ``valid``."""
    runs: list[Run] = []
    for reference, own in rows.dropna(subset=column).groupby("reference"):
        valid = own["valid"].to_numpy()
        # Steps lengthen in a run, at most threefold.
        gap = min(3 * usual_step(valid), _LONGEST_STEP) if len(valid) > 1 else 0
        runs.append(InstantRun(reference, valid, own[column].to_numpy(), gap))
    return runs


def latest_known(runs: list[Run], issue: np.ndarray, valid: np.ndarray, interval: int, delay: int) -> np.ndarray:
    """For each valid time, the value of the latest run that is known at the issue time and has one.

    Args:
        runs: The earliest first.
        issue: Ascending UTC nanoseconds.
        valid: The ends of the wanted means, ``(issue, lead)``.
        interval: Their length in nanoseconds; 0 for instants.
        delay: Nanoseconds from a run's reference time until it is known.
    """
    values = np.full(valid.shape, np.nan)
    for run in runs:
        first = np.searchsorted(issue, run.reference + delay)
        last = np.searchsorted(issue, run.end[-1] + interval, "right")
        found = run.at(valid[first:last], interval)
        values[first:last] = np.where(np.isnan(found), values[first:last], found)
    return values
