import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from solarnets.motion.advection import advect, diffuse
from solarnets.motion.hmd import HeuristicMotion, Persistence
from solarnets.motion.piv import Piv
from tests.support import warped_pair

SHAPE = 96, 96


def uniform(u, v):
    return np.broadcast_to([[[u]], [[v]]], (2, *SHAPE))


def test_piv_recovers_a_turning_flow_to_a_fraction_of_a_pixel():
    y, x = np.indices(SHAPE) / 96 - 0.5
    truth = np.array([4.3 - 2 * y, -2.6 + 2 * x])
    flow = Piv(SHAPE)(*warped_pair(SHAPE, truth)).flow[0].numpy()
    assert np.linalg.norm(flow - truth, axis=0)[16:-16, 16:-16].mean() < 0.2


@given(st.integers(-9, 9), st.integers(-9, 9), st.booleans())
def test_hmd_finds_a_whole_pixel_shift(u, v, weighted):
    previous, current = warped_pair(SHAPE, uniform(u, v))
    weight = (torch.arange(96) > 20).float().expand_as(current) if weighted else None
    assert HeuristicMotion(SHAPE, reach=9)(previous, current, weight).flow[0, :, 0, 0].tolist() == [u, v]


@pytest.mark.parametrize("method", [Piv, HeuristicMotion, Persistence])
def test_a_blank_or_still_scene_does_not_move(method):
    scenes = torch.cat([torch.zeros(1, *SHAPE), torch.ones(1, *SHAPE), warped_pair(SHAPE, uniform(0, 0))[0]])
    assert method(SHAPE)(scenes, scenes).flow.abs().max() < 1e-3


@pytest.mark.parametrize("steps", [1, 3])
def test_advection_moves_the_image_and_says_where_it_is_valid(steps):
    image = torch.rand(1, 2, 12, 16)
    moved, valid = advect(image, torch.tensor([3.0, -2.0]).view(1, 2, 1, 1), steps)
    torch.testing.assert_close(moved[..., :10, 3:], image[..., 2:, :13])
    assert valid[0, :10, 3:].all() and valid.sum() == 130


def test_diffusion_is_a_gaussian_filter():
    image = torch.rand(1, 1, 40, 50)
    expected = gaussian_filter(image[0, 0].numpy(), 2.0, truncate=6)
    np.testing.assert_allclose(
        diffuse(image, torch.tensor([2.0]))[0, 0, 12:-12, 12:-12], expected[12:-12, 12:-12], atol=1e-4
    )
