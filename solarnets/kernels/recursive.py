"""The fitted dynamics of a recursive GP, in a form that scripts."""

from typing import Final

import torch
from torch import Tensor, nn

from solarnets.errors import check_choice
from solarnets.kernels.covariance import Kernel, KernelSpec

DYNAMICS_KERNELS = ("exponential", "rbf", "matern32", "matern52")


class Dynamics(nn.Module):
    """One GP for each component of the next step's change, with the kernel of Bilionis et al. 2014, eq. 41.

    With the features ``[1, inputs, k(inputs, centres)]``, the mean is ``features @ weights``, and the variance is
    ``variance + features @ form @ features``. :func:`solarnets.kernels.recursive_fit.fit_dynamics` sets them.

    Args:
        components: How many numbers describe the state.
        inputs: How many inputs each GP has: all components now and one step before, and any others.
        kernel: One of ``DYNAMICS_KERNELS``. ``exponential`` sums absolute differences (eq. 42).
    """

    centres: Tensor  # (centre, inputs)
    lengthscale: Tensor  # (component, 1, inputs)
    weights: Tensor  # (component, feature, 1)
    form: Tensor  # (component, feature, feature)
    variance: Tensor  # (component, 1)

    _largest_exponent: Final[float] = 30.0  # keeps float32's denormal numbers, which are slow, out of the products
    _least_variance: Final[float] = 1e-10  # rounding can take the quadratic form below 0

    def __init__(self, components: int, inputs: int, kernel: str = "exponential") -> None:
        super().__init__()
        check_choice("model.covariance", kernel, DYNAMICS_KERNELS)
        self.name = kernel
        # The exponential kernel never calls this module, but TorchScript compiles both branches.
        self.radial = Kernel(KernelSpec("rbf" if kernel == "exponential" else kernel))
        centres = 1  # until it is fitted
        features = 1 + inputs + centres
        self.register_buffer("centres", torch.zeros(centres, inputs))
        self.register_buffer("lengthscale", torch.ones(components, 1, inputs))
        self.register_buffer("weights", torch.zeros(components, features, 1))
        self.register_buffer("form", torch.zeros(components, features, features))
        self.register_buffer("variance", torch.ones(components, 1))

    def correlation(self, inputs: Tensor) -> Tensor:
        """The stationary kernel between ``(n, inputs)`` and the centres, ``(component, n, centre)``."""
        per_length = (1 / self.lengthscale[:, 0]).to(inputs.dtype)  # (component, inputs)
        centres = self.centres.to(inputs.dtype)
        # The differences are the same for all components, so one product scales and sums them.
        differences = inputs.T[:, :, None] - centres.T[:, None]
        differences = differences.flatten(1)  # (inputs, n * centre)
        if self.name == "exponential":
            exponent = -per_length @ differences.abs_()
            correlation = exponent.clamp_(min=-self._largest_exponent).exp_()
        else:
            squared_distance = per_length.square() @ differences.square()
            correlation = self.radial.profile(squared_distance)
        return correlation.view(per_length.shape[0], -1, centres.shape[0])

    def features(self, inputs: Tensor) -> Tensor:
        """``[1, inputs, k(inputs, centres)]`` for ``(n, inputs)``, as ``(component, n, feature)``."""
        components = self.lengthscale.shape[0]
        constant = torch.ones_like(inputs[:, :1])
        linear = torch.cat([constant, inputs], 1).expand(components, -1, -1)
        return torch.cat([linear, self.correlation(inputs)], 2)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the change that follows ``(n, inputs)``, each ``(n, component)``."""
        features = self.features(inputs)
        mean = (features @ self.weights)[:, :, 0]
        variance = self.variance + ((features @ self.form) * features).sum(2)
        return mean.T, variance.T.clamp(min=self._least_variance)

    def paths(self, previous: Tensor, current: Tensor, forcing: Tensor, noise: Tensor) -> Tensor:
        """Sample the second-order Markov chain, as in the paper's Algorithm 1, for all paths at once.

        Args:
            previous: The state one step before the issue time, ``(batch, path, component)``.
            current: The state at the issue time, ``(batch, path, component)``.
            forcing: The other inputs at each step, ``(batch, step, n)``.
            noise: Standard normal draws, ``(batch or 1, path, step, component)``.

        Returns:
            The state after each step, ``(batch, path, step, component)``.
        """
        paths = current.shape[1]
        states: list[Tensor] = []
        for step in range(forcing.shape[1]):
            others = forcing[:, None, step].expand(-1, paths, -1)
            inputs = torch.cat([current, previous, others], 2)
            mean, variance = self.forward(inputs.flatten(0, 1))
            mean_change = mean.reshape(current.shape)
            spread = variance.sqrt().reshape(current.shape)
            previous = current
            current = current + mean_change + spread * noise[:, :, step]
            states.append(current)
        return torch.stack(states, 2)
