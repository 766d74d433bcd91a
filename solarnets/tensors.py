"""Scriptable tensor primitives that several operators share."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

_GAUSSIAN_REACH = 3  # standard deviations to each side, which hold 99.7 % of the weight
_BLOCK_OUTPUTS = 16  # of a filter, computed by one product; more bring in more zeros, and fewer more calls
_LEAST_BLOCKED_SIZE = 128  # pixels along an axis, from which skipping a filter's zeros pays for the further calls


def gaussian_matrix(size: int, sigma: float, outputs: int | None = None) -> Tensor:
    """Gaussian smoothing along one axis as a matrix.

    Args:
        size: Pixels along the axis.
        sigma: The standard deviation, in those pixels.
        outputs: If given, the result is also resampled to the centres of so many equal cells.

    Returns:
        ``(outputs, size)``, or ``(size, size)`` without resampling. Each row sums to 1, at the borders too.
    """
    from kornia.filters import get_gaussian_kernel1d  # slow to import, and a forecast from a table does without

    reach = max(1, round(_GAUSSIAN_REACH * sigma))
    taps = get_gaussian_kernel1d(2 * reach + 1, sigma)[0]
    pixel = torch.arange(size)
    offset = pixel[None] - pixel[:, None]
    nearest_tap = (offset + reach).clamp(0, 2 * reach)
    band = torch.where(offset.abs() <= reach, taps[nearest_tap], 0.0)
    band = band / band.sum(1, keepdim=True)
    if outputs is None:
        return band
    return linear_matrix(size, outputs) @ band


def linear_matrix(size: int, outputs: int) -> Tensor:
    """Linear resampling between cell centres as a matrix, ``(outputs, size)``."""
    impulses = torch.eye(size)[None]
    responses = nn.functional.interpolate(impulses, outputs, mode="linear")[0]
    return responses.T.contiguous()


class _Block(NamedTuple):
    """Some outputs of a filter, and the inputs that they read. Each range leaves out its end."""

    first_output: int
    end_output: int
    first_input: int
    end_input: int


def _blocks(matrix: Tensor) -> list[_Block]:
    """The rectangles that hold all weights of a filter ``(outputs, size)``, or the whole of a small or a wide one."""
    outputs, size = matrix.shape
    whole = [_Block(0, outputs, 0, size)]
    is_weight = matrix != 0
    if max(outputs, size) < _LEAST_BLOCKED_SIZE or not is_weight.any(1).all():
        return whole
    blocks = []
    for first in range(0, outputs, _BLOCK_OUTPUTS):
        end = min(first + _BLOCK_OUTPUTS, outputs)
        inputs = is_weight[first:end].any(0).nonzero()
        blocks.append(_Block(first, end, int(inputs.min()), int(inputs.max()) + 1))
    widest = max(block.end_input - block.first_input for block in blocks)
    return blocks if 2 * widest <= size else whole


class Separable(nn.Module):
    """A linear filter on the last two axes, as two matrix products.

    Kornia's ``gaussian_blur2d`` does not script, and takes 4 times as long at a sigma of 1 pixel and 8 times at 4.
    On a large image the products skip the zeros beside the filter's band, unless a gradient is wanted: that of every
    slice would fill a whole image.

    Args:
        rows: The filter from row to row, ``(new height, height)``.
        columns: The filter from column to column, ``(new width, width)``.
    """

    rows: Tensor
    columns: Tensor  # transposed, to multiply from the right

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        super().__init__()
        self.register_buffer("rows", rows, persistent=False)
        self.register_buffer("columns", columns.T.contiguous(), persistent=False)
        self._row_blocks = _blocks(rows)
        self._column_blocks = _blocks(columns)

    def _filter_rows(self, image: Tensor) -> Tensor:
        if len(self._row_blocks) == 1 or image.requires_grad:
            return self.rows @ image
        parts: list[Tensor] = []
        for first, end, top, bottom in self._row_blocks:
            parts.append(self.rows[first:end, top:bottom] @ image[..., top:bottom, :])
        return torch.cat(parts, -2)

    def _filter_columns(self, image: Tensor) -> Tensor:
        if len(self._column_blocks) == 1 or image.requires_grad:
            return image @ self.columns
        parts: list[Tensor] = []
        for first, end, left, right in self._column_blocks:
            parts.append(image[..., left:right] @ self.columns[left:right, first:end])
        return torch.cat(parts, -1)

    def forward(self, image: Tensor) -> Tensor:
        """From ``(..., height, width)`` to ``(..., new height, new width)``."""
        # Filtering from row to row reads memory in order and is the faster, so it gets the larger of the images.
        new_height, height = self.rows.shape
        if new_height > height:
            return self._filter_rows(self._filter_columns(image))
        return self._filter_columns(self._filter_rows(image))


def gaussian_blur(shape: tuple[int, int], sigma: float, output: tuple[int, int] | None = None) -> Separable:
    """A Gaussian blur of ``sigma`` pixels for images of ``shape``, resampled to the shape ``output`` if given."""
    new_height, new_width = output or (None, None)
    rows = gaussian_matrix(shape[0], sigma, new_height)
    columns = gaussian_matrix(shape[1], sigma, new_width)
    return Separable(rows, columns)


def resize(shape: tuple[int, int], output: tuple[int, int]) -> Separable:
    """Bilinear resampling from ``shape`` to ``output``, each a height and a width."""
    # Kornia's resize does not script.
    rows = linear_matrix(shape[0], output[0])
    columns = linear_matrix(shape[1], output[1])
    return Separable(rows, columns)


def _slope(image: Tensor, axis: int) -> Tensor:
    """The derivative per pixel along one axis, central inside and one-sided at the borders."""
    size = image.shape[axis]
    first = image.narrow(axis, 1, 1) - image.narrow(axis, 0, 1)
    across_two = image.narrow(axis, 2, size - 2) - image.narrow(axis, 0, size - 2)
    inner = across_two.mul_(0.5)  # in place, which spares the memory of an image
    last = image.narrow(axis, size - 1, 1) - image.narrow(axis, size - 2, 1)
    return torch.cat([first, inner, last], axis)


def central_differences(image: Tensor) -> tuple[Tensor, Tensor]:
    """Derivatives per pixel along columns (x) and rows (y), one-sided at the borders. Each has the image's shape."""
    # Kornia's spatial_gradient does not script, and takes 2.7 times as long.
    return _slope(image, -1), _slope(image, -2)


def norm(x: Tensor, y: Tensor) -> Tensor:
    """Length of the vector (x, y), with a finite gradient at zero."""
    least_square = 1e-20  # the root's slope is infinite at 0
    return (x * x + y * y + least_square).sqrt()


def root(square: Tensor) -> Tensor:
    """The square root, with a gradient of 0 instead of an infinite one at 0. NaN stays NaN."""
    least_square = 1e-30
    return square.clamp(min=least_square).sqrt()


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[b, index[b, t]]`` for values ``(batch, n, ...)`` and index ``(batch, time)``."""
    sample = torch.arange(values.shape[0], device=values.device)
    return values[sample[:, None], index]


def last_where(found: Tensor) -> Tensor:
    """For flags ``(batch, time)``, the 1-based position of the latest true one so far, or 0."""
    position = torch.arange(1, found.shape[1] + 1, device=found.device)
    position_if_found = position * found
    return position_if_found.cummax(1).values


def decaying_sum(values: Tensor, carried: Tensor, elapsed: Tensor, memory: float) -> Tensor:
    """Running sum that forgets exponentially, for all times at once.

    Args:
        values: ``(batch, time, n)``.
        carried: The sum before the first time, ``(batch, n)``.
        elapsed: Time since the step before, ``(batch, time)``.
        memory: The e-folding time, in the unit of ``elapsed``.

    Returns:
        The sum up to and including each time, ``(batch, time, n)``.
    """
    # After so many e-foldings nothing is left. The cap keeps a night's gap from costing the short steps after it
    # their precision.
    longest_step = 50.0
    steps = (elapsed.double() / memory).clamp(max=longest_step)
    clock = steps.cumsum(1)  # e-foldings since the carried sum, (batch, time)
    carried_weight = (-clock).exp().to(values.dtype)
    if values.shape[1] == 1:  # for one step of many streams, the products of 1 x 1 matrices would be slow
        return values.addcmul(carried_weight[..., None], carried[:, None])

    age = clock[:, :, None] - clock[:, None, :]  # (batch, time of the sum, time of the value)
    decay = (-age.clamp(min=0.0)).exp()
    weights = decay.tril().to(values.dtype)  # later values do not count
    return weights @ values + carried_weight[..., None] * carried[:, None]


def evenly_spaced(count: int, limit: int | None, device: torch.device) -> Tensor:
    """The positions of at most ``limit`` of ``count`` rows, evenly spread, so that ramps keep their share."""
    kept = min(count, limit or count)
    return torch.arange(kept, device=device) * count // kept
