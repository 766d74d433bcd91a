"""What every kernel learner leaves behind: tensors that predict, script and export."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.kernels.covariance import Kernel


class Prediction(NamedTuple):
    """Mean and variance of an observation, each ``(batch, task)``. Ridge and SVR give variance 0."""

    mean: Tensor
    variance: Tensor


class Posterior(NamedTuple):
    """A variance ``prior * k(x, x) + noise + (k(x, centres) @ basis - offset)^2 @ gain``.

    Attributes:
        prior: ``(task,)``.
        noise: ``(task,)``.
        basis: ``(centres, rank)``.
        offset: ``(rank,)``.
        gain: ``(rank, task)``.
    """

    prior: Tensor
    noise: Tensor
    basis: Tensor
    offset: Tensor
    gain: Tensor


class Expansion(nn.Module):
    """A weighted sum of kernels, ``k(x, centres) @ weights + bias``, in float64.

    Args:
        kernel: The covariance function.
        centres: ``(n, features)``.
        weights: ``(n, task)``.
        bias: ``(task,)``.
        posterior: The variance, if the learner has one.
    """

    centres: Tensor
    weights: Tensor
    bias: Tensor
    prior: Tensor
    noise: Tensor
    basis: Tensor
    offset: Tensor
    gain: Tensor
    columns: Tensor

    def __init__(
        self, kernel: Kernel, centres: Tensor, weights: Tensor, bias: Tensor, posterior: Posterior | None = None
    ) -> None:
        super().__init__()
        self.kernel = kernel.to(centres.device)
        if posterior is None:
            posterior = Posterior(0 * bias, 0 * bias, weights[:, :0], bias[:0], weights[:0])
        for name, tensor in {"centres": centres, "weights": weights, "bias": bias, **posterior._asdict()}.items():
            self.register_buffer(name, tensor.detach().double().clone(memory_format=torch.contiguous_format))
        self.register_buffer("columns", torch.arange(centres.shape[1], device=centres.device))

    def mean(self, inputs: Tensor) -> Tensor:
        """``(batch, task)`` for inputs ``(batch, features)``, of which it reads ``columns``."""
        return self.kernel(inputs[:, self.columns], self.centres) @ self.weights + self.bias

    def forward(self, inputs: Tensor) -> Prediction:
        inputs = inputs[:, self.columns]
        covariance = self.kernel(inputs, self.centres)
        latent = (
            self.prior * self.kernel.diagonal(inputs)[:, None]
            + (covariance @ self.basis - self.offset).square() @ self.gain
        )
        return Prediction(covariance @ self.weights + self.bias, latent.clamp(min=0.0) + self.noise)


class Regressor(nn.Module):
    """One expansion for all tasks, one for each, or a chain in which each also reads the earlier tasks."""

    def __init__(self, links: list[Expansion], chained: bool) -> None:
        super().__init__()
        self.links = nn.ModuleList(links)
        self.chained = chained

    def forward(self, inputs: Tensor) -> Prediction:
        """Predict from ``(batch, features)``."""
        inputs = inputs.double()
        if self.chained:
            return self._along_chain(inputs)
        means: list[Tensor] = []
        variances: list[Tensor] = []
        for link in self.links:
            prediction = link(inputs)
            means.append(prediction.mean)
            variances.append(prediction.variance)
        return Prediction(torch.cat(means, 1), torch.cat(variances, 1))

    def _along_chain(self, inputs: Tensor) -> Prediction:
        """Each link reads the earlier means, and inherits their errors.

        The earlier tasks are ``mean + factor @ z`` for standard normal z. Central differences at sqrt(3) along
        each z carry that through a link (Norgaard, Poulsen and Ravn 2000), exactly if the link is linear.
        """
        mean, factor = inputs[:, :0], inputs[:, :0, None][:, :, :0]
        for link in self.links:
            here = link(torch.cat([inputs, mean], 1))
            count = mean.shape[1]
            shifted = mean[:, None] + 3**0.5 * torch.cat([factor, -factor], 2).transpose(1, 2)
            probes = torch.cat([inputs[:, None].expand(-1, 2 * count, -1), shifted], 2)
            values = link.mean(probes.flatten(0, 1)).view(inputs.shape[0], 2 * count)  # type: ignore[operator]
            above, below = values[:, :count], values[:, count:]
            curvature = (above + below - 2 * here.mean).square().sum(1, keepdim=True) / 18
            row = torch.cat([(above - below) / (2 * 3**0.5), (here.variance + curvature).sqrt()], 1)
            factor = torch.cat([nn.functional.pad(factor, [0, 1]), row[:, None]], 1)
            mean = torch.cat([mean, here.mean], 1)
        return Prediction(mean, factor.square().sum(2))
