"""Any GPyTorch kernel as a covariance function of ours, which scripts and exports wherever its parts are known."""

import copy
import math

import gpytorch
import torch
from gpytorch import kernels
from torch import Tensor, nn

from solarnets.kernels.covariance import MATERN_ORDERS, Kernel, KernelSpec

_MATERN_NAMES = {order: name for name, order in MATERN_ORDERS.items()}


class Composite(nn.Module):
    """A covariance function that is called as a :class:`Kernel` is. A subclass writes both methods."""

    def __init__(self) -> None:
        super().__init__()
        self.name = "composite"

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        raise NotImplementedError

    def diagonal(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError


def _buffer(values: Tensor) -> Tensor:
    return values.detach().double().reshape(-1).clone()


class _Sum(Composite):
    def __init__(self, parts: list[nn.Module]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return torch.stack([part(left, right) for part in self.parts]).sum(0)

    def diagonal(self, inputs: Tensor) -> Tensor:
        return torch.stack([part.diagonal(inputs) for part in self.parts]).sum(0)  # type: ignore[operator]


class _Product(_Sum):
    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return torch.stack([part(left, right) for part in self.parts]).prod(0)

    def diagonal(self, inputs: Tensor) -> Tensor:
        return torch.stack([part.diagonal(inputs) for part in self.parts]).prod(0)  # type: ignore[operator]


class _Constant(Composite):
    value: Tensor

    def __init__(self, value: Tensor) -> None:
        super().__init__()
        self.register_buffer("value", _buffer(value))

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return self.value.expand(left.shape[0], right.shape[0])

    def diagonal(self, inputs: Tensor) -> Tensor:
        return self.value.expand(inputs.shape[0])


class _Periodic(Composite):
    """``exp(-2 sum(sin^2(pi (a - b) / period) / lengthscale))``, which is the RBF of each input's place on a circle."""

    period: Tensor
    radius: Tensor

    def __init__(self, period: Tensor, lengthscale: Tensor) -> None:
        super().__init__()
        self.rbf = Kernel(KernelSpec("rbf"), period.new_ones(()))
        self.register_buffer("period", _buffer(period))
        self.register_buffer("radius", _buffer(lengthscale).rsqrt())

    def _on_circles(self, inputs: Tensor) -> Tensor:
        angle = 2 * math.pi * inputs / self.period
        return torch.cat([self.radius * angle.cos(), self.radius * angle.sin()], 1)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return self.rbf(self._on_circles(left), self._on_circles(right))

    def diagonal(self, inputs: Tensor) -> Tensor:
        return self.rbf.diagonal(inputs)


class _Cosine(Composite):
    """``cos(pi |a - b| / period)``."""

    def __init__(self, period: Tensor) -> None:
        super().__init__()
        self.distances = Kernel(KernelSpec("rbf"), period)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return (math.pi * self.distances.pairwise(left, right).sqrt()).cos()

    def diagonal(self, inputs: Tensor) -> Tensor:
        return self.distances.diagonal(inputs)


class _OfColumns(Composite):
    """A kernel that reads only some of the inputs."""

    columns: Tensor

    def __init__(self, part: Kernel | Composite, columns: Tensor) -> None:
        super().__init__()
        self.part = part
        self.register_buffer("columns", columns.clone())

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return self.part(left[:, self.columns], right[:, self.columns])

    def diagonal(self, inputs: Tensor) -> Tensor:
        return self.part.diagonal(inputs[:, self.columns])


class _Opaque(Composite):
    """A kernel that only GPyTorch can work out.

    Attributes:
        export_obstacle: Why a predictor that holds it cannot be exported.
    """

    def __init__(self, kernel: kernels.Kernel) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel).double().eval().requires_grad_(False)
        self.export_obstacle = (
            f"GPyTorch's {type(kernel).__name__} does not script. Those that export are sums, products and scales of "
            "RBF, Matern, RQ, periodic, cosine, linear, polynomial and constant kernels."
        )

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return self.kernel(left, right).to_dense()

    def diagonal(self, inputs: Tensor) -> Tensor:
        return self.kernel(inputs, diag=True)


def _of_all_columns(kernel: kernels.Kernel) -> Kernel | Composite | None:
    """The kernel without its ``active_dims``, or ``None`` if it is not known. A subclass may compute anything."""
    match type(kernel):
        case kernels.AdditiveKernel:
            return _Sum([translated(part) for part in kernel.kernels])
        case kernels.ProductKernel:
            return _Product([translated(part) for part in kernel.kernels])
        case kernels.ScaleKernel:  # it has taken over the columns of its base
            base = _of_all_columns(kernel.base_kernel)
            return _Product([_Constant(kernel.outputscale), base]) if base else None
        case kernels.ConstantKernel:
            return _Constant(kernel.constant)
        case kernels.RBFKernel:
            return Kernel(KernelSpec("rbf"), kernel.lengthscale)
        case kernels.MaternKernel:
            return Kernel(KernelSpec(_MATERN_NAMES[kernel.nu]), kernel.lengthscale)
        case kernels.RQKernel:
            return Kernel(KernelSpec("rq"), kernel.lengthscale, kernel.alpha.squeeze())
        case kernels.LinearKernel:
            return Kernel(KernelSpec("linear"), kernel.variance.rsqrt())
        case kernels.PolynomialKernel:
            offset = kernel.offset.squeeze()
            return Kernel(KernelSpec("polynomial", degree=int(kernel.power)), torch.ones_like(offset), offset)
        case kernels.PeriodicKernel:
            return _Periodic(kernel.period_length, kernel.lengthscale)
        case kernels.CosineKernel:
            return _Cosine(kernel.period_length)
    return None


def translated(kernel: gpytorch.kernels.Kernel) -> Kernel | Composite:
    """The same function as a GPyTorch kernel has now, with its hyperparameters as buffers."""
    known = _of_all_columns(kernel)
    if known is None:
        return _Opaque(kernel)
    return known if kernel.active_dims is None else _OfColumns(known, kernel.active_dims)
