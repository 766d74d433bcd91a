"""The random changes to training pictures."""

import kornia
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from solarnets.models.augmentation import exposures, flips, mirrors, turned_crops, turns

CPU = torch.device("cpu")
COPIES = 200


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def places(rows, columns):
    """Pictures whose two channels are each pixel's x and y from the middle."""
    x = torch.arange(columns) - (columns - 1) / 2
    y = torch.arange(rows) - (rows - 1) / 2
    return torch.stack(torch.meshgrid(x, y, indexing="xy")).repeat(COPIES, 1, 1, 1)


def signed_area(changed, reach):
    """The area of the first picture that a pixel in the middle covers; negative in a mirrored picture."""
    middle = changed.shape[2] // 2
    right = changed[:, :, middle, middle + reach] - changed[:, :, middle, middle - reach]
    down = changed[:, :, middle + reach, middle] - changed[:, :, middle - reach, middle]
    return torch.linalg.det(torch.stack([right, down], 1) / (2 * reach))


def test_flips_bring_every_corner_to_the_top_left():
    corners = flips(CPU)(places(3, 5))[:, :, 0, 0]
    assert corners.unique(dim=0).tolist() == [[-2, -1], [-2, 1], [2, -1], [2, 1]]


def test_mirrors_keep_the_top_at_the_top():
    corners = mirrors(CPU)(places(3, 5))[:, :, 0, 0]
    assert corners.unique(dim=0).tolist() == [[-2, -1], [2, -1]]


def test_turns_keep_each_pixels_distance_from_the_middle():
    before = places(16, 16)
    after = turns(CPU)(before)
    inside = before.norm(dim=1) < 7
    torch.testing.assert_close(after.norm(dim=1)[inside], before.norm(dim=1)[inside], atol=1e-4, rtol=0)
    assert (signed_area(after, 2) < 0).float().mean() == pytest.approx(0.5, abs=0.15)
    assert after[:, :, 8, 12].mean(0).norm() < 1  # all directions are as likely


def test_crops_are_whole_pixels_at_their_own_scale_around_the_middle():
    crops = turned_crops(17, CPU)(places(61, 81))
    assert crops.shape == (COPIES, 2, 17, 17)
    assert torch.equal(crops, crops.round())
    assert signed_area(crops, 8).abs().median() == pytest.approx(1, abs=0.05)
    centres = crops[:, :, 8, 8]
    assert centres.mean(0).norm() < 3
    assert centres.std(0).min() > 5


def test_exposure_changes_brightness_much_more_than_colour():
    exposed = exposures(CPU)(torch.tensor([100.0, 255.0]).repeat(COPIES, 3, 1, 1))
    red, _, blue = exposed[:, :, 0, 0].unbind(1)
    assert 89 < red.min() < 93
    assert 107 < red.max() < 112
    assert 0.005 < (red / blue - 1).abs().max() < 0.021
    assert exposed.max() == 255


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.names.add(operation.overloadpacket.__name__)
        return operation(*args, **(kwargs or {}))


@pytest.mark.skipif(kornia.__version__.startswith("0.8."), reason="Kornia 0.8 reads values back in its warps")
def test_no_value_is_read_back_to_the_host():
    pipelines = [flips(CPU), turns(CPU), turned_crops(4, CPU), exposures(CPU)]
    with Operations() as seen:
        for pipeline in pipelines:
            pipeline(torch.rand(2, 3, 8, 8))
    assert "grid_sampler_2d" in seen.names
    assert not seen.names & {"_local_scalar_dense", "nonzero", "_linalg_check_errors"}
