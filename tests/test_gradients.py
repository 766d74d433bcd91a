"""Every image model's forecast has a finite gradient to its pixels, which finite differences confirm."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from solarnets.clouds.window import WindowModel
from solarnets.models.checkpoint import load_checkpoint
from solarnets.predictors.intervals import MapPredictor
from tests.support import CASES, windows_of

FRAMES = {
    "infrared": "infrared",
    "nowcaster": "infrared",
    "sky_intervals": "images",
    "multiview_cnn": "images",
    "satellite_gp": "field",
    "satellite_motion": "field",
    "cloud_mask": "picture",
}
LEVEL = {"infrared": 1.0, "images": 1.0, "picture": 1.0, "field": 0.01}  # about the least step of a pixel's value


def predictor_and_steps(trained, name):
    """A fitted predictor, and the inputs of two streams at consecutive times."""
    predictor = load_checkpoint(trained(name, *CASES[name]) / "model.ckpt").predictor.requires_grad_(False)
    data = windows_of(*CASES[name])
    if name == "cloud_mask":
        return predictor, [data.batch(np.arange(2), frames=True).inputs]
    if name == "sky_intervals":  # its clusters are a table, so the maps that they read are checked
        predictor = MapPredictor(predictor.camera)
        methods = len(predictor.camera.names)
        predictor.camera.method = torch.tensor([methods - 1, predictor.camera.names.index("piv")])
    rows = np.flatnonzero(data.scored.all(1))[[-12, -4]]
    return predictor, [data.batch(rows + step, frames=True).inputs for step in (-1, 0)]


def answer_to(frames, predictor, steps, key):
    """Every real number of the last step's answer, with ``frames`` in place of the steps' own."""
    state = predictor.initial_state(frames.shape[1])
    for frame, inputs in zip(frames, steps, strict=True):
        answer, state = predictor.step(inputs | {key: frame}, state)
    parts = answer if isinstance(answer, tuple) else [answer]
    numbers = torch.cat([part.flatten() for part in parts if part.is_floating_point()])
    return numbers[numbers.isfinite()]


@pytest.fixture
def in_double(monkeypatch):
    """Calling it makes predictors compute in float64, which finite differences need."""

    def switch():
        torch.set_default_dtype(torch.float64)
        monkeypatch.setattr(torch.Tensor, "float", torch.Tensor.double)

    yield switch
    torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", FRAMES)
def test_the_gradient_matches_finite_differences(trained, in_double, name):
    predictor, steps = predictor_and_steps(trained, name)
    key = FRAMES[name]
    in_double()
    predictor.double()
    steps = [{n: value.double() if value.is_floating_point() else value for n, value in s.items()} for s in steps]
    frames = torch.stack([inputs[key] for inputs in steps]).double()
    frames += LEVEL[key] * torch.rand_like(frames)  # whole numbers tie, and a maximum has no slope at a tie

    # fast_mode widens its tolerance with the count of pixels, so a few random directions are checked exactly.
    directions = LEVEL[key] * torch.randn(*frames.shape, 2)
    mixing = torch.randn(3, len(answer_to(frames, predictor, steps, key)))

    def mixed_answer(distances):
        return mixing @ answer_to(frames + directions @ distances, predictor, steps, key)

    start = torch.zeros(2, requires_grad=True)
    (slope,) = torch.autograd.grad(mixed_answer(start).sum(), start)
    assert slope.abs().min() > 1e-4
    assert gradcheck(mixed_answer, start, eps=1e-6, atol=1e-6, rtol=1e-3, check_undefined_grad=False)


@pytest.mark.parametrize("name", FRAMES)
def test_the_gradient_is_finite_on_real_flat_and_missing_frames(trained, name):
    predictor, steps = predictor_and_steps(trained, name)
    key = FRAMES[name]
    real = torch.stack([inputs[key] for inputs in steps]).float()
    missing = torch.full_like(real, torch.nan if key == "field" else 0.0)
    one_stream_missing = torch.stack([real[:, 0], missing[:, 1]], 1)
    kinds = {"real": real, "flat": torch.full_like(real, real.nanmedian()), "missing": one_stream_missing}
    for kind, frames in kinds.items():
        frames.requires_grad_()
        (gradient,) = torch.autograd.grad(answer_to(frames, predictor, steps, key).sum(), frames)
        assert gradient.isfinite().all(), kind


def test_the_stains_have_a_gradient_to_the_clear_frames():
    window = WindowModel((2, 2), frames=3).double()
    residuals = torch.randn(1, 3, 2, 2, dtype=torch.float64, requires_grad=True)
    clear = torch.ones(1, 3, dtype=torch.bool)
    assert gradcheck(lambda frames: window(frames, clear, window.initial_state(1)).stains, residuals)
