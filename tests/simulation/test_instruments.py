import numpy as np
import torch

from solarnets.simulation.instruments import (
    FRAME_SHAPE,
    SUN_PIXEL,
    beam_transmittance,
    infrared_frames,
    pyranometer_index,
)
from solarnets.simulation.sky import CloudLayer, Sky

SECONDS = torch.arange(0.0, 7200.0, 30.0)
SUN = torch.tensor([50.0, 160.0]).expand(len(SECONDS), -1)


def test_a_clear_sky_has_an_index_of_one_and_an_overcast_one_far_less():
    np.testing.assert_allclose(pyranometer_index(Sky(CloudLayer(cover=0.0)), SUN, SECONDS), 1.0, atol=0.05)
    overcast = pyranometer_index(Sky(CloudLayer(cover=0.99, optical_depth=10.0)), SUN, SECONDS)
    assert overcast.min() > 0
    assert overcast.mean() < 0.6


def test_a_shadow_reaches_a_sensor_downwind_after_the_travel_time():
    sky = Sky(CloudLayer(wind=(10.0, 0.0), lifetime=float("inf")))
    here = beam_transmittance(sky, SUN, SECONDS)
    downwind = beam_transmittance(sky, SUN, SECONDS + 120, position=(1200.0, 0.0))
    assert here.std() > 0.1
    np.testing.assert_allclose(downwind, here, atol=0.01)


def infrared_kelvin(cover):
    weather = torch.tensor([[20.0, 5.0]])
    sky = Sky(CloudLayer(cover=cover))
    return infrared_frames(sky, SUN[:1], SECONDS[:1], weather, torch.zeros(FRAME_SHAPE), torch.Generator())[0] / 100


def test_the_sun_is_at_its_pixel_and_cloud_is_warmer_than_clear_sky_but_colder_than_the_air():
    clear = infrared_kelvin(0.0)
    row, column = np.unravel_index(clear.argmax().item(), FRAME_SHAPE)
    np.testing.assert_allclose([column, row], SUN_PIXEL, atol=1)
    assert clear.median() + 10 < infrared_kelvin(0.99).median() < 293.15
