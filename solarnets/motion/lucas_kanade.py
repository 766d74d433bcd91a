"""Dense, weighted, pyramidal optical flow (Lucas and Kanade 1981)."""

import math
from itertools import pairwise
from typing import Final, NamedTuple

import torch
from kornia.geometry import create_meshgrid
from torch import Tensor, nn

from solarnets.adjustment import Adjustment
from solarnets.errors import InputError
from solarnets.motion.advection import sample
from solarnets.motion.interface import Motion
from solarnets.tensors import central_differences, gaussian_blur, resize

SMALLEST_LEVEL = 12  # pixels on the short side

_ANTI_ALIAS_BLUR = 0.9  # pixels, before an image is halved
_FLOW_BLUR = 0.5  # of the window; the flow is smoothed by it after each refinement


class _Images(NamedTuple):
    """One level of the pyramid: the earlier and the later image and their weights, each ``(batch, height, width)``."""

    previous: Tensor
    current: Tensor
    weight: Tensor | None


class _Structure(NamedTuple):
    """The structure tensor: window sums of the products of the image's gradients, on the nodes.

    Attributes:
        xx: Of the gradient along x with itself, ``(batch, node rows, node columns)``.
        xy: Of the gradient along x with that along y.
        yy: Of the gradient along y with itself.
        ridge: The damping, ``(batch, 1, 1)``. The sums are divided by it, so against them it is 1.
    """

    xx: Tensor
    xy: Tensor
    yy: Tensor
    ridge: Tensor


def _smaller_eigenvalue(structure: _Structure) -> Tensor:
    """How much contrast a window has along the direction in which it has least."""
    xx, xy, yy, _ = structure
    middle = 0.5 * (xx + yy)
    half_gap = (0.25 * (xx - yy) ** 2 + xy * xy + 1e-12).sqrt()
    return (middle - half_gap).clamp(min=0.0)


def _weighted(values: Tensor, weight: Tensor | None) -> Tensor:
    return values if weight is None else weight * values


def _nodes(shape: tuple[int, int], stride: int) -> tuple[int, int]:
    """Rows and columns of the grid of nodes ``stride`` pixels apart. Interpolation needs two each way."""
    rows, columns = shape
    return max(2, math.ceil(rows / stride)), max(2, math.ceil(columns / stride))


def _width_and_height(shape: tuple[int, int]) -> Tensor:
    """The size of an image in the order and on the axis of a flow's components, ``(2, 1, 1)``."""
    rows, columns = shape
    return torch.tensor([columns, rows], dtype=torch.float32)[:, None, None]


class _Level(nn.Module):
    """Refines the flow at one resolution.

    Window sums vary slowly, so they and the flow live on a grid of nodes ``stride`` pixels apart.

    Args:
        shape: Rows and columns at this level.
        coarser: Rows and columns at the level from which the flow comes.
        window: Standard deviation of the window in pixels.
        stride: Pixels between nodes.
        iterations: How many refinements.
    """

    _LONGEST_STEP: Final[float] = 2.0  # pixels in one refinement; the image's gradient says nothing of longer ones

    grid: Tensor  # each pixel's x and y in the grid units of `sample`, (2, height, width)
    to_grid: Tensor  # grid units per pixel, (2, 1, 1)
    growth: Tensor  # this level's pixels per pixel of the coarser one, (2, 1, 1)

    def __init__(
        self, shape: tuple[int, int], coarser: tuple[int, int], window: float, stride: int, iterations: int
    ) -> None:
        super().__init__()
        self.iterations = iterations
        nodes = _nodes(shape, stride)
        self.window = gaussian_blur(shape, window, nodes)
        self.smooth = gaussian_blur(nodes, _FLOW_BLUR * window / stride)
        self.from_coarser = resize(_nodes(coarser, stride), nodes)
        self.to_pixels = resize(nodes, shape)
        size = _width_and_height(shape)
        grid = create_meshgrid(*shape)[0].permute(2, 0, 1).contiguous()
        self.register_buffer("grid", grid, persistent=False)
        self.register_buffer("to_grid", 2 / (size - 1), persistent=False)
        self.register_buffer("growth", size / _width_and_height(coarser), persistent=False)

    def _structure(self, x: Tensor, y: Tensor, weighted_x: Tensor, weighted_y: Tensor, damping: Tensor) -> _Structure:
        """The structure tensor of the gradients along x and y, which are given with and without the pixels' weights."""
        xx = self.window(weighted_x * x)
        xy = self.window(weighted_x * y)
        yy = self.window(weighted_y * y)
        # Damping follows the image's own contrast, so that its unit does not matter.
        contrast = (xx + yy).mean((1, 2), keepdim=True)
        ridge = damping * contrast + 1e-12
        return _Structure(xx / ridge, xy / ridge, yy / ridge, ridge)

    def _mismatch(self, previous: Tensor, current: Tensor, flow: Tensor) -> Tensor:
        """The earlier image, moved by the nodes' flow, minus the later one, ``(batch, height, width)``."""
        # In place, since on a CPU fresh memory for an image costs more than the arithmetic on it.
        source = self.to_pixels(-flow * self.to_grid).add_(self.grid)
        moved = sample(previous[:, None], source.permute(0, 2, 3, 1))[:, 0]
        mismatch = moved.sub_(current)
        # Cloud that has just entered the view has no match in the earlier image.
        for coordinate in source.detach().unbind(1):
            mismatch.mul_(coordinate.abs().le_(1.0))
        return mismatch

    def forward(self, images: _Images, flow: Tensor, damping: Tensor) -> Motion:
        """Refine the ``flow`` on the coarser level's nodes into motion on this level's nodes."""
        previous, current, weight = images
        flow = self.from_coarser(flow) * self.growth
        mismatch = self._mismatch(previous, current, flow)  # before the gradients, which then reuse its memory

        gradient_x, gradient_y = central_differences(current)
        weighted_x = _weighted(gradient_x, weight)
        weighted_y = _weighted(gradient_y, weight)
        structure = self._structure(gradient_x, gradient_y, weighted_x, weighted_y, damping)
        damped_xx = structure.xx + 1
        damped_yy = structure.yy + 1
        determinant = damped_xx * damped_yy - structure.xy * structure.xy

        for refinement in range(self.iterations):
            if refinement > 0:
                mismatch = self._mismatch(previous, current, flow)
            # Each window's two normal equations, solved by Cramer's rule.
            right_side_x = self.window(weighted_x * mismatch) / structure.ridge
            right_side_y = self.window(weighted_y * mismatch) / structure.ridge
            step_x = damped_yy * right_side_x - structure.xy * right_side_y
            step_y = damped_xx * right_side_y - structure.xy * right_side_x
            step = torch.stack([step_x, step_y], 1) / determinant[:, None]
            flow = self.smooth(flow + step.clamp(-self._LONGEST_STEP, self._LONGEST_STEP))

        contrast = _smaller_eigenvalue(structure)
        misfit = self.window(_weighted(mismatch, weight) * mismatch) / structure.ridge
        return Motion(flow, confidence=contrast / (contrast + misfit + 1))


def _pyramid_shapes(shape: tuple[int, int], levels: int) -> list[tuple[int, int]]:
    """Rows and columns of at most so many levels, finest first. Each halves the one before."""
    rows, columns = shape
    shapes = [(rows, columns)]
    while len(shapes) < levels and min(rows, columns) >= 2 * SMALLEST_LEVEL:
        rows //= 2
        columns //= 2
        shapes.append((rows, columns))
    return shapes


def _levels(shapes: list[tuple[int, int]], window: float, stride: int, iterations: int) -> nn.ModuleList:
    """A level for each of a pyramid's shapes, coarsest first."""
    levels = nn.ModuleList()
    coarser = shapes[-1]  # the coarsest level starts from a zero flow of its own size
    for shape in reversed(shapes):
        finest_of_several = len(shapes) > 1 and shape == shapes[0]
        refinements = 1 if finest_of_several else iterations
        levels.append(_Level(shape, coarser, window, stride, refinements))
        coarser = shape
    return levels


class LucasKanade(nn.Module):
    """Optical flow by weighted least squares in Gaussian windows, from coarse to fine.

    The confidence is the structure tensor's smaller eigenvalue against the misfit and the damping: low
    on flat sky, along a straight edge, and where the two images do not match.

    Args:
        shape: Rows and columns of the images.
        window: Standard deviation of the window in pixels, at every level.
        levels: The most pyramid levels to use. Each doubles the largest motion that is found.
        iterations: Refinements at each coarse level. The finest, which costs most, gets one.
        damping: Ridge on each update, as a share of the image's mean squared gradient.
    """

    def __init__(
        self, shape: tuple[int, int], window: float = 4.0, levels: int = 4, iterations: int = 2, damping: float = 0.01
    ) -> None:
        super().__init__()
        if min(shape) < 4 or window <= 0 or levels < 1 or iterations < 1:
            raise InputError("Lucas-Kanade needs 4 x 4 pixels or more, and a positive window, levels and iterations.")
        self.damping = float(damping)
        self.damping_change = Adjustment("the flow's damping", usual=1.0)
        shapes = _pyramid_shapes(shape, levels)
        stride = max(1, round(window))
        self.top = _nodes(shapes[-1], stride)
        halvings = [gaussian_blur(finer, _ANTI_ALIAS_BLUR, coarser) for finer, coarser in pairwise(shapes)]
        self.shrink = nn.ModuleList(halvings)
        self.levels = _levels(shapes, window, stride, iterations)
        self.to_pixels = resize(_nodes(shape, stride), shape)

    def forward(self, previous: Tensor, current: Tensor, weight: Tensor | None = None) -> Motion:
        """Find the motion between two images.

        Args:
            previous: The earlier image, ``(batch, height, width)``.
            current: The later image.
            weight: How much each pixel counts, from 0 to 1; by default all count alike.

        Returns:
            The flow in pixels and its confidence, on the pixels of the later image.
        """
        pyramid = [_Images(previous, current, weight)]  # finest first
        for shrink in self.shrink:
            finer = pyramid[-1]
            finer_weight = finer.weight
            coarser_weight = None if finer_weight is None else shrink(finer_weight)
            pyramid.append(_Images(shrink(finer.previous), shrink(finer.current), coarser_weight))

        node_rows, node_columns = self.top
        still = current.new_zeros([current.shape[0], 2, node_rows, node_columns])
        motion = Motion(flow=still, confidence=still[:, 0])
        damping = self.damping * self.damping_change.factor()
        for level in self.levels:
            motion = level(pyramid.pop(), motion.flow, damping)
        return Motion(self.to_pixels(motion.flow), self.to_pixels(motion.confidence))
