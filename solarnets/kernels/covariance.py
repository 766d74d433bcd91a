"""Covariance functions, in a form that scripts and exports."""

from dataclasses import dataclass
from typing import Final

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
        ard: Automatic relevance determination: one length scale per input instead of one for all.
        degree: The power of the polynomial kernel.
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

    # Exponents are capped at this size, which keeps denormal numbers, which are slow, out of the factorisations.
    _largest_exponent: Final[float] = 80.0
    # Rounding can make a squared distance negative, and its root has no gradient at 0.
    _least_squared_distance: Final[float] = 1e-30

    def __init__(self, spec: KernelSpec, lengthscale: Tensor | float = 1.0, shape: Tensor | float = 1.0) -> None:
        super().__init__()
        self.name = spec.name
        self.degree = spec.degree
        self.stationary = spec.name not in DOT_PRODUCT_KERNELS
        lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64).detach()
        shape = torch.as_tensor(shape, dtype=torch.float64, device=lengthscale.device).detach()
        self.register_buffer("lengthscale", lengthscale.reshape(-1).clone())
        self.register_buffer("shape", shape.clone())

    def pairwise(self, left: Tensor, right: Tensor) -> Tensor:
        """Squared distances of the scaled inputs or, for a kernel that is not stationary, their dot products.

        Args:
            left: ``(n, features)``.
            right: ``(m, features)``.

        Returns:
            ``(n, m)``.
        """
        left = left / self.lengthscale
        right = right / self.lengthscale
        if not self.stationary:
            return left @ right.T
        # One product of [-2a, |a|^2, 1] and [b, 1, |b|^2] gives |a - b|^2. torch.cdist would pin the batch size of
        # an export.
        left_square = left.square().sum(1, keepdim=True)
        right_square = right.square().sum(1, keepdim=True)
        left = torch.cat([-2 * left, left_square, torch.ones_like(left_square)], 1)
        right = torch.cat([right, torch.ones_like(right_square), right_square], 1)
        return (left @ right.T).clamp_(min=self._least_squared_distance)

    def _capped_exp_(self, exponent: Tensor) -> Tensor:
        """The exponential of a negative exponent, in place, since it may be as large as a Gram matrix."""
        return exponent.clamp_(min=-self._largest_exponent).exp_()

    def profile(self, pairwise: Tensor) -> Tensor:
        """The covariance as a function of the output of :meth:`pairwise`, element by element."""
        if self.name == "linear":
            return pairwise
        if self.name == "polynomial":
            return (pairwise + self.shape) ** self.degree
        if self.name == "rq":
            log_covariance = -self.shape * (pairwise / (2 * self.shape)).log1p()
            return log_covariance.exp()
        if self.name == "rbf":
            return self._capped_exp_(-0.5 * pairwise)
        # The Matern kernels are of the distance. Terren-Serrano and Martinez-Ramon 2021, eq. 2, print its square.
        if self.name == "matern12":
            return self._capped_exp_(-pairwise.sqrt())
        if self.name == "matern32":
            reach = (3.0 * pairwise).sqrt().clamp(max=self._largest_exponent)
            return (1 + reach) * (-reach).exp()
        reach = (5.0 * pairwise).sqrt().clamp(max=self._largest_exponent)
        return (1 + reach + reach * reach / 3) * (-reach).exp()

    def diagonal(self, inputs: Tensor) -> Tensor:
        """The covariance of each row of ``(n, features)`` with itself, ``(n,)``."""
        if self.stationary:
            return torch.ones_like(inputs[:, 0])
        scaled = inputs / self.lengthscale
        return self.profile(scaled.square().sum(1))

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        """The covariances of the rows of ``(n, features)`` with those of ``(m, features)``, as ``(n, m)``."""
        pairwise = self.pairwise(left, right)
        if self.name == "rbf":  # in place: fresh memory for a second matrix costs more than the exponential
            return self._capped_exp_(pairwise.mul_(-0.5))
        return self.profile(pairwise)
