"""Covariance functions, in a form that scripts and exports."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from solarnets.errors import InputError

DOT_PRODUCT_KERNELS = ("linear", "polynomial")
MATERN_ORDERS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
KERNELS = (*DOT_PRODUCT_KERNELS, "rbf", "rq", *MATERN_ORDERS)


@dataclass(frozen=True)
class KernelSpec:
    """Which kernel a learner uses.

    Attributes:
        name: One of ``KERNELS``.
        ard: One length scale per input instead of one for all.
        degree: Of the polynomial.
    """

    name: str = "rbf"
    ard: bool = False
    degree: int = 2

    def __post_init__(self) -> None:
        if self.name not in KERNELS:
            raise InputError(f"There is no kernel '{self.name}'. Choose from {', '.join(KERNELS)}.")
        if not isinstance(self.degree, int) or self.degree < 1:
            raise InputError(f"kernel.degree={self.degree} cannot be used. Give a whole number from 1.")


class Kernel(nn.Module):
    """A covariance function of inputs divided by their length scale.

    With dot product p and distance r of the scaled inputs, as in Rasmussen and Williams 2006:
    ``linear`` p, ``polynomial`` (p + shape)^degree, ``rbf`` exp(-r^2/2), ``rq`` (1 + r^2/(2 shape))^-shape,
    and the Matern kernels of order 1/2, 3/2 and 5/2.

    Args:
        spec: The family.
        lengthscale: One number, or one per input.
        shape: The polynomial's offset, or the rational quadratic's alpha.
    """

    lengthscale: Tensor
    shape: Tensor

    def __init__(self, spec: KernelSpec, lengthscale: Tensor | float = 1.0, shape: Tensor | float = 1.0) -> None:
        super().__init__()
        self.name, self.degree = spec.name, spec.degree
        self.stationary = spec.name not in DOT_PRODUCT_KERNELS
        lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64).detach().reshape(-1).clone()
        self.register_buffer("lengthscale", lengthscale)
        self.register_buffer("shape", lengthscale.new_ones(()) * torch.as_tensor(shape, dtype=torch.float64).detach())

    def pairwise(self, left: Tensor, right: Tensor) -> Tensor:
        """Squared distances, or dot products, of scaled inputs ``(n, d)`` and ``(m, d)``, as ``(n, m)``."""
        left, right = left / self.lengthscale, right / self.lengthscale
        if not self.stationary:
            return left @ right.T
        # One product gives |a|^2 + |b|^2 - 2ab. torch.cdist would pin the batch size of an export.
        left = torch.cat([-2 * left, left.square().sum(1, keepdim=True), torch.ones_like(left[:, :1])], 1)
        right = torch.cat([right, torch.ones_like(right[:, :1]), right.square().sum(1, keepdim=True)], 1)
        return (left @ right.T).clamp_(min=1e-30)

    def profile(self, pairwise: Tensor) -> Tensor:
        """The covariance for the output of :meth:`pairwise`."""
        if self.name == "linear":
            return pairwise
        if self.name == "polynomial":
            return (pairwise + self.shape) ** self.degree
        if self.name == "rq":
            return (-self.shape * (pairwise / (2 * self.shape)).log1p()).exp()
        # The caps keep denormal numbers, which are slow, out of the factorisations.
        if self.name == "rbf":
            return (-0.5 * pairwise).clamp_(min=-80.0).exp_()
        if self.name == "matern12":
            return (-pairwise.sqrt()).clamp_(min=-80.0).exp_()
        reach = ((3.0 if self.name == "matern32" else 5.0) * pairwise).sqrt().clamp(max=80.0)
        factor = 1 + reach if self.name == "matern32" else 1 + reach + reach * reach / 3
        return factor * (-reach).exp()

    def diagonal(self, inputs: Tensor) -> Tensor:
        """Each input's covariance with itself, ``(n,)``."""
        if self.stationary:
            return torch.ones_like(inputs[:, 0])
        return self.profile((inputs / self.lengthscale).square().sum(1))

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return self.profile(self.pairwise(left, right))
