"""Gaussian algebra for the covariance ``gram (x) task + I (x) noise``, which is never formed.

``gram`` is ``(..., n, n)``, ``task`` and ``noise`` are ``(task, task)``, and residuals are ``(..., n, task)``.
Whitening the noise and rotating into the task matrix's eigenbasis leaves one system ``scale * gram + I`` for each task.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solarnets.kernels.linalg import (
    factorise_,
    identity_like,
    inverse_root,
    invert_factored_,
    search_precision,
    solve_factored,
)
from solarnets.kernels.regressor import Posterior
from solarnets.kernels.spectrum import Spectrum, leading_spectrum, whole_spectrum

_SMALL_SCALE = 1e-2  # up to this scale a system is so near I that n - trace(inverse) loses its digits

# A forecast's variance costs the rows times the directions in which they reduce it, so weak directions are left out.
_LEAST_ROWS_TO_TRUNCATE = 600  # with fewer, all directions are cheap
_LEAST_SIGNAL = 1e-3  # over the noise; leaving such directions out raises a variance by this share at the most
_UNRESOLVED_SIGNAL = 1e-2  # over the noise, summed over all directions, that their approximation may miss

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


def _factorise(gram: Tensor, scale: Tensor, workspace: Tensor) -> Tensor:
    """The lower Cholesky factor of ``scale * gram + I``, in the memory of ``workspace``."""
    system = torch.mul(gram, scale, out=workspace)
    _diagonal(system).add_(1.0)
    return factorise_(system)


def _refined_solution(gram: Tensor, scale: Tensor, lower: Tensor, right: Tensor) -> Tensor:
    """Solve ``scale * gram + I`` for ``(..., n, 1)``. Solving again for what is left mends a float32 factor."""
    solution = solve_factored(lower, right.to(lower.dtype)).to(right.dtype)
    if lower.dtype == right.dtype:
        return solution
    left_over = right - solution - scale * (solution.mT @ gram).mT
    return solution + solve_factored(lower, left_over.to(lower.dtype))


def _solve_systems(gram: Tensor, scales: Tensor, rotated: Tensor) -> _SolvedSystems:
    """Solve the systems one after another and in place, so that few matrices are held at once."""
    rows = gram.shape[-1]
    gram_trace = _diagonal(gram).sum(-1).max()
    # The inverses are most of the cost and enter only the gradient, for which float32's digits are plenty.
    gram_float32 = gram.float()
    workspace = gram_float32.new_empty(gram.shape)
    weighted_inverse = torch.zeros_like(workspace)
    log_determinant = gram.new_zeros(gram.shape[:-2])
    solutions = []
    inverse_traces = []
    product_traces = []
    for scale, right in zip(scales, rotated.unbind(-1), strict=True):
        if search_precision(scale * gram_trace) == torch.float32:
            lower = _factorise(gram_float32, scale, workspace)
        else:
            lower = _factorise(gram, scale, gram.new_empty(gram.shape))
        solutions.append(_refined_solution(gram, scale, lower, right[..., None]))
        log_determinant += 2 * _diagonal(lower).double().log().sum(-1)

        inverse = invert_factored_(lower.float())
        weighted_inverse.addcmul_(inverse, scale.float())
        inverse_trace = _diagonal(inverse).double().sum(-1)
        inverse_traces.append(inverse_trace)

        # The trace of inverse @ gram has two forms, each of which loses digits at one end of the scales. The first
        # follows from inverse @ (scale * gram + I) = I.
        if scale > _SMALL_SCALE:
            product_traces.append((rows - inverse_trace) / scale)
        else:
            product_traces.append(inverse.mul_(gram_float32).sum((-2, -1)).double())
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


def _informative_directions(gram: Tensor, scale: Tensor) -> Spectrum | None:
    """The part of the spectrum in which some task's signal shows through its noise, if that part is small."""
    largest_scale = float(scale.max())
    if len(gram) < _LEAST_ROWS_TO_TRUNCATE or largest_scale == 0:
        return None
    return leading_spectrum(gram, _LEAST_SIGNAL / largest_scale, _UNRESOLVED_SIGNAL / largest_scale)


def _exact_solutions(gram: Tensor, scales: Tensor, rotated: Tensor) -> Tensor:
    """Solve each task's system for its column of ``rotated``, ``(n, task)``."""
    workspace = gram.new_empty(gram.shape)
    solutions = []
    for scale, right in zip(scales, rotated.split(1, dim=1), strict=True):
        solutions.append(solve_factored(_factorise(gram, scale, workspace), right))
    return torch.cat(solutions, 1)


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
    rotated = residual @ rotation
    informative = _informative_directions(gram, scale)
    # Within the basis, the inverse of the system of rotated task t is basis @ diag(spectrum[:, t]) @ basis.T.
    if informative is None and len(scale) == 1:  # a Cholesky factor is much cheaper than an eigenbasis
        basis = inverse_root(scale * gram + identity_like(gram))
        spectrum = torch.ones_like(residual)
    else:  # one eigenbasis serves all tasks, so the export holds one matrix
        values, basis = informative or whole_spectrum(gram)
        spectrum = 1 / (values[:, None] * scale + 1)

    if informative is None:
        solutions = basis @ (spectrum * (basis.T @ rotated))
    else:  # the mean is cheap to evaluate, so it keeps every direction
        solutions = _exact_solutions(gram, scale, rotated)
    to_tasks = rotation.T @ task  # (rotated task, task)
    weights = solutions @ to_tasks
    posterior = Posterior(
        prior=task.diagonal(),
        noise=noise.diagonal(),
        basis=basis,
        offset=basis.new_zeros(basis.shape[1]),
        gain=-spectrum @ to_tasks.square(),  # negative, since what was observed takes variance away
    )
    return weights, posterior
