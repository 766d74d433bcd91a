import pytest
import torch

from solarnets.clouds.height import moist_lapse_rate
from solarnets.clouds.infrared_mask import InfraredMask
from solarnets.clouds.sky_condition import CameraSky


@pytest.mark.parametrize(("air", "dew", "rate"), [(2.0, -4.0, 6.7), (28.0, 10.0, 5.2), (0.0, -90.0, 9.8)])
def test_lapse_rate(air, dew, rate):
    assert 1000 * moist_lapse_rate(*torch.tensor([air, dew, 835.0])) == pytest.approx(rate, abs=0.06)


def test_labels_replace_the_mask_rule():
    excess, height, mask = 20 * torch.rand(2000), 5000 * torch.rand(2000), InfraredMask()
    mask.fit(excess, height, excess > 11)
    assert (mask(torch.tensor([10.0, 12.0]), torch.full((2,), 2500.0)) > 0.5).tolist() == [False, True]


def test_labels_replace_the_sky_rule():
    sky, cover = CameraSky(1), torch.tensor([[0.05], [0.5], [0.9], [0.9]])
    situation = torch.tensor([1.0, 0.8, 0.6, 0.2]), torch.zeros(4), cover
    assert sky(*situation).tolist() == [0, 1, 2, 3]
    sky.fit(*situation, torch.tensor([3, 3, -1, 1]))
    assert sky(*situation)[[0, 1, 3]].tolist() == [3, 3, 1]
