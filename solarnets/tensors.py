"""Scriptable tensor primitives that several operators share."""

import torch
from kornia.filters import get_gaussian_kernel1d
from torch import Tensor, nn


def gaussian_matrix(size: int, sigma: float, outputs: int | None = None) -> Tensor:
    """Gaussian smoothing along one axis as a matrix, ``(outputs, size)``, whose rows sum to 1.

    With fewer outputs than inputs it also resamples, to the centres of equal cells.
    """
    reach = max(1, round(3 * sigma))
    taps = get_gaussian_kernel1d(2 * reach + 1, sigma)[0]
    offset = torch.arange(size)[None] - torch.arange(size)[:, None]
    band = taps[(offset + reach).clamp(0, 2 * reach)] * (offset.abs() <= reach)
    band = band / band.sum(1, keepdim=True)
    return band if outputs is None else linear_matrix(size, outputs) @ band


def linear_matrix(size: int, outputs: int) -> Tensor:
    """Linear resampling between cell centres as a matrix, ``(outputs, size)``."""
    return nn.functional.interpolate(torch.eye(size)[None], outputs, mode="linear")[0].T.contiguous()


class Separable(nn.Module):
    """A linear filter on the last two axes, as two matrix products.

    Kornia's filters do not script, and for wide windows the products are faster than a convolution.
    """

    rows: Tensor
    columns: Tensor

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        super().__init__()
        self.register_buffer("rows", rows, persistent=False)
        self.register_buffer("columns", columns.T.contiguous(), persistent=False)

    def forward(self, image: Tensor) -> Tensor:
        if self.columns.shape[1] < self.columns.shape[0]:
            return self.rows @ (image @ self.columns)
        return (self.rows @ image) @ self.columns


def gaussian_blur(shape: tuple[int, int], sigma: float, output: tuple[int, int] | None = None) -> Separable:
    """A Gaussian blur of ``sigma`` pixels for images of ``shape``, resampled to ``output`` if given."""
    height, width = output or (None, None)
    return Separable(gaussian_matrix(shape[0], sigma, height), gaussian_matrix(shape[1], sigma, width))


def resize(shape: tuple[int, int], output: tuple[int, int]) -> Separable:
    """Bilinear resampling from ``shape`` to ``output``."""
    return Separable(linear_matrix(shape[0], output[0]), linear_matrix(shape[1], output[1]))


def central_differences(image: Tensor) -> tuple[Tensor, Tensor]:
    """Derivatives per pixel along columns (x) and rows (y), one-sided at the borders."""
    along_x = torch.cat(
        [
            image[..., 1:2] - image[..., :1],
            (image[..., 2:] - image[..., :-2]) * 0.5,
            image[..., -1:] - image[..., -2:-1],
        ],
        -1,
    )
    along_y = torch.cat(
        [
            image[..., 1:2, :] - image[..., :1, :],
            (image[..., 2:, :] - image[..., :-2, :]) * 0.5,
            image[..., -1:, :] - image[..., -2:-1, :],
        ],
        -2,
    )
    return along_x, along_y


def norm(x: Tensor, y: Tensor) -> Tensor:
    """Length of the vector (x, y), with a finite gradient at zero."""
    return (x * x + y * y + 1e-20).sqrt()


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[b, index[b, t]]`` for values ``(batch, n, ...)`` and index ``(batch, time)``."""
    return values[torch.arange(values.shape[0], device=values.device)[:, None], index]


def last_where(found: Tensor) -> Tensor:
    """For flags ``(batch, time)``, the 1-based position of the latest true one so far, or 0."""
    position = torch.arange(1, found.shape[1] + 1, device=found.device)
    return (position * found).cummax(1).values


def decaying_sum(values: Tensor, carried: Tensor, elapsed: Tensor, memory: float) -> Tensor:
    """Running sum that forgets exponentially, for all times at once.

    Args:
        values: ``(batch, time, n)``.
        carried: The sum before the first time, ``(batch, n)``.
        elapsed: Time since the step before, ``(batch, time)``.
        memory: The e-folding time, in the unit of ``elapsed``.
    """
    # The cap keeps a night's gap from costing the short steps after it their precision.
    clock = (elapsed.double() / memory).clamp(max=50.0).cumsum(1)
    weights = (clock[:, None, :] - clock[:, :, None]).clamp(max=0.0).exp().tril()
    return weights.to(values.dtype) @ values + (-clock).exp().to(values.dtype)[..., None] * carried[:, None]


def evenly_spaced(count: int, limit: int | None, device: torch.device) -> Tensor:
    """At most ``limit`` of ``count`` rows, evenly spread, so that ramps keep their share."""
    kept = min(count, limit or count)
    return torch.arange(kept, device=device) * count // kept
