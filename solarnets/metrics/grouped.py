"""The base of the metrics: sums for each group of rows."""

import torch
from torch import Tensor
from torchmetrics import Metric


class GroupedMetric(Metric):
    """Keeps float64 sums of per-row terms. Each row belongs to one group, numbered from 0.

    A group without rows scores NaN.
    """

    full_state_update = False
    sums: Tensor

    def __init__(self, groups: int, terms: int) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(groups, terms, dtype=torch.float64), dist_reduce_fx="sum")

    def accumulate(self, terms: Tensor, group: Tensor, observed: Tensor) -> None:
        """Add terms ``(n, terms)``. Rows whose observation is NaN are not scored."""
        self.sums.index_add_(0, group, torch.where(observed.isnan()[:, None], 0.0, terms.double()))


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, NaN where the denominator is 0."""
    return torch.where(denominator != 0, numerator / denominator, torch.nan)
