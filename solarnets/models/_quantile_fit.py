"""Fitting the calibration stage to a model's forecasts of rows that it was not fitted on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Batch, Forecast
from solarnets.metrics.probabilistic import _pinball
from solarnets.models._loaders import rows_of
from solarnets.predictors._quantile_stage import MEDIAN, MEMBERS, Cases, LearnedCalibration
from solarnets.solar.index import clear_sky_index

_FEWEST_ROWS = 2 * MEMBERS  # with an outcome; fewer leave the model's quantiles as they are
_MOST_ROWS = 30_000  # more are thinned evenly, since neighbours say nearly the same
_ROWS_PER_BLOCK = 50  # independent ones. Members leave out blocks in turn, so that each sees every season.

_BATCH = 384  # cases for each member in a step
_CASES_AT_ONCE = 4096  # that pass the fitted members, whose layers then stay in a processor's cache
_FEWEST_STEPS = 30
_MOST_STEPS = 400
_STEPS_PER_ROW = 0.5  # for each independent row, so that a short record stops the fit before it is learned by heart
_LEARNING_RATE = 0.02
_DECAY_ROWS = 100.0  # independent rows at which the weight decay is 1; it falls in proportion as they grow
_LEAST_WIDTH = 0.02  # of the index; a narrower interval gives its case no more weight

_SHARES = 11  # values from 0 to 1 that are tried
_SHARE_PRIOR = 50.0  # independent rows that speak for the model's own quantiles
_WIDENING_PRIOR = 100.0  # likewise against widening them, since one bad spell can fill a short record
_NARROWING_PRIOR = 200.0  # likewise against narrowing them, since a short record lacks the rare, large errors
_STRETCH_LIMITS = (0.3, 3.0)
_LEAST_GAP_STRETCH = 0.2  # so that no two quantiles fall together
_ROWS_PER_DEGREE = 4.0  # errors have heavy tails, so it takes several to tell as much of the spread as a Gaussian one
_FEWEST_DEGREES = 2.0
_TINY = 1e-6


class HeldOut(NamedTuple):
    """Forecasts of rows that the model was not fitted on, each with the leading axes ``(n, horizon)``.

    Attributes:
        cases: The forecasts.
        observed: The clear-sky index that came, NaN where there is no forecast or it is not scored.
        clear_sky: In the target's unit.
    """

    cases: Cases
    observed: Tensor
    clear_sky: Tensor


class _Outcomes(NamedTuple):
    """The cases that have an outcome, along one axis and in time order.

    Attributes:
        cases: The model's forecasts.
        observed: The clear-sky index that came.
        weight: The clear sky over its mean, since errors are scored in the target's unit.
        left_out_by: The member that is not fitted on the case.
    """

    cases: Cases
    observed: Tensor
    weight: Tensor
    left_out_by: Tensor


def _picked(cases: Cases, index: Tensor) -> Cases:
    return Cases(*(field[index] for field in cases))


def _thinned(batch: Batch, rows: int) -> Batch:
    """As much of a batch as is worth forecasting, if there are so many ``rows`` in all. The fit would thin any more."""
    every = 1 + rows // _MOST_ROWS
    return rows_of(batch, slice(None, None, every))


def held_out(stage: LearnedCalibration, batch: Batch, forecast: Forecast) -> HeldOut:
    """What the fit needs of a batch and of the model's own forecast for it."""
    cases = stage.cases(batch.inputs, forecast.mean, forecast.quantiles)
    clear_sky = batch.inputs["clear_sky"]
    index = clear_sky_index(batch.observed, clear_sky)
    return HeldOut(cases, torch.where(cases.usable, index, torch.nan), clear_sky)


def _rows_with_outcome(parts: Sequence[HeldOut]) -> HeldOut:
    """The parts as one, with at most ``_MOST_ROWS`` rows, each of which has an outcome at some horizon."""
    fields = zip(*(part.cases for part in parts), strict=True)
    cases = Cases(*map(torch.cat, fields))
    index = torch.cat([part.observed for part in parts])
    clear_sky = torch.cat([part.clear_sky for part in parts])
    rows = index.isfinite().any(1).nonzero()[:, 0]
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    return HeldOut(_picked(cases, rows), index[rows], clear_sky[rows])


def _correlation_length(series: Tensor) -> Tensor:
    """The integrated autocorrelation of ``(n, horizon)`` values, up to its first zero. NaN counts as the mean."""
    rows = len(series)
    centred = (series - series.nanmean(0)).nan_to_num()
    power = torch.fft.rfft(centred, 2 * rows, dim=0).abs().square().sum(1)
    covariance = torch.fft.irfft(power, 2 * rows)[:rows]
    correlation = covariance[1:] / covariance[0].clamp(min=_TINY)
    before_first_zero = (correlation > 0).cumprod(0)
    return 1 + 2 * (correlation * before_first_zero).sum()


def independent_rows(quantiles: Tensor, observed: Tensor) -> float:
    """How many independent rows these are worth, judged by how long an outcome keeps its place among the quantiles.

    Args:
        quantiles: In time order, ``(n, horizon, level)``.
        observed: What came, NaN where it is not known, ``(n, horizon)``.
    """
    known = observed.isfinite()
    place = (quantiles < observed[..., None]).float().mean(2)
    place = torch.where(known, place, torch.nan)
    return float(known.any(1).sum() / _correlation_length(place))


def _left_out_by(rows: int, independent: float, device: torch.device) -> Tensor:
    """The member that leaves out each row. Neighbours share their errors, so rows are left out in long blocks."""
    rounds = max(1, int(independent / (MEMBERS * _ROWS_PER_BLOCK)))
    block = torch.arange(rows, device=device) * (rounds * MEMBERS) // rows
    return block % MEMBERS


def _losses(quantiles: Tensor, index: Tensor) -> Tensor:
    """The pinball loss ``(..., level)``."""
    return _pinball(quantiles, index, index.new_tensor(QUANTILE_LEVELS))


def _normal_quantiles(device: torch.device) -> Tensor:
    return torch.special.ndtri(torch.tensor(QUANTILE_LEVELS, device=device))


def _start_weights(stage: LearnedCalibration, generator: torch.Generator) -> list[Tensor]:
    """Draw the hidden layers and clear the last one. Returns all weights and biases."""
    layers = (stage.first, stage.second, stage.last)
    for layer in layers:
        layer.weight.zero_()
        layer.bias.zero_()
    for layer in (stage.first, stage.second):
        inputs = layer.weight.shape[1]
        layer.weight.copy_(torch.randn(layer.weight.shape, generator=generator) / inputs**0.5)
    return [tensor for layer in layers for tensor in (layer.weight, layer.bias)]


def _draws(outcomes: _Outcomes, steps: int, generator: torch.Generator) -> Tensor:
    """The positions of the cases that each member sees in each step, ``(step, member, case)``."""
    size = min(_BATCH, len(outcomes.observed))
    draws = []
    for member in range(MEMBERS):
        allowed = (outcomes.left_out_by != member).nonzero()[:, 0]
        chosen = torch.randint(len(allowed), (steps, size), generator=generator)
        draws.append(allowed[chosen.to(allowed.device)])
    return torch.stack(draws, 1)


def _loss(stage: LearnedCalibration, outcomes: _Outcomes, drawn: Tensor) -> Tensor:
    """The pinball loss, weighted so that the tails and the narrow forecasts of a steady sky are learned as well.

    Neither weight depends on the outcome, so the true quantiles still minimise it.
    """
    quantiles = stage.members(_picked(outcomes.cases, drawn))
    width = (quantiles[..., -1] - quantiles[..., 0]).detach()
    case_weight = outcomes.weight[drawn] / (width + _LEAST_WIDTH).sqrt()
    level_weight = (_normal_quantiles(drawn.device).square() / 4).exp()  # one over the root of the Gaussian's density
    losses = _losses(quantiles, outcomes.observed[drawn]) @ level_weight
    return (losses * case_weight).sum() / case_weight.sum()


@torch.enable_grad()
def _fit_members(stage: LearnedCalibration, outcomes: _Outcomes, independent: float) -> None:
    """Fit all networks at once. The fewer the independent rows, the nearer they stay to the model's Gaussian."""
    generator = torch.Generator().manual_seed(0)
    weights = [tensor.requires_grad_() for tensor in _start_weights(stage, generator)]
    steps = min(max(round(_STEPS_PER_ROW * independent), _FEWEST_STEPS), _MOST_STEPS)
    decay = _DECAY_ROWS / max(independent, _DECAY_ROWS / 10)
    optimiser = torch.optim.AdamW(weights, _LEARNING_RATE, betas=(0.9, 0.95), weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, steps)
    for drawn in _draws(outcomes, steps, generator):
        _loss(stage, outcomes, drawn).backward()
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
    for tensor in weights:
        tensor.requires_grad_(False)


def _cross_fitted(members: Tensor, left_out_by: Tensor) -> Tensor:
    """Of quantiles ``(member, n, level)``, each case's by the one member that was not fitted on it."""
    case = torch.arange(len(left_out_by), device=members.device)
    return members[left_out_by, case]


def _best_share(outcomes: _Outcomes, learned: Tensor, independent: float) -> Tensor:
    """The networks' share with the least CRPS, shrunk towards none."""
    shares = torch.linspace(0, 1, _SHARES, device=learned.device)
    scores = []
    for share in shares:
        parts = zip(
            *(each.split(_CASES_AT_ONCE) for each in (outcomes.cases.quantiles, learned, outcomes.observed)),
            strict=True,
        )
        losses = [_losses(own.lerp(other, share), observed).mean(1) for own, other, observed in parts]
        scores.append(torch.cat(losses) @ outcomes.weight)
    best = shares[torch.stack(scores).argmin()]
    return best * independent / (independent + _SHARE_PRIOR)


def _covering_stretch(quantiles: Tensor, index: Tensor, independent: float) -> Tensor:
    """The factor on each gap at which each central interval covers as it should, shrunk towards 1, ``(level - 1,)``."""
    median = quantiles[:, MEDIAN, None]
    reach_down = median - quantiles[:, :MEDIAN].flip(1)  # (n, interval), from the innermost outwards
    reach_up = quantiles[:, MEDIAN + 1 :] - median
    reach = torch.where(index[:, None] > median, reach_up, reach_down).clamp(min=_TINY)
    needed = ((index[:, None] - median).abs() / reach).sort(0).values
    coverage = 2 * index.new_tensor(QUANTILE_LEVELS[MEDIAN + 1 :]) - 1
    rank = ((coverage * len(index)).round().long() - 1).clamp(min=0)
    stretch = needed.gather(0, rank[None])[0].clamp(*_STRETCH_LIMITS)
    prior = torch.where(stretch < 1, _NARROWING_PRIOR, _WIDENING_PRIOR)
    stretch = stretch ** (independent / (independent + prior))

    # From the intervals to the gaps between them, by how far each usually reaches.
    usual_reach = nn.functional.pad((reach / reach[:, -1:]).median(0).values, [1, 0])
    wanted_reach = usual_reach * nn.functional.pad(stretch, [1, 0])
    of_gaps = (wanted_reach.diff() / usual_reach.diff().clamp(min=_TINY)).clamp(min=_LEAST_GAP_STRETCH)
    return torch.cat([of_gaps.flip(0), of_gaps])


def _allowance(independent: float, device: torch.device) -> Tensor:
    """How much wider each gap is in Student's t than in a Gaussian, since the spread itself is only an estimate."""
    degrees = max(independent / _ROWS_PER_DEGREE, _FEWEST_DEGREES)
    normal = _normal_quantiles(device)
    student = normal + (normal**3 + normal) / (4 * degrees)  # to first order in 1 / degrees
    return student.diff() / normal.diff()


@torch.no_grad()
def fit_calibration(stage: LearnedCalibration, parts: Sequence[HeldOut]) -> None:
    """Fit the networks, and then choose their share and the stretch on the rows that each of them left out.

    The same rows always give the same fit, and no global random numbers are drawn.

    Args:
        stage: What is fitted.
        parts: What :func:`held_out` gave for each batch, in time order.
    """
    stage.share.zero_()
    stage.stretch.fill_(1.0)
    cases, index, clear_sky = _rows_with_outcome(parts)
    if len(index) < _FEWEST_ROWS:
        return

    independent = independent_rows(cases.quantiles, index)
    known = index.isfinite()
    weight = clear_sky[known] / clear_sky[known].mean()
    left_out_by = _left_out_by(len(index), independent, index.device)[:, None].expand_as(known)
    outcomes = _Outcomes(_picked(cases, known), index[known], weight, left_out_by[known])
    stage.standardise.fit(outcomes.cases.features)
    _fit_members(stage, outcomes, independent)

    positions = torch.arange(len(outcomes.observed), device=index.device).split(_CASES_AT_ONCE)
    learned = torch.empty_like(outcomes.cases.quantiles)
    of_all = torch.empty_like(learned)
    for part in positions:
        members = stage.members(_picked(outcomes.cases, part))
        learned[part] = _cross_fitted(members, outcomes.left_out_by[part])
        of_all[part] = members.mean(0)
    stage.share.copy_(_best_share(outcomes, learned, independent))
    # The members' mean is what is issued. On new rows it covers more than one member does, and less than on these.
    as_on_new_rows = of_all.add_(learned).div_(2)
    mixture = stage.mixed(outcomes.cases.quantiles, as_on_new_rows)
    stretch = _covering_stretch(mixture, outcomes.observed, independent)
    stage.stretch.copy_(stretch * _allowance(independent, index.device))
