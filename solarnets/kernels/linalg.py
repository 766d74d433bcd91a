"""Small steps of linear algebra that several learners share."""

import torch
from torch import Tensor

MAX_CONDITION = 3e5  # up to this condition number, float32's seven digits leave enough for a search


def search_precision(condition: Tensor | float) -> torch.dtype:
    """float32, which is twice as fast, if a bound on a system's condition number allows it; otherwise float64."""
    return torch.float32 if condition < MAX_CONDITION else torch.float64


def factorise_(systems: Tensor) -> Tensor:
    """The lower Cholesky factors of contiguous, symmetric ``(..., n, n)``, in the memory of the systems themselves."""
    lower = systems.mT  # LAPACK's own layout, in which it needs no copy
    status = torch.empty(systems.shape[:-2], dtype=torch.int32, device=systems.device)
    torch.linalg.cholesky_ex(lower, check_errors=True, out=(lower, status))
    return lower


def invert_factored_(lower: Tensor) -> Tensor:
    """The inverses of the systems, from and in the memory of the factors that :func:`factorise_` gave."""
    return torch.cholesky_inverse(lower, out=lower).mT


def identity_like(matrix: Tensor) -> Tensor:
    """The ``(n, n)`` identity, with the type and device of a matrix ``(..., n, n)``."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def inverse_root(matrix: Tensor) -> Tensor:
    """The upper triangular ``root`` for which ``root @ root.mT`` is the inverse of a positive definite matrix.

    It whitens: rows with the covariance ``matrix``, times ``root``, have the covariance I.
    """
    lower = torch.linalg.cholesky(matrix)
    return torch.linalg.solve_triangular(lower, identity_like(matrix), upper=False).mT


def solve_factored(lower: Tensor, right: Tensor) -> Tensor:
    """Solve ``lower @ lower.mT @ x = right`` for a Cholesky factor ``(..., n, n)`` and ``(..., n, column)``."""
    halfway = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)
