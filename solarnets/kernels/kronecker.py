"""Gaussian algebra for the covariance ``gram (x) task + I (x) noise``, which is never formed.

``gram`` is ``(..., n, n)``, ``task`` and ``noise`` are ``(c, c)``, and residuals are ``(..., n, c)``.
Whitening the noise and rotating into the task matrix's eigenbasis leaves c systems ``scale * gram + I``.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from solarnets.kernels.regressor import Posterior


class TaskBasis(NamedTuple):
    """``rotation.T @ noise @ rotation`` is I, and ``rotation.T @ task @ rotation`` is ``diag(scale)``."""

    rotation: Tensor
    scale: Tensor


def task_basis(task: Tensor, noise: Tensor) -> TaskBasis:
    """The basis in which the tasks are independent."""
    whiten = torch.linalg.inv(torch.linalg.cholesky(noise))
    scale, vectors = torch.linalg.eigh(whiten @ task @ whiten.T)
    return TaskBasis(whiten.T @ vectors, scale.clamp(min=0.0))


def _shifted_inverses(gram: Tensor, scale: Tensor, rotated: Tensor) -> tuple[Tensor, ...]:
    """What the density and its gradient need of the systems ``scale * gram + I``.

    Returns:
        The solutions for ``rotated``; the sum of the log determinants; the inverses summed with the scales as
        weights; and for each system, the traces of its inverse and of its inverse times ``gram``.
    """
    solutions, traces, products = [], [], []
    log_determinant, weighted, single = gram.new_zeros(gram.shape[:-2]), torch.zeros_like(gram).float(), gram.float()
    for factor, right in zip(scale, rotated.unbind(-1), strict=True):
        system = factor * gram
        system.diagonal(0, -2, -1).add_(1.0)
        lower = torch.linalg.cholesky(system.mT)
        half = torch.linalg.solve_triangular(lower, right[..., None], upper=False)
        solutions.append(torch.linalg.solve_triangular(lower.mT, half, upper=True))
        log_determinant += 2 * lower.diagonal(0, -2, -1).log().sum(-1)
        # The inverse is most of the cost and enters only the gradient, for which float32's digits are plenty.
        inverse = torch.cholesky_inverse(lower.float()).mT
        weighted.addcmul_(inverse, factor.float())
        traces.append(inverse.diagonal(0, -2, -1).double().sum(-1))
        # Either form of this trace loses digits at one end of the scales.
        direct = inverse.mul_(single).sum((-2, -1)).double()
        products.append(torch.where(factor > 1e-2, (gram.shape[-1] - traces[-1]) / factor, direct))
    return torch.cat(solutions, -1), log_determinant, weighted, torch.stack(traces, -1), torch.stack(products, -1)


class _LogDensity(torch.autograd.Function):
    """The gradient is in closed form: autograd through the task basis fails where eigenvalues repeat."""

    @staticmethod
    def forward(ctx: Any, gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> Tensor:
        rotation, scale = task_basis(task, noise)
        rotated = residual @ rotation
        solved, log_determinant, *for_gradient = _shifted_inverses(gram, scale, rotated)
        ctx.save_for_backward(gram, task, rotation, solved @ rotation.T, *for_gradient)
        fixed = residual.shape[-2] * (noise.logdet() + len(noise) * math.log(2 * math.pi))
        return -0.5 * ((solved * rotated).sum((-2, -1)) + log_determinant + fixed)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        gram, task, rotation, alpha, weighted, traces, products = ctx.saved_tensors
        half = 0.5 * outer[..., None, None]
        for_gram = (alpha @ task @ alpha.mT).sub_(weighted).mul_(half)
        for_task = half * (alpha.mT @ gram @ alpha - (rotation * products[..., None, :]) @ rotation.T)
        for_noise = half * (alpha.mT @ alpha - (rotation * traces[..., None, :]) @ rotation.T)
        return for_gram, for_task.sum_to_size(task.shape), for_noise.sum_to_size(task.shape), -2 * half * alpha


def log_density(gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> Tensor:
    """The log of the zero-mean Gaussian density of each batch of residuals, with gradients."""
    return _LogDensity.apply(gram, task, noise, residual)


def condition(gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Posterior]:
    """The weights ``(n, c)`` of the posterior mean, and the posterior variance of an observation."""
    rotation, scale = task_basis(task, noise)
    if len(scale) == 1:
        identity = torch.ones_like(gram[0]).diag()
        vectors = torch.linalg.solve_triangular(torch.linalg.cholesky(scale * gram + identity), identity, upper=False).T
        inverse = torch.ones_like(residual)
    else:  # one eigenbasis serves all tasks, so the export holds one matrix
        values, vectors = torch.linalg.eigh(gram)
        inverse = 1 / (values.clamp(min=0.0)[:, None] * scale + 1)
    mix = rotation.T @ task
    weights = vectors @ (inverse * (vectors.T @ residual @ rotation)) @ mix
    offset = torch.zeros_like(vectors[0])
    return weights, Posterior(task.diagonal(), noise.diagonal(), vectors, offset, -inverse @ mix.square())
