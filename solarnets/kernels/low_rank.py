"""SVR on more rows than a Gram matrix allows, through Nystrom features (Williams and Seeger 2001)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from solarnets.kernels.covariance import Kernel
from solarnets.kernels.gram import LinearGram
from solarnets.kernels.regressor import Expansion
from solarnets.kernels.svr import solve_svr
from solarnets.tensors import evenly_spaced

_LEAST_EIGENVALUE = 1e-8  # of the largest; whitening a weaker direction would only magnify rounding
_ROWS_AT_ONCE = 16384  # bounds the memory that evaluating the kernel takes


def low_rank_svr(
    kernel: Kernel,
    inputs: Tensor,
    target: Tensor,
    costs: Sequence[float],
    epsilons: Sequence[float],
    rank: int = 128,
    importance: Tensor | None = None,
    tolerance: float = 5e-3,
    iterations: int = 100,
) -> Expansion:
    """One SVR for each cost and epsilon, as the tasks of one expansion. Time and memory are linear in the rows.

    Args:
        kernel: The covariance function. With the linear one the solution is exact.
        inputs: ``(n, features)``.
        target: ``(n,)``.
        costs: Values of C.
        epsilons: Half widths of the tube.
        rank: How many evenly spaced rows are the centres whose kernels span the solution.
        importance: Each row's share of C, ``(n,)``.
        tolerance: RMS misfit of the optimality conditions at which to stop, over the target's spread.
        iterations: The most steps of the solver.

    Returns:
        An expansion with a task for each cost and epsilon. The epsilons vary fastest.
    """
    inputs = inputs.double()
    centres = _centres(kernel, inputs, rank)
    whiten = _whitening(kernel(centres, centres))
    # The dot products of these features, (n, rank), approximate the kernel.
    features = torch.cat([kernel(part, centres) @ whiten for part in inputs.split(_ROWS_AT_ONCE)])

    targets = target.double()[:, None, None]  # one task, and one copy of it
    task_matrices = inputs.new_ones(1, 1, 1)
    duals = solve_svr(LinearGram(features), targets, task_matrices, costs, epsilons, tolerance, iterations, importance)
    feature_weights = features.T @ duals.weights.flatten(1)
    return Expansion(kernel, centres, whiten @ feature_weights, duals.bias.flatten())


def _centres(kernel: Kernel, inputs: Tensor, rank: int) -> Tensor:
    """Evenly spaced rows or, for the linear kernel, one point on each axis, which span every linear function."""
    if kernel.name == "linear":
        return kernel.lengthscale.expand(inputs.shape[1]).diag()
    return inputs[evenly_spaced(len(inputs), rank, inputs.device)]


def _whitening(gram: Tensor) -> Tensor:
    """``(centre, rank)``, whose product with its own transpose is the pseudo-inverse of the centres' Gram matrix."""
    values, vectors = torch.linalg.eigh(gram)
    kept = values > _LEAST_EIGENVALUE * values.max()
    return vectors[:, kept] / values[kept].sqrt()
