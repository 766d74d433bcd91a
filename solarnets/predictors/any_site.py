"""A nowcaster whose weights suit any site, step and horizons. The pretrained model is one."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Forecast, Layout
from solarnets.clouds.sky_condition import StationSky
from solarnets.errors import InputError
from solarnets.predictors.base import Predictor, as_one_batch, in_runs, in_unit, with_time_axis
from solarnets.predictors.history import index_history, variability
from solarnets.predictors.quantiles import stacked_quantiles
from solarnets.predictors.scaling import Standardise
from solarnets.predictors.site_memory import Recollection, SiteMemory
from solarnets.solar.index import clear_sky_index

HISTORY = 180  # rows that it can use
STEPS = (1.0, 60.0)  # the least and the most minutes between rows that it is trained for
LONGEST_HORIZON = 180.0  # minutes

_LAGS = 8  # changes of the index that the network sees one by one
_WINDOWS = (2, 3, 5, 8, 14, 25, 45, 90, HISTORY)  # rows over which it sees statistics
_PRESENT_FEATURES = 1 + _LAGS + 5 * len(_WINDOWS) + 4 + 6  # the index, lags, statistics, circumstances and memory
_HORIZON_FEATURES = 7
_PULLS = len(_WINDOWS[::2]) + 4
_HIGHEST_INDEX = 2.0  # more is a fault, or a clear sky that is far off
_STEP_GAIN = 20.0  # asinh is linear for differences of the index under 1 / this, and logarithmic above
_LEAST_ROUGHNESS = 2e-3  # of the index per row: about a sensor's noise, and keeps the logarithm finite
_CHANGE_IN_15_MINUTES = 0.12  # of the index, typically; it grows as the fourth root of the horizon
_FIRST_SPREAD = 0.6  # of the untrained, Gaussian quantiles, in typical changes
_SKY_ROWS = 11  # whose ten changes tell the sky condition, as for the other models
_RAGGED_STEP = 0.05  # share by which a step may lie outside STEPS


class Features(NamedTuple):
    """What the network is told. Nothing in it names the site, the date or the target's unit.

    Attributes:
        present: Of the history, the Sun, the step and the site's memory, ``(batch, n)``.
        ahead: Of each horizon, and of the memory at its valid time, ``(batch, horizon, m)``.
        pulls: Distances from the present index to levels that it may return to, ``(batch, horizon, pull)``.
        usual_change: The typical change of the index over each horizon, ``(batch, horizon)``.
    """

    present: Tensor
    ahead: Tensor
    pulls: Tensor
    usual_change: Tensor


class Change(NamedTuple):
    """A forecast of the clear-sky index's change: its ``mean`` ``(batch, horizon)``, and its ``quantiles``."""

    mean: Tensor
    quantiles: Tensor


class _Daylight(NamedTuple):
    """The history since the last night or gap, newest first.

    Attributes:
        now: The present index, ``(batch, 1)``.
        departures: Of each row's index from it, and 0 for a row that does not count, ``(batch, HISTORY)``.
        changes: From each row to the one before it, likewise.
        rows: How many count, ``(batch, 1)``.
    """

    now: Tensor
    departures: Tensor
    changes: Tensor
    rows: Tensor


def check_in_range(layout: Layout) -> None:
    """Stop unless the weights of an :class:`AnySiteNetwork` were trained for such data."""
    if layout.target not in ("ghi", "power") or not layout.history:
        raise InputError(f"The pretrained model forecasts ghi or power, not {layout.target}. Train a model instead.")
    least, most = STEPS
    if not (1 - _RAGGED_STEP) * least <= layout.step / 60 <= (1 + _RAGGED_STEP) * most:
        raise InputError(
            f"The data has a row every {layout.step:g} s, and the pretrained model takes {least:g} to {most:g} "
            "minutes. Resample it, or train a model instead."
        )
    if not 0 < layout.horizons[0] <= layout.horizons[-1] <= LONGEST_HORIZON:
        raise InputError(f"The pretrained model takes horizons above 0 and up to {LONGEST_HORIZON:g} minutes.")


class AnySiteFeatures(nn.Module):
    """The :class:`Features` of one step and its horizons. Windows are counted in rows, and the step is a feature.

    Args:
        step_min: Minutes between two rows.
        horizons: Minutes ahead. One that is shorter than the step is taken as one step.
    """

    windows: Tensor
    minutes: Tensor

    def __init__(self, step_min: float, horizons: list[float]) -> None:
        super().__init__()
        self.log_step = math.log(step_min)
        self.history = HISTORY
        self.lags = _LAGS
        self.added_rows = [longer - shorter for shorter, longer in pairwise((0, *_WINDOWS))]  # by each window
        self.highest_index = _HIGHEST_INDEX
        self.step_gain = _STEP_GAIN
        self.least_roughness = _LEAST_ROUGHNESS
        self.change_in_15_minutes = _CHANGE_IN_15_MINUTES
        self.register_buffer("windows", torch.tensor(_WINDOWS), persistent=False)
        self.register_buffer("minutes", torch.tensor(horizons).float().clamp(min=step_min), persistent=False)

    def _daylight(self, inputs: dict[str, Tensor]) -> _Daylight:
        index = clear_sky_index(inputs["history"], inputs["history_clear_sky"]).flip(1)
        index = nn.functional.pad(index, [0, self.history - index.shape[1]], value=torch.nan)  # cuts a longer one
        index = index.clamp(0.0, self.highest_index)
        sums_back = index.cumsum(1)  # NaN from the first missing row on
        counts = (0 * sums_back + 1).nan_to_num()  # 1 or 0; arithmetic with booleans is several times slower
        index = index.nan_to_num()
        now = index[:, :1]
        changes = nn.functional.pad(index.diff(dim=1) * counts[:, 1:], [0, 1])
        return _Daylight(now, (index - now) * counts, changes, counts.sum(1, keepdim=True).clamp(min=1))

    def _window_means(self, values: Tensor, rows: Tensor) -> Tensor:
        """Over the newest rows of each window, of which there are ``rows``, ``(batch, window)``."""
        return values.cumsum(1)[:, self.windows - 1] / rows

    def _statistics(self, day: _Daylight) -> list[Tensor]:
        """Each window's mean, least, most, spread and roughness. The first three are against the present index."""
        rows = self.windows.minimum(day.rows)
        mean = self._window_means(day.departures, rows)
        variance = self._window_means(day.departures.square(), rows) - mean.square()
        parts = day.departures.split(self.added_rows, 1)  # a running extreme over all rows is far slower
        least = torch.stack([part.amin(1) for part in parts], 1).cummin(1).values
        most = torch.stack([part.amax(1) for part in parts], 1).cummax(1).values
        spread = (variance.clamp(min=0.0) + self.least_roughness**2).sqrt()
        roughness = self._window_means(day.changes.abs(), (rows - 1).clamp(min=1)) + self.least_roughness
        return [mean, least, most, spread, roughness.log()]

    def _circumstances(self, day: _Daylight, sun: Tensor) -> list[Tensor]:
        """How long the history is, the step, and the Sun's height and side: it stands east in any morning."""
        elevation, azimuth = sun.deg2rad().split(1, 1)
        east = elevation.cos() * azimuth.sin()
        return [day.rows.log(), torch.full_like(day.now, self.log_step), elevation.sin(), east]

    def _ahead(self, memory: Recollection, usual_rise: Tensor, clear_rise: Tensor) -> Tensor:
        minutes = self.minutes.expand_as(usual_rise)
        leads = [minutes, minutes.log(), minutes.log() - self.log_step]
        experience = [memory.hours[:, 1:].log1p(), memory.clear_hours[:, 1:].log1p()]
        return torch.stack(leads + [usual_rise, clear_rise] + experience, 2)

    def forward(self, inputs: dict[str, Tensor], memory: Recollection) -> Features:
        """The features of a batch of issue times, with what is remembered at each."""
        day = self._daylight(inputs)
        statistics = self._statistics(day)
        latest_changes = (self.step_gain * day.changes[:, : self.lags]).asinh()

        to_usual = memory.usual[:, :1] - day.now
        to_clear = memory.clear[:, :1] - day.now
        nearness_to_clear = (self.step_gain * to_clear).asinh()
        experience = [memory.hours[:, :1].log1p(), memory.clear_hours[:, :1].log1p()]
        remembered = [to_usual, to_clear, nearness_to_clear, memory.clear[:, :1]] + experience
        present = [day.now, latest_changes] + statistics + self._circumstances(day, inputs["sun"]) + remembered

        usual_rise = memory.usual[:, 1:] - memory.usual[:, :1]
        clear_rise = memory.clear[:, 1:] - memory.clear[:, :1]
        to_means = statistics[0][:, ::2]
        levels = torch.cat([to_means, to_usual, to_clear], 1)[:, None].expand(-1, usual_rise.shape[1], -1)
        pulls = torch.cat([levels, usual_rise[..., None], clear_rise[..., None]], 2)

        usual_change = self.change_in_15_minutes * (self.minutes / 15) ** 0.25
        ahead = self._ahead(memory, usual_rise, clear_rise)
        return Features(torch.cat(present, 1), ahead, pulls, usual_change.expand_as(usual_rise))


class AnySiteNetwork(nn.Module):
    """Sums up the present once, and forecasts each horizon from that summary and the horizon's own features.

    The mean and the median are weighted sums of the pulls plus a shift, with weights that the network gives. So it
    learns, among other things, how far to trust the site's memory.

    Args:
        width: Units in each of its four hidden layers.
    """

    gaps: Tensor

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.width = width
        gaussian_gaps = torch.special.ndtri(torch.tensor(QUANTILE_LEVELS)).diff()
        self.register_buffer("gaps", _FIRST_SPREAD * gaussian_gaps, persistent=False)
        # The outputs: weights of the pulls and a shift, for the mean and for the median; the spread; and each gap.
        self.output_sizes = [_PULLS, 1, _PULLS, 1, 1, len(gaussian_gaps)]

        self.standardise_present = Standardise(_PRESENT_FEATURES)
        self.standardise_ahead = Standardise(_HORIZON_FEATURES)
        self.summary = nn.Sequential(nn.Linear(_PRESENT_FEATURES, width), nn.SiLU(), nn.Linear(width, width))
        self.horizon = nn.Linear(_HORIZON_FEATURES, width)
        last = nn.Linear(width, sum(self.output_sizes))
        nn.init.zeros_(last.weight)  # training starts from persistence
        nn.init.zeros_(last.bias)
        self.head = nn.Sequential(nn.SiLU(inplace=True), nn.Linear(width, width), nn.SiLU(inplace=True), last)

    def fit_scales(self, features: Features) -> None:
        """Take the features' means and standard deviations from training rows."""
        self.standardise_present.fit(features.present)
        self.standardise_ahead.fit(features.ahead.flatten(0, 1))

    def forward(self, features: Features) -> Change:
        """The forecast of the index's change."""
        summary = self.summary(self.standardise_present(features.present))
        hidden = self.horizon(self.standardise_ahead(features.ahead))
        hidden += summary[:, None]  # in place, as in the head: for many sites these are the largest tensors
        outputs = self.head(hidden).float().split(self.output_sizes, 2)
        mean_weights, mean_shift, median_weights, median_shift, log_spread, log_gaps = outputs

        unit = features.usual_change[..., None]
        pulls = features.pulls / 2  # several pull the same way, so halves keep the first steps of training calm
        mean = (mean_weights * pulls).sum(2, keepdim=True) + unit * mean_shift
        median = (median_weights * pulls).sum(2, keepdim=True) + unit * median_shift
        around_median = stacked_quantiles(self.gaps, log_gaps, log_spread)
        return Change(mean[..., 0], median + unit * around_median)


class AnySite(Predictor):
    """An :class:`AnySiteNetwork` at work on one step and its horizons, with a memory of the site in its state.

    Args:
        layout: The data.
        network: Trained, or to be filled from a checkpoint.

    Attributes:
        reach: The share of one step's change that a shorter horizon gets, as in a random walk; else 1.
    """

    reach: Tensor

    def __init__(self, layout: Layout, network: AnySiteNetwork) -> None:
        super().__init__()
        check_in_range(layout)
        step_min = layout.step / 60
        self.network = network
        self.memory = SiteMemory(layout)
        self.features = AnySiteFeatures(step_min, layout.horizons)
        self.sky = StationSky()
        self.sky_rows = _SKY_ROWS
        steps_ahead = torch.tensor(layout.horizons) / step_min
        self.register_buffer("reach", steps_ahead.clamp(max=1.0).sqrt(), persistent=False)

    def own_state(self, batch: int) -> dict[str, Tensor]:
        return self.memory.initial_state(batch)

    def change(self, inputs: dict[str, Tensor], memory: Recollection) -> Change:
        """The change of the clear-sky index for a batch of issue times, with what is remembered at each."""
        change = self.network(self.features(inputs, memory))
        return Change(self.reach * change.mean, self.reach[:, None] * change.quantiles)

    def forecast(self, inputs: dict[str, Tensor], memory: Recollection) -> Forecast:
        """That change as a forecast in the target's unit."""
        change = self.change(inputs, memory)
        newest = {name: inputs[name][:, -self.sky_rows :] for name in ["history", "history_clear_sky"]}
        index = index_history(newest)
        now = index[:, :1]
        sky = self.sky(now[:, 0], variability(index, self.sky_rows - 1), now)
        return in_unit(now + change.mean, now[..., None] + change.quantiles, inputs["clear_sky"], sky)

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        memory, state = self.memory(with_time_axis(inputs), state)
        return self.forecast(inputs, memory), state

    def predict_run(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        memory, state = self.memory(inputs, state)
        forecast = self.forecast(as_one_batch(inputs), memory)
        return in_runs(forecast, inputs["time"].shape[0]), state
