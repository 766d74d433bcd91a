"""SVR on more rows than a Gram matrix allows, through Nystrom features (Williams and Seeger 2001)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from solarnets.kernels.covariance import Kernel
from solarnets.kernels.gram import LinearGram
from solarnets.kernels.regressor import Expansion
from solarnets.kernels.svr import solve_svr
from solarnets.tensors import evenly_spaced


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
        kernel: The linear one is exact.
        inputs: ``(n, features)``.
        target: ``(n,)``.
        costs: Values of C.
        epsilons: Half widths of the tube; they vary fastest.
        rank: Evenly spaced rows whose kernels span the solution.
        importance: Each row's share of C, ``(n,)``.
        tolerance: See :func:`solarnets.kernels.svr.solve_svr`.
        iterations: Likewise.
    """
    inputs = inputs.double()
    if kernel.name == "linear":
        centres = kernel.lengthscale.expand(inputs.shape[1]).diag()
    else:
        centres = inputs[evenly_spaced(len(inputs), rank, inputs.device)]
    values, vectors = torch.linalg.eigh(kernel(centres, centres))
    kept = values > 1e-8 * values[-1]
    whiten = vectors[:, kept] / values[kept].sqrt()
    features, one = (
        torch.cat([kernel(part, centres) @ whiten for part in inputs.split(16384)]),
        inputs.new_ones(1, 1, 1),
    )
    duals = solve_svr(
        LinearGram(features), target.double()[:, None, None], one, costs, epsilons, tolerance, iterations, importance
    )
    return Expansion(kernel, centres, whiten @ (features.T @ duals.weights.flatten(1)), duals.bias.flatten())
