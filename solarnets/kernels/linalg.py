"""Small steps of linear algebra that several learners share."""

import torch
from torch import Tensor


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
