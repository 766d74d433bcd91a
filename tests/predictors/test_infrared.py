"""The infrared chain against the simulator's truth."""

import math

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from solarnets.batch import Layout
from solarnets.predictors.infrared import InfraredEncoder
from solarnets.simulation.instruments import SUN_PIXEL, infrared_frames, window_stains
from solarnets.simulation.sky import CloudLayer, Sky

LAYOUT = Layout(
    "ghi", "W/m2", [3.0, 5.0], 15.0, 40, 15.0, {}, "ineichen", {"infrared": {"shape": [60, 80], "max_gap": 45.0}}
)
LAYER = CloudLayer(height=3000.0, wind=(4.0, -2.0), cover=0.55, optical_depth=8.0, lifetime=math.inf, seed=3)
STAINS = window_stains(0)


def watch(layer, count, start=0):
    """Inputs of a camera that looks south, so that right is west."""
    seconds = 15.0 * torch.arange(start, start + count)
    sun, weather = (torch.tensor(row).repeat(count, 1) for row in ([55.0, 180.0], [15.0, 3.0, 850.0]))
    frame = infrared_frames(Sky(layer), sun, seconds, weather[:, :2], STAINS, torch.Generator().manual_seed(0))
    return {"time": 10**18 + seconds.long() * 10**9, "infrared": frame, "sun": sun, "weather": weather}


def follow(encoder, inputs, run=32):
    state, traces = encoder.initial_state(1), []
    for start in range(0, len(inputs["time"]), run):
        trace, state = encoder.trace({k: v[None, start : start + run] for k, v in inputs.items()}, state)
        traces.append(trace)
    return traces, state


@pytest.fixture(scope="module")
def encoder():
    encoder = InfraredEncoder(LAYOUT)
    assert encoder.clouds.fit([(watch(CloudLayer(cover=0.0), 64), None)]) == 64
    return encoder


@pytest.fixture(scope="module")
def cloudy(encoder):
    return follow(encoder, watch(LAYER, 32))[0][0]


def test_a_clear_frame_leaves_only_noise(encoder):
    trace = follow(encoder, watch(CloudLayer(cover=0.0), 8))[0][0]
    np.testing.assert_allclose(trace.survey.sun_pixel[-1], SUN_PIXEL, atol=0.15)
    assert trace.clouds.excess.std((1, 2)).max() < 0.25
    assert trace.clouds.probability.mean() < 0.05
    assert trace.features.isfinite().all()


def test_the_window_is_learned_while_running():
    _, state = follow(InfraredEncoder(LAYOUT), watch(CloudLayer(cover=0.0), 64))
    # The window also takes up the smooth misfit of the atmosphere's profile.
    detail = [
        (image - gaussian_filter(image, 5)).ravel() for image in (state["infrared_stains"][0].numpy(), STAINS.numpy())
    ]
    assert np.corrcoef(detail)[0, 1] > 0.9


def test_thick_cloud_has_the_true_height(cloudy):
    assert not cloudy.survey.clear.any()
    assert cloudy.clouds.height[-1].quantile(0.05) == pytest.approx(LAYER.height, rel=0.15)


def test_the_wind_is_the_true_one(cloudy):
    np.testing.assert_allclose(cloudy.wind.velocity[-1] * LAYER.height, [-4.0, 2.0], atol=0.3)


def test_the_air_that_is_pointed_at_arrives_on_time(cloudy):
    place = LAYER.height * cloudy.plane[-1].flatten(1) @ cloudy.cover[-1].T
    np.testing.assert_allclose(place, [[4 * 180, 4 * 300], [-2 * 180, -2 * 300]], atol=120)


def test_frame_by_frame_equals_whole_runs(encoder):
    inputs = {k: torch.cat([v, watch(LAYER, 10, 34)[k]]) for k, v in watch(CloudLayer(cover=0.0), 34).items()}
    whole, single = (torch.cat([t.features for t in follow(encoder, inputs, run)[0]]) for run in (32, 1))
    torch.testing.assert_close(single[-8:], whole[-8:], atol=0.02, rtol=0.01)


def test_a_gap_shows_no_motion(encoder):
    inputs = watch(LAYER, 4)
    inputs["time"][3] += 600 * 10**9
    flow = follow(encoder, inputs)[0][0].motion.flow.abs().amax((1, 2, 3))
    assert flow[0] == flow[3] == 0 < flow[2]
