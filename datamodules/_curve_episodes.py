"""Training rows for the network of the curve: episodes at any hour and lead, with weather models of every quality.

An episode's weather model is the site's own where it has one. That is then made worse by mixing in another day's, or
better by mixing in what came, so that the network learns to judge a weather model by its record at the site.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from solarnets.batch import Batch, Layout
from solarnets.console import track
from solarnets.datamodules._memory import InMemory
from solarnets.datamodules.episodes import (
    _ATTEMPTS,
    _INSTANTS,
    _POWERS,
    _VALIDATION_SHARE,
    _cut_short,
    _disguised,
    _draw_days,
    _log_uniform,
    _merged,
    _Series,
)
from solarnets.datamodules.readers.interface import DAY, MINUTE
from solarnets.datamodules.weather._nodes import NODE_STEP, Nodes
from solarnets.datamodules.weather._runs import WeatherRuns
from solarnets.datamodules.windows import Windows
from solarnets.errors import InputError
from solarnets.predictors._curve import LONGEST_CURVE, Curve, CurveNetwork, rows_of
from solarnets.predictors._curve_features import CurveFeatures
from solarnets.predictors.any_site import HISTORY, STEPS, AnySiteNetwork
from solarnets.predictors.base import as_one_stream
from solarnets.solar.index import clear_sky_index
from solarnets.solar.site import Site, sun_angles

_ISSUES = 160  # in an episode
_HORIZONS = 8
_SHORTEST_FAR = 60.0  # minutes; half of the horizons are drawn from there on, and half from the step on
_MEMORY_RUN = 192
_NODES_PER_HOUR = 60 * MINUTE // NODE_STEP

# The chance that an episode ...
_AT_REAL_WEATHER = 0.65  # is of a site that has a weather model, if there is one
_WITH_WEATHER = (0.25, 0.92)  # has a weather model, at a site without and with its own
_WORSE = 0.2  # has a worse one
_BETTER = 0.15
_OF_REGION = 0.4  # with a better one, is as smooth as a region's sum
_SHIFTED = 0.15  # has a clock that is off against the weather model's
_MISSIZED = 0.3  # has a plant whose size is misjudged
_UNMETERED = 0.06  # with a weather model, has no measurement at all
_SILENT = 0.3  # has a silence
_SHORT_REACH = 0.25  # has a weather model that ends at one of the last horizons

_MOST_SHIFT = 3  # nodes
_SIZE_ERROR = 0.15  # standard deviations, of the logarithm
_GAIN_ERROR = 0.1
_OFFSET_ERROR = 0.04
_SILENCE_HOURS = (1.0, 150.0)
_LEAST_WEIGHT = 0.05  # of the Sun's height, where an index is smoothed


class _Said(NamedTuple):
    """A weather model's index on nodes from the number ``first`` on, and the sine of the Sun's elevation there."""

    first: int
    indices: np.ndarray
    height: np.ndarray


def _smoothed(values: np.ndarray, weight: np.ndarray, width: float) -> np.ndarray:
    """Under a Gaussian of ``width`` places. It is NaN only where no value is near."""
    weight = np.where(np.isfinite(values), weight.clip(min=_LEAST_WEIGHT), 0.0)
    total = gaussian_filter1d(np.nan_to_num(weight), width)
    return gaussian_filter1d(np.nan_to_num(weight * values), width) / np.where(total > 1e-6, total, np.nan)


def _came(site: Windows, time: np.ndarray, height: np.ndarray, hours: float) -> np.ndarray:
    """The site's measured index at these nodes, smoothed over so many hours."""
    series = site.series
    rows = slice(*np.searchsorted(series["time"], time[[0, -1]]))
    index = series["observed"][rows] / series["clear_sky"][rows]
    is_known = np.isfinite(index)
    middle = series["time"][rows][is_known] - site.store.info.interval // 2
    node = ((middle - time[0]) / NODE_STEP).round().astype(int).clip(min=0)
    counts = np.bincount(node, minlength=len(time))
    means = np.bincount(node, index[is_known].clip(0, 1.5), len(time)) / np.where(counts, counts, np.nan)
    return _smoothed(means, height, hours * _NODES_PER_HOUR)


def _own_weather(site: Windows, time: np.ndarray) -> np.ndarray:
    """The index of the site's weather model at these nodes, as it was known a day before if it was."""
    runs = site._runs
    if runs is None:
        return np.full(len(time), np.nan)
    slot = np.zeros(len(time), int)
    day_ahead, latest = (runs.values(slot, time - lead, np.array([lead]))[:, 0] for lead in (DAY, 0))
    forecast, clear = np.where(np.isnan(day_ahead), latest, day_ahead).T
    return forecast / np.where(clear > 0, clear, np.nan)


def _draw_weather(site: Windows, series: _Series, draw: np.random.Generator) -> tuple[_Said, bool]:
    """A weather model for these days, and whether it is better than real ones are at one place."""
    first = int(series["time"][0] - DAY) // NODE_STEP
    time = np.arange(first, (series["time"][-1] + DAY) // NODE_STEP) * NODE_STEP
    height = np.sin(np.radians(sun_angles(time, Site(**site.layout.site))[:, 0])).clip(min=0)
    said = _own_weather(site, time)
    is_own = np.isfinite(said).mean() > 0.1
    if not is_own:
        said = _came(site, time, height, draw.uniform(1.5, 3.0))

    def mixed(other: np.ndarray, share: float) -> np.ndarray:
        return np.where(np.isnan(other), said, said + share * (other - said))

    kind = draw.random()
    is_better = kind > 1 - _BETTER
    if kind < _WORSE or not is_own:
        days_off = draw.integers(2, 9) * 24 * _NODES_PER_HOUR
        share = draw.uniform(0.3, 1.0) if kind < _WORSE else draw.uniform(0.25, 0.55)
        said = mixed(np.roll(said, days_off), share)
    if is_better:
        said = mixed(_came(site, time, height, draw.uniform(0.7, 2.0)), draw.uniform(0.3, 0.85))
    if draw.random() < _SHIFTED:
        said = np.roll(said, draw.integers(-_MOST_SHIFT, _MOST_SHIFT + 1))
    said = said.clip(min=0) ** (draw.uniform(*_POWERS) if draw.random() < 0.5 else 1.0)
    said = said * math.exp(draw.normal(0, _GAIN_ERROR)) + draw.normal(0, _OFFSET_ERROR)
    return _Said(first, said.clip(min=0), height), is_better


def _as_runs(said: _Said, layout: Layout, draw: np.random.Generator) -> WeatherRuns:
    reach = round(draw.choice(layout.horizons[-3:]) * MINUTE) if draw.random() < _SHORT_REACH else 0
    forecast = np.where(said.height > 0, said.indices * said.height, 0.0)
    values = np.stack([forecast, said.height], 1).astype("float32")
    slot, known, reaches, first, length = np.array([[0, 0, reach, said.first, len(values)]]).T
    return WeatherRuns(layout, Nodes(slot, known, reaches, first, length, values))


def _of_region(series: _Series, step: int, draw: np.random.Generator) -> _Series:
    index = series["observed"] / series["clear_sky"]
    smooth = _smoothed(index, np.sin(np.radians(series["elevation"])), draw.uniform(1.0, 2.5) * 60 * MINUTE / step)
    return series | {"observed": (np.where(np.isnan(index), np.nan, smooth) * series["clear_sky"]).astype("float32")}


def _draw_horizons(step_min: float, span_min: float, draw: np.random.Generator) -> list[float]:
    longest = max(min(LONGEST_CURVE, span_min / 2), step_min)
    shortest = np.resize([step_min, min(max(step_min, _SHORTEST_FAR), longest)], _HORIZONS)
    steps = {max(1, math.floor(_log_uniform(draw, least, longest + step_min) / step_min)) for least in shortest}
    return [count * step_min for count in sorted(steps)]


def _is_silent(time: np.ndarray, may_be_unmetered: bool, draw: np.random.Generator) -> np.ndarray:
    """At which issue times the measurements are hidden."""
    if may_be_unmetered and draw.random() < _UNMETERED:
        return np.ones(len(time), bool)
    start = draw.choice(time)
    length = _log_uniform(draw, *_SILENCE_HOURS) * 60 * MINUTE * (draw.random() < _SILENT)
    return (time >= start) & (time < start + length)


def _draw_windows(site: Windows, validates: bool, draw: np.random.Generator) -> Windows:
    least, most = STEPS
    merged = max(1, round(_log_uniform(draw, least, 2 * most) * MINUTE / site.step))
    merged = min(merged, max(1, round(most * MINUTE) // site.step))
    step = merged * site.step
    series = _draw_days(site, step, validates, draw)
    if len(series["time"]) < 4 * merged:
        raise InputError("These days have too few rows.")

    has_weather = draw.random() < _WITH_WEATHER[site.weather is not None]
    said, is_better = _draw_weather(site, series, draw) if has_weather else (None, False)
    if is_better and draw.random() < _OF_REGION:
        series = _of_region(series, site.step, draw)
    series = _disguised(series, draw)
    if draw.random() < _MISSIZED:
        series["observed"] *= math.exp(draw.normal(0, _SIZE_ERROR))

    as_instants = draw.random() < _INSTANTS
    info = site.store.info
    info = replace(info, step=step, interval=info.interval if as_instants else step, learns_plant=False, notes=[])
    record = InMemory(info, _merged(series, merged, as_instants), {})
    horizons = _draw_horizons(step / MINUTE, np.ptp(series["time"]) / MINUTE, draw)
    windows = Windows(record, horizons, history=HISTORY, min_history=1, any_hour=True)
    if said:
        windows.layout = replace(windows.layout, weather_model={"variables": []})
        windows._runs = _as_runs(said, windows.layout, draw)
    return windows


@torch.no_grad()
def _episode(windows: Windows, nowcast: AnySiteNetwork, draw: np.random.Generator) -> dict[str, Tensor]:
    """A row for each scored forecast of some issue times: its features, the ``index`` that came, and its ``weight``."""
    scored = np.flatnonzero(windows.scored.any(1))
    chosen = np.sort(draw.choice(scored, min(len(scored), _ISSUES), replace=False))
    is_silent = torch.from_numpy(_is_silent(windows.time, windows._runs is not None, draw))
    curve = Curve(windows.layout, nowcast, CurveNetwork(1))

    def batch_of(rows: np.ndarray, source: Windows) -> Batch:
        batch = source.batch(rows)
        batch.inputs["history"][is_silent[rows]] = torch.nan
        return batch

    streamed = np.union1d(chosen, np.flatnonzero(windows.measured[: chosen[-1]] & (windows.sun[: chosen[-1], 0] > 0)))
    stream = as_one_stream(batch_of(streamed, windows.with_history(3)).inputs)
    is_chosen = torch.from_numpy(np.isin(streamed, chosen))
    state = curve.own_state(1)
    parts = []
    for start in range(0, len(streamed), _MEMORY_RUN):
        run = slice(start, start + _MEMORY_RUN)
        known, state = curve.remember({name: values[:, run] for name, values in stream.items()}, state)
        parts.append((known, is_chosen[run]))

    batch = batch_of(chosen, windows)
    inputs = batch.inputs | {"history": _cut_short(batch.inputs["history"], draw)}
    features = curve.features_of(inputs, rows_of(parts))
    index = clear_sky_index(batch.observed, inputs["clear_sky"])
    issue, horizon = index.isfinite().nonzero().unbind(1)
    columns = {name: values[issue, horizon, None] for name, values in features._asdict().items() if name != "present"}
    # Errors are scored in the target's unit, so a row weighs as its clear sky does.
    clear = inputs["clear_sky"][issue, horizon, None]
    return columns | {
        "present": features.present[issue],
        "index": index[issue, horizon, None],
        "weight": clear / clear.mean(),
    }


class CurveEpisodes:
    """Rows with one horizon each, from random episodes of these sites.

    Args:
        sites: Each site's windows, with its clear sky and any weather model.
        nowcast: The trained network whose forecast the curve starts from.
        count: How many episodes are drawn.
        seed: Of the draws.

    Attributes:
        validates: Which rows come from the sites' last days, which no other row has seen, ``(n,)``.
        layout: It names no site, step or horizons, since each episode has its own.
    """

    def __init__(self, sites: Sequence[Windows], nowcast: AnySiteNetwork, count: int, seed: int) -> None:
        draw = np.random.default_rng(seed)
        days = np.array([np.ptp(site.time) for site in sites], float)
        has_weather = np.array([site.weather is not None for site in sites])
        of_kind = np.where(has_weather, days[has_weather].sum(), days[~has_weather].sum())
        chances = days / of_kind * np.where(has_weather, _AT_REAL_WEATHER, 1 - _AT_REAL_WEATHER)

        def drawn(validates: bool) -> dict[str, Tensor]:
            for _ in range(_ATTEMPTS):
                try:
                    site = sites[draw.choice(len(sites), p=chances / chances.sum())]
                    episode = _episode(_draw_windows(site, validates, draw), nowcast, draw)
                    return episode | {"validates": torch.full((len(episode["index"]),), validates)}
                except InputError:  # these days hold no daylight at some horizon
                    continue
            raise InputError("The sites have too few hours of daylight. Give some whole days of each.")

        validating = max(1, round(_VALIDATION_SHARE * count))
        episodes = [drawn(number < validating) for number in track(range(count), "Drawing episodes", count)]
        self._columns = {name: torch.cat([episode.pop(name) for episode in episodes]) for name in list(episodes[0])}
        self.validates = self._columns["validates"].numpy()
        self.layout = Layout("ghi", simulated=any(site.layout.simulated for site in sites))

    def __len__(self) -> int:
        return len(self.validates)

    def batch(self, rows: np.ndarray, frames: object = False, context: bool = False) -> Batch:
        """The rows at these positions. ``observed`` is the clear-sky index."""
        index = torch.tensor(rows)
        inputs = {name: self._columns[name][index] for name in CurveFeatures._fields}
        return Batch(inputs, self._columns["index"][index], index, {"weight": self._columns["weight"][index]})
