"""Scores of the mean forecast."""

import torch
from torch import Tensor

from solarnets.metrics.grouped import GroupedMetric, ratio


class PointScores(GroupedMetric):
    """MBE, MAE, RMSE, their relative forms, MAPE, and skill over a reference by RMSE and by MAPE.

    Errors are forecast minus observed. Relative scores and skills are fractions; rMAE and rRMSE divide by the
    mean observation. MAPE counts only observations above 0.
    """

    def __init__(self, groups: int) -> None:
        super().__init__(groups, 10)

    def update(self, forecast: Tensor, observed: Tensor, reference: Tensor, group: Tensor) -> None:
        """All are ``(n,)``."""
        error, baseline = (forecast - observed).double(), (reference - observed).double()
        inverse = torch.where(observed > 0, 1 / observed.double(), 0.0)
        terms = [
            torch.ones_like(error),
            observed,
            error,
            error.abs(),
            error.square(),
            baseline.abs(),
            baseline.square(),
        ]
        terms += [observed > 0, error.abs() * inverse, baseline.abs() * inverse]
        self.accumulate(torch.stack(terms, 1), group, observed)

    def compute(self) -> dict[str, Tensor]:
        rows, total, bias, absolute, square, base_absolute, base_square, positive, share, base_share = self.sums.T
        rmse = ratio(square, rows).sqrt()
        return {
            "rows": rows.long(),
            "mbe": ratio(bias, rows),
            "mae": ratio(absolute, rows),
            "rmse": rmse,
            "rmae": ratio(absolute, total),
            "rrmse": ratio(rmse * rows, total),
            "mape": ratio(share, positive),
            "reference_mae": ratio(base_absolute, rows),
            "reference_rmse": ratio(base_square, rows).sqrt(),
            "skill": 1 - ratio(square, base_square).sqrt(),
            "mape_skill": 1 - ratio(share, base_share),
        }


class SkillInterval(GroupedMetric):
    """An interval for RMSE skill, by resampling whole blocks of time, within which errors are correlated.

    Args:
        groups: For example horizons. All share each draw, so their mean skill has an interval too.
        blocks: How many there are. With fewer than two the interval is NaN.
        confidence: The interval's nominal coverage.
        draws: Bootstrap samples. Their seed is fixed.
    """

    def __init__(self, groups: int, blocks: int, confidence: float = 0.95, draws: int = 2000) -> None:
        super().__init__(groups * blocks, 2)
        self.blocks, self.confidence, self.draws = blocks, confidence, draws

    def update(self, forecast: Tensor, observed: Tensor, reference: Tensor, group: Tensor, block: Tensor) -> None:
        """All are ``(n,)``."""
        errors = torch.stack([forecast - observed, reference - observed], 1).double()
        self.accumulate(errors.square(), group * self.blocks + block, observed)

    def compute(self) -> dict[str, Tensor]:
        """``skill_interval`` is ``(group, 2)`` and ``mean_skill_interval`` is ``(2,)``."""
        device = self.sums.device
        picks = torch.randint(
            self.blocks, (self.draws, self.blocks), generator=torch.Generator(device).manual_seed(0), device=device
        )
        counts = self.sums.new_zeros(picks.shape).scatter_add_(1, picks, self.sums.new_ones(picks.shape))
        square, base_square = (counts @ self.sums.view(-1, self.blocks, 2)).unbind(2)
        skill = 1 - ratio(square, base_square).sqrt() if self.blocks > 1 else torch.full_like(square, torch.nan)
        ends = skill.new_tensor([1 - self.confidence, 1 + self.confidence]) / 2
        return {"skill_interval": skill.nanquantile(ends, 1).T, "mean_skill_interval": skill.mean(0).nanquantile(ends)}
