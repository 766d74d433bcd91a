"""Gaussian algebra for the covariance ``gram (x) task + I (x) noise``, which is never formed.

``gram`` is ``(..., n, n)``, ``task`` and ``noise`` are ``(task, task)``, and residuals are ``(..., n, task)``.
Whitening the noise and rotating into the task matrix's eigenbasis leaves one system ``scale * gram + I`` for each task.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solarnets.kernels.linalg import identity_like, inverse_root, solve_factored
from solarnets.kernels.regressor import Posterior

_SMALL_SCALE = 1e-2  # up to this scale a system is so near I that n - trace(inverse) loses its digits

_Context = Any  # autograd's own type lacks ``saved_tensors``


class TaskBasis(NamedTuple):
    """``rotation.T @ noise @ rotation`` is I, and ``rotation.T @ task @ rotation`` is ``diag(scale)``."""

    rotation: Tensor
    scale: Tensor


def task_basis(task: Tensor, noise: Tensor) -> TaskBasis:
    """The basis in which both the signals and the noise of the tasks are independent."""
    whiten = torch.linalg.inv(torch.linalg.cholesky(noise))
    scale, vectors = torch.linalg.eigh(whiten @ task @ whiten.T)
    return TaskBasis(whiten.T @ vectors, scale.clamp(min=0.0))


class _SolvedSystems(NamedTuple):
    """What the density and its gradient need of the systems ``scale * gram + I``.

    Attributes:
        solutions: For the rotated residuals, ``(..., n, task)``.
        log_determinant: Summed over the systems, ``(...)``.
        weighted_inverse: The inverses, summed with the scales as weights, ``(..., n, n)`` in float32.
        inverse_traces: The trace of each inverse, ``(..., task)``.
        product_traces: The trace of each inverse times ``gram``, ``(..., task)``.
    """

    solutions: Tensor
    log_determinant: Tensor
    weighted_inverse: Tensor
    inverse_traces: Tensor
    product_traces: Tensor


def _diagonal(matrices: Tensor) -> Tensor:
    """A view of the diagonals of ``(..., n, n)``."""
    return matrices.diagonal(dim1=-2, dim2=-1)


def _solve_systems(gram: Tensor, scales: Tensor, rotated: Tensor) -> _SolvedSystems:
    """Solve the systems one after another and mostly in place, so that few matrices are held at once."""
    rows = gram.shape[-1]
    # The inverses are most of the cost and enter only the gradient, for which float32's digits are plenty.
    gram_float32 = gram.float()
    weighted_inverse = torch.zeros_like(gram_float32)
    log_determinant = gram.new_zeros(gram.shape[:-2])
    solutions = []
    inverse_traces = []
    product_traces = []
    for scale, right in zip(scales, rotated.unbind(-1), strict=True):
        system = scale * gram
        _diagonal(system).add_(1.0)
        lower = torch.linalg.cholesky(system.mT)  # LAPACK's own layout, which saves a transposing copy
        solutions.append(solve_factored(lower, right[..., None]))
        log_determinant += 2 * _diagonal(lower).log().sum(-1)

        inverse = torch.cholesky_inverse(lower.float()).mT
        weighted_inverse.addcmul_(inverse, scale.float())
        inverse_trace = _diagonal(inverse).double().sum(-1)
        inverse_traces.append(inverse_trace)

        # The trace of inverse @ gram has two forms, each of which loses digits at one end of the scales. The second
        # follows from inverse @ (scale * gram + I) = I.
        by_elements = inverse.mul_(gram_float32).sum((-2, -1)).double()
        by_identity = (rows - inverse_trace) / scale
        product_traces.append(torch.where(scale > _SMALL_SCALE, by_identity, by_elements))
    return _SolvedSystems(
        solutions=torch.cat(solutions, -1),
        log_determinant=log_determinant,
        weighted_inverse=weighted_inverse,
        inverse_traces=torch.stack(inverse_traces, -1),
        product_traces=torch.stack(product_traces, -1),
    )


def _from_task_basis(rotation: Tensor, diagonal: Tensor) -> Tensor:
    """``rotation @ diag(diagonal) @ rotation.T`` for diagonals ``(..., task)``."""
    return (rotation * diagonal[..., None, :]) @ rotation.T


class _LogDensity(torch.autograd.Function):
    """The gradient is in closed form: autograd through the task basis fails where eigenvalues repeat.

    With the whole covariance C and ``alpha = C^-1 residual``, the gradient by C is ``(alpha alpha' - C^-1) / 2``
    (Rasmussen and Williams 2006). The gradient by one Kronecker factor sums that against the other.
    """

    @staticmethod
    def forward(ctx: _Context, gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> Tensor:
        rotation, scale = task_basis(task, noise)
        rotated = residual @ rotation
        solved = _solve_systems(gram, scale, rotated)
        alpha = solved.solutions @ rotation.T
        ctx.save_for_backward(
            gram, task, rotation, alpha, solved.weighted_inverse, solved.inverse_traces, solved.product_traces
        )
        rows, tasks = residual.shape[-2:]
        misfit = (solved.solutions * rotated).sum((-2, -1))
        noise_normaliser = rows * (noise.logdet() + tasks * math.log(2 * math.pi))
        return -0.5 * (misfit + solved.log_determinant + noise_normaliser)

    @staticmethod
    def backward(ctx: _Context, outer: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        gram, task, rotation, alpha, weighted_inverse, inverse_traces, product_traces = ctx.saved_tensors
        half = 0.5 * outer[..., None, None]
        by_gram = (alpha @ task @ alpha.mT).sub_(weighted_inverse).mul_(half)
        by_task = half * (alpha.mT @ gram @ alpha - _from_task_basis(rotation, product_traces))
        by_noise = half * (alpha.mT @ alpha - _from_task_basis(rotation, inverse_traces))
        by_residual = -2 * half * alpha
        # All batches share the task and the noise covariance, so their gradients add up.
        return by_gram, by_task.sum_to_size(task.shape), by_noise.sum_to_size(task.shape), by_residual


def log_density(gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> Tensor:
    """The log of the zero-mean Gaussian density of each batch of residuals, with gradients.

    Args:
        gram: The covariance of the rows, ``(..., n, n)``.
        task: The covariance of the tasks' signals, ``(task, task)``.
        noise: The covariance of the tasks' noise, ``(task, task)``.
        residual: Targets less their mean, ``(..., n, task)``.

    Returns:
        ``(...)``.
    """
    return _LogDensity.apply(gram, task, noise, residual)


def mean_misfit(gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> Tensor:
    """The mean square of the whitened residuals, for the arguments of :func:`log_density`.

    It is the factor on the whole covariance that makes the residuals most likely.
    """
    rotation, scale = task_basis(task, noise)
    rotated = residual @ rotation
    solved = _solve_systems(gram, scale, rotated)
    return (solved.solutions * rotated).mean()


def condition(gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Posterior]:
    """Condition the Gaussian process on observed residuals.

    Args:
        gram: The covariance of the rows, ``(n, n)``.
        task: The covariance of the tasks' signals, ``(task, task)``.
        noise: The covariance of the tasks' noise, ``(task, task)``.
        residual: Targets less their mean, ``(n, task)``.

    Returns:
        The weights ``(n, task)`` of the posterior mean, and the posterior variance of an observation.
    """
    rotation, scale = task_basis(task, noise)
    # The inverse of the system of rotated task t is basis @ diag(spectrum[:, t]) @ basis.T.
    if len(scale) == 1:  # a Cholesky factor is much cheaper than an eigenbasis
        basis = inverse_root(scale * gram + identity_like(gram))
        spectrum = torch.ones_like(residual)
    else:  # one eigenbasis serves all tasks, so the export holds one matrix
        values, basis = torch.linalg.eigh(gram)
        spectrum = 1 / (values.clamp(min=0.0)[:, None] * scale + 1)

    to_tasks = rotation.T @ task  # (rotated task, task)
    projected = basis.T @ residual @ rotation
    weights = basis @ (spectrum * projected) @ to_tasks
    posterior = Posterior(
        prior=task.diagonal(),
        noise=noise.diagonal(),
        basis=basis,
        offset=basis.new_zeros(len(basis)),
        gain=-spectrum @ to_tasks.square(),  # negative, since what was observed takes variance away
    )
    return weights, posterior
