"""What every kernel learner leaves behind: tensors that predict, script and export."""

from typing import TYPE_CHECKING, Final, NamedTuple

import torch
from torch import Tensor, nn

from solarnets.kernels.covariance import Kernel

if TYPE_CHECKING:  # it imports GPyTorch, which deployment does without
    from solarnets.kernels._composite import Composite


class Prediction(NamedTuple):
    """Mean and variance of an observation, each ``(batch, task)``. Ridge and SVR give variance 0."""

    mean: Tensor
    variance: Tensor


class Posterior(NamedTuple):
    """A variance ``prior * k(x, x) + noise + (k(x, centres) @ basis - offset)^2 @ gain``.

    Attributes:
        prior: The variance of each task's signal before any data, in units of the kernel, ``(task,)``.
        noise: The variance of each task's noise, ``(task,)``.
        basis: The directions, among the centres' kernels, in which the data changed the variance, ``(centre, rank)``.
        offset: Taken from the projections on them, for kernels that were centred, ``(rank,)``.
        gain: What each squared projection adds to each task's variance, ``(rank, task)``. A GP's is negative.
    """

    prior: Tensor
    noise: Tensor
    basis: Tensor
    offset: Tensor
    gain: Tensor


def _no_variance(weights: Tensor) -> Posterior:
    """The posterior of rank 0, whose variance is 0, for weights ``(centre, task)``."""
    centres, tasks = weights.shape
    return Posterior(
        prior=weights.new_zeros(tasks),
        noise=weights.new_zeros(tasks),
        basis=weights.new_zeros(centres, 0),
        offset=weights.new_zeros(0),
        gain=weights.new_zeros(0, tasks),
    )


class Expansion(nn.Module):
    """A weighted sum of kernels, ``k(x, centres) @ weights + bias``, in float64.

    Args:
        kernel: The covariance function.
        centres: Where the kernels stand, ``(centre, features)``.
        weights: Of each kernel in each task, ``(centre, task)``.
        bias: Added to each task, ``(task,)``.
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
    columns: Tensor  # the positions of the inputs that it reads

    def __init__(
        self,
        kernel: "Kernel | Composite",
        centres: Tensor,
        weights: Tensor,
        bias: Tensor,
        posterior: Posterior | None = None,
    ) -> None:
        super().__init__()
        self.kernel = kernel.to(centres.device)
        if posterior is None:
            posterior = _no_variance(weights)
        buffers = {"centres": centres, "weights": weights, "bias": bias, **posterior._asdict()}
        for name, tensor in buffers.items():
            own_copy = tensor.detach().double().clone(memory_format=torch.contiguous_format)
            self.register_buffer(name, own_copy)
        self.register_buffer("columns", torch.arange(centres.shape[1], device=centres.device))

    def mean(self, inputs: Tensor) -> Tensor:
        """The mean alone, ``(batch, task)``, for inputs ``(batch, features)``, of which it reads ``columns``."""
        covariance = self.kernel(inputs[:, self.columns], self.centres)
        return covariance @ self.weights + self.bias

    def forward(self, inputs: Tensor) -> Prediction:
        """The mean and the variance for inputs ``(batch, features)``, of which it reads ``columns``."""
        inputs = inputs[:, self.columns]
        covariance = self.kernel(inputs, self.centres)  # (batch, centre)
        mean = covariance @ self.weights + self.bias

        prior_variance = self.prior * self.kernel.diagonal(inputs)[:, None]
        projections = covariance @ self.basis - self.offset  # (batch, rank)
        signal_variance = prior_variance + projections.square() @ self.gain
        return Prediction(mean, signal_variance.clamp(min=0.0) + self.noise)


class Regressor(nn.Module):
    """One expansion for all tasks, one for each, or a chain in which each also reads the earlier tasks.

    Args:
        links: The expansions, in the order of their tasks.
        chained: Whether each has one task, and finds the earlier tasks in the columns after the inputs.
    """

    # In standard deviations. Central differences at this step match the fourth moment of a Gaussian.
    _probe_step: Final[float] = 3**0.5

    def __init__(self, links: list[Expansion], chained: bool) -> None:
        super().__init__()
        self.links = nn.ModuleList(links)
        self.chained = chained

    def forward(self, inputs: Tensor) -> Prediction:
        """Predict all tasks.

        Args:
            inputs: ``(batch, features)``, scaled as in the fit.

        Returns:
            The mean and the variance of an observation, each ``(batch, task)`` in float64.
        """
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

        The earlier tasks are ``mean + factor @ z`` for standard normal z. Central differences along each z carry that
        through a link (Norgaard, Poulsen and Ravn 2000), exactly if the link is linear.
        """
        batch = inputs.shape[0]
        mean = inputs.new_zeros(batch, 0)  # (batch, earlier task)
        factor = inputs.new_zeros(batch, 0, 0)  # (batch, earlier task, z), lower triangular
        for link in self.links:
            at_mean = link(torch.cat([inputs, mean], 1))
            probes = self._probes(inputs, mean, factor)
            # mypy takes a ModuleList's members for plain modules, and TorchScript has no cast.
            at_probes = link.mean(probes.flatten(0, 1))  # type: ignore[operator]
            new_row = self._factor_row(at_mean, at_probes.view(batch, probes.shape[1]))
            earlier_rows = nn.functional.pad(factor, [0, 1])  # they do not depend on the new z
            factor = torch.cat([earlier_rows, new_row[:, None]], 1)
            mean = torch.cat([mean, at_mean.mean], 1)
        return Prediction(mean, factor.square().sum(2))

    def _probes(self, inputs: Tensor, mean: Tensor, factor: Tensor) -> Tensor:
        """A link's inputs with the earlier tasks moved up along each z, then down, ``(batch, probe, column)``."""
        directions = torch.cat([factor, -factor], 2).transpose(1, 2)  # (batch, probe, earlier task)
        moved = mean[:, None] + self._probe_step * directions
        unmoved = inputs[:, None].expand(-1, moved.shape[1], -1)
        return torch.cat([unmoved, moved], 2)

    def _factor_row(self, at_mean: Prediction, at_probes: Tensor) -> Tensor:
        """How a link's task depends on each earlier z and on a new one of its own, ``(batch, z)``.

        Args:
            at_mean: The link's prediction from the earlier means.
            at_probes: Its means at :meth:`_probes`, ``(batch, probe)``.
        """
        earlier = at_probes.shape[1] // 2
        above = at_probes[:, :earlier]
        below = at_probes[:, earlier:]
        slope = (above - below) / (2 * self._probe_step)
        curvature = (above + below - 2 * at_mean.mean) / self._probe_step**2
        # The term curvature * z^2 / 2 has the variance curvature^2 / 2, and is uncorrelated with z.
        curvature_variance = curvature.square().sum(1, keepdim=True) / 2
        own_spread = (at_mean.variance + curvature_variance).sqrt()
        return torch.cat([slope, own_spread], 1)
