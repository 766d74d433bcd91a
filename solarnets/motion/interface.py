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
    """Magnitude, divergence and vorticity of a flow.

    The vorticity is ``dv/dx - du/dy``. Eq. 36 of the infrared paper misprints it as ``du/dx - dv/dy``.

    Args:
        flow: Its components u to the right and v down, ``(batch, 2, height, width)``.

    Returns:
        The three fields.
    """
    u, v = flow.unbind(1)
    along_x, along_y = central_differences(flow)
    du_dx, dv_dx = along_x.unbind(1)
    du_dy, dv_dy = along_y.unbind(1)
    return Dynamics(magnitude=norm(u, v), divergence=du_dx + dv_dy, vorticity=dv_dx - du_dy)
