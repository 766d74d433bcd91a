"""The predictor of ``experiment=nowcaster``."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Forecast, Layout
from solarnets.clouds.sky_condition import StationSky
from solarnets.predictors._weather import WeatherView
from solarnets.predictors.base import Encoder, Predictor, in_unit
from solarnets.predictors.history import index_history, variability
from solarnets.predictors.quantiles import stacked_quantiles
from solarnets.predictors.scaling import Standardise
from solarnets.predictors.sources import HeldSource

LAGS = 10  # rows that the network sees one by one
WINDOWS = (2, 4, 7, 12, 22, 40, 90, 180)  # rows over which it sees statistics; each is about twice the one before
LINEAR_WINDOWS = (4, 12, 40)  # rows of the means towards which the linear part lets the index return
OWN_TERMS = 2 + len(LINEAR_WINDOWS)  # the linear part's first terms: the intercept, the index and those means

_STATISTICS = 5  # of each window: mean, least, most, spread and roughness
_SUN_FEATURES = 2  # the elevation, and the share of the history that has daylight
_WEATHER_FEATURES = 3
_WEATHER_MODEL_TERMS = 3
_USUAL_DIFFERENCE = 0.25  # of a weather model's index from the measured one
_AGE_FEATURES = 2  # of each source: its frame's age, and whether it has a frame
_OUTPUTS_BESIDE_GAPS = 4  # of the network at each horizon; see _Outputs

_STEP_GAIN = 20.0  # asinh is linear for changes of the index under 1 / this, and logarithmic above
_LEAST_ROUGHNESS = 2e-3  # of the index per row: about a sensor's noise, and keeps the logarithm finite
_FIRST_SPREAD = 0.7  # of the untrained, Gaussian quantiles, in persistence's RMSE


class Parts(NamedTuple):
    """A forecast of the change of the clear-sky index, before it is put together.

    Attributes:
        history: The clear-sky index, newest first.
        terms: Of the linear part, ``(batch, horizon, n)``.
        linear: That part, ``(batch, horizon)``.
        further: What the network adds to the mean.
        quantiles: ``(batch, horizon, level)``.
    """

    history: Tensor
    terms: Tensor
    linear: Tensor
    further: Tensor
    quantiles: Tensor


class _OwnFeatures(NamedTuple):
    """What the measurements alone tell, each ``(batch, n)``: for the ``network``, and for the ``linear`` part."""

    network: Tensor
    linear: Tensor


class _Inputs(NamedTuple):
    """The standardised ``features`` ``(batch, n)`` of the network, and linear ``terms`` ``(batch, horizon, n)``."""

    features: Tensor
    terms: Tensor


class _Outputs(NamedTuple):
    """What the network gives at each horizon, in units of the usual change.

    Attributes:
        mean_shift: Added to the linear part for the mean.
        median_gain: The median follows the linear part by 1 plus this.
        median_shift: Added to that for the median.
        log_spread: Widens all gaps between quantiles at once.
        log_gaps: Widens each gap, ``(batch, horizon, level - 1)``.
    """

    mean_shift: Tensor
    median_gain: Tensor
    median_shift: Tensor
    log_spread: Tensor
    log_gaps: Tensor


def _network(inputs: int, outputs: int, width: int, depth: int, dropout: float) -> nn.Sequential:
    """A perceptron whose outputs start at 0, so that training starts from the linear forecast."""
    layers: list[nn.Module] = [nn.Linear(inputs, width)]
    for _ in range(depth - 1):
        layers += [nn.SiLU(), nn.Dropout(dropout), nn.Linear(width, width)]
    last = nn.Linear(width, outputs)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*layers, nn.SiLU(), last)


class Nowcaster(Predictor):
    """A linear forecast from the history and the air upwind, which a network bends and gives its quantiles.

    The gaps between quantiles are free, so they can show the two peaks of broken cloud.

    Args:
        layout: The data.
        encoders: One for each source of frames.
        width: Units in each layer of the network.
        depth: Its hidden layers.
        dropout: The chance that training drops a unit between them.

    Attributes:
        linear: The linear weights without any source and with one, ``(2, horizon, n)``.
        usual_change: The RMS change of the index over each horizon, which is the unit of the network's outputs.
        trust: The share of the network's change to the mean that is taken. A short record earns little.
        widening: Of the quantiles while each source is down, ``(source, horizon)``.
    """

    trust: Tensor
    widening: Tensor
    usual_change: Tensor
    gaps: Tensor
    window_ends: Tensor
    linear_ends: Tensor

    def __init__(self, layout: Layout, encoders: list[Encoder], width: int, depth: int, dropout: float) -> None:
        super().__init__()
        horizons = len(layout.horizons)
        held = [HeldSource(encoder, layout) for encoder in encoders]
        self.weather = layout.weather
        self.sky = StationSky()
        self.view = WeatherView(layout)
        self.usual_difference = _USUAL_DIFFERENCE
        self.sources = cast(Sequence[HeldSource], nn.ModuleList(held))
        self.lags = min(LAGS, layout.history)
        self.windows = sorted({min(size, layout.history) for size in WINDOWS})
        trend_windows = [rows for source in layout.sources.values() for rows in source.trend_rows]
        self.linear_windows = [min(size, layout.history) for size in (*LINEAR_WINDOWS, *trend_windows)]
        self.own_terms = OWN_TERMS + len(trend_windows)
        self.register_buffer("window_ends", torch.tensor(self.windows) - 1, persistent=False)
        self.register_buffer("linear_ends", torch.tensor(self.linear_windows) - 1, persistent=False)
        self.step_gain = _STEP_GAIN
        self.least_roughness = _LEAST_ROUGHNESS
        self.median = QUANTILE_LEVELS.index(0.5)

        own_features = self.lags + _STATISTICS * len(self.windows) + _SUN_FEATURES
        own_features += _WEATHER_FEATURES if self.weather else 0
        upwind_terms = sum(len(source.upwind) for source in held)
        source_features = horizons * upwind_terms + sum(len(source.others) + _AGE_FEATURES for source in held)
        if self.view.is_on:
            upwind_terms += _WEATHER_MODEL_TERMS
            source_features += horizons * _WEATHER_MODEL_TERMS
        self.standardise = Standardise(own_features)
        self.standardise_linear = Standardise(self.own_terms - 1)  # all but the intercept
        self.linear = nn.Parameter(torch.zeros(2, horizons, self.own_terms + upwind_terms))

        gaussian_gaps = torch.special.ndtri(torch.tensor(QUANTILE_LEVELS)).diff()
        outputs = horizons * (_OUTPUTS_BESIDE_GAPS + len(gaussian_gaps))
        self.network = _network(own_features + source_features, outputs, width, depth, dropout)
        self.register_buffer("gaps", _FIRST_SPREAD * gaussian_gaps, persistent=False)
        self.register_buffer("usual_change", torch.ones(horizons))
        self.register_buffer("trust", torch.ones(()))
        self.register_buffer("widening", torch.ones(len(encoders), horizons))

    def own_features(self, inputs: dict[str, Tensor], index: Tensor) -> _OwnFeatures:
        """The features of the history, the Sun and the weather. ``index`` is the :func:`index_history`.

        The azimuth is left out: with the elevation it tells the date, which a network would learn by heart.
        """
        now = index[:, :1]
        changes = nn.functional.pad(index.diff(dim=1), [0, 1])

        # Column k of each holds the statistic of the newest k + 1 rows.
        counts = torch.arange(1, index.shape[1] + 1, device=index.device)
        means = index.cumsum(1) / counts
        variances = index.square().cumsum(1) / counts - means.square()
        spreads = variances.clamp(min=0.0).sqrt()
        roughness = changes.abs().cumsum(1) / counts + self.least_roughness
        statistics = [means - now, index.cummin(1).values, index.cummax(1).values, spreads, roughness.log()]

        latest_changes = (self.step_gain * changes[:, : self.lags - 1]).asinh()
        elevation = inputs["sun"][:, :1]
        daylight_share = inputs["history_clear_sky"].isfinite().float().mean(1, keepdim=True)
        features = [now, latest_changes] + [values[:, self.window_ends] for values in statistics]
        features += [elevation, daylight_share]
        if self.weather:
            features.append(inputs["weather"])

        departures = now - means[:, self.linear_ends]
        return _OwnFeatures(network=torch.cat(features, 1), linear=torch.cat([now, departures], 1))

    def present(self, inputs: dict[str, Tensor]) -> Tensor:
        """Which sources have a current frame, ``(batch, source)``."""
        time = inputs["time"]
        flags = [torch.zeros(time.shape[0], 0, dtype=torch.bool, device=time.device)]  # torch.cat refuses an empty list
        for source in self.sources:
            is_current = source.age(inputs) <= source.max_gap
            flags.append(is_current[:, None])
        return torch.cat(flags, 1)

    def _inputs(self, inputs: dict[str, Tensor], index: Tensor, seen: list[Tensor], present: Tensor) -> _Inputs:
        """Join the measurements' features with what each source sees upwind."""
        if "own_network" in inputs:  # a fit works them out once, for all its epochs
            own = _OwnFeatures(inputs["own_network"], inputs["own_linear"])
        else:
            own = self.own_features(inputs, index)
        intercept = torch.ones_like(index[:, :1])
        own_terms = torch.cat([intercept, self.standardise_linear(own.linear)], 1)
        horizons = self.usual_change.shape[0]
        features = [self.standardise(own.network)]
        terms = [own_terms[:, None].expand(-1, horizons, -1)]
        for number, source in enumerate(self.sources):
            upwind, others = source.read(seen[number], source.age(inputs), present[:, number])
            features += [upwind.flatten(1), others]
            terms.append(upwind)
        if self.view.is_on:
            terms.append(self._of_weather_model(inputs, index[:, :1]))
            features.append(terms[-1].flatten(1))
        return _Inputs(torch.cat(features, 1), torch.cat(terms, 2))

    def _of_weather_model(self, inputs: dict[str, Tensor], now: Tensor) -> Tensor:
        """By how much it differs from the present index: at the valid time, around that, and now."""
        weather = self.view(inputs)
        differences = (weather.smoothed - now[..., None]) * weather.is_known[..., None] / self.usual_difference
        at_issue = differences[:, :1, :1].expand(-1, differences.shape[1] - 1, -1)
        return torch.cat([differences[:, 1:, :2], at_issue], 2)

    def _outputs(self, features: Tensor) -> _Outputs:
        horizons = self.usual_change.shape[0]
        raw = self.network(features).float().unflatten(1, [horizons, -1])
        mean_shift, median_gain, median_shift, log_spread = raw[..., :4].unbind(2)
        return _Outputs(mean_shift, median_gain, median_shift, log_spread, log_gaps=raw[..., 4:])

    def _quantiles(self, outputs: _Outputs, linear: Tensor) -> Tensor:
        median = (1 + outputs.median_gain) * linear + outputs.median_shift
        return median[..., None] + stacked_quantiles(self.gaps, outputs.log_gaps, outputs.log_spread[..., None])

    def parts(self, inputs: dict[str, Tensor], seen: list[Tensor], present: Tensor) -> Parts:
        """The parts of the forecast of the index's change.

        Args:
            inputs: Those of :meth:`step`.
            seen: Each source's features of its latest frame, ``(batch, column)``.
            present: Which sources count, ``(batch, source)``.
        """
        index = index_history(inputs)
        features, terms = self._inputs(inputs, index, seen, present)
        weights = self.linear[present.any(1).long()]
        linear = (terms * weights).sum(2)
        outputs = self._outputs(features)
        quantiles = self._quantiles(outputs, linear)
        unit = self.usual_change
        return Parts(index, terms, linear * unit, outputs.mean_shift * unit, quantiles * unit[:, None])

    def starting_mean(self, inputs: dict[str, Tensor]) -> Tensor:
        """The change of the index that the linear part gives when all its weights are 0, ``(batch, horizon)``."""
        return torch.zeros_like(inputs["clear_sky"])

    def trusted_quantiles(self, inputs: dict[str, Tensor], parts: Parts) -> Tensor:
        """The quantiles of the change that are issued. With nothing to fall back on, they are the network's."""
        return parts.quantiles

    def forecast(self, inputs: dict[str, Tensor], seen: list[Tensor], present: Tensor) -> Forecast:
        """The forecast in the target's unit, from the arguments of :meth:`parts`."""
        parts = self.parts(inputs, seen, present)
        now = parts.history[:, :1]
        mean = now + parts.linear + self.trust * parts.further

        changes = self.trusted_quantiles(inputs, parts)
        median = changes[..., self.median, None]
        widening_by_source = torch.where(present[..., None], 1.0, self.widening)  # (batch, source, horizon)
        widening = widening_by_source.prod(1)[..., None]
        quantiles = now[..., None] + median + widening * (changes - median)

        sky = self.sky(now[:, 0], variability(parts.history), now)
        return in_unit(mean, quantiles, inputs["clear_sky"], sky)

    def own_state(self, batch: int) -> dict[str, Tensor]:
        state: dict[str, Tensor] = {}
        for source in self.sources:
            state.update(source.initial_state(batch))
        return state

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        next_state: dict[str, Tensor] = {}
        seen: list[Tensor] = []
        for source in self.sources:
            next_state.update(source(inputs, state))
            seen.append(next_state[source.name + "_seen"])
        return self.forecast(inputs, seen, self.present(inputs)), next_state
