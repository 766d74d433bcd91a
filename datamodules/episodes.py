"""Training rows for a network that must suit any site: stretches of real sites' days, each seen in another way.

An episode is some consecutive days of one site, at a step and horizons of its own, with a memory that starts empty. Its
index may be bent as by a plant or a poor clear-sky model, smoothed as by a large plant, and sped up as by a stronger
wind. The last is how records of 5-minute rows teach the steps that few sites have.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from solarnets.batch import Batch, Layout
from solarnets.console import track
from solarnets.datamodules._memory import InMemory
from solarnets.datamodules.readers.interface import DAY, MINUTE
from solarnets.datamodules.store import Record
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.predictors.any_site import HISTORY, LONGEST_HORIZON, STEPS, AnySiteFeatures, Features
from solarnets.predictors.base import as_one_stream
from solarnets.predictors.site_memory import Recollection, SiteMemory
from solarnets.solar.index import clear_sky_index

_ROWS_PER_EPISODE = 200  # more would be near copies of each other
_HORIZONS = 4  # in each episode
_DAYS = (2.0, 70.0)  # that an episode lasts; the memory has settled by the longest
_MOST_ROWS = 12_000  # in an episode, nights included, which bounds its cost
_VALIDATION_SHARE = 0.1  # of each site's days, the last ones, and of the episodes
_STEP_SPILL = 1.25  # steps are drawn so far beyond their range, so that its ends are as common as their neighbours
_MOST_SPEED_UP = 5.0
_SPEED_UP_BELOW = 4.0  # minutes; longer steps have real records enough
_ATTEMPTS = 400  # for each episode that is wanted, since one may fall into a gap
_MEMORY_RUN = 160  # rows in a call of the memory, which costs the square of it

# The chance that an episode is ...
_SPED_UP = 0.4  # made from a coarser record, although a fine one is at hand
_INSTANTS = 0.3  # every n-th row, not means of n rows
_BENT = 0.5
_CLIPPED = 0.2  # if it is bent
_SMOOTHED = 0.25
_CUT_SHORT = 0.15  # for each row: given only a short history
_SHORT_HISTORY = (2, 60)  # rows

_POWERS = (0.9, 1.4)  # of the index: under cloud, a tilted plane loses more than a level one
_CLIP_LEVELS = (0.9, 1.05)
_GAIN_ERROR = 0.05  # of the clear sky, as a standard deviation
_WAVES_PER_DAY = np.array([1, 2, 3, 5])  # of that error; the n-th has 1 / n of its size
_MOST_SMOOTHING = 0.5  # the share of the row before

_Series = dict[str, np.ndarray]


class _Plan(NamedTuple):
    """How one episode is made.

    Attributes:
        site: Its position among the sites.
        merged: How many of the site's rows make one.
        speed_up: The factor by which time is said to pass faster than it did.
    """

    site: int
    merged: int
    speed_up: float


def _log_uniform(draw: np.random.Generator, low: float, high: float) -> float:
    return math.exp(draw.uniform(math.log(low), math.log(high)))


def _draw_plan(sites: Sequence[Windows], draw: np.random.Generator) -> _Plan | None:
    """A step first, and then a site that can give it, by the length of its record. ``None`` if none can."""
    least, most = STEPS
    wanted = float(np.clip(_log_uniform(draw, least / _STEP_SPILL, most * _STEP_SPILL), least, most))
    steps = np.array([site.step / MINUTE for site in sites])
    is_fine_enough = steps <= wanted * _STEP_SPILL
    may_speed_up = ~is_fine_enough & (steps <= wanted * _MOST_SPEED_UP) & (wanted < _SPEED_UP_BELOW)
    speeds_up = may_speed_up.any() and (draw.random() < _SPED_UP or not is_fine_enough.any())
    minutes_recorded = steps * [len(site) for site in sites] * (may_speed_up if speeds_up else is_fine_enough)
    if not minutes_recorded.any():
        return None
    site = int(draw.choice(len(sites), p=minutes_recorded / minutes_recorded.sum()))
    if speeds_up:
        return _Plan(site, merged=1, speed_up=steps[site] / wanted)
    return _Plan(site, merged=max(1, round(wanted / steps[site])), speed_up=1.0)


def _draw_days(site: Windows, step: int, validates: bool, draw: np.random.Generator) -> _Series:
    """Some consecutive days on a grid of the site's step, with NaN where a row is missing."""
    time = site.series["time"]
    border = time[0] + math.ceil((1 - _VALIDATION_SHARE) * (time[-1] - time[0]) / DAY - 1) * DAY
    first, last = (border, time[-1] + 1) if validates else (time[0], border)
    length = min(int(_log_uniform(draw, *_DAYS) * DAY), _MOST_ROWS * step)
    start = draw.integers(first, max(first + 1, last - DAY))
    rows = slice(*np.searchsorted(time, [start, min(start + length, last)]))

    position = ((time[rows] - time[rows][:1]) / site.step).round().astype("int64")
    count = position.max(initial=-1) + 1
    series = {"time": time[rows][:1] + site.step * np.arange(count)}
    for name in ("observed", "clear_sky", "elevation", "azimuth"):
        series[name] = np.full(count, np.nan, "float32")
        series[name][position] = site.series[name][rows]
    return series


def _bent(index: np.ndarray, time: np.ndarray, draw: np.random.Generator) -> np.ndarray:
    """The index as a plant would show it: deeper under cloud, and either clipped or with an error by time of day."""
    index = index.clip(min=0) ** draw.uniform(*_POWERS)
    if draw.random() < _CLIPPED:
        return np.minimum(index, draw.uniform(*_CLIP_LEVELS))
    angles = 2 * np.pi * (time[:, None] % DAY / DAY * _WAVES_PER_DAY + draw.random(len(_WAVES_PER_DAY)))
    sizes = draw.normal(0, _GAIN_ERROR / _WAVES_PER_DAY)
    return index * np.exp(draw.normal(0, _GAIN_ERROR) + np.sin(angles) @ sizes)


def _disguised(series: _Series, draw: np.random.Generator) -> _Series:
    """The series as another instrument might have recorded the same sky."""
    index = series["observed"] / series["clear_sky"]
    if draw.random() < _BENT:
        index = _bent(index, series["time"], draw)
    if draw.random() < _SMOOTHED:
        share = draw.uniform(0, _MOST_SMOOTHING)
        index = (1 - share) * index + share * np.append(np.nan, index[:-1])
    return {**series, "observed": (index * series["clear_sky"]).astype("float32")}


def _merged(series: _Series, count: int, as_instants: bool) -> _Series:
    """Each ``count`` rows as one: their mean, or the last of them."""
    whole = len(series["time"]) // count * count
    groups = {name: values[:whole].reshape(-1, count) for name, values in series.items()}
    merged = {name: values[:, -1] for name, values in groups.items()}
    if not as_instants:
        merged |= {name: groups[name].mean(1) for name in ("observed", "clear_sky")}
        merged |= {name: groups[name][:, count // 2] for name in ("elevation", "azimuth")}
    return merged


def _draw_horizons(step_min: float, draw: np.random.Generator) -> list[float]:
    """Distinct multiples of the step, spread evenly over the logarithm of the lead."""
    multiples = np.arange(1, max(_HORIZONS, round(LONGEST_HORIZON / step_min)) + 1)
    chance = 1 / multiples
    chosen = draw.choice(multiples, _HORIZONS, replace=False, p=chance / chance.sum())
    return (np.sort(chosen) * step_min).tolist()


def _recollections(record: Record, horizons: list[float]) -> Recollection:
    """What a memory that starts empty holds at each row."""
    windows = Windows(record, horizons, history=3, min_history=1)
    memory = SiteMemory(windows.layout)
    state = memory.initial_state(1)
    parts = []
    for rows in np.array_split(np.arange(len(windows)), math.ceil(len(windows) / _MEMORY_RUN)):
        part, state = memory(as_one_stream(windows.batch(rows).inputs), state)
        parts.append(part)
    return Recollection(*(torch.cat(field) for field in zip(*parts, strict=True)))


def _cut_short(history: Tensor, draw: np.random.Generator) -> Tensor:
    """Some rows keep only the end of their history, as on a user's first day."""
    count = len(history)
    kept = np.where(draw.random(count) < _CUT_SHORT, draw.integers(*_SHORT_HISTORY, count), HISTORY)
    age = torch.arange(HISTORY).flip(0)
    return history.masked_fill(age >= torch.tensor(kept)[:, None], torch.nan)


def _episode(site: Windows, plan: _Plan, validates: bool, draw: np.random.Generator) -> dict[str, Tensor]:
    """Some of an episode's rows: their ``Features``, the index's ``change`` and its ``weight`` in the loss."""
    step = plan.merged * site.step
    series = _disguised(_draw_days(site, step, validates, draw), draw)
    series = _merged(series, plan.merged, as_instants=draw.random() < _INSTANTS)
    record = InMemory(replace(site.store.info, step=step, learns_plant=False, notes=[]), series, {})
    horizons = _draw_horizons(step / MINUTE, draw)
    windows = Windows(record, horizons, history=HISTORY, min_history=1)

    scored = np.flatnonzero(windows.scored.any(1))
    rows = np.sort(draw.choice(scored, min(len(scored), _ROWS_PER_EPISODE), replace=False))
    batch = windows.batch(rows)
    inputs = {**batch.inputs, "history": _cut_short(batch.inputs["history"], draw)}
    memory = Recollection(*(field[rows] for field in _recollections(record, horizons)))
    said_horizons = [minutes / plan.speed_up for minutes in horizons]
    features = AnySiteFeatures(step / MINUTE / plan.speed_up, said_horizons)(inputs, memory)

    now = clear_sky_index(inputs["history"][:, -1:], inputs["history_clear_sky"][:, -1:])
    change = clear_sky_index(batch.observed, inputs["clear_sky"]) - now
    # Errors are scored in the target's unit, so a row weighs as its clear sky does.
    weight = torch.where(change.isfinite(), inputs["clear_sky"] / inputs["clear_sky"].nanmean(), 0.0)
    return {**features._asdict(), "change": change, "weight": weight}


class Episodes:
    """Rows from random episodes of these sites, with their features worked out.

    Args:
        sites: Each site's windows, with its clear sky.
        count: How many episodes are drawn.
        seed: Of the draws.

    Attributes:
        validates: Which rows come from the sites' last days, which no other row has seen, ``(n,)``.
        layout: It names no site, step or horizons, since each episode has its own.
    """

    def __init__(self, sites: Sequence[Windows], count: int, seed: int) -> None:
        draw = np.random.default_rng(seed)
        validating = max(1, round(_VALIDATION_SHARE * count))
        episodes = []
        for number in track(range(count), "Drawing episodes", count):
            episode = self._draw(sites, number < validating, draw)
            episode["validates"] = torch.full((len(episode["change"]),), number < validating)
            episodes.append(episode)
        self._columns = {name: torch.cat([episode[name] for episode in episodes]) for name in episodes[0]}
        self.validates = self._columns["validates"].numpy()
        self.layout = Layout("ghi", simulated=any(site.layout.simulated for site in sites))

    @staticmethod
    def _draw(sites: Sequence[Windows], validates: bool, draw: np.random.Generator) -> dict[str, Tensor]:
        for _ in range(_ATTEMPTS):
            if plan := _draw_plan(sites, draw):
                try:
                    return _episode(sites[plan.site], plan, validates, draw)
                except InputError:  # these days hold no stretch of daylight as long as a horizon
                    continue
        raise InputError("The sites have too few unbroken hours of daylight. Give some whole days of each.")

    def __len__(self) -> int:
        return len(self.validates)

    def batch(self, rows: np.ndarray, frames: object = False, context: bool = False) -> Batch:
        """The rows at these positions. ``observed`` is the change of the index."""
        index = torch.tensor(rows)
        inputs = {name: self._columns[name][index] for name in Features._fields}
        return Batch(inputs, self._columns["change"][index], index, {"weight": self._columns["weight"][index]})
