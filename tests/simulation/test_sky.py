import math

import numpy as np
import pytest
import torch

from solarnets.simulation.sky import CloudLayer, Sky, sun_direction


@pytest.fixture
def ground():
    """Metres east and north of points all over 40 km, each ``(1, point)``."""
    return 40_000 * torch.rand(2, 1, 4000)


@pytest.mark.parametrize("cover", [0.0, 0.3, 0.8])
def test_the_stated_share_of_the_layer_is_cloud(ground, cover):
    depth = Sky(CloudLayer(cover=cover)).optical_depth(*ground, torch.tensor([300.0]))
    assert (depth >= 0).all()
    assert (depth > 0).float().mean().item() == pytest.approx(cover, abs=0.08 if cover else 0)


def likeness_downwind(layer, ground, seconds):
    """The correlation of the clouds with those that the stated wind has carried on for so long."""
    sky = Sky(layer)
    carried = ground + seconds * torch.tensor(layer.wind)[:, None, None]
    before = sky.optical_depth(*ground, torch.zeros(1))
    after = sky.optical_depth(*carried, torch.tensor([seconds]))
    return np.corrcoef(before[0], after[0])[0, 1]


def test_clouds_drift_with_the_wind_and_change_over_their_lifetime(ground):
    assert likeness_downwind(CloudLayer(wind=(8.0, -3.0), lifetime=math.inf), ground, 600.0) > 0.99
    assert likeness_downwind(CloudLayer(lifetime=900.0), ground, 30.0) > 0.8
    assert likeness_downwind(CloudLayer(lifetime=900.0), ground, 900.0) < 0.5


@pytest.mark.parametrize(
    ("angles", "direction"), [((90, 0), (0, 0, 1)), ((0, 0), (0, 1, 0)), ((30, 90), (math.sqrt(0.75), 0, 0.5))]
)
def test_directions_are_east_north_and_up(angles, direction):
    np.testing.assert_allclose(sun_direction(torch.tensor([angles]).float())[0], direction, atol=1e-6)
