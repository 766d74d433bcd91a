"""Gram matrices, and the systems ``gram + shift * I`` to which every Kronecker solve comes down."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from solarnets.kernels.covariance import Kernel
from solarnets.kernels.krylov import solve_in_krylov_space
from solarnets.kernels.linalg import factorise_, invert_factored_, solve_factored
from solarnets.kernels.spectrum import Spectrum, whole_spectrum

if TYPE_CHECKING:
    from solarnets.kernels._composite import Composite

Solve = Callable[[Tensor], Tensor]  # from right-hand sides (n, shift, column) to solutions of the same shape
CHOLESKYS_PER_EIGH = 20  # one eigendecomposition costs about as much
CHOLESKY_BATCH = 2**27  # matrix elements that are factorised at once, which is 1 GiB in float64
_CHOLESKYS_PER_INVERSE = 3  # an inverse, with its factorisation, costs about as much
_LEAST_KRYLOV_ROWS = 600  # with fewer, the steps of an iteration cost more than factorising


def shifted_cholesky(gram: Tensor, shifts: Tensor) -> Tensor:
    """Lower factors of ``gram + shift * I``, ``(shift, n, n)``."""
    systems = gram.expand(len(shifts), -1, -1).clone(memory_format=torch.contiguous_format)
    systems.diagonal(dim1=1, dim2=2).add_(shifts[:, None])
    return factorise_(systems)


def _spectral_solver(spectrum: Spectrum, shifts: Tensor) -> Solve:
    """Solves through the matrix's eigenvalues and eigenvectors.

    The vectors need not be complete: along the others the matrix is 0, and the solution is ``right / shift``. So that
    is taken everywhere, and corrected along the vectors.
    """
    values, vectors = spectrum
    shifts = shifts[:, None]
    gain = 1 / (values[:, None, None] + shifts) - 1 / shifts  # (rank, shift, 1)

    def solve(right: Tensor) -> Tensor:
        along_vectors = vectors.T @ right.flatten(1)
        scaled = along_vectors.unflatten(1, right.shape[1:]) * gain
        correction = vectors @ scaled.flatten(1)
        return correction.view(right.shape) + right / shifts

    return solve


def _inverse_solver(inverses: list[Tensor]) -> Solve:
    """Solves by one product with each system's inverse."""

    def solve(right: Tensor) -> Tensor:
        # The inverses are symmetric, and a product is fastest with its few vectors on the left.
        by_shift = right.permute(1, 2, 0).contiguous()  # (shift, column, n)
        solutions = [vectors @ inverse for vectors, inverse in zip(by_shift, inverses, strict=True)]
        return torch.stack(solutions).permute(2, 0, 1).contiguous()

    return solve


def _cholesky_solver(matrix: Tensor, shifts: Tensor, at_once: int) -> Solve:
    """Factorises ``at_once`` systems at a time in every solve, and keeps no factor."""

    def solve(right: Tensor) -> Tensor:
        by_shift = right.transpose(0, 1)  # (shift, n, column)
        solutions = []
        for some_shifts, their_right in zip(shifts.split(at_once), by_shift.split(at_once), strict=True):
            lower = shifted_cholesky(matrix, some_shifts)
            solutions.append(solve_factored(lower, their_right))
        return torch.cat(solutions).transpose(0, 1)

    return solve


def _sharing_solver(solve_distinct: Solve, distinct: int, which_distinct: Tensor) -> Solve:
    """Solves the right-hand sides of equal shifts as further columns of one system.

    Args:
        solve_distinct: The solver of the distinct shifts.
        distinct: How many those are. Each must occur equally often.
        which_distinct: For each shift, its position among them.
    """
    order = which_distinct.argsort(stable=True)
    original_order = order.argsort()

    def solve(right: Tensor) -> Tensor:
        grouped = right[:, order].view(len(right), distinct, -1)
        solutions = solve_distinct(grouped).reshape(right.shape)
        return solutions[:, original_order]

    return solve


class Gram(ABC):
    """The covariances of some rows with themselves."""

    dtype: torch.dtype

    @abstractmethod
    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The covariances between two sets of the rows, given by their positions."""

    @abstractmethod
    def subset(self, rows: Tensor) -> "Gram":
        """The Gram matrix of the rows at these positions."""

    @abstractmethod
    def dense(self) -> Tensor:
        """The whole matrix, ``(n, n)``."""

    @abstractmethod
    def mean_diagonal(self) -> Tensor:
        """The rows' mean variance."""

    @abstractmethod
    def solver(self, shifts: Tensor, repeated: bool = False) -> Solve:
        """Prepare to solve ``(gram + shift * I) x = right`` for several shifts at once.

        Args:
            shifts: Above 0, ``(shift,)``.
            repeated: Whether the solver will be called often, so that more preparation pays. That is kept,
                so a later solver for some of the same shifts costs nothing.

        Returns:
            A function from right-hand sides ``(n, shift, column)`` to solutions of the same shape.
        """

    def predict(self, rows: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
        """``block(rows, columns) @ weights``: the values at ``rows`` of kernels that are centred at ``columns``."""
        return self.block(rows, columns) @ weights


class DenseGram(Gram):
    """A whole matrix. It is solved by batched Cholesky for a few shifts, and by one eigendecomposition for many."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.dtype = matrix.dtype
        self._inverses: dict[float, Tensor] = {}  # by shift
        self._spectrum: Spectrum | None = None

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.matrix.index_select(0, rows).gather(1, columns.expand(len(rows), -1))

    def subset(self, rows: Tensor) -> Gram:
        return DenseGram(self.block(rows, rows))

    def dense(self) -> Tensor:
        return self.matrix

    def mean_diagonal(self) -> Tensor:
        return self.matrix.diagonal().mean()

    def solver(self, shifts: Tensor, repeated: bool = False) -> Solve:
        distinct, which_distinct, occurrences = shifts.unique(return_inverse=True, return_counts=True)
        equally_often = len(occurrences.unique()) == 1
        if len(distinct) < len(shifts) and equally_often:
            return _sharing_solver(self._distinct_solver(distinct, repeated), len(distinct), which_distinct)
        return self._distinct_solver(shifts, repeated)

    def _distinct_solver(self, shifts: Tensor, repeated: bool) -> Solve:
        if self._spectrum is None:
            at_once = max(1, CHOLESKY_BATCH // self.matrix.numel())
            most_inverses = min(at_once, CHOLESKYS_PER_EIGH // _CHOLESKYS_PER_INVERSE)
            if repeated and len(shifts) <= most_inverses:
                return _inverse_solver([self._inverse(shift) for shift in shifts.tolist()])
            if not repeated and len(shifts) <= CHOLESKYS_PER_EIGH:
                return _cholesky_solver(self.matrix, shifts, at_once)
            # An iteration builds on its own errors, so its eigenvectors get all digits, whatever the matrix's type.
            values, vectors = whole_spectrum(self.matrix.double() if repeated else self.matrix)
            self._spectrum = Spectrum(values.to(self.dtype), vectors.to(self.dtype))
        return _spectral_solver(self._spectrum, shifts)

    def _inverse(self, shift: float) -> Tensor:
        if shift not in self._inverses:
            (lower,) = shifted_cholesky(self.matrix, self.matrix.new_tensor([shift]))
            self._inverses[shift] = invert_factored_(lower)
        return self._inverses[shift]

    def predict(self, rows: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
        # Weights of 0 for the other columns cost less than picking columns out.
        all_weights = weights.new_zeros(len(self.matrix), weights.shape[1]).index_copy_(0, columns, weights)
        return self.matrix.index_select(0, rows) @ all_weights


class SearchGram(DenseGram):
    """A whole matrix whose solutions only rank a grid. If it is large, all shifts are solved in one Krylov space."""

    def subset(self, rows: Tensor) -> Gram:
        return SearchGram(self.block(rows, rows))

    def solver(self, shifts: Tensor, repeated: bool = False) -> Solve:
        exact_solver = super().solver
        if repeated or len(self.matrix) < _LEAST_KRYLOV_ROWS:
            return exact_solver(shifts, repeated)

        def solve(right: Tensor) -> Tensor:
            solutions = solve_in_krylov_space(self.matrix, shifts, right)
            return exact_solver(shifts)(right) if solutions is None else solutions

        return solve


class LinearGram(Gram):
    """``factor @ factor.T`` for a factor ``(n, features)``, solved in time and memory that are linear in the rows."""

    def __init__(self, factor: Tensor) -> None:
        self.factor = factor
        self.dtype = factor.dtype

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.factor[rows] @ self.factor[columns].T

    def subset(self, rows: Tensor) -> Gram:
        return LinearGram(self.factor[rows])

    def dense(self) -> Tensor:
        return self.factor @ self.factor.T

    def mean_diagonal(self) -> Tensor:
        return self.factor.square().sum(1).mean()

    @cached_property
    def _spectrum(self) -> Spectrum:
        vectors, singular_values, _ = torch.linalg.svd(self.factor, full_matrices=False)
        return Spectrum(singular_values.square(), vectors)

    def solver(self, shifts: Tensor, repeated: bool = False) -> Solve:
        return _spectral_solver(self._spectrum, shifts)

    def predict(self, rows: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
        feature_weights = self.factor[columns].T @ weights
        return self.factor[rows] @ feature_weights


def gram_of(kernel: "Kernel | Composite", inputs: Tensor) -> Gram:
    """The Gram matrix of ``(n, features)``, in the form that suits the kernel."""
    if isinstance(kernel, Kernel) and kernel.name == "linear":
        return LinearGram(inputs / kernel.lengthscale)
    return DenseGram(kernel(inputs, inputs))
