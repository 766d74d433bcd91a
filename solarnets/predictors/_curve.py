"""One curve from the next minute to the day after tomorrow, issued at any hour, with or without a weather model.

The nowcast for any site, and where it ends the site's usual course of the day, make a first forecast. A second network
mends that by the recent days and the weather model. It takes the lead as a number, so the curve has no seam.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Forecast, Layout
from solarnets.errors import InputError
from solarnets.predictors._curve_features import (
    AHEAD_FEATURES,
    PRESENT_FEATURES,
    PULLS,
    CurveFeatures,
    CurveFeaturesOf,
    Remembered,
)
from solarnets.predictors._recent_days import RecentDays, WeatherByHour
from solarnets.predictors._weather import Weather, WeatherView
from solarnets.predictors.any_site import LONGEST_HORIZON, STEPS, AnySite, AnySiteNetwork, Change, check_in_range
from solarnets.predictors.base import as_one_batch, in_runs, in_unit, with_time_axis
from solarnets.predictors.history import index_history, variability
from solarnets.predictors.quantiles import stacked_quantiles
from solarnets.predictors.scaling import Standardise
from solarnets.predictors.site_memory import Recollection, SiteMemory
from solarnets.solar.index import clear_sky_index

LONGEST_CURVE = 2880.0  # minutes

_Tensors = dict[str, Tensor]


class CurveNetwork(nn.Module):
    """Moves a first forecast along its pulls, and widens or narrows each gap between its quantiles.

    Args:
        width: Units in each hidden layer.
        further: Features of each valid time beyond the usual ones.
        dropout: The chance that training drops a unit.
    """

    def __init__(self, width: int, further: int = 0, dropout: float = 0.0) -> None:
        super().__init__()
        self.width = width
        self.median = QUANTILE_LEVELS.index(0.5)
        # The outputs: weights of the pulls and a shift, for the mean and for the median; the spread; and each gap.
        self.output_sizes = [PULLS, 1, PULLS, 1, 1, len(QUANTILE_LEVELS) - 1]
        self.standardise_present = Standardise(PRESENT_FEATURES)
        self.standardise_ahead = Standardise(AHEAD_FEATURES + further)
        self.summary = nn.Linear(PRESENT_FEATURES, width)
        self.horizon = nn.Linear(AHEAD_FEATURES + further, width)
        last = nn.Linear(width, sum(self.output_sizes))
        nn.init.zeros_(last.weight)  # training starts from the first forecast
        nn.init.zeros_(last.bias)
        self.head = nn.Sequential(nn.SiLU(), nn.Dropout(dropout), nn.Linear(width, width), nn.SiLU(), last)

    def fit_scales(self, features: CurveFeatures) -> None:
        """Take the features' means and standard deviations from training rows."""
        self.standardise_present.fit(features.present)
        self.standardise_ahead.fit(features.ahead.flatten(0, 1))

    def forward(self, features: CurveFeatures) -> Change:
        """The forecast of the index itself."""
        summary = self.summary(self.standardise_present(features.present))
        hidden = self.horizon(self.standardise_ahead(features.ahead)) + summary[:, None]
        outputs = (features.say[..., None] * self.head(hidden).float()).split(self.output_sizes, 2)
        mean_weights, mean_shift, median_weights, median_shift, log_spread, log_gaps = outputs

        unit = features.usual_error
        pulls = features.pulls / 2  # several pull the same way, so halves keep the first steps of training calm
        mean = features.mean + (mean_weights * pulls).sum(2) + unit * mean_shift[..., 0]
        median = features.quantiles[..., self.median] + (median_weights * pulls).sum(2) + unit * median_shift[..., 0]
        around_median = stacked_quantiles(features.quantiles.diff(dim=2), log_gaps, log_spread)
        return Change(mean, median[..., None] + around_median)


def check_curve_range(layout: Layout) -> None:
    """Stop unless the weights of a :class:`CurveNetwork` were trained for such data."""
    check_in_range(replace(layout, horizons=[min(layout.horizons[0], LONGEST_HORIZON)]))
    if layout.horizons[-1] > LONGEST_CURVE:
        raise InputError(f"The pretrained model takes horizons up to {LONGEST_CURVE / 60:g} hours. Give shorter ones.")


def _of_nowcast(layout: Layout) -> Layout:
    """The nearest layout that the nowcast was trained for. Its last horizon stands for all later ones."""
    least, most = STEPS
    near = sorted({min(minutes, LONGEST_HORIZON) for minutes in layout.horizons})
    return replace(layout, target="ghi", step=min(max(layout.step, 60 * least), 60 * most), horizons=near)


def _at(memory: Recollection, columns: Tensor) -> Recollection:
    usual, clear, clear_hours, hours = memory
    return Recollection(usual[:, columns], clear[:, columns], clear_hours[:, columns], hours[:, columns])


def rows_of(parts: list[tuple[Remembered, Tensor]]) -> Remembered:
    """What was known in several runs of one stream, at the steps that each one's mask chooses."""
    chosen = torch.cat([mask for _, mask in parts])
    memories: list[Any] = []
    for of_runs in zip(*(known for known, _ in parts), strict=True):
        memories.append(of_runs[0]._make(torch.cat(field)[chosen] for field in zip(*of_runs, strict=True)))
    return Remembered(*memories)


class Curve(AnySite):
    """An :class:`AnySiteNetwork` and a :class:`CurveNetwork` at work on one step and its horizons.

    Attributes:
        any_hour: Tells whoever runs it that it forecasts at night and without a measurement too.
        of_nowcast: The columns of the site's memory that the nowcast reads, with that of the issue time.
        of_curve: Those of the layout's own horizons, likewise.
        nearest: For each horizon, that of the nowcast which stands for it.
    """

    of_nowcast: Tensor
    of_curve: Tensor
    nearest: Tensor

    def __init__(self, layout: Layout, network: AnySiteNetwork, curve: CurveNetwork) -> None:
        near = _of_nowcast(layout)
        super().__init__(near, network)
        self.any_hour = True
        self.curve = curve
        remembered = sorted({*near.horizons, *layout.horizons})
        self.memory = SiteMemory(replace(layout, horizons=remembered))
        self.recent = RecentDays(layout)
        self.view = WeatherView(layout)
        self.by_hour = WeatherByHour(layout)
        self.curve_features = CurveFeaturesOf(layout)
        leads = torch.tensor([0.0, *remembered], dtype=torch.float64)
        for name, own in {"of_nowcast": near.horizons, "of_curve": layout.horizons}.items():
            columns = torch.searchsorted(leads, leads.new_tensor([0.0, *own]))
            self.register_buffer(name, columns, persistent=False)
        nearest = torch.arange(len(layout.horizons)).clamp(max=len(near.horizons) - 1)
        self.register_buffer("nearest", nearest, persistent=False)

    def own_state(self, batch: int) -> _Tensors:
        state = self.memory.initial_state(batch)
        state.update(self.recent.initial_state(batch))
        if self.view.is_on:
            state["weather_sums"] = self.by_hour.initial_state(batch)["site_sums"]
        return state

    def shown(self, inputs: _Tensors) -> _Tensors:
        """What it is given of the inputs."""
        return inputs

    def remember(self, inputs: _Tensors, state: _Tensors) -> tuple[Remembered, _Tensors]:
        """What is known at each step of inputs with a batch and a time axis, and the state after the last."""
        weather = self.view(inputs)
        said = weather.smoothed[:, :, 0, 0]
        has_said = weather.is_known[:, :, 0]
        site, after = self.memory(inputs, state)
        recent, of_recent = self.recent(inputs, said, has_said, state)
        after.update(of_recent)

        in_rows = Weather(weather.smoothed.flatten(0, 1), weather.spread.flatten(0, 1), weather.is_known.flatten(0, 1))
        neutral = torch.ones_like(in_rows.spread)
        by_hour = Recollection(neutral, neutral, neutral, neutral)
        if self.view.is_on:
            told = inputs.copy()
            told["said"] = torch.where(has_said > 0, said, torch.nan)
            by_hour, of_hours = self.by_hour(
                told, {"site_sums": state["weather_sums"], "site_time": state["site_time"]}
            )
            after["weather_sums"] = of_hours["site_sums"]
        return Remembered(site, recent, in_rows, by_hour), after

    def features_of(self, inputs: _Tensors, known: Remembered) -> CurveFeatures:
        """Of a batch of issue times."""
        nowcast = self.change(inputs, _at(known.site, self.of_nowcast))
        nowcast = Change(nowcast.mean[:, self.nearest], nowcast.quantiles[:, self.nearest])
        now = clear_sky_index(inputs["history"][:, -1:], inputs["history_clear_sky"][:, -1:])
        now = now.clamp(0.0, self.features.highest_index)
        at_horizons = Remembered(_at(known.site, self.of_curve), known.recent, known.weather, known.by_hour)
        return self.curve_features(inputs, now, nowcast, at_horizons)

    def index_of(self, inputs: _Tensors, features: CurveFeatures) -> Change:
        """The forecast of the clear-sky index."""
        return self.curve(features)

    def predict_run(self, inputs: _Tensors, state: _Tensors) -> tuple[Forecast, _Tensors]:
        inputs = self.shown(inputs)
        known, state = self.remember(inputs, state)
        rows = as_one_batch(inputs)
        index = self.index_of(rows, self.features_of(rows, known))

        newest = index_history({name: rows[name][:, -self.sky_rows :] for name in ["history", "history_clear_sky"]})
        newest = torch.where(newest.isfinite(), newest, index.mean[:, :1])
        sky = self.sky(newest[:, 0], variability(newest, self.sky_rows - 1), newest[:, :1])
        forecast = in_unit(index.mean, index.quantiles, rows["clear_sky"], sky)
        return in_runs(forecast, inputs["time"].shape[0]), state

    def predict(self, inputs: _Tensors, state: _Tensors) -> tuple[Forecast, _Tensors]:
        run, state = self.predict_run(with_time_axis(inputs), state)
        return Forecast(run.mean[:, 0], run.quantiles[:, 0], run.sky[:, 0]), state
