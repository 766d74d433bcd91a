"""Fitting the correction of a forecast field on a bounded sample of its pixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.models.training import subset
from solarnets.nets._local_correction import LocalCorrection

_STEPS = 800
_STEP_PIXELS = 1024
_LEARNING_RATE = 0.01
_WEIGHT_DECAY = 0.3  # strong, since the pixels of one day say much the same
_LEAST_SCALE = 1e-3  # of a feature, so that one which barely varied in training is not blown up later
_TINY = 1e-12  # in place of a sum of squares that is 0


class PixelErrors(NamedTuple):
    """Pixels of forecast fields, with their outcomes.

    Attributes:
        features: ``(n, feature)``.
        error: The index that came less its forecast, ``(n, horizon)``; 0 where it is not known.
        unit: What turns that error into the field's unit; 0 where it is not known.
    """

    features: Tensor
    error: Tensor
    unit: Tensor


def sample_pixels(features: Tensor, error: Tensor, unit: Tensor, most: int) -> PixelErrors:
    """Draw some of the pixels whose error is known at any horizon.

    Args:
        features: ``(batch, pixel, feature)``.
        error: ``(batch, horizon, rows, columns)``, NaN where it is not known.
        unit: What turns the error into the field's unit. It broadcasts to the error's shape.
        most: How many pixels at most.
    """
    known = (error * unit).isfinite()
    candidates = known.any(1).flatten(1).nonzero()
    drawn = torch.randperm(len(candidates))[:most]  # on the CPU, so that every device draws alike
    row, pixel = candidates[drawn.to(candidates.device)].unbind(1)
    known_error = torch.where(known, error, 0.0).flatten(2)
    known_unit = torch.where(known, unit, 0.0).flatten(2)
    return PixelErrors(features[row, pixel], known_error[row, :, pixel], known_unit[row, :, pixel])


@torch.enable_grad()
def _train(correction: LocalCorrection, pixels: PixelErrors) -> None:
    """AdamW on the squared error in the field's unit, with a cosine schedule."""
    optimizer = torch.optim.AdamW(correction.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    uncorrected_loss = (pixels.error * pixels.unit).square().mean() + _TINY
    draws = torch.randint(len(pixels.error), (_STEPS, _STEP_PIXELS))
    for drawn in draws.to(pixels.error.device):
        some = subset(pixels, drawn)
        miss = (correction.expected_error(some.features) - some.error) * some.unit
        loss = miss.square().mean() / uncorrected_loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()


def _trust(correction: LocalCorrection, held: PixelErrors) -> Tensor:
    """The share of the correction, from 0 to 1, that leaves the least squared error at each horizon."""
    expected = correction.expected_error(held.features) * held.unit
    found = held.error * held.unit
    slope = (expected * found).sum(0) / (expected.square().sum(0) + _TINY)
    return slope.clamp(0.0, 1.0)


@torch.no_grad()
def fit_correction(correction: LocalCorrection, train: PixelErrors, held: PixelErrors) -> None:
    """Learn the errors of the ``train`` pixels, and apply as much of that as helps on those ``held`` out."""
    if len(train.error) < 2:  # nothing to learn from, so the trust stays 0
        return
    correction.centre = train.features.mean(0)
    correction.scale = train.features.std(0).clamp(min=_LEAST_SCALE)
    _train(correction, train)
    correction.trust = _trust(correction, held)
