"""Dense, weighted, pyramidal optical flow (Lucas and Kanade 1981)."""

from itertools import pairwise

import torch
from kornia.geometry import create_meshgrid
from torch import Tensor, nn

from solarnets.errors import InputError
from solarnets.motion.interface import Motion
from solarnets.tensors import central_differences, gaussian_blur, resize

SMALLEST_LEVEL = 12  # pixels on the short side


class _Level(nn.Module):
    """Refines the flow at one resolution.

    Window sums vary slowly, so they and the flow live on a grid of nodes ``stride`` pixels apart.
    """

    grid: Tensor
    to_grid: Tensor
    growth: Tensor

    def __init__(
        self, shape: tuple[int, int], coarser: tuple[int, int], window: float, stride: int, iterations: int
    ) -> None:
        super().__init__()
        self.iterations = iterations
        nodes = _nodes(shape, stride)
        self.window = gaussian_blur(shape, window, nodes)
        self.smooth = gaussian_blur(nodes, 0.5 * window / stride)
        self.from_coarser = resize(_nodes(coarser, stride), nodes)
        self.to_pixels = resize(nodes, shape)
        size = torch.tensor([shape[1], shape[0]], dtype=torch.float32)[:, None, None]
        grid = create_meshgrid(*shape)[0].permute(2, 0, 1).contiguous()
        self.register_buffer("grid", grid, persistent=False)
        self.register_buffer("to_grid", 2 / (size - 1), persistent=False)
        self.register_buffer("growth", size / torch.tensor(coarser[::-1])[:, None, None], persistent=False)

    def forward(self, pair: Tensor, weight: Tensor | None, flow: Tensor, damping: float) -> Motion:
        previous, current = pair[:, :1], pair[:, 1]
        x, y = central_differences(current)
        wx, wy = (x, y) if weight is None else (weight * x, weight * y)
        xx, xy, yy = self.window(wx * x), self.window(wx * y), self.window(wy * y)
        # Damping follows the image's own contrast, so that its unit does not matter.
        floor = damping * (xx + yy).mean((1, 2), keepdim=True) + 1e-12
        xx, xy, yy = xx / floor, xy / floor, yy / floor
        determinant = (xx + 1) * (yy + 1) - xy * xy

        flow = self.from_coarser(flow) * self.growth
        error = current
        for _ in range(self.iterations):
            source = self.grid - self.to_pixels(flow * self.to_grid)
            warped = nn.functional.grid_sample(
                previous, source.permute(0, 2, 3, 1), padding_mode="border", align_corners=True
            )
            # Cloud that has just entered the view has no match in the earlier image.
            inside = torch.maximum(source[:, 0].abs(), source[:, 1].abs()) <= 1.0
            error = (warped[:, 0] - current) * inside
            bx, by = self.window(wx * error) / floor, self.window(wy * error) / floor
            step = torch.stack([(yy + 1) * bx - xy * by, (xx + 1) * by - xy * bx], 1) / determinant[:, None]
            flow = self.smooth(flow + step.clamp(-2.0, 2.0))

        weakest = (0.5 * (xx + yy) - (0.25 * (xx - yy) ** 2 + xy * xy + 1e-12).sqrt()).clamp(min=0.0)
        misfit = self.window(error * error if weight is None else weight * error * error) / floor
        return Motion(flow, weakest / (weakest + misfit + 1))


def _nodes(shape: tuple[int, int], stride: int) -> tuple[int, int]:
    return max(2, -(-shape[0] // stride)), max(2, -(-shape[1] // stride))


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
        shapes = [(shape[0], shape[1])]
        while len(shapes) < levels and min(shapes[-1]) >= 2 * SMALLEST_LEVEL:
            shapes.append((shapes[-1][0] // 2, shapes[-1][1] // 2))
        stride = max(1, round(window))
        self.top = _nodes(shapes[-1], stride)
        self.shrink = nn.ModuleList(gaussian_blur(a, 0.9, b) for a, b in pairwise(shapes))
        self.levels = nn.ModuleList(
            _Level(
                size, shapes[min(i + 1, len(shapes) - 1)], window, stride, iterations if i or len(shapes) == 1 else 1
            )
            for i, size in reversed(list(enumerate(shapes)))
        )
        self.to_pixels = resize(_nodes(shapes[0], stride), shapes[0])

    def forward(self, previous: Tensor, current: Tensor, weight: Tensor | None = None) -> Motion:
        pairs = [torch.stack([previous, current], 1)]
        weights: list[Tensor | None] = [weight]
        for shrink in self.shrink:
            pairs.append(shrink(pairs[-1]))
            finer = weights[-1]
            weights.append(None if finer is None else shrink(finer))
        flow = current.new_zeros([current.shape[0], 2, self.top[0], self.top[1]])
        motion = Motion(flow, flow[:, 0])
        for level in self.levels:
            motion = level(pairs.pop(), weights.pop(), motion.flow, self.damping)
        return Motion(self.to_pixels(motion.flow), self.to_pixels(motion.confidence))
