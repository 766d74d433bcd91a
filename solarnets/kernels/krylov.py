"""Solves ``(gram + shift * I) x = right`` for many shifts in one Krylov space, by the block Lanczos method.

The space is spanned by ``right``, ``gram @ right``, ``gram @ gram @ right`` and so on, so it is the same for every
shift. A kernel's eigenvalues fall fast, and a few hundred directions do the work of a factorisation for each shift.
Vectors are held as rows, the layout in which a product with few of them is fastest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

TOLERANCE = 1e-3  # of a residual over its right-hand side; held-out squared errors are then right to about 1e-4
_MOST_DIRECTIONS = 0.3  # as a share of the rows; a larger space costs as much as a factorisation
_STEPS_PER_CHECK = 6  # a check takes an eigendecomposition within the space, which costs several steps
_START_ROUNDING = 10  # in units of the precision: weaker directions of the right-hand sides are rounding


class _Fit(NamedTuple):
    """Solutions within the space, as ``(system, direction)``, and the length of each one's residual."""

    coordinates: Tensor
    residual: Tensor


def _span(vectors: Tensor, least_length: Tensor) -> Tensor:
    """Orthonormal rows for the directions in which the rows of ``vectors`` reach beyond ``least_length``."""
    directions, lengths, _ = torch.linalg.svd(vectors.T, full_matrices=False)
    return directions.T[lengths > least_length]


class _KrylovSpace:
    """An orthonormal basis that grows a block at a time, and the matrix as seen within it.

    Args:
        matrix: Symmetric, ``(n, n)``.
        start: The first block of orthonormal rows, ``(block, n)``.
        capacity: The most directions.
    """

    def __init__(self, matrix: Tensor, start: Tensor, capacity: int) -> None:
        self.matrix = matrix
        self.size = 0
        self.next_block = start
        self._directions = matrix.new_empty(capacity, len(matrix))
        self._projected = matrix.new_zeros(capacity, capacity)  # only its lower triangle is read
        self._overflow = start[:0]  # the part of the newest block's image that lies outside the space

    @property
    def basis(self) -> Tensor:
        """The directions so far, ``(direction, n)``."""
        return self._directions[: self.size]

    def can_grow(self) -> bool:
        """Whether there are new directions, and room for them."""
        return 0 < len(self.next_block) <= len(self._directions) - self.size

    def grow(self) -> None:
        """Take in the next block, and find the one after it."""
        block = self.next_block
        added = slice(self.size, self.size + len(block))
        self._directions[added] = block
        self.size = added.stop
        basis = self.basis

        image = block @ self.matrix
        within = image @ basis.T
        # A block's image reaches back only to the block before it. What it shows of earlier ones is rounding.
        neighbours = slice(added.start - len(self._overflow), added.stop)
        self._projected[added, neighbours] = within[:, neighbours]
        self._overflow = torch.addmm(image, within, basis, alpha=-1)

        # Scaling a weak direction up magnifies what rounding left of the basis in it, so that is taken out again.
        rounding = torch.finfo(image.dtype).eps * image.norm()
        fresh = _span(self._overflow, rounding)
        fresh = torch.addmm(fresh, fresh @ basis.T, basis, alpha=-1)
        self.next_block = torch.linalg.qr(fresh.T).Q.T

    def fit(self, right: Tensor, shifts: Tensor) -> _Fit:
        """Solve within the space, for right-hand sides ``(system, n)`` and their shifts ``(system,)``."""
        # In float32, the rounding of the eigenvectors would pass for a residual that never falls.
        values, vectors = torch.linalg.eigh(self._projected[: self.size, : self.size].double())
        along_vectors = (right @ self.basis.T).double() @ vectors
        spectrum = values.clamp(min=0.0) + shifts[:, None]  # rounding leaves some values below 0
        coordinates = ((along_vectors / spectrum) @ vectors.T).to(right.dtype)
        # The matrix maps every block but the newest into the space, so that one alone leaves a residual.
        along_newest = coordinates[:, self.size - len(self._overflow) :]
        return _Fit(coordinates, residual=(along_newest @ self._overflow).norm(dim=1))


def solve_in_krylov_space(matrix: Tensor, shifts: Tensor, right: Tensor) -> Tensor | None:
    """Solve to within ``TOLERANCE``. It is fastest where the right-hand sides are mixtures of a few vectors.

    Args:
        matrix: Symmetric and positive semi-definite, ``(n, n)``.
        shifts: Above 0, ``(shift,)``.
        right: ``(n, shift, column)``.

    Returns:
        Solutions of the shape of ``right``, or ``None`` if a factorisation would be cheaper.
    """
    systems = right.flatten(1).T
    system_shifts = shifts.repeat_interleave(right.shape[2])
    allowed_residual = TOLERANCE * systems.norm(dim=1)
    rounding = _START_ROUNDING * torch.finfo(right.dtype).eps * systems.norm()
    space = _KrylovSpace(matrix, _span(systems, rounding), capacity=int(_MOST_DIRECTIONS * len(matrix)))
    while space.can_grow():
        for _ in range(_STEPS_PER_CHECK):
            if space.can_grow():
                space.grow()
        fit = space.fit(systems, system_shifts)
        if (fit.residual <= allowed_residual).all():
            return (space.basis.T @ fit.coordinates.T).view(right.shape)
    return None
