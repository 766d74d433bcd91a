"""Gram matrices, and the systems ``gram + shift * I`` to which every Kronecker solve comes down."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from solarnets.kernels.covariance import Kernel

Solve = Callable[[Tensor], Tensor]
CHOLESKYS_PER_EIGH = 20  # one eigendecomposition costs about as much
CHOLESKY_BATCH = 2**27  # matrix elements that are factorised at once


def shifted_cholesky(gram: Tensor, shifts: Tensor) -> Tensor:
    """Lower factors of ``gram + shift * I``, ``(shift, n, n)``."""
    systems = gram.expand(len(shifts), -1, -1).clone()
    systems.diagonal(0, 1, 2).add_(shifts[:, None])
    return torch.linalg.cholesky(systems.mT)  # LAPACK's own layout, which saves a transposing copy


def _spectral(values: Tensor, vectors: Tensor, shifts: Tensor) -> Solve:
    """The vectors need not be complete: along the others, the matrix is 0."""
    shifts = shifts[:, None]
    gain = 1 / (values[:, None, None] + shifts) - 1 / shifts

    def solve(right: Tensor) -> Tensor:
        inside = (vectors.T @ right.flatten(1)).unflatten(1, right.shape[1:]) * gain
        return (vectors @ inside.flatten(1)).view(right.shape) + right / shifts

    return solve


class Gram(ABC):
    """The covariances of some rows with themselves."""

    @abstractmethod
    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Those between two sets of the rows."""

    @abstractmethod
    def subset(self, rows: Tensor) -> "Gram":
        """Those within a set of the rows."""

    @abstractmethod
    def dense(self) -> Tensor:
        """The matrix."""

    @abstractmethod
    def mean_diagonal(self) -> Tensor:
        """The rows' mean variance."""

    @abstractmethod
    def solver(self, shifts: Tensor, repeated: bool = False) -> Solve:
        """Solves for right-hand sides ``(n, shift, column)``. ``repeated`` says that it will be called often."""

    def predict(self, rows: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
        """``block(rows, columns) @ weights``."""
        return self.block(rows, columns) @ weights


class DenseGram(Gram):
    """Solved by batched Cholesky for a few shifts, and by one eigendecomposition for many."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.matrix[rows].index_select(1, columns)

    def subset(self, rows: Tensor) -> Gram:
        return DenseGram(self.block(rows, rows))

    def dense(self) -> Tensor:
        return self.matrix

    def mean_diagonal(self) -> Tensor:
        return self.matrix.diagonal().mean()

    def solver(self, shifts: Tensor, repeated: bool = False) -> Solve:
        distinct, member = shifts.unique(return_inverse=True)
        if len(distinct) < len(shifts) and len(member.bincount().unique()) == 1:  # equal shifts share a factor
            order, shared = member.argsort(stable=True), self.solver(distinct, repeated)
            return lambda right: shared(right[:, order].view(len(right), len(distinct), -1)).reshape(right.shape)[
                :, order.argsort()
            ]
        at_once = max(1, CHOLESKY_BATCH // self.matrix.numel())
        if len(shifts) > (min(at_once, CHOLESKYS_PER_EIGH // 3) if repeated else CHOLESKYS_PER_EIGH):
            values, vectors = torch.linalg.eigh(self.matrix)
            return _spectral(values.clamp(min=0.0), vectors, shifts)
        if repeated:
            inverse = torch.cholesky_inverse(shifted_cholesky(self.matrix, shifts))
            return lambda right: (inverse @ right.transpose(0, 1).contiguous()).transpose(0, 1)

        def solve(right: Tensor) -> Tensor:
            solutions = []
            for some, part in zip(shifts.split(at_once), right.transpose(0, 1).split(at_once), strict=True):
                factor = shifted_cholesky(self.matrix, some)
                half = torch.linalg.solve_triangular(factor, part, upper=False)
                solutions.append(torch.linalg.solve_triangular(factor.mT, half, upper=True))
            return torch.cat(solutions).transpose(0, 1)

        return solve


class LinearGram(Gram):
    """``factor @ factor.T``, solved in time and memory that are linear in the rows."""

    def __init__(self, factor: Tensor) -> None:
        self.factor = factor

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.factor[rows] @ self.factor[columns].T

    def subset(self, rows: Tensor) -> Gram:
        return LinearGram(self.factor[rows])

    def dense(self) -> Tensor:
        return self.factor @ self.factor.T

    def mean_diagonal(self) -> Tensor:
        return self.factor.square().sum(1).mean()

    def solver(self, shifts: Tensor, repeated: bool = False) -> Solve:
        vectors, singular, _ = torch.linalg.svd(self.factor, full_matrices=False)
        return _spectral(singular.square(), vectors, shifts)

    def predict(self, rows: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
        return self.factor[rows] @ (self.factor[columns].T @ weights)


def gram_of(kernel: Kernel, inputs: Tensor) -> Gram:
    """The Gram matrix of ``(n, features)``, in the form that suits the kernel."""
    return LinearGram(inputs / kernel.lengthscale) if kernel.name == "linear" else DenseGram(kernel(inputs, inputs))
