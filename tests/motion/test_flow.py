import cv2
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from solarnets.motion.interface import dynamics
from solarnets.motion.lucas_kanade import LucasKanade
from solarnets.tensors import gaussian_blur, resize
from tests.support import warped_pair

SHAPE = (60, 80)
Y, X = np.indices(SHAPE) - np.array([30.0, 40.0])[:, None, None]
FLOWS = {
    "slow": np.stack([0 * X + 0.4, 0 * X - 0.3]),
    "fast": np.stack([0 * X - 5.0, 0 * X + 3.0]),
    "turn": 0.03 * np.stack([-Y, X]),
    "spread": 0.03 * np.stack([X, Y]),
}


def endpoint_error(found, true):
    return np.hypot(*(np.asarray(found) - true))[8:-8, 8:-8].mean()


@pytest.mark.parametrize("name", FLOWS)
def test_lucas_kanade_recovers_a_known_warp_as_well_as_farneback(name):
    previous, current = warped_pair(SHAPE, FLOWS[name])
    error = endpoint_error(LucasKanade(SHAPE)(previous, current).flow[0], FLOWS[name])
    images = ((255 * image[0].numpy()).round().astype("uint8") for image in (current, previous))
    peer = -cv2.calcOpticalFlowFarneback(*images, None, 0.5, 3, 15, 3, 5, 1.2, 0).transpose(2, 0, 1)
    assert error < 0.08
    assert error < endpoint_error(peer, FLOWS[name]) + 0.01


@pytest.mark.parametrize("image", [torch.zeros(1, *SHAPE), warped_pair(SHAPE, FLOWS["slow"])[0]])
def test_a_blank_or_still_scene_gives_zero_flow(image):
    motion = LucasKanade(SHAPE)(image, image)
    assert motion.flow.abs().max() < 1e-3
    assert ((motion.confidence >= 0) & (motion.confidence <= 1)).all()


def test_weights_pick_the_layer_and_confidence_falls_on_flat_sky():
    previous, current = warped_pair(SHAPE, FLOWS["slow"])
    weight = torch.ones_like(current)
    weight[:, 24:36, 34:46] = 0.0
    current[:, 26:34, 36:44] = previous[:, 26:34, 36:44]  # a stain that stands still
    previous[..., :20] = current[..., :20] = 0.5
    plain, weighted = (LucasKanade(SHAPE)(previous, current, w) for w in (None, weight))
    assert abs(weighted.flow[0, 0, 30, 40] - 0.4) < 0.5 * abs(plain.flow[0, 0, 30, 40] - 0.4)
    assert weighted.confidence[0, 30, 2] < 0.2 * weighted.confidence[0, 30, 65]


def test_flow_has_finite_gradients():
    previous, current = warped_pair(SHAPE, FLOWS["slow"])
    LucasKanade(SHAPE)(previous.requires_grad_(), current).flow.sum().backward()
    assert previous.grad.isfinite().all()
    assert previous.grad.abs().sum() > 0


@pytest.mark.parametrize("with_gradient", [False, True])
def test_filters_of_large_images_are_scipys_and_torchs(with_gradient):
    shape = (131, 150)
    image = torch.rand(2, *shape, requires_grad=with_gradient)
    total = gaussian_filter(image.detach().numpy(), (0, 2, 2), mode="constant", truncate=3)
    cover = gaussian_filter(np.ones(shape), 2, mode="constant", truncate=3)
    np.testing.assert_allclose(gaussian_blur(shape, 2.0)(image).detach(), total / cover, atol=1e-5)
    for output in [(40, 70), (200, 170)]:
        expected = torch.nn.functional.interpolate(image[None], output, mode="bilinear")[0]
        torch.testing.assert_close(resize(shape, output)(image), expected, atol=1e-4, rtol=0)


def test_the_flow_of_large_images_scripts_and_exports_for_any_batch_with_its_gradient():
    method = LucasKanade((48, 128), levels=2, iterations=1)
    images = tuple(torch.rand(2, 3, 48, 128))
    any_batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(method, images, dynamic_shapes=(any_batch, any_batch)).module()
    pair = [image[:1].requires_grad_() for image in images]
    expected = method(*pair)
    expected_gradient = torch.autograd.grad(expected.flow.sum(), pair)
    for deployed in (torch.jit.script(method), program):
        found = deployed(*pair)
        torch.testing.assert_close(tuple(found), tuple(expected), atol=1e-4, rtol=0)
        torch.testing.assert_close(torch.autograd.grad(found[0].sum(), pair), expected_gradient, atol=0.01, rtol=0.01)


def test_the_flows_gradient_matches_finite_differences():
    method = LucasKanade((24, 24)).double()
    images = [image.double().requires_grad_() for image in warped_pair((24, 24), np.full((2, 24, 24), 0.4))]
    assert torch.autograd.gradcheck(method, images, fast_mode=True)


def test_divergence_and_vorticity_of_linear_fields():
    fields = dynamics(torch.tensor(np.stack([FLOWS["turn"], FLOWS["spread"]])))
    np.testing.assert_allclose(fields.vorticity.mean((1, 2)), [0.06, 0], atol=1e-9)
    np.testing.assert_allclose(fields.divergence.mean((1, 2)), [0, 0.06], atol=1e-9)
    np.testing.assert_allclose(fields.magnitude[0], 0.03 * np.hypot(X, Y), atol=1e-9)
