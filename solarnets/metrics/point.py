"""Scores of the mean forecast."""

from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.metrics.grouped import GroupedMetric, ratio

_BOOTSTRAP_SEED = 0  # fixed, so that the same forecasts always get the same interval


class _PointTerms(NamedTuple):
    """What each row adds to the sums of :class:`PointScores`, or those sums."""

    rows: Tensor
    observed: Tensor
    error: Tensor
    absolute_error: Tensor
    squared_error: Tensor
    reference_absolute_error: Tensor
    reference_squared_error: Tensor
    positive_rows: Tensor
    relative_error: Tensor
    reference_relative_error: Tensor


def _rmse_skill(squared_error: Tensor, reference_squared_error: Tensor) -> Tensor:
    """1 - RMSE / RMSE of the reference, from their sums of squared errors over the same rows."""
    return 1 - ratio(squared_error, reference_squared_error).sqrt()


class PointScores(GroupedMetric):
    """MBE, MAE, RMSE, their relative forms, MAPE, and skill over a reference by RMSE and by MAPE.

    Errors are forecast minus observed. Relative scores and skills are fractions; rMAE and rRMSE divide by the
    mean observation. MAPE counts only observations above 0.

    Args:
        groups: How many groups of rows are scored apart, such as one for each horizon.
    """

    def __init__(self, groups: int) -> None:
        super().__init__(groups, len(_PointTerms._fields))

    def update(self, forecast: Tensor, observed: Tensor, reference: Tensor, group: Tensor) -> None:
        """Add rows.

        Args:
            forecast: The mean forecast, ``(n,)``.
            observed: What happened, in the same unit, ``(n,)``. Rows with NaN are not scored.
            reference: The forecast over which skill is measured, ``(n,)``.
            group: The number of each row's group, ``(n,)``.
        """
        error = (forecast - observed).double()
        reference_error = (reference - observed).double()
        positive = observed > 0
        per_observed = torch.where(positive, 1 / observed.double(), 0.0)
        terms = _PointTerms(
            rows=torch.ones_like(error),
            observed=observed,
            error=error,
            absolute_error=error.abs(),
            squared_error=error.square(),
            reference_absolute_error=reference_error.abs(),
            reference_squared_error=reference_error.square(),
            positive_rows=positive,
            relative_error=error.abs() * per_observed,
            reference_relative_error=reference_error.abs() * per_observed,
        )
        self.accumulate(torch.stack(terms, 1), group, observed)

    def compute(self) -> dict[str, Tensor]:
        """The scores by name, each ``(group,)``."""
        sums = _PointTerms(*self.sums.T)
        rmse = ratio(sums.squared_error, sums.rows).sqrt()
        return {
            "rows": sums.rows.long(),
            "mbe": ratio(sums.error, sums.rows),
            "mae": ratio(sums.absolute_error, sums.rows),
            "rmse": rmse,
            "rmae": ratio(sums.absolute_error, sums.observed),
            "rrmse": ratio(rmse * sums.rows, sums.observed),
            "mape": ratio(sums.relative_error, sums.positive_rows),
            "reference_mae": ratio(sums.reference_absolute_error, sums.rows),
            "reference_rmse": ratio(sums.reference_squared_error, sums.rows).sqrt(),
            "skill": _rmse_skill(sums.squared_error, sums.reference_squared_error),
            "mape_skill": 1 - ratio(sums.relative_error, sums.reference_relative_error),
        }


class SkillInterval(GroupedMetric):
    """An interval for RMSE skill, by resampling whole blocks of time, within which errors are correlated.

    Args:
        groups: How many there are, such as horizons. All share each draw, so their mean skill has an interval too.
        blocks: How many blocks of time there are. With fewer than two the interval is NaN.
        confidence: The interval's nominal coverage.
        draws: Bootstrap samples. Their seed is fixed.
    """

    def __init__(self, groups: int, blocks: int, confidence: float = 0.95, draws: int = 2000) -> None:
        # Each block of each group sums the squared errors of the forecast and of the reference.
        super().__init__(groups * blocks, terms=2)
        self.blocks = blocks
        self.confidence = confidence
        self.draws = draws

    def update(self, forecast: Tensor, observed: Tensor, reference: Tensor, group: Tensor, block: Tensor) -> None:
        """Add rows.

        Args:
            forecast: The mean forecast, ``(n,)``.
            observed: What happened, in the same unit, ``(n,)``. Rows with NaN are not scored.
            reference: The forecast over which skill is measured, ``(n,)``.
            group: The number of each row's group, ``(n,)``.
            block: The number of each row's block of time, ``(n,)``.
        """
        errors = torch.stack([forecast - observed, reference - observed], 1).double()
        group_and_block = group * self.blocks + block
        self.accumulate(errors.square(), group_and_block, observed)

    def _times_drawn(self) -> Tensor:
        """How often each bootstrap sample holds each block, ``(draw, block)``."""
        device = self.sums.device
        generator = torch.Generator(device).manual_seed(_BOOTSTRAP_SEED)
        shape = (self.draws, self.blocks)
        drawn = torch.randint(self.blocks, shape, generator=generator, device=device)
        counts = self.sums.new_zeros(shape)
        return counts.scatter_add_(1, drawn, torch.ones_like(counts))

    def compute(self) -> dict[str, Tensor]:
        """Lower and upper ends: ``skill_interval`` is ``(group, 2)`` and ``mean_skill_interval`` is ``(2,)``."""
        by_block = self.sums.view(-1, self.blocks, 2)  # (group, block, term)
        resampled = self._times_drawn() @ by_block  # (group, draw, term)
        squared_error, reference_squared_error = resampled.unbind(2)
        skill = _rmse_skill(squared_error, reference_squared_error)
        if self.blocks < 2:  # every draw is the same, which would claim certainty
            skill = torch.full_like(skill, torch.nan)
        end_levels = skill.new_tensor([1 - self.confidence, 1 + self.confidence]) / 2
        return {
            "skill_interval": skill.nanquantile(end_levels, 1).T,
            "mean_skill_interval": skill.mean(0).nanquantile(end_levels),
        }
