"""How noisy the targets are around each row, compared with the average row."""

import torch
from torch import Tensor

from solarnets.kernels.linalg import identity_like
from solarnets.tensors import evenly_spaced

_NEIGHBOURS = 30  # enough that a row's own error has little say in its weight
_MOST_REFERENCE_ROWS = 2500  # among which neighbours are sought, so that the cost is linear in the rows
# Added to every row's noise, as a share of the mean. With much less, the calmest rows alone set the signal's
# variance. With much more, they pull the length scale down as if there were no weights.
_NOISE_FLOOR = 0.2
_LEAST_SQUARED_ERROR = 1e-12  # makes all rows equally noisy for a constant target


def _squared_errors(inputs: Tensor, targets: Tensor) -> Tensor:
    """Each row's squared error in a linear fit, over its task's mean and averaged over the tasks, ``(n,)``."""
    inputs = inputs - inputs.mean(0)
    targets = targets - targets.mean(0)
    scatter = inputs.T @ inputs
    slopes = torch.linalg.solve(scatter + identity_like(scatter), inputs.T @ targets)
    errors = targets - inputs @ slopes
    squares = errors.square().clamp(min=_LEAST_SQUARED_ERROR)
    return (squares / squares.mean(0)).mean(1)


def relative_noise(inputs: Tensor, targets: Tensor, blocks: Tensor) -> Tensor:
    """The noise variance of some rows, from the errors of a linear fit at their nearest neighbours.

    Args:
        inputs: Standardised, ``(n, features)``.
        targets: ``(n, task)``.
        blocks: The positions of the rows that are asked for, ``(block, row)``.

    Returns:
        Variances above 0 with the mean 1, ``(block, row)``.
    """
    reference = evenly_spaced(len(inputs), _MOST_REFERENCE_ROWS, inputs.device)
    reference_errors = _squared_errors(inputs, targets)[reference]
    inputs = inputs.float()  # ranking distances needs few digits
    reference_inputs = inputs[reference]
    neighbours = min(_NEIGHBOURS, len(reference))
    by_block = []
    for rows in blocks:  # one at a time, so that few distances are held
        distances = torch.cdist(inputs[rows], reference_inputs)
        nearest = distances.topk(neighbours, largest=False, sorted=False).indices
        by_block.append(reference_errors[nearest].mean(1))
    noise = torch.stack(by_block)
    return (noise / noise.mean() + _NOISE_FLOOR) / (1 + _NOISE_FLOOR)
