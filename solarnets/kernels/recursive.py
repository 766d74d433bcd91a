"""The fitted dynamics of a recursive GP, in a form that scripts."""

import torch
from torch import Tensor, nn

from solarnets.errors import check_choice
from solarnets.kernels.covariance import Kernel, KernelSpec

DYNAMICS_KERNELS = ("exponential", "rbf", "matern32", "matern52")


class Dynamics(nn.Module):
    """One GP for each component of the next step's change, with the kernel of Bilionis et al. 2014, eq. 41.

    With features ``[1, inputs, k(inputs, centres)]``, the mean is linear and the variance quadratic in them.

    Args:
        components: How many.
        inputs: Two delays of all components, and any others.
        kernel: One of ``DYNAMICS_KERNELS``. ``exponential`` sums absolute differences (eq. 42).
    """

    centres: Tensor
    lengthscale: Tensor
    weights: Tensor
    form: Tensor
    variance: Tensor

    def __init__(self, components: int, inputs: int, kernel: str = "exponential") -> None:
        super().__init__()
        check_choice("model.covariance", kernel, DYNAMICS_KERNELS)
        self.name, self.radial = kernel, Kernel(KernelSpec("rbf" if kernel == "exponential" else kernel))
        self.register_buffer("centres", torch.zeros(1, inputs))
        self.register_buffer("lengthscale", torch.ones(components, 1, inputs))
        self.register_buffer("weights", torch.zeros(components, inputs + 2, 1))
        self.register_buffer("form", torch.zeros(components, inputs + 2, inputs + 2))
        self.register_buffer("variance", torch.ones(components, 1))

    def correlation(self, inputs: Tensor) -> Tensor:
        """Of ``(n, inputs)`` with the centres, ``(component, n, centre)``."""
        scale = (1 / self.lengthscale[:, 0]).to(inputs.dtype)
        # The differences are the same for all components, so one product scales and sums them.
        apart = (inputs.T[:, :, None] - self.centres.T[:, None].to(inputs.dtype)).flatten(1)
        if self.name == "exponential":
            found = (-scale @ apart.abs_()).clamp_(min=-30.0).exp_()
        else:
            found = self.radial.profile(scale.square() @ apart.square())
        return found.view(scale.shape[0], -1, self.centres.shape[0])

    def features(self, inputs: Tensor) -> Tensor:
        """``(component, n, 1 + inputs + centre)``."""
        linear = torch.cat([torch.ones_like(inputs[:, :1]), inputs], 1)
        return torch.cat([linear.expand(self.lengthscale.shape[0], -1, -1), self.correlation(inputs)], 2)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the change, each ``(n, component)``."""
        features = self.features(inputs)
        variance = self.variance + ((features @ self.form) * features).sum(2)
        return (features @ self.weights)[:, :, 0].T, variance.T.clamp(min=1e-10)

    def paths(self, previous: Tensor, current: Tensor, forcing: Tensor, noise: Tensor) -> Tensor:
        """Algorithm 1, for all paths at once, ``(batch, path, step, component)``.

        Args:
            previous: ``(batch, path, component)``.
            current: Likewise.
            forcing: The other inputs, ``(batch, step, n)``.
            noise: Standard normal, ``(batch or 1, path, step, component)``.
        """
        steps: list[Tensor] = []
        for step in range(forcing.shape[1]):
            others = forcing[:, None, step].expand(-1, current.shape[1], -1)
            mean, variance = self.forward(torch.cat([current, previous, others], 2).flatten(0, 1))
            previous, current = (
                current,
                current + mean.reshape(current.shape) + variance.sqrt().reshape(current.shape) * noise[:, :, step],
            )
            steps.append(current)
        return torch.stack(steps, 2)
