"""The predictor of ``experiment=nowcaster``."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Forecast, Layout
from solarnets.clouds.sky_condition import StationSky
from solarnets.predictors.base import Encoder, Predictor, in_unit
from solarnets.predictors.history import index_history, variability
from solarnets.predictors.scaling import Standardise
from solarnets.predictors.sources import HeldSource

LAGS = 10
WINDOWS = (2, 4, 7, 12, 22, 40, 90, 180)  # rows
LINEAR_WINDOWS = (4, 12, 40)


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


class Nowcaster(Predictor):
    """A linear forecast from the history and the air upwind, which a network bends and gives its quantiles.

    The gaps between quantiles are free, so they can show the two peaks of broken cloud.

    Attributes:
        linear: The linear weights without any source and with one, ``(2, horizon, n)``.
        trust: The share of the network's change to the mean that is taken. A short record earns little.
        widening: Of the quantiles while each source is down, ``(source, horizon)``.
    """

    trust: Tensor
    widening: Tensor
    usual_change: Tensor
    gaps: Tensor

    def __init__(self, layout: Layout, encoders: list[Encoder], width: int, depth: int, dropout: float) -> None:
        super().__init__()
        horizons, self.weather, self.sky = len(layout.horizons), layout.weather, StationSky()
        held = [HeldSource(encoder, layout) for encoder in encoders]
        self.sources: Any = nn.ModuleList(held)
        self.lags, self.windows = min(LAGS, layout.history), sorted({min(size, layout.history) for size in WINDOWS})
        self.linear_windows = [min(size, layout.history) for size in LINEAR_WINDOWS]
        own = self.lags + 5 * len(self.windows) + 2 + 3 * self.weather
        strips = sum(len(source.upwind) for source in held)
        self.standardise, self.standardise_linear = Standardise(own), Standardise(1 + len(LINEAR_WINDOWS))
        self.linear = nn.Parameter(torch.zeros(2, horizons, 2 + len(LINEAR_WINDOWS) + strips))
        layers: list[nn.Module] = [nn.Linear(own + horizons * strips + sum(len(s.others) + 2 for s in held), width)]
        for _ in range(depth - 1):
            layers += [nn.SiLU(), nn.Dropout(dropout), nn.Linear(width, width)]
        last = nn.Linear(width, horizons * (3 + len(QUANTILE_LEVELS)))
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(*layers, nn.SiLU(), last)
        self.register_buffer("gaps", 0.7 * torch.special.ndtri(torch.tensor(QUANTILE_LEVELS)).diff(), persistent=False)
        self.register_buffer("usual_change", torch.ones(horizons))
        self.register_buffer("trust", torch.ones(()))
        self.register_buffer("widening", torch.ones(len(encoders), horizons))

    def own_features(self, inputs: dict[str, Tensor], index: Tensor) -> tuple[Tensor, Tensor]:
        """Of the history, the Sun and the weather: for the network, and for the linear part.

        The azimuth is left out: with the elevation it tells the date, which a network would learn by heart.
        """
        now, steps = index[:, :1], nn.functional.pad(index.diff(dim=1), [0, 1])
        counts = torch.arange(1, index.shape[1] + 1, device=index.device)
        means, rows = index.cumsum(1) / counts, [size - 1 for size in self.windows]
        spread = (index.square().cumsum(1) / counts - means.square()).clamp(min=0.0).sqrt()
        rolling = [
            means - now,
            index.cummin(1).values,
            index.cummax(1).values,
            spread,
            (steps.abs().cumsum(1) / counts + 2e-3).log(),
        ]
        parts = [now, (20 * steps[:, : self.lags - 1]).asinh()] + [values[:, rows] for values in rolling]
        parts += [inputs["sun"][:, :1], inputs["history_clear_sky"].isfinite().float().mean(1, keepdim=True)]
        if self.weather:
            parts.append(inputs["weather"])
        return torch.cat(parts, 1), torch.cat([now, now - means[:, [size - 1 for size in self.linear_windows]]], 1)

    def present(self, inputs: dict[str, Tensor]) -> Tensor:
        """Which sources have a current frame, ``(batch, source)``."""
        flags = [inputs["time"][:, None][:, :0] > 0]
        for source in self.sources:
            flags.append((source.age(inputs) <= source.max_gap)[:, None])
        return torch.cat(flags, 1)

    def parts(self, inputs: dict[str, Tensor], seen: list[Tensor], present: Tensor) -> Parts:
        """From the inputs and each source's features."""
        index = index_history(inputs)
        own, plain = self.own_features(inputs, index)
        plain = torch.cat([torch.ones_like(plain[:, :1]), self.standardise_linear(plain)], 1)
        features, terms = [self.standardise(own)], [plain[:, None].expand(-1, self.usual_change.shape[0], -1)]
        for number, source in enumerate(self.sources):
            upwind, others = source.read(seen[number], source.age(inputs), present[:, number])
            features += [upwind.flatten(1), others]
            terms.append(upwind)
        stacked = torch.cat(terms, 2)
        linear = (stacked * self.linear[present.any(1).long()]).sum(2)
        raw = self.network(torch.cat(features, 1)).float().unflatten(1, [linear.shape[1], -1])
        gaps = self.gaps * (raw[..., 4:] + 2 * raw[..., 3:4]).clamp(-9.0, 4.0).exp()
        ladder = nn.functional.pad(gaps.cumsum(2), [1, 0])
        median = (1 + raw[..., 1]) * linear + raw[..., 2]
        quantiles = median[..., None] + ladder - ladder[..., self.gaps.shape[0] // 2, None]
        scale = self.usual_change
        return Parts(index, stacked, linear * scale, raw[..., 0] * scale, quantiles * scale[:, None])

    def forecast(self, inputs: dict[str, Tensor], seen: list[Tensor], present: Tensor) -> Forecast:
        """Likewise."""
        parts = self.parts(inputs, seen, present)
        now, median = parts.history[:, :1], parts.quantiles[..., self.gaps.shape[0] // 2, None]
        widening = torch.where(present[..., None], 1.0, self.widening).prod(1)[..., None]
        quantiles = now[..., None] + median + widening * (parts.quantiles - median)
        sky = self.sky(now[:, 0], variability(parts.history), now)
        return in_unit(now + parts.linear + self.trust * parts.further, quantiles, inputs["clear_sky"], sky)

    def own_state(self, batch: int) -> dict[str, Tensor]:
        state: dict[str, Tensor] = {}
        for source in self.sources:
            state.update(source.initial_state(batch))
        return state

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        after: dict[str, Tensor] = {}
        seen: list[Tensor] = []
        for source in self.sources:
            after.update(source(inputs, state))
            seen.append(after[source.name + "_seen"])
        return self.forecast(inputs, seen, self.present(inputs)), after
