import math

import pytest
import torch

from solarnets.geometry.tracker import TrackerCamera


def test_a_pixel_below_the_sun_lands_where_plane_geometry_says():
    plane = TrackerCamera((60, 80), 80.0)(torch.tensor([[40.0, 30.0]]), torch.tensor([60.0]), torch.tensor([1e3]))
    beyond = 1000 / math.tan(math.radians(60) - math.atan(20 / 80)) - 1000 / math.tan(math.radians(60))
    assert plane[0, :, 50, 40].tolist() == pytest.approx([0, beyond], abs=0.5)
    assert plane[0, :, 30, 60].tolist() == pytest.approx([250 / math.sin(math.radians(60)), 0], abs=0.5)
