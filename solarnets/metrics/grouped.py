"""The base of the metrics: sums for each group of rows."""

import torch
from torch import Tensor
from torchmetrics import Metric


class GroupedMetric(Metric):
    """Keeps float64 sums of per-row terms. Each row belongs to one group, numbered from 0.

    A group without rows scores NaN.

    Args:
        groups: How many groups there are, such as one for each horizon.
        terms: How many numbers each row adds to its group.
    """

    full_state_update = False
    sums: Tensor  # (group, term)

    def __init__(self, groups: int, terms: int) -> None:
        super().__init__()
        sums = torch.zeros(groups, terms, dtype=torch.float64)
        self.add_state("sums", sums, dist_reduce_fx="sum")

    def accumulate(self, terms: Tensor, group: Tensor, observed: Tensor) -> None:
        """Add each row's terms to the sums of its group.

        Args:
            terms: ``(n, term)``.
            group: The number of each row's group, ``(n,)``.
            observed: ``(n,)``. Rows at which it is NaN are not scored.
        """
        unobserved = observed.isnan()[:, None]
        scored_terms = torch.where(unobserved, 0.0, terms.double())
        self.sums.index_add_(0, group, scored_terms)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, NaN where the denominator is 0."""
    return torch.where(denominator != 0, numerator / denominator, torch.nan)
