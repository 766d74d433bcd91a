"""The contract of every motion method, and the quantities derived from its flow.

A method is an ``nn.Module`` built for one image shape, and called as
``method(previous, current, weight) -> Motion``. Images are ``(batch, height, width)`` floats;
``weight`` is optional, of the same shape, from 0 (ignore the pixel) to 1.
A blank or still scene gives zero flow.
"""

from typing import NamedTuple

from torch import Tensor

from solarnets.tensors import central_differences, norm


class Motion(NamedTuple):
    """Motion between two images, on the pixels of the later one.

    Attributes:
        flow: Pixels moved to the right and down, ``(batch, 2, height, width)``.
        confidence: From 0 (no information) to 1, ``(batch, height, width)``.
    """

    flow: Tensor
    confidence: Tensor


class Dynamics(NamedTuple):
    """Scalar fields of a flow, each ``(batch, height, width)``, in its unit (derivatives: per pixel)."""

    magnitude: Tensor
    divergence: Tensor
    vorticity: Tensor


def dynamics(flow: Tensor) -> Dynamics:
    """Magnitude, divergence ``u_x + v_y`` and vorticity ``v_x - u_y`` of ``(batch, 2, height, width)``."""
    along_x, along_y = central_differences(flow)
    return Dynamics(norm(flow[:, 0], flow[:, 1]), along_x[:, 0] + along_y[:, 1], along_x[:, 1] - along_y[:, 0])
