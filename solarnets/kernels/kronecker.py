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


class _LogDensity(torch.autograd.Function):
    """The gradient is in closed form: autograd through ``eigh`` fails where eigenvalues repeat."""

    @staticmethod
    def forward(ctx: Any, gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> Tensor:
        rotation, scale = task_basis(task, noise)
        values, vectors = torch.linalg.eigh(gram)
        values = values.clamp(min=0.0)[..., None]
        inverse = 1 / (values * scale + 1)
        rotated = vectors.mT @ residual @ rotation
        alpha = vectors @ (inverse * rotated) @ rotation.T
        ctx.save_for_backward(gram, task, rotation, scale, values, vectors, inverse, alpha)
        fixed = residual.shape[-2] * (noise.logdet() + len(noise) * math.log(2 * math.pi))
        return -0.5 * ((inverse * rotated.square() - inverse.log()).sum((-2, -1)) + fixed)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        gram, task, rotation, scale, values, vectors, inverse, alpha = ctx.saved_tensors
        half = 0.5 * outer[..., None, None]
        for_gram = alpha @ task @ alpha.mT - (vectors * (inverse @ scale)[..., None, :]) @ vectors.mT
        for_task = alpha.mT @ gram @ alpha - (rotation * (inverse * values).sum(-2, keepdim=True)) @ rotation.T
        for_noise = alpha.mT @ alpha - (rotation * inverse.sum(-2, keepdim=True)) @ rotation.T
        size = task.shape
        return (
            half * for_gram,
            (half * for_task).sum_to_size(size),
            (half * for_noise).sum_to_size(size),
            -2 * half * alpha,
        )


def log_density(gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> Tensor:
    """The log of the zero-mean Gaussian density of each batch of residuals, with gradients."""
    return _LogDensity.apply(gram, task, noise, residual)


def condition(gram: Tensor, task: Tensor, noise: Tensor, residual: Tensor) -> tuple[Tensor, Posterior]:
    """The weights ``(n, c)`` of the posterior mean, and the posterior variance of an observation."""
    rotation, scale = task_basis(task, noise)
    values, vectors = torch.linalg.eigh(gram)
    # A new input's covariances have no part along directions in which the Gram matrix vanishes.
    kept = values > 1e-14 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    inverse = 1 / (values[:, None] * scale + 1)
    mix = rotation.T @ task
    weights = vectors @ (inverse * (vectors.T @ residual @ rotation)) @ mix
    return weights, Posterior(task.diagonal(), noise.diagonal(), vectors, -inverse @ mix.square())
