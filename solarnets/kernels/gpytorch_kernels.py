"""GPyTorch's kernels for a :class:`KernelSpec`, and the way back to one that exports."""

import copy
import math
from typing import TypeAlias

import gpytorch
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from solarnets.errors import InputError
from solarnets.kernels._composite import Composite, translated
from solarnets.kernels.covariance import DOT_PRODUCT_KERNELS, MATERN_ORDERS, Kernel, KernelSpec

# Both divide the squared distance, so the search must keep them away from 0.
_LEAST_LENGTHSCALE = 1e-2
_LEAST_ALPHA = 1e-2
_NO_OFFSET = 1e-12  # GPyTorch keeps a polynomial's offset positive, so this stands for 0

AnyKernel: TypeAlias = KernelSpec | gpytorch.kernels.Kernel


class _ScaledPolynomial(gpytorch.kernels.PolynomialKernel):
    """GPyTorch's polynomial kernel, with length scales like the others."""

    has_lengthscale = True

    def forward(self, x1: Tensor, x2: Tensor, **options: object) -> Tensor:
        return super().forward(x1 / self.lengthscale, x2 / self.lengthscale, **options)


def _prior_with_mode(mode: float) -> LogNormalPrior:
    """A log-normal prior whose logarithm has the standard deviation 1, so that its mode is exp(mean - 1)."""
    return LogNormalPrior(math.log(mode) + 1.0, 1.0)


def _copy_for(kernel: gpytorch.kernels.Kernel, features: int) -> gpytorch.kernels.Kernel:
    """A copy of the user's kernel, if it suits so many inputs."""
    own = copy.deepcopy(kernel).double().cpu().train()
    try:
        own(torch.ones(2, features, dtype=torch.float64, device="cpu")).to_dense()
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"The kernel does not suit {features} inputs ({error}). Check its ard_num_dims and active_dims."
        ) from error
    return own


def to_gpytorch(spec: AnyKernel, features: int) -> gpytorch.kernels.Kernel:
    """The kernel that ``spec`` names, for inputs with so many features, with hyperparameters that can be fitted.

    Its length scale starts at the usual distance between standardised inputs, and has a log-normal prior there.
    A GPyTorch kernel is copied as it is.
    """
    if not isinstance(spec, KernelSpec):
        return _copy_for(spec, features)
    usual_distance = math.sqrt(features)
    options = {
        "ard_num_dims": features if spec.ard else None,
        "lengthscale_prior": _prior_with_mode(usual_distance),
        "lengthscale_constraint": GreaterThan(_LEAST_LENGTHSCALE),
    }
    if spec.name == "linear":
        kernel = _ScaledPolynomial(power=1, **options)
        kernel.offset = _NO_OFFSET
        kernel.raw_offset.requires_grad_(False)
    elif spec.name == "polynomial":
        kernel = _ScaledPolynomial(power=spec.degree, offset_prior=_prior_with_mode(1.0), **options)
    elif spec.name == "rq":
        kernel = gpytorch.kernels.RQKernel(alpha_constraint=GreaterThan(_LEAST_ALPHA), **options)
    elif spec.name == "rbf":
        kernel = gpytorch.kernels.RBFKernel(**options)
    else:
        kernel = gpytorch.kernels.MaternKernel(nu=MATERN_ORDERS[spec.name], **options)
    kernel.lengthscale = usual_distance
    return kernel


def from_gpytorch(spec: AnyKernel, kernel: gpytorch.kernels.Kernel) -> Kernel | Composite:
    """The same function as ``kernel``, which :func:`to_gpytorch` made for ``spec``, in the form that exports."""
    if not isinstance(spec, KernelSpec):
        return translated(kernel)
    if spec.name in DOT_PRODUCT_KERNELS:
        return Kernel(spec, kernel.lengthscale, kernel.offset.squeeze())
    if spec.name == "rq":
        return Kernel(spec, kernel.lengthscale, kernel.alpha.squeeze())
    return Kernel(spec, kernel.lengthscale)
