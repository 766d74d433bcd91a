"""Factor analysis by parameter-expanded EM (Rubin and Thayer 1982; Liu, Rubin and Wu 1998).

Nothing of pixels by pixels is ever formed.
"""

import torch
from torch import Tensor, nn

LEAST_NOISE = 1e-4  # of the mean variance


class FactorAnalysis(nn.Module):
    """Pixels are ``mean + loadings @ factors`` plus independent noise, for standard normal factors.

    A missing pixel is NaN. One that was never seen has the mean NaN.
    """

    mean: Tensor
    loadings: Tensor
    noise: Tensor

    def __init__(self, pixels: int, factors: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(pixels))
        self.register_buffer("loadings", torch.zeros(pixels, factors))
        self.register_buffer("noise", torch.ones(pixels))

    def _posterior(self, centred: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
        weighted, count = self.loadings / self.noise[:, None], self.loadings.shape[1]
        if seen is None:
            precision = (weighted.T.double() @ self.loadings.double())[None]
        else:
            precision = (
                (seen @ (weighted[:, :, None] * self.loadings[:, None]).flatten(1)).view(-1, count, count).double()
            )
        covariance = torch.linalg.inv_ex(precision + torch.eye(count, device=centred.device))[0]
        return (covariance @ (centred @ weighted).double()[:, :, None])[:, :, 0], covariance

    def forward(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``(batch, factor)`` and the covariance of the factors, given fields ``(batch, pixel)``."""
        centred = fields - self.mean
        mean, covariance = self._posterior(centred.nan_to_num(), centred.isfinite().to(fields.dtype))
        return mean.to(fields.dtype), covariance.to(fields.dtype)

    @torch.no_grad()
    def fit(self, fields: Tensor, isotropic: bool = False, iterations: int = 200, tolerance: float = 1e-4) -> None:
        """Maximise the likelihood of fields ``(n, pixel)``.

        Args:
            fields: They may have missing pixels.
            isotropic: One noise variance for all pixels: probabilistic PCA (Tipping and Bishop 1999).
            iterations: The most.
            tolerance: RMS relative change of the noise variances at which to stop.
        """
        self.mean, count = fields.mean(0), self.loadings.shape[1]
        seen, counts = None, torch.full_like(self.mean, len(fields))
        if self.mean.isnan().any():
            self.mean, seen = fields.nanmean(0), fields.isfinite().to(fields.dtype)
            counts = seen.sum(0)
        centred = fields - self.mean if seen is None else (fields - self.mean).nan_to_num_()
        squares = torch.stack([part.square().sum(0).double() for part in centred.split(32)]).sum(0)
        floor, counts = LEAST_NOISE * squares.sum() / counts.sum() + 1e-12, counts.clamp(min=1)
        start = torch.randn(
            len(fields), count, device=fields.device, generator=torch.Generator(fields.device).manual_seed(0)
        )
        self.loadings, self.noise = centred.T @ start.to(fields) / len(fields), (squares / counts + floor).to(fields)
        for _ in range(iterations):
            factors, covariance = self._posterior(centred, seen)
            second = covariance + factors[:, :, None] * factors[:, None]
            cross = (factors.T.to(fields) @ centred).T.double()
            if seen is None:
                loadings = torch.linalg.solve(second.sum(0), cross.T).T
            else:
                by_pixel = (seen.T @ second.flatten(1).to(fields)).view(-1, count, count).double()
                loadings = torch.linalg.solve(by_pixel + 1e-3 * second.mean(0), cross)
            misfit = squares - (loadings * cross).sum(1)
            noise = (
                (misfit.sum() / counts[squares > 0].sum().clamp(min=1)).expand_as(misfit)
                if isotropic
                else misfit / counts
            )
            before, self.noise = self.noise, noise.clamp(min=floor).to(fields)
            self.loadings = (loadings @ torch.linalg.cholesky(second.mean(0))).to(fields)
            if (self.noise / before - 1).square().mean().sqrt() < tolerance:
                break
        # The factors are turned to the principal axes, the strongest first.
        self.loadings = self.loadings @ torch.linalg.eigh(self.loadings.T @ self.loadings)[1].flip(1)
