"""Kernel learners on plain tensors. ``docs/kernels.md`` shows their use."""

from typing import TYPE_CHECKING

from solarnets._lazy import lazy_names

if TYPE_CHECKING:
    from solarnets.kernels._multitask import KroneckerMultitaskKernel
    from solarnets.kernels.covariance import KernelSpec
    from solarnets.kernels.gp import GaussianProcess
    from solarnets.kernels.regressor import Regressor
    from solarnets.kernels.ridge import KernelRidge
    from solarnets.kernels.rvm import RelevanceVectors
    from solarnets.kernels.svr import SupportVectors

__all__ = [
    "GaussianProcess",
    "KernelRidge",
    "KernelSpec",
    "KroneckerMultitaskKernel",
    "Regressor",
    "RelevanceVectors",
    "SupportVectors",
]

__getattr__ = lazy_names(
    __name__,
    {
        "covariance": ["KernelSpec"],
        "gp": ["GaussianProcess"],
        "regressor": ["Regressor"],
        "ridge": ["KernelRidge"],
        "rvm": ["RelevanceVectors"],
        "svr": ["SupportVectors"],
        "_multitask": ["KroneckerMultitaskKernel"],
    },
)
