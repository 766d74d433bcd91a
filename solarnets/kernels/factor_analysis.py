"""Factor analysis by parameter-expanded EM (Rubin and Thayer 1982; Liu, Rubin and Wu 1998).

Nothing of pixels by pixels is ever formed.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

LEAST_NOISE = 1e-4  # of the mean variance, so that no pixel is trusted without bound
_TINY_VARIANCE = 1e-12  # keeps the noise above 0 if the fields never vary
_RIDGE = 1e-3  # in fields: keeps the loadings of a pixel that was seldom or never seen solvable
_FIELDS_AT_ONCE = 32  # are squared together, so that no second copy of all fields is made
_SEED = 0  # of the starting loadings


class _Centred(NamedTuple):
    """The training fields, less their mean.

    Attributes:
        values: ``(n, pixel)``, 0 where a pixel is missing.
        seen: 1 where a pixel is there and 0 where not, ``(n, pixel)``; or ``None`` if none is missing.
        counts: In how many fields each pixel is there, ``(pixel,)``.
        squares: Each pixel's sum of squares, ``(pixel,)``, in float64.
    """

    values: Tensor
    seen: Tensor | None
    counts: Tensor
    squares: Tensor


def _centre(fields: Tensor) -> tuple[Tensor, _Centred]:
    """The mean of each pixel over the fields that have it, and the fields less that mean."""
    mean = fields.mean(0)
    if mean.isnan().any():
        mean = fields.nanmean(0)
        seen = fields.isfinite().to(fields.dtype)
        counts = seen.sum(0)
        values = (fields - mean).nan_to_num_()
    else:
        seen = None
        counts = torch.full_like(mean, len(fields))
        values = fields - mean
    partial_squares = [part.square().sum(0).double() for part in values.split(_FIELDS_AT_ONCE)]
    squares = torch.stack(partial_squares).sum(0)
    return mean, _Centred(values, seen, counts, squares)


def _regress_loadings(centred: _Centred, second_moment: Tensor, cross_moment: Tensor) -> Tensor:
    """Regress each pixel on the factors, over the fields that have the pixel.

    Args:
        centred: The fields.
        second_moment: The expected outer product of each field's factors, ``(n, factor, factor)``.
        cross_moment: The sum over the fields of pixel times expected factor, ``(pixel, factor)``.

    Returns:
        The loadings, ``(pixel, factor)``.
    """
    if centred.seen is None:  # all pixels share one system
        return torch.linalg.solve(second_moment.sum(0), cross_moment.T).T
    factors = cross_moment.shape[1]
    sums = centred.seen.T @ second_moment.flatten(1).to(centred.values)
    by_pixel = sums.view(-1, factors, factors).double()
    return torch.linalg.solve(by_pixel + _RIDGE * second_moment.mean(0), cross_moment)


def _noise_variance(centred: _Centred, misfit: Tensor, isotropic: bool) -> Tensor:
    """Each pixel's noise variance from its unexplained sum of squares; if ``isotropic``, one for all that vary."""
    if not isotropic:
        return misfit / centred.counts.clamp(min=1)
    varying_values = centred.counts[centred.squares > 0].sum()
    shared = misfit.sum() / varying_values.clamp(min=1)
    return shared.expand_as(misfit)


class FactorAnalysis(nn.Module):
    """Pixels are ``mean + loadings @ factors`` plus independent noise, for standard normal factors.

    A missing pixel is NaN. One that was never seen has the mean NaN.

    Args:
        pixels: How many a field has.
        factors: How many numbers a field is reduced to.
    """

    mean: Tensor  # (pixel,)
    loadings: Tensor  # (pixel, factor)
    noise: Tensor  # variances, (pixel,)

    def __init__(self, pixels: int, factors: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(pixels))
        self.register_buffer("loadings", torch.zeros(pixels, factors))
        self.register_buffer("noise", torch.ones(pixels))

    def _posterior(self, centred: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
        """The E step: the mean ``(n, factor)`` and the covariance ``(n, factor, factor)`` of the factors, in float64.

        ``centred`` and ``seen`` are ``(n, pixel)``. Without ``seen`` no pixel is missing, and all fields share one
        covariance, ``(1, factor, factor)``.
        """
        factors = self.loadings.shape[1]
        weighted = self.loadings / self.noise[:, None]
        if seen is None:
            data_precision = (weighted.T.double() @ self.loadings.double())[None]
        else:
            by_pixel = weighted[:, :, None] * self.loadings[:, None]  # (pixel, factor, factor)
            sums = seen @ by_pixel.flatten(1)
            data_precision = sums.view(-1, factors, factors).double()
        prior_precision = torch.eye(factors, device=centred.device)
        covariance, _ = torch.linalg.inv_ex(data_precision + prior_precision)
        projected = (centred @ weighted).double()
        mean = covariance @ projected[:, :, None]
        return mean[:, :, 0], covariance

    def forward(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """Reduce fields to their factors.

        Args:
            fields: ``(batch, pixel)``, NaN where a pixel is missing.

        Returns:
            The factors' mean, ``(batch, factor)``, and their covariance, ``(batch, factor, factor)``.
        """
        centred = fields - self.mean
        seen = centred.isfinite().to(fields.dtype)
        mean, covariance = self._posterior(centred.nan_to_num(), seen)
        return mean.to(fields.dtype), covariance.to(fields.dtype)

    @torch.no_grad()
    def fit(self, fields: Tensor, isotropic: bool = False, iterations: int = 200, tolerance: float = 1e-4) -> None:
        """Maximise the likelihood. The factors end up along the principal axes, the strongest first.

        Args:
            fields: ``(n, pixel)``, NaN where a pixel is missing.
            isotropic: One noise variance for all pixels: probabilistic PCA (Tipping and Bishop 1999).
            iterations: The most steps of EM.
            tolerance: RMS relative change of the noise variances at which to stop.
        """
        self.mean, centred = _centre(fields)
        least_noise = LEAST_NOISE * centred.squares.sum() / centred.counts.sum() + _TINY_VARIANCE
        self._start(centred, least_noise)
        for _ in range(iterations):
            earlier_noise = self.noise
            self._em_step(centred, isotropic, least_noise)
            change = self.noise / earlier_noise - 1
            if change.square().mean().sqrt() < tolerance:
                break
        _, weakest_first = torch.linalg.eigh(self.loadings.T @ self.loadings)
        self.loadings = self.loadings @ weakest_first.flip(1)

    def _start(self, centred: _Centred, least_noise: Tensor) -> None:
        """Start from random mixtures of the fields as loadings, and with all variance taken for noise."""
        fields = centred.values
        generator = torch.Generator().manual_seed(_SEED)  # on the CPU, so that every device starts alike
        mixtures = torch.randn(len(fields), self.loadings.shape[1], generator=generator)
        self.loadings = fields.T @ mixtures.to(fields) / len(fields)
        variance = _noise_variance(centred, centred.squares, isotropic=False)
        self.noise = (variance + least_noise).to(fields)

    def _em_step(self, centred: _Centred, isotropic: bool, least_noise: Tensor) -> None:
        """Infer the factors of each field, and fit the loadings and the noise to them."""
        fields = centred.values
        factors, covariance = self._posterior(fields, centred.seen)
        second_moment = covariance + factors[:, :, None] * factors[:, None]  # (n, factor, factor)
        cross_moment = (factors.T.to(fields) @ fields).T.double()  # (pixel, factor)

        loadings = _regress_loadings(centred, second_moment, cross_moment)
        misfit = centred.squares - (loadings * cross_moment).sum(1)
        noise = _noise_variance(centred, misfit, isotropic)
        self.noise = noise.clamp(min=least_noise).to(fields)
        # The parameter expansion, which speeds EM up: the factors' covariance is fitted too, and moved into the
        # loadings.
        factor_spread = torch.linalg.cholesky(second_moment.mean(0))
        self.loadings = (loadings @ factor_spread).to(fields)
