import numpy as np
import pytest
import torch
from matplotlib.colors import rgb_to_hsv
from skimage.filters import threshold_li

from solarnets.clouds.masks import Examples, Hyta, Ratio, Saturation, brightest_pixel, minimum_cross_entropy
from solarnets.clouds.schmidt import Schmidt
from solarnets.simulation.cameras import fisheye_frames
from solarnets.simulation.sky import CloudLayer, Sky


def examples(*covers):
    sun, seconds = torch.tensor([[50.0, 150.0]]), torch.zeros(1)
    views = [fisheye_frames(Sky(CloudLayer(cover=cover, seed=i)), sun, seconds) for i, cover in enumerate(covers)]
    image = torch.cat([view.frames for view in views]).permute(0, 3, 1, 2).float()
    labels = torch.where(views[0].sky, torch.cat([view.cloud for view in views]).float(), -1.0)
    return Examples(image, views[0].sky[None], brightest_pixel(image[:1]).expand(len(image), 2), labels)


def accuracy(mask, found):
    return float(((mask(*found[:3]) > 0) == found.labels)[found.labels >= 0].float().mean())


def test_minimum_cross_entropy_is_scikit_images():
    draw = np.random.default_rng(0)
    levels = np.r_[1, draw.normal(70, 25, 4000), draw.normal(160, 30, 2000)].round().clip(1, 256).astype(int)
    counts = torch.tensor(np.bincount(levels - 1, minlength=256))[None].double()
    assert int(minimum_cross_entropy(counts)) == pytest.approx(threshold_li(levels), abs=2)


def test_an_even_sky_takes_hytas_fixed_threshold():
    image = torch.tensor([[60.0, 110, 200], [150, 160, 190]]).view(2, 3, 1, 1) + torch.rand(2, 3, 8, 8)
    cloud = Hyta()(image, torch.ones(1, 8, 8, dtype=torch.bool), torch.zeros(2, 2)) > 0
    assert cloud.float().mean((1, 2)).tolist() == [0, 1]


def test_saturation_is_that_of_hsv():
    image = 255 * torch.rand(1, 3, 9, 9)
    expected = rgb_to_hsv(image[0].permute(1, 2, 0).numpy() / 255)[..., 1] < 0.41
    np.testing.assert_array_equal(Saturation()(image, image[:, 0] > 0, torch.zeros(1, 2))[0] > 0, expected)


@pytest.mark.parametrize("mask", [Hyta(), Saturation(), Ratio(0.15)])
def test_thresholds_find_simulated_cloud_and_have_a_gradient(mask):
    found = examples(0.3, 0.6)
    assert accuracy(mask, found) > 0.88
    (slope,) = torch.autograd.grad(mask(found.image.requires_grad_(), *found[1:3]).sigmoid().sum(), found.image)
    assert slope.isfinite().all() and slope.abs().sum() > 0


def test_schmidts_search_beats_the_papers_values_on_another_camera():
    found, given, searched = examples(0.0, 0.4, 0.7), Schmidt(), Schmidt(search=True)
    assert given.fit(found) == [] and len(given.library) == 1
    searched.fit(found)
    assert accuracy(searched, found) > max(0.93, accuracy(given, found))
    assert "No training frame is clear" in Schmidt().fit(examples(0.6, 0.7))[0]
