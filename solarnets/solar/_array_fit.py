"""Robust least squares for the modules of many arrays at once, by Levenberg and Marquardt's method within bounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from solarnets.solar._cloudless import Sunlight
from solarnets.solar._power import transmission, unshaded_power
from solarnets.solar.array import Array, Light, _array_tensors, _module_tensor

_SCATTER = 0.04  # of cloudless power about its model, from haze, heat and dirt
_LOW_POWER = 0.3  # of the peak; errors are relative to a row's power plus this, so that dawn does not decide
_PRIOR_WEIGHT = 0.1  # an unknown that is one spread from its usual value costs as much as a row with this error

_MOST_STEPS = 40
_LEAST_GAIN = 1e-4  # of the misfit; a step that gains less ends a fit
_NUDGE = 1e-6  # of a spread, for the slopes
_FIRST_DAMPING = 1e-2
_DAMPING_CHANGE = 5.0
_MOST_DAMPING = 1e4  # from which steps are too short to matter
_VALUES_AT_ONCE = 2**18  # of tasks times unknowns times rows; more no longer fit in a processor's cache


class ArrayTask(NamedTuple):
    """One fit. Its unknowns are *offsets*, which count spreads from their usual values.

    Attributes:
        usual: The array with all offsets 0. Its limit and its skyline are kept.
        varied: For each unknown, the array with that offset at 1. The modules are linear in each.
        first: The offsets to start from, ``(unknown,)``.
        low: The least of each.
        high: The most.
        light: At the cloudless rows.
        measured: Their power.
    """

    usual: Array
    varied: list[Array]
    first: np.ndarray
    low: np.ndarray
    high: np.ndarray
    light: Light
    measured: np.ndarray


class Solution(NamedTuple):
    """A task's offsets, and half the sum of its squared errors."""

    offsets: np.ndarray
    misfit: float


class _Batch(NamedTuple):
    """Tasks along the first axis, with as many unknowns and parts each. Rows are padded.

    Attributes:
        modules: With all offsets 0, ``(task, part, 5)``.
        module_slopes: Their change with each offset, ``(task, unknown, part, 5)``.
        dimming: With all offsets 0, ``(task,)``.
        dimming_slopes: ``(task, unknown)``.
        light: The fields of a ``Sunlight`` behind the skyline, ``(task, 5, row)``.
        measured: ``(task, row)``.
        weight: Turns a difference in power into scatters, and is 0 for the padding.
        ac_limit: ``(task,)``.
        low: The least offsets, ``(task, unknown)``.
        high: The most.
    """

    modules: Tensor
    module_slopes: Tensor
    dimming: Tensor
    dimming_slopes: Tensor
    light: Tensor
    measured: Tensor
    weight: Tensor
    ac_limit: Tensor
    low: Tensor
    high: Tensor

    def only(self, tasks: Tensor) -> "_Batch":
        return _Batch(*(field[tasks] for field in self))

    def errors(self, offsets: Tensor) -> Tensor:
        """In scatters, ``(task, trial, row)``, for ``offsets`` ``(task, trial, unknown)``."""
        modules = self.modules[:, None] + torch.einsum("tnu,tupc->tnpc", offsets, self.module_slopes)
        dimming = self.dimming[:, None] + (offsets * self.dimming_slopes[:, None]).sum(2)
        light = Sunlight(*self.light.repeat_interleave(offsets.shape[1], 0).unbind(1))
        power = unshaded_power(light, modules.flatten(0, 1), dimming.flatten()).unflatten(0, offsets.shape[:2])
        return (power.minimum(self.ac_limit[:, None, None]) - self.measured[:, None]) * self.weight[:, None]


def _padded(rows: Sequence[np.ndarray]) -> Tensor:
    return pad_sequence([torch.tensor(own, dtype=torch.float64) for own in rows], batch_first=True)


def _batch_of(tasks: Sequence[ArrayTask]) -> _Batch:
    usual = _array_tensors([task.usual for task in tasks])
    module_slopes = torch.stack([_module_tensor(task.varied) for task in tasks]) - usual["modules"][:, None]
    module_slopes[..., 1] = (module_slopes[..., 1] + 180) % 360 - 180  # an azimuth may have passed north
    varied_dimming = _padded([np.array([array.dimming for array in task.varied]) for task in tasks])
    light = Sunlight(*(_padded([getattr(task.light, name) for task in tasks]) for name in Sunlight._fields))
    shaded = light._replace(dni=light.dni * transmission(light, usual["skyline"]))
    scales = [task.measured + _LOW_POWER * np.quantile(task.measured, 0.95) for task in tasks]
    return _Batch(
        modules=usual["modules"],
        module_slopes=module_slopes,
        dimming=usual["dimming"],
        dimming_slopes=varied_dimming - usual["dimming"][:, None],
        light=torch.stack(list(shaded), 1),
        measured=_padded([task.measured for task in tasks]),
        weight=_padded([1 / (scale * _SCATTER) for scale in scales]),
        ac_limit=usual["ac_limit"],
        low=_padded([task.low for task in tasks]),
        high=_padded([task.high for task in tasks]),
    )


def _residuals(batch: _Batch, offsets: Tensor, darker_weight: float) -> Tensor:
    """Those of the rows under Cauchy's loss, with which a cloudy row pulls little, and then those of the prior."""
    errors = batch.errors(offsets)
    robust = errors.sign() * errors.square().log1p().sqrt()
    weighted = torch.where(errors > 0, darker_weight * robust, robust)
    return torch.cat([weighted, _PRIOR_WEIGHT / _SCATTER * offsets], 2)


def _stepped(batch: _Batch, offsets: Tensor, damping: Tensor, darker_weight: float) -> Tensor:
    """The offsets ``(task, unknown)`` after one step. An unknown that presses against its bound stays there."""
    identity = torch.eye(offsets.shape[1], dtype=offsets.dtype)
    nudges = torch.cat([0 * identity[:1], _NUDGE * identity])
    residuals = _residuals(batch, offsets[:, None] + nudges, darker_weight)
    slopes = (residuals[:, 1:] - residuals[:, :1]) / _NUDGE  # (task, unknown, residual)
    gradient = (slopes * residuals[:, :1]).sum(2)

    is_held = ((offsets <= batch.low) & (gradient > 0)) | ((offsets >= batch.high) & (gradient < 0))
    slopes = slopes * ~is_held[..., None]
    curvature = slopes @ slopes.mT
    damped = curvature + identity * (damping[:, None, None] * curvature + is_held[..., None])
    step = torch.linalg.solve(damped, -gradient * ~is_held)
    return (offsets + step).clamp(batch.low, batch.high)


def _solve(tasks: Sequence[ArrayTask], darker_weight: float) -> list[Solution]:
    """Each task ends on its own, so that its result does not depend on the others."""
    batch = _batch_of(tasks)

    def misfit_of(part: _Batch, offsets: Tensor) -> Tensor:
        return _residuals(part, offsets[:, None], darker_weight).square().sum((1, 2)) / 2

    offsets = _padded([task.first for task in tasks]).clamp(batch.low, batch.high)
    misfit = misfit_of(batch, offsets)
    damping = torch.full_like(misfit, _FIRST_DAMPING)
    running = torch.arange(len(tasks))
    for _ in range(_MOST_STEPS):
        part = batch.only(running)
        trial = _stepped(part, offsets[running], damping[running], darker_weight)
        gain = misfit[running] - misfit_of(part, trial)
        is_better = gain > 0
        offsets[running[is_better]] = trial[is_better]
        misfit[running[is_better]] -= gain[is_better]
        damping[running] *= torch.where(is_better, 1 / _DAMPING_CHANGE, _DAMPING_CHANGE)
        has_ended = torch.where(is_better, gain < _LEAST_GAIN * misfit[running], damping[running] > _MOST_DAMPING)
        running = running[~has_ended]
        if not len(running):
            break
    return list(map(Solution, offsets.numpy(), misfit.tolist()))


def fit_arrays(tasks: Sequence[ArrayTask], darker_weight: float = 1.0) -> list[Solution]:
    """Solve each task. ``darker_weight`` is that of a row which lies under the model."""
    by_shape: dict[tuple[int, int], list[int]] = {}
    for number, task in enumerate(tasks):
        by_shape.setdefault((len(task.first), len(task.usual.modules)), []).append(number)
    solutions: dict[int, Solution] = {}
    for (unknowns, _), numbers in by_shape.items():
        most_rows = max(len(tasks[number].measured) for number in numbers)
        at_once = max(1, _VALUES_AT_ONCE // (unknowns * most_rows))
        for start in range(0, len(numbers), at_once):
            some = numbers[start : start + at_once]
            solutions |= dict(zip(some, _solve([tasks[number] for number in some], darker_weight), strict=True))
    return [solutions[number] for number in range(len(tasks))]
