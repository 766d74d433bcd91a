"""The stage that gives any forecaster's quantiles the spread and the skew that its errors have had."""

from typing import Final, NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS
from solarnets.predictors.history import index_history
from solarnets.predictors.scaling import Standardise

MEMBERS = 4  # networks, each of which is fitted without one part of the rows and can be judged on that part
MEDIAN = QUANTILE_LEVELS.index(0.5)
_WINDOWS = (3, 10, 30, 120)  # rows of the history over which the index is described
_FEATURES = 6 + 4 * len(_WINDOWS)
_WIDTH = 32  # units in each of the two hidden layers
_OUTPUTS = 3 + len(QUANTILE_LEVELS) - 1  # the median's pull and shift, the spread, and each gap between two quantiles


class Cases(NamedTuple):
    """A model's forecasts as the calibration reads them, in the clear-sky index. All share their leading axes.

    Attributes:
        features: What the spread and the skew may depend on, ``(..., feature)``.
        now: The index at the issue time.
        mean: The model's mean.
        spread: The standard deviation of a Gaussian with the model's 90 % interval.
        quantiles: The model's own, ``(..., level)``.
        usable: Whether there is a forecast. Where there is none, the other fields are finite but mean nothing.
    """

    features: Tensor
    now: Tensor
    mean: Tensor
    spread: Tensor
    quantiles: Tensor
    usable: Tensor


class Calibration(nn.Module):
    """Reshapes a forecast's quantiles by how the model erred on unseen rows. This base changes nothing."""

    def forward(self, inputs: dict[str, Tensor], mean: Tensor, quantiles: Tensor) -> Tensor:
        """The calibrated quantiles ``(batch, time, horizon, level)``, in the target's unit like the model's own."""
        return quantiles


class _Layer(nn.Module):
    """One linear layer of each member. Its weights are buffers, so that the model's own training leaves them alone."""

    weight: Tensor
    bias: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(MEMBERS, inputs, outputs))
        self.register_buffer("bias", torch.zeros(MEMBERS, 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        return values @ self.weight + self.bias


class LearnedCalibration(Calibration):
    """Mixes the model's quantiles with those of a few small networks, and stretches them around their median.

    It changes nothing until :func:`solarnets.models._quantile_fit.fit_calibration` has fitted it.

    Args:
        horizons: Minutes ahead.

    Attributes:
        share: Of the networks in the mixture, from 0 to 1.
        stretch: Of each gap between two neighbouring quantiles.
    """

    _MEDIAN: Final[int] = MEDIAN
    _LOW: Final[int] = QUANTILE_LEVELS.index(0.05)
    _HIGH: Final[int] = QUANTILE_LEVELS.index(0.95)
    _DEVIATIONS_BETWEEN: Final[float] = 3.29  # those two quantiles of a Gaussian
    _LEAST_SPREAD: Final[float] = 1e-3  # of the index; no sensor is steadier
    _LEAST_ROUGHNESS: Final[float] = 3e-4  # likewise for its change in a step, of which the logarithm is taken
    _MOST_LOG_GAP: Final[float] = 3.0  # a gap may be 20 times the Gaussian's, which is enough to part two peaks

    log_minutes: Tensor
    normal_gaps: Tensor
    share: Tensor
    stretch: Tensor

    def __init__(self, horizons: list[float]) -> None:
        super().__init__()
        self.windows = list(_WINDOWS)
        self.standardise = Standardise(_FEATURES)
        self.first = _Layer(_FEATURES, _WIDTH)
        self.second = _Layer(_WIDTH, _WIDTH)
        self.last = _Layer(_WIDTH, _OUTPUTS)
        normal_gaps = torch.special.ndtri(torch.tensor(QUANTILE_LEVELS)).diff()
        self.register_buffer("log_minutes", torch.tensor(horizons, dtype=torch.float32).log1p())
        self.register_buffer("normal_gaps", normal_gaps)
        self.register_buffer("share", torch.tensor(0.0))
        self.register_buffer("stretch", torch.ones_like(normal_gaps))

    def _recent_index(self, inputs: dict[str, Tensor], mean: Tensor) -> Tensor:
        """``(batch, history)``, newest first. Without measurements, the model's first mean stands for them."""
        stand_in = mean[:, :1]
        if "history" not in inputs:
            return stand_in
        index = index_history(inputs)
        return torch.where(index.isfinite(), index, stand_in)

    def _of_the_past(self, index: Tensor) -> list[Tensor]:
        """The roughness, the mean and the extremes of the index over each window, each ``(batch,)``."""
        now = index[:, 0]
        features: list[Tensor] = []
        for window in self.windows:
            recent = index[:, :window]
            changes = recent.diff(dim=1).abs()
            roughness = changes.sum(1) / max(changes.shape[1], 1)  # a history of one row has no change
            features.append((roughness + self._LEAST_ROUGHNESS).log())
            features += [recent.mean(1) - now, recent.amin(1) - now, recent.amax(1) - now]
        return features

    def cases(self, inputs: dict[str, Tensor], mean: Tensor, quantiles: Tensor) -> Cases:
        """Describe a model's forecasts. They, and the result, have the leading axes ``(batch, horizon)``."""
        usable = (inputs["clear_sky"] > 0) & mean.isfinite() & quantiles.isfinite().all(2)
        clear_sky = torch.where(usable, inputs["clear_sky"], 1.0)
        mean = torch.where(usable, mean, 0.0) / clear_sky
        quantiles = torch.where(usable[..., None], quantiles, 0.0) / clear_sky[..., None]
        interval = quantiles[..., self._HIGH] - quantiles[..., self._LOW]
        spread = interval.clamp(min=0.0) / self._DEVIATIONS_BETWEEN + self._LEAST_SPREAD
        skew = (mean - quantiles[..., self._MEDIAN]) / spread

        index = self._recent_index(inputs, mean)
        now = index[:, :1].expand_as(mean)
        elevation = inputs["sun"][:, 0]
        of_row = [feature[:, None].expand_as(mean) for feature in [elevation] + self._of_the_past(index)]
        of_horizon = [now, mean - now, spread.log(), skew, self.log_minutes.expand_as(mean)]
        return Cases(torch.stack(of_horizon + of_row, 2), now, mean, spread, quantiles, usable)

    def _around(self, median: Tensor, gaps: Tensor) -> Tensor:
        """Quantiles from the gaps between them, which are never negative, so that the quantiles cannot cross."""
        ladder = nn.functional.pad(gaps.cumsum(-1), [1, 0])
        return median[..., None] + (ladder - ladder[..., self._MEDIAN, None])

    def members(self, cases: Cases) -> Tensor:
        """Each network's quantiles ``(member, n, level)``, of cases ``(n,)`` or of its own cases ``(member, n)``.

        Outputs of 0 give a Gaussian of the model's mean and spread. Each gap is free, so there may be two peaks.
        """
        hidden = nn.functional.silu(self.first(self.standardise(cases.features)))
        hidden = nn.functional.silu(self.second(hidden))
        outputs = self.last(hidden)
        pull = outputs[..., 0]  # towards the present index, at which a steady sky stays
        shift = outputs[..., 1]
        log_spread = outputs[..., 2:3]
        log_gaps = outputs[..., 3:] + 2 * log_spread  # doubled, since it has the widest range

        gaps = cases.spread[..., None] * self.normal_gaps * log_gaps.clamp(max=self._MOST_LOG_GAP).exp()
        median = cases.mean + pull * (cases.now - cases.mean) + shift * gaps.mean(-1)
        return self._around(median, gaps)

    def mixed(self, own: Tensor, learned: Tensor) -> Tensor:
        """The stretched mixture of the model's ``own`` quantiles and the ``learned`` ones, each ``(..., level)``."""
        mixture = (1 - self.share) * own + self.share * learned
        gaps = mixture.diff(dim=-1).clamp(min=0.0) * self.stretch
        return self._around(mixture[..., self._MEDIAN], gaps).clamp(min=0.0)

    def forward(self, inputs: dict[str, Tensor], mean: Tensor, quantiles: Tensor) -> Tensor:
        rows: dict[str, Tensor] = {}
        for name in ["history", "history_clear_sky", "clear_sky", "sun"]:
            if name in inputs:
                rows[name] = inputs[name].flatten(0, 1)
        cases = _flattened(self.cases(rows, mean.flatten(0, 1), quantiles.flatten(0, 1)))
        index = self.mixed(cases.quantiles, self.members(cases).mean(0)).view_as(quantiles)
        usable = cases.usable.view_as(mean)
        clear_sky = torch.where(usable, inputs["clear_sky"], 1.0)
        return torch.where(usable[..., None], index * clear_sky[..., None], quantiles)


def _flattened(cases: Cases) -> Cases:
    """Cases ``(batch, horizon)`` along one axis, with the horizon varying fastest."""
    return Cases(
        cases.features.flatten(0, 1),
        cases.now.flatten(),
        cases.mean.flatten(),
        cases.spread.flatten(),
        cases.quantiles.flatten(0, 1),
        cases.usable.flatten(),
    )
