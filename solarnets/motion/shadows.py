"""The velocity of clouds' shadows, from the lagged correlations of sensors at known places.

A frozen pattern that moves with velocity ``v`` reaches a sensor that lies ``d`` from another after ``d . v / |v|^2``
(Bosch and Kleissl 2013). Jamaly and Kleissl (2018) and Gagné et al. (2018) take each pair's best lag and fit ``v`` to
those. Here each trial velocity is scored by the pairs' correlations at the lags that it implies, so that a pair whose
best lag is wrong cannot spoil the fit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.tensors import take

SPEEDS = (2.0, 60.0)  # m/s; the slowest and the fastest that are tried
_MOST_LAG = 120  # rows
_MOST_PAIRS = 300  # more add little, and the cost grows with them
_HEADINGS = 48
_SPEED_STEPS = 16
_FINE_STEPS = 9  # in heading and in speed, across two cells of that grid
_NEAR = 300.0  # metres; a pair this far apart counts half, since few such pairs see the same cloud
_FAINT_CHANGE = 0.01  # of the clear-sky index in a row; larger ones are compressed, so that one edge does not decide
_TINY = 1e-12


class Drift(NamedTuple):
    """How the shadows move.

    Attributes:
        velocity: Metres a second towards the east and the north, ``(batch, 2)``.
        confidence: By how much the pairs' mean correlation at that velocity exceeds that at a typical one,
            ``(batch,)``. It is near 0 under an even sky.
    """

    velocity: Tensor
    confidence: Tensor


class Moments(NamedTuple):
    """Sums over time of the sensors' changes. Those of two spans add up to those of both.

    Attributes:
        products: Of each pair's second sensor with its first one so many rows before, from ``-max_lag`` to
            ``max_lag``, ``(batch, pair, lag)``.
        squares: Of each sensor, ``(batch, sensor)``.
        rows: How many there were, ``(batch,)``.
    """

    products: Tensor
    squares: Tensor
    rows: Tensor


def _chosen_pairs(places: Tensor) -> Tensor:
    """The sensors of each pair, ``(2, pair)``. Of too many, some of every distance are kept."""
    pairs = torch.triu_indices(len(places), len(places), offset=1)
    distance = (places[pairs[1]] - places[pairs[0]]).norm(dim=1)
    by_distance = distance.argsort(stable=True)
    kept = torch.linspace(0, len(distance) - 1, min(len(distance), _MOST_PAIRS)).round().long()
    return pairs[:, by_distance[kept]]


class ShadowMotion(nn.Module):
    """Finds the :class:`Drift` of a network of sensors.

    Args:
        places: Metres east and north of each sensor, ``(sensor, 2)``.
        step: Seconds between two rows.

    Attributes:
        max_lag: The most rows by which two sensors are compared.
        apart: Metres from each pair's first sensor to its second, ``(pair, 2)``.
        coarse: Heading in radians and the logarithm of the speed of each trial, ``(trial, 2)``.
        fine: The same for the trials around the best of those, as offsets.
    """

    first: Tensor
    second: Tensor
    apart: Tensor
    weight: Tensor
    coarse: Tensor
    fine: Tensor

    def __init__(self, places: Tensor, step: float) -> None:
        super().__init__()
        places = places.float()
        first, second = _chosen_pairs(places)
        apart = places[second] - places[first]
        distance = apart.norm(dim=1)
        slowest, fastest = SPEEDS
        self.step = float(step)
        self.max_lag = min(_MOST_LAG, math.ceil(float(distance.max()) / slowest / step) + 1)
        self.faint_change = _FAINT_CHANGE
        self.tiny = _TINY

        headings = torch.arange(_HEADINGS) * 2 * math.pi / _HEADINGS
        log_speeds = torch.linspace(math.log(slowest), math.log(fastest), _SPEED_STEPS)
        across_cells = torch.linspace(-1, 1, _FINE_STEPS)
        fine = torch.cartesian_prod(across_cells * headings.diff()[0], across_cells * log_speeds.diff()[0])
        weight = 1 / (1 + distance / _NEAR)
        self.register_buffer("first", first, persistent=False)
        self.register_buffer("second", second, persistent=False)
        self.register_buffer("apart", apart, persistent=False)
        self.register_buffer("weight", weight / weight.sum(), persistent=False)
        self.register_buffer("coarse", torch.cartesian_prod(headings, log_speeds), persistent=False)
        self.register_buffer("fine", fine, persistent=False)

    @torch.jit.export
    def changes(self, index: Tensor, before: Tensor) -> Tensor:
        """What is correlated: the compressed change of the clear-sky index since the row before, or 0 if unknown."""
        change = (index - before).nan_to_num()
        return change / (change.abs() + self.faint_change).sqrt()

    @torch.jit.export
    def moments(self, past: Tensor, weight: Tensor) -> Moments:
        """The sums over some rows.

        Args:
            past: Each row's :meth:`changes` and those of the rows before it, newest first,
                ``(batch, row, 1 + max_lag, sensor)``.
            weight: Of each row, ``(batch, row)``.
        """
        now = past[:, :, 0]
        weighted = now * weight[..., None]
        by_lag = (weighted.mT @ past.flatten(2)).unflatten(2, [self.max_lag + 1, -1])  # (batch, later, lag, earlier)
        by_lag = by_lag.transpose(2, 3)
        second_later = by_lag[:, self.second, self.first]
        first_later = by_lag[:, self.first, self.second]
        products = torch.cat([first_later[..., 1:].flip(2), second_later], 2)
        return Moments(products, (weighted * now).sum(1), weight.sum(1))

    def _scores(self, correlation: Tensor, trials: Tensor) -> Tensor:
        """The pairs' mean correlation at the lags of each of the ``trials`` ``(batch, trial, 2)``."""
        heading, log_speed = trials.unbind(2)
        rows_per_metre = torch.stack([heading.sin(), heading.cos()], 1) / (self.step * log_speed.exp()[:, None])
        lag = self.apart @ rows_per_metre  # (batch, pair, trial)

        padded = nn.functional.pad(correlation, [1, 2])  # a lag out of reach counts as no correlation
        position = (lag + self.max_lag + 1).clamp(0.0, 2.0 * self.max_lag + 2.0)
        below = position.long()
        at_lag = torch.lerp(padded.gather(2, below), padded.gather(2, below + 1), position - below)
        return self.weight @ at_lag

    @torch.jit.export
    def drift(self, moments: Moments) -> Drift:
        """The velocity that suits the sums best."""
        norm = (moments.squares[:, self.first] * moments.squares[:, self.second] + self.tiny).sqrt()
        correlation = (moments.products / norm[..., None]).clamp(-1.0, 1.0)
        coarse_scores = self._scores(correlation, self.coarse.expand(norm.shape[0], -1, -1))
        around_best = self.coarse[coarse_scores.argmax(1), None] + self.fine
        best_score, best = self._scores(correlation, around_best).max(1)
        best_trial = take(around_best, best[:, None])[:, 0]
        heading = best_trial[:, 0]
        log_speed = best_trial[:, 1]
        velocity = log_speed.exp()[:, None] * torch.stack([heading.sin(), heading.cos()], 1)
        evidence = (moments.rows / (self.max_lag + 1)).clamp(max=1.0).square()  # fewer rows than lags fit any speed
        return Drift(velocity, evidence * (best_score - coarse_scores.mean(1)))

    def forward(self, index: Tensor) -> Drift:
        """The drift over whole spans of the clear-sky index ``(batch, row, sensor)``. NaN marks a missing value."""
        changes = self.changes(index[:, 1:], index[:, :-1])
        length = changes.shape[1] + self.max_lag  # so that no lag wraps around
        spectra = torch.fft.rfft(changes.mT, length)
        circular = torch.fft.irfft(spectra[:, self.second] * spectra[:, self.first].conj(), length)
        products = torch.cat([circular[..., -self.max_lag :], circular[..., : self.max_lag + 1]], 2)
        rows = torch.full_like(changes[:, 0, 0], changes.shape[1])
        return self.drift(Moments(products, changes.square().sum(1), rows))
