"""GPyTorch's kernels for a :class:`KernelSpec`, and the way back to one that exports."""

import math
from typing import Any

import gpytorch
from gpytorch.constraints import GreaterThan
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from solarnets.kernels.covariance import DOT_PRODUCT_KERNELS, MATERN_ORDERS, Kernel, KernelSpec


class _ScaledPolynomial(gpytorch.kernels.PolynomialKernel):
    """GPyTorch's polynomial kernel, with length scales like the others."""

    has_lengthscale = True

    def forward(self, x1: Tensor, x2: Tensor, **options: Any) -> Tensor:
        return super().forward(x1 / self.lengthscale, x2 / self.lengthscale, **options)


def to_gpytorch(spec: KernelSpec, features: int) -> gpytorch.kernels.Kernel:
    """The kernel, starting at the usual distance between standardised inputs, with a log-normal prior there."""
    start = math.sqrt(features)
    options: dict[str, Any] = {
        "ard_num_dims": features if spec.ard else None,
        "lengthscale_prior": LogNormalPrior(math.log(start) + 1.0, 1.0),  # its mode is the start
        "lengthscale_constraint": GreaterThan(1e-2),
    }
    if spec.name == "linear":
        kernel = _ScaledPolynomial(power=1, **options)
        kernel.offset = 1e-12
        kernel.raw_offset.requires_grad_(False)
    elif spec.name == "polynomial":
        kernel = _ScaledPolynomial(power=spec.degree, offset_prior=LogNormalPrior(1.0, 1.0), **options)
    elif spec.name == "rq":
        kernel = gpytorch.kernels.RQKernel(alpha_constraint=GreaterThan(1e-2), **options)
    elif spec.name == "rbf":
        kernel = gpytorch.kernels.RBFKernel(**options)
    else:
        kernel = gpytorch.kernels.MaternKernel(nu=MATERN_ORDERS[spec.name], **options)
    kernel.lengthscale = start
    return kernel


def from_gpytorch(spec: KernelSpec, kernel: gpytorch.kernels.Kernel) -> Kernel:
    """The same function as ``kernel``, which :func:`to_gpytorch` made for ``spec``."""
    shape = kernel.offset if spec.name in DOT_PRODUCT_KERNELS else getattr(kernel, "alpha", None)
    return Kernel(spec, kernel.lengthscale, 1.0 if shape is None else shape.squeeze())
