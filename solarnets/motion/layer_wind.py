"""The wind of a cloud layer, from the optical flow of consecutive frames."""

from typing import NamedTuple

from torch import Tensor, nn

from solarnets.adjustment import Adjustment
from solarnets.motion.interface import Motion
from solarnets.motion.wind import Wind, robust_wind_statistics, solve_wind
from solarnets.tensors import central_differences, decaying_sum


class LayerMotion(NamedTuple):
    """Motion on the cloud plane, for batch and time merged into ``n``.

    Attributes:
        velocity: Each pixel's, per second, ``(n, 2, height, width)``.
        wind: The field fitted to the recent velocities.
        statistics: What to carry to the next call: the pooled ``wind_statistics``, flattened to ``(batch, 50)``.
    """

    velocity: Tensor
    wind: Wind
    statistics: Tensor


class LayerWind(nn.Module):
    """Projects flow onto the cloud plane and fits one wind field to the recent frames.

    Args:
        memory: Seconds in which a frame's weight falls by e. The paper pools 6 frames, or 90 s.
        stiffness: A squared length on the plane. Strain is shrunk unless the vectors spread farther than that.
        stride: Pixels between the vectors that are fitted. Nearer ones share their flow windows.
    """

    def __init__(self, memory: float = 60.0, stiffness: float = 0.1, stride: int = 4) -> None:
        super().__init__()
        self.memory = float(memory)
        self.memory_change = Adjustment("the wind's memory", usual=0.5)
        self.stiffness = float(stiffness)
        self.stride = stride

    def _sample(self, image: Tensor) -> Tensor:
        """Every ``stride``-th pixel along both axes of ``(n, channel, height, width)``, as ``(n, channel, point)``."""
        start = self.stride // 2
        return image[:, :, start :: self.stride, start :: self.stride].flatten(2)

    def _trust(self, weight: Tensor, per_column: Tensor, per_row: Tensor) -> Tensor:
        """The weight in the fit of each component of each sampled vector, ``(n, 2, point)``.

        Flow is about equally good in every pixel, so a pixel that covers more sky is worth less.
        """
        squared_extent = self._sample(per_column).square() + self._sample(per_row).square()
        return self._sample(weight[:, None]) / (squared_extent + 1e-12)

    def forward(self, motion: Motion, plane: Tensor, weight: Tensor, elapsed: Tensor, carried: Tensor) -> LayerMotion:
        """Fit the wind at each of ``n = batch * time`` frames.

        Args:
            motion: In pixels since the frame before.
            plane: Each pixel's place on the layer, ``(n, 2, height, width)``.
            weight: How much each pixel counts, ``(n, height, width)``.
            elapsed: Seconds since the frame before, ``(batch, time)``.
            carried: ``statistics`` of the call before, or float64 zeros.

        Returns:
            The velocities and the wind, in the plane's unit of length per second.
        """
        # How far a step of one pixel goes on the layer.
        per_column, per_row = central_differences(plane)
        columns_moved, rows_moved = motion.flow.split(1, 1)
        displacement = per_column * columns_moved + per_row * rows_moved
        velocity = displacement / elapsed.view(-1, 1, 1, 1)

        points = self._sample(plane)
        vectors = self._sample(velocity)
        trust = self._trust(weight * motion.confidence, per_column, per_row)
        statistics = robust_wind_statistics(points, vectors, trust, self.stiffness)

        batch, time = elapsed.shape
        ageing = elapsed / self.memory_change.factor()
        pooled = decaying_sum(statistics.view(batch, time, -1), carried, ageing, self.memory)
        fitted = solve_wind(pooled.view_as(statistics), self.stiffness)
        wind = Wind(fitted.velocity.float(), fitted.strain.float(), fitted.error.float())
        return LayerMotion(velocity, wind, statistics=pooled[:, -1])
