"""The wind of a cloud layer, from the optical flow of consecutive frames."""

from typing import NamedTuple

from torch import Tensor, nn

from solarnets.motion.interface import Motion
from solarnets.motion.wind import Wind, robust_wind_statistics, solve_wind
from solarnets.tensors import central_differences, decaying_sum


class LayerMotion(NamedTuple):
    """Motion on the cloud plane, for batch and time merged into ``n``.

    Attributes:
        velocity: Each pixel's, per second, ``(n, 2, height, width)``.
        wind: The field fitted to the recent velocities.
        statistics: What to carry to the next call, ``(batch, 50)``.
    """

    velocity: Tensor
    wind: Wind
    statistics: Tensor


class LayerWind(nn.Module):
    """Projects flow onto the cloud plane and fits one wind field to the recent frames.

    Args:
        memory: Seconds in which a frame's weight falls by e. The paper pools 6 frames, or 90 s.
        stiffness: See :func:`solarnets.motion.wind.solve_wind`.
        stride: Pixels between the vectors that are fitted. Nearer ones share their flow windows.
    """

    def __init__(self, memory: float = 60.0, stiffness: float = 0.1, stride: int = 4) -> None:
        super().__init__()
        self.memory, self.stiffness, self.stride = float(memory), float(stiffness), stride

    def _sample(self, image: Tensor) -> Tensor:
        start = self.stride // 2
        return image[:, :, start :: self.stride, start :: self.stride].flatten(2)

    def forward(self, motion: Motion, plane: Tensor, weight: Tensor, elapsed: Tensor, carried: Tensor) -> LayerMotion:
        """Fit the wind.

        Args:
            motion: In pixels since the frame before.
            plane: Each pixel's place on the layer, ``(n, 2, height, width)``.
            weight: Of each pixel, ``(n, height, width)``.
            elapsed: Seconds since the frame before, ``(batch, time)``.
            carried: ``statistics`` of the call before, or float64 zeros.
        """
        per_column, per_row = central_differences(plane)
        moved = per_column * motion.flow[:, :1] + per_row * motion.flow[:, 1:]
        velocity = moved / elapsed.view(-1, 1, 1, 1)
        # Flow is about equally good in every pixel, so a pixel that covers more sky is worth less.
        extent = self._sample(per_column).square() + self._sample(per_row).square()
        trust = self._sample((weight * motion.confidence)[:, None]) / (extent + 1e-12)
        latest = robust_wind_statistics(self._sample(plane), self._sample(velocity), trust, self.stiffness)
        pooled = decaying_sum(latest.view(elapsed.shape[0], -1, 50), carried, elapsed, self.memory)
        wind = solve_wind(pooled.view(-1, 2, 5, 5), self.stiffness)
        return LayerMotion(
            velocity, Wind(wind.velocity.float(), wind.strain.float(), wind.error.float()), pooled[:, -1]
        )
