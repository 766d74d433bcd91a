"""Factors of a satellite field, carried forward by a recursive GP (Bilionis, Constantinescu and Anitescu 2014)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.errors import InputError
from solarnets.kernels.factor_analysis import FactorAnalysis
from solarnets.kernels.recursive import Dynamics
from solarnets.nets._local_correction import LocalCorrection, Surroundings
from solarnets.predictors.field import FieldPredictor, Maps, recent_change
from solarnets.predictors.history import index_history

QUANTILE_PATHS = 400  # drawn at least for sample and quantiles_of: 10 of them lie beyond each outermost quantile

_STEP_TOLERANCE = 0.02  # of a step, by which a horizon may miss a whole number of the field's steps
_PAPERS_MIXING = (1.0, 0.0, 0.0, 0.0)  # the paths alone
_DELAYS = 2  # the dynamics see the factors now and one step ago
_TIME_INPUTS = 2  # and the cosine and sine of the time of day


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


class _LastFields(NamedTuple):
    """The two fields from which the dynamics start.

    Attributes:
        previous: The field one step ago, or a stand-in, ``(batch, pixel)``.
        current: The field now, ``(batch, pixel)``.
        known: Whether ``previous`` is no stand-in, ``(batch,)``.
    """

    previous: Tensor
    current: Tensor
    known: Tensor


class _Draws(NamedTuple):
    """Standard normal noise by its use. Each starts with the axes ``(batch or 1, path)``.

    Attributes:
        previous: For the factors one step ago, ``(..., factor)``.
        current: For the factors now, ``(..., factor)``.
        dynamics: For their change in each step, ``(..., step, factor)``.
        reconstruction: For what the factors leave of each step's field, ``(..., step)``.
    """

    previous: Tensor
    current: Tensor
    dynamics: Tensor
    reconstruction: Tensor


def _steps_ahead(horizons: list[float], step_seconds: float) -> list[int]:
    """Each horizon in minutes as a whole number of the field's steps, from 1."""
    steps = []
    for minutes in horizons:
        exact = 60 * minutes / step_seconds
        whole = round(exact)
        if whole < 1 or abs(exact - whole) > _STEP_TOLERANCE:
            raise InputError(f"The field comes every {step_seconds / 60:g} minutes. Give horizons that are multiples.")
        steps.append(whole)
    return steps


def _fixed_noise(paths: int, steps: int, factors: int) -> Tensor:
    """Seeded noise for more than ``paths`` paths, ``(1, path, 2 + steps, factors + 1)``.

    The paths come in opposite pairs, so that the noise of any even number of them has the mean 0.
    """
    pairs = paths // 2 + 1
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(pairs, 1, _DELAYS + steps, factors + 1, generator=generator)
    return torch.cat([draws, -draws], 1).flatten(0, 1)[None]


def _split_noise(noise: Tensor, factors: int) -> _Draws:
    """Name the parts of noise ``(batch or 1, path, 2 + steps, factors + 1)``."""
    of_factors = noise[:, :, :, :factors]
    return _Draws(
        previous=of_factors[:, :, 0],
        current=of_factors[:, :, 1],
        dynamics=of_factors[:, :, 2:],
        reconstruction=noise[:, :, 2:, -1],
    )


def _draw_factors(mean: Tensor, root: Tensor, noise: Tensor) -> Tensor:
    """Gaussian draws ``(batch, path, factor)``, for a mean ``(batch, factor)`` and the covariance's Cholesky root."""
    return mean[:, None] + noise @ root.transpose(1, 2)


class SatelliteGP(FieldPredictor):
    """A field ahead is its mean, plus the paths' factors and the other parts of an :class:`Outlook`, each by a weight.

    In the paper these weights, ``mixing``, are 1, 0, 0 and 0. The others bring back the small clouds that a few
    factors leave out. A small network may then correct each pixel from its surroundings. The dynamics also see the
    solar time of day.

    Args:
        layout: The data.
        factors: How many.
        covariance: See :class:`solarnets.kernels.recursive.Dynamics`.
        paths: Drawn for the mean and the spread, from fixed noise unless the input ``noise`` is given.
        ground: Reads the site's own index as a field of one pixel: the baseline.
        local_units: Hidden units of the network that corrects each pixel, or 0 for no network.

    Attributes:
        count: How many paths give the mean and the spread.
        lag: Rows of the site's history in one step of the field.
        last: Steps of the field up to the last horizon.
        steps: Each horizon's position among those steps.
        mixing: The weights, ``(horizon, 4)``.
        local: That network, or ``None``.
    """

    mixing: Tensor
    steps: Tensor
    noise: Tensor
    levels: Tensor

    def __init__(
        self, layout: Layout, factors: int, covariance: str, paths: int, ground: bool, local_units: int = 0
    ) -> None:
        super().__init__(layout)
        steps = _steps_ahead(layout.horizons, self.step_seconds)
        self.ground = ground
        self.count = paths
        self.lag = max(1, round(self.step_seconds / layout.step))
        self.last = steps[-1]
        self.longitude = float(layout.site["longitude"] or 0)
        pixels = math.prod(self.shape)
        if ground:
            # The one pixel is the target's own index, which needs no conversion.
            self.pixel = [0, 0]
            self.beam = False
            self.cloud_index = False
            pixels = 1
            factors = 1
        self.factors = FactorAnalysis(pixels, factors)
        self.dynamics = Dynamics(factors, _DELAYS * factors + _TIME_INPUTS, covariance)
        rows, columns = self.shape
        self.local = LocalCorrection((rows, columns), len(steps), local_units) if local_units and not ground else None
        self.register_buffer("mixing", torch.tensor(_PAPERS_MIXING).repeat(len(steps), 1))
        self.register_buffer("steps", torch.tensor(steps) - 1, persistent=False)
        self.register_buffer("levels", torch.tensor(QUANTILE_LEVELS), persistent=False)
        self.register_buffer("noise", _fixed_noise(max(paths, QUANTILE_PATHS), self.last, factors))

    def fields(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> _LastFields:
        """The field one step ago and now, ``(batch, pixel)``, and whether the first is known and no stand-in."""
        if self.ground:
            return self._site_as_fields(inputs)
        elapsed_s = (inputs["time"] - state["field_time"]) / 1e9
        known = (elapsed_s - self.step_seconds).abs() < 0.5 * self.step_seconds  # the nearest whole step is 1
        current = inputs["field"].flatten(1).float()
        previous = torch.where(known[:, None], state["field_previous"].flatten(1), current)
        return _LastFields(previous, current, known)

    def _site_as_fields(self, inputs: dict[str, Tensor]) -> _LastFields:
        """The site's own index one step ago and now, as fields of one pixel."""
        index = index_history(inputs)  # newest first, with its gaps filled
        lag = min(self.lag, index.shape[1] - 1)
        known = inputs["history"][:, -1 - lag].isfinite()
        return _LastFields(previous=index[:, lag : lag + 1], current=index[:, :1], known=known)

    def roughness(self, inputs: dict[str, Tensor]) -> Tensor:
        """How unsettled the sky is, ``(batch,)``. The baseline judges it without the field."""
        if self.ground:
            return recent_change(index_history(inputs), self.lag).nan_to_num()
        return self.around(inputs)

    def time_of_day(self, time: Tensor, steps: int) -> Tensor:
        """The cosine and sine of mean solar time at ``time`` and the steps after it, ``(batch, step, 2)``."""
        seconds_per_day = 86400
        since_midnight_s = time // 1_000_000_000 % seconds_per_day  # in integers, which keep every second
        ahead_s = self.step_seconds * torch.arange(steps, device=time.device)
        utc_days = (since_midnight_s[:, None] + ahead_s) / seconds_per_day
        angle = 2 * math.pi * (utc_days + self.longitude / 360)
        return torch.stack([angle.cos(), angle.sin()], 2)

    def outlook(self, inputs: dict[str, Tensor], state: dict[str, Tensor], noise: Tensor) -> Outlook:
        """Reduce the last two fields to factors, and draw paths of those to the horizons (algorithm 1).

        Args:
            inputs: As for ``step``.
            state: The state before that step.
            noise: Standard normal, ``(batch or 1, path, 2 + steps, factors + 1)``.
        """
        previous, current, _ = self.fields(inputs, state)
        means, covariances = self.factors(torch.cat([previous, current]))
        roots, _status = torch.linalg.cholesky_ex(covariances)
        previous_mean, current_mean = means.unflatten(0, [2, -1]).unbind(0)
        previous_root, current_root = roots.unflatten(0, [2, -1]).unbind(0)

        draws = _split_noise(noise, factors=means.shape[1])
        previous_factors = _draw_factors(previous_mean, previous_root, draws.previous)
        current_factors = _draw_factors(current_mean, current_root, draws.current)
        time_of_day = self.time_of_day(inputs["time"], self.last)
        paths = self.dynamics.paths(previous_factors, current_factors, time_of_day, draws.dynamics)

        explained = current_mean @ self.factors.loadings.T
        rest = (current - self.factors.mean - explained).nan_to_num()
        back = (previous - current).nan_to_num()
        return Outlook(paths[:, :, self.steps], current_mean, rest, back)

    def _noise(self, inputs: dict[str, Tensor], count: int) -> Tensor:
        """The input ``noise`` if there is one, or else the fixed noise of ``count`` paths."""
        return inputs["noise"] if "noise" in inputs else self.noise[:, :count]

    def terms(self, outlook: Outlook) -> Tensor:
        """The outlook's four parts as fields, which ``mixing`` weighs, ``(batch, horizon, pixel, 4)``."""
        to_pixels = self.factors.loadings.T
        ahead = outlook.paths.mean(1) @ to_pixels
        present = [outlook.now @ to_pixels, outlook.rest, outlook.back]
        held = [part[:, None].expand_as(ahead) for part in present]
        return torch.stack([ahead] + held, 3)

    def _mixed(self, outlook: Outlook) -> Tensor:
        """The training mean plus the weighted parts of the outlook, ``(batch, horizon, pixel)``."""
        departure = (self.terms(outlook) * self.mixing[:, None]).sum(3)
        return self.factors.mean + departure

    def _surroundings(self, inputs: dict[str, Tensor], state: dict[str, Tensor], mixed: Tensor) -> Surroundings:
        """What ``local`` reads to correct the ``mixed`` fields."""
        fields = self.fields(inputs, state)
        return Surroundings(
            previous=fields.previous.unflatten(1, self.shape),
            current=fields.current.unflatten(1, self.shape),
            forecast=mixed.unflatten(2, self.shape),
            usual=self.factors.mean.view(self.shape),
            clock=self.time_of_day(inputs["time"], 1)[:, 0],
        )

    def _mean(self, inputs: dict[str, Tensor], state: dict[str, Tensor], outlook: Outlook) -> Tensor:
        """The forecast index, ``(batch, horizon, pixel)``."""
        mean = self._mixed(outlook)
        if self.local is not None:
            mean = mean + self.local(self._surroundings(inputs, state, mean))
        return mean

    @torch.jit.export
    def maps(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> Maps:
        """Forecast the whole field.

        Args:
            inputs: As for ``step``.
            state: The state before that step, which holds the field before.

        Returns:
            The mean and the spread of the index, each ``(batch, horizon, rows, columns)``. Both are NaN at a pixel
            that training never saw.
        """
        outlook = self.outlook(inputs, state, self._noise(inputs, self.count))
        mean = self._mean(inputs, state, outlook)
        nan_where_unseen = 0 * mean
        spread = (self._pixel_variance(outlook.paths) + nan_where_unseen).sqrt()
        shape = [1, 1] if self.ground else self.shape
        return Maps(mean.unflatten(2, shape), spread.unflatten(2, shape))

    def _pixel_variance(self, paths: Tensor) -> Tensor:
        """The variance over the paths plus that of the reconstruction (eq. 39), ``(batch, horizon, pixel)``."""
        centred = (paths - paths.mean(1, keepdim=True)).transpose(1, 2)  # (batch, horizon, path, factor)
        covariance = centred.transpose(2, 3) @ centred / paths.shape[1]
        loadings = self.factors.loadings
        of_factors = ((loadings @ covariance) * loadings).sum(3)  # the diagonal of the pixels' covariance
        return of_factors + self.factors.noise

    @torch.jit.export
    def sample(self, inputs: dict[str, Tensor], state: dict[str, Tensor], weights: Tensor) -> Tensor:
        """Draw paths of a weighted mean of the index.

        They carry the uncertainty of the reduction, the dynamics and the reconstruction.

        Args:
            inputs: As for ``step``.
            state: The state before that step.
            weights: Of the pixels, ``(rows, columns)``. They are scaled to sum to 1 over those that training saw.

        Returns:
            ``(batch, path, horizon)``.
        """
        weights = weights.flatten() * self.factors.mean.isfinite()
        weights = weights / weights.sum()
        noise = self._noise(inputs, self.noise.shape[1])
        outlook = self.outlook(inputs, state, noise)
        loadings = weights @ self.factors.loadings  # of the weighted mean, (factor,)
        paths = outlook.paths @ loadings

        # All paths are shifted alike, so that their mean is that of the maps.
        mean = self._mean(inputs, state, outlook).nan_to_num() @ weights
        shift = (mean - paths.mean(1))[:, None]

        # The pixels' reconstruction errors are independent, so one draw stands for their weighted sum.
        reconstruction_spread = (weights.square() @ self.factors.noise).sqrt()
        draws = _split_noise(noise, factors=loadings.shape[0])
        reconstruction = reconstruction_spread * draws.reconstruction[:, :, self.steps]
        return shift + paths + reconstruction

    @torch.jit.export
    def quantiles_of(self, inputs: dict[str, Tensor], state: dict[str, Tensor], weights: Tensor) -> Tensor:
        """The quantiles of the paths of :meth:`sample`.

        Args:
            inputs: As for ``step``.
            state: The state before that step.
            weights: Of the pixels, ``(rows, columns)``: one pixel for a site, or all ones for the area's mean.

        Returns:
            The index at ``QUANTILE_LEVELS``, never below 0, ``(batch, horizon, level)``.
        """
        paths = self.sample(inputs, state, weights)
        by_level = paths.quantile(self.levels, 1)  # (level, batch, horizon)
        return by_level.permute(1, 2, 0).clamp(min=0.0)
