"""Factors of a satellite field, carried forward by a recursive GP (Bilionis, Constantinescu and Anitescu 2014)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.errors import InputError
from solarnets.kernels.factor_analysis import FactorAnalysis
from solarnets.kernels.recursive import Dynamics
from solarnets.predictors.field import FieldPredictor, Maps
from solarnets.predictors.history import index_history, variability

QUANTILE_PATHS = 400


class Outlook(NamedTuple):
    """The parts of a forecast field.

    Attributes:
        paths: The factors, ``(batch, path, horizon, factor)``.
        now: The present factors, ``(batch, factor)``.
        rest: What they leave of the present field, ``(batch, pixel)``.
        back: The field before, less the present one.
    """

    paths: Tensor
    now: Tensor
    rest: Tensor
    back: Tensor


class SatelliteGP(FieldPredictor):
    """A field ahead is its mean, plus the paths' factors and the other parts of an :class:`Outlook`, each by a weight.

    In the paper these weights, ``mixing``, are 1, 0, 0 and 0. The dynamics also see the solar time of day.

    Args:
        layout: The data.
        factors: How many.
        covariance: See :class:`solarnets.kernels.recursive.Dynamics`.
        paths: Drawn for the mean and the spread, from fixed noise unless the input ``noise`` is given.
        ground: Reads the site's own index as a field of one pixel: the baseline.
    """

    mixing: Tensor
    steps: Tensor
    noise: Tensor
    levels: Tensor

    def __init__(self, layout: Layout, factors: int, covariance: str, paths: int, ground: bool) -> None:
        super().__init__(layout)
        steps = [60 * minutes / self.step_seconds for minutes in layout.horizons]
        if any(abs(step - round(step)) > 0.02 or step < 0.5 for step in steps):
            raise InputError(
                f"The field comes every {self.step_seconds / 60:g} minutes. Give horizons that are multiples."
            )
        self.ground, self.lag, self.count, self.last = (
            ground,
            max(1, round(self.step_seconds / layout.step)),
            paths,
            round(steps[-1]),
        )
        if ground:
            self.pixel, self.beam, self.cloud_index, factors = [0, 0], False, False, 1
        self.factors = FactorAnalysis(1 if ground else self.shape[0] * self.shape[1], factors)
        self.dynamics, self.longitude = (
            Dynamics(factors, 2 * factors + 2, covariance),
            float(layout.site["longitude"] or 0),
        )
        self.register_buffer("mixing", torch.tensor([1.0, 0.0, 0.0, 0.0]).repeat(len(steps), 1))
        self.register_buffer("steps", torch.tensor([round(step) - 1 for step in steps]), persistent=False)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)
        draws = torch.randn(
            max(paths, QUANTILE_PATHS) // 2 + 1,
            1,
            self.last + 2,
            factors + 1,
            generator=torch.Generator().manual_seed(0),
        )
        self.register_buffer("noise", torch.cat([draws, -draws], 1).flatten(0, 1)[None])  # in opposite pairs

    def fields(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The field one step ago and now, ``(batch, pixel)``, and whether the first is known and no stand-in."""
        if self.ground:
            index = index_history(inputs)
            lag = min(self.lag, index.shape[1] - 1)
            return index[:, lag : lag + 1], index[:, :1], inputs["history"][:, -1 - lag].isfinite()
        known = ((inputs["time"] - state["field_time"]) / 1e9 - self.step_seconds).abs() < 0.5 * self.step_seconds
        current = inputs["field"].flatten(1).float()
        return torch.where(known[:, None], state["field_previous"].flatten(1), current), current, known

    def roughness(self, inputs: dict[str, Tensor]) -> Tensor:
        return variability(index_history(inputs), 4 * self.lag).nan_to_num() if self.ground else self.around(inputs)

    def time_of_day(self, time: Tensor, steps: int) -> Tensor:
        """The cosine and sine of mean solar time at ``time`` and the steps after it, ``(batch, step, 2)``."""
        seconds = (time // 1000000000 % 86400)[:, None] + self.step_seconds * torch.arange(steps, device=time.device)
        angle = 2 * math.pi * (seconds / 86400 + self.longitude / 360)
        return torch.stack([angle.cos(), angle.sin()], 2)

    def outlook(self, inputs: dict[str, Tensor], state: dict[str, Tensor], noise: Tensor) -> Outlook:
        """For standard normal noise ``(batch or 1, path, 2 + steps, 1 + factors)``."""
        previous, current, _ = self.fields(inputs, state)
        mean, covariance = self.factors(torch.cat([previous, current]))
        count, root = mean.shape[1], torch.linalg.cholesky_ex(covariance)[0]
        mean, root = mean.unflatten(0, [2, -1]), root.unflatten(0, [2, -1])
        starts = [mean[i][:, None] + noise[:, :, i, :count] @ root[i].transpose(1, 2) for i in range(2)]
        paths = self.dynamics.paths(
            starts[0], starts[1], self.time_of_day(inputs["time"], self.last), noise[:, :, 2:, :count]
        )
        rest = (current - self.factors.mean - mean[1] @ self.factors.loadings.T).nan_to_num()
        return Outlook(paths[:, :, self.steps], mean[1], rest, (previous - current).nan_to_num())

    def _noise(self, inputs: dict[str, Tensor], count: int) -> Tensor:
        return inputs["noise"] if "noise" in inputs else self.noise[:, :count]

    def terms(self, outlook: Outlook) -> Tensor:
        """What ``mixing`` weighs, ``(batch, horizon, pixel, 4)``."""
        ahead = outlook.paths.mean(1) @ self.factors.loadings.T
        present = [outlook.now @ self.factors.loadings.T, outlook.rest, outlook.back]
        return torch.stack([ahead] + [part[:, None].expand_as(ahead) for part in present], 3)

    @torch.jit.export
    def maps(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> Maps:
        outlook, loadings = self.outlook(inputs, state, self._noise(inputs, self.count)), self.factors.loadings
        mean = self.factors.mean + (self.terms(outlook) * self.mixing[:, None]).sum(3)
        centred = (outlook.paths - outlook.paths.mean(1, keepdim=True)).transpose(1, 2)
        covariance = centred.transpose(2, 3) @ centred / centred.shape[2]
        spread = (((loadings @ covariance) * loadings).sum(3) + self.factors.noise + 0 * mean).sqrt()
        shape = [1, 1] if self.ground else self.shape
        return Maps(mean.unflatten(2, shape), spread.unflatten(2, shape))

    @torch.jit.export
    def sample(self, inputs: dict[str, Tensor], state: dict[str, Tensor], weights: Tensor) -> Tensor:
        """Paths of the index averaged with ``weights`` ``(rows, columns)``, ``(batch, path, horizon)``.

        They carry the uncertainty of the reduction, the dynamics and the reconstruction.
        """
        noise, weights = self._noise(inputs, self.noise.shape[1]), weights.flatten() * self.factors.mean.isfinite()
        outlook, weights = self.outlook(inputs, state, noise), weights / weights.sum()
        paths, now = outlook.paths @ (weights @ self.factors.loadings), outlook.now @ (weights @ self.factors.loadings)
        mean = (
            self.mixing[:, 0] * paths.mean(1)
            + torch.stack([now, outlook.rest @ weights, outlook.back @ weights], 1) @ self.mixing[:, 1:].T
        )
        grain = (weights.square() @ self.factors.noise).sqrt() * noise[:, :, 2:, -1][:, :, self.steps]
        return weights @ self.factors.mean.nan_to_num() + (mean - paths.mean(1))[:, None] + paths + grain

    @torch.jit.export
    def quantiles_of(self, inputs: dict[str, Tensor], state: dict[str, Tensor], weights: Tensor) -> Tensor:
        """Of :meth:`sample`, ``(batch, horizon, level)``: weight one pixel for a site, or all for the area's mean."""
        return self.sample(inputs, state, weights).quantile(self.levels, 1).permute(1, 2, 0).clamp(min=0.0)
