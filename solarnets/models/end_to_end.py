"""Training an encoder's adjustments through the forecast's loss, on short stretches of training frames."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.adjustment import Adjustment, adjustments_of
from solarnets.batch import Batch, Source
from solarnets.console import track
from solarnets.models.base import smart_persistence
from solarnets.predictors.base import Encoder, as_one_stream

_MOST_STRETCHES = 80  # that are held in memory; each has the encoder's ``run_length`` of frames
_SETTLING = 6  # frames at the start of a stretch that are not scored, since the wind is not known yet
_LEARNING_RATE = 0.1  # at the first step, in each adjustment's usual size. It falls to 0.
_MOMENTUM = (0.8, 0.99)  # Adam's betas, for a short training

# The summed loss of a batch's targets and their count, given the encoder's features ``(row, column)`` of its frames.
Losses = Callable[[Batch, Tensor], tuple[Tensor, Tensor]]


class _Stretch(NamedTuple):
    """Consecutive training frames.

    Attributes:
        frames: The inputs of one stream, each ``(1, time, ...)``.
        is_scored: Which of them count in the loss, ``(time,)``.
        scored: Those rows.
    """

    frames: dict[str, Tensor]
    is_scored: Tensor
    scored: Batch


def _persistence_error(stretch: _Stretch) -> float:
    miss = smart_persistence(stretch.scored) - stretch.scored.observed
    return float(miss.square().nansum())


def _stretches(encoder: Encoder, source: Source) -> list[_Stretch]:
    """Of evenly spaced ones, the half in which persistence errs most. A steady sky says nothing of the chain."""
    limit = _MOST_STRETCHES * encoder.run_length
    stretches = []
    for batch in source.stream(encoder.camera, "train", encoder.run_length, "Reading frames", limit=limit):
        is_scored = batch.observed.isfinite().any(1)
        is_scored[:_SETTLING] = False
        if is_scored.any():
            inputs = {name: value[is_scored] for name, value in batch.inputs.items() if name != encoder.camera}
            scored = Batch(inputs, batch.observed[is_scored], batch.row[is_scored], labels={})
            stretches.append(_Stretch(as_one_stream(batch.inputs), is_scored, scored))
    stretches.sort(key=_persistence_error, reverse=True)
    return stretches[: math.ceil(len(stretches) / 2)]


def _loss(encoder: Encoder, stretch: _Stretch, losses: Losses) -> Tensor:
    features, _ = encoder(stretch.frames, encoder.initial_state(1))
    total, _ = losses(stretch.scored, features[0, stretch.is_scored])
    return total / encoder.run_length


def _optimiser(adjustments: list[Adjustment]) -> torch.optim.Adam:
    groups = [{"params": [part.value], "lr": _LEARNING_RATE * part.usual} for part in adjustments]
    return torch.optim.Adam(groups, betas=_MOMENTUM)


def train_adjustments(encoder: Encoder, source: Source, losses: Losses, steps: int, seed: int) -> None:
    """Lower the loss by Adam on the encoder's adjustments. The rest of the model stays as it is.

    Args:
        encoder: A fitted one.
        source: The data, of which only training rows are read.
        losses: The model's loss.
        steps: Each takes one stretch of frames.
        seed: Of the order of the stretches.
    """
    stretches = _stretches(encoder, source)
    if not stretches:
        return
    adjustments = adjustments_of(encoder)
    values = [part.value.requires_grad_() for part in adjustments]
    optimiser = _optimiser(adjustments)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    order = torch.randperm(len(stretches), generator=torch.Generator().manual_seed(seed)).tolist()
    for step in track(range(steps), "Training the image chain", steps):
        stretch = stretches[order[step % len(order)]]
        _loss(encoder, stretch, losses).backward(inputs=values)
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
    for value in values:
        value.requires_grad_(False)


def values_of(encoder: Encoder) -> list[float]:
    """Those of the encoder's adjustments."""
    return [float(part.value) for part in adjustments_of(encoder)]


def set_values(encoder: Encoder, values: list[float]) -> None:
    """Put back what :func:`values_of` gave."""
    for part, value in zip(adjustments_of(encoder), values, strict=True):
        part.value.fill_(value)


def outcome_note(encoder: Encoder, loss_before: float, loss_after: float) -> str:
    """What the training did to the validation loss and to the encoder, for the user."""
    if loss_after >= loss_before:
        return f"End-to-end training did not lower the validation loss, so the {encoder.camera} chain is unchanged."
    changes = "; ".join(part.spoken() for part in adjustments_of(encoder))
    return f"End-to-end training took the validation loss from {loss_before:.3f} to {loss_after:.3f}: {changes}."
