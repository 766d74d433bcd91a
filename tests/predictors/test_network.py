import pytest
import torch

from solarnets.batch import Camera, Layout
from solarnets.predictors.network import NetworkEncoder
from tests.motion.test_shadows import PLACES, shadows

AHEAD = 10  # rows of a second


@pytest.fixture(scope="module")
def encoder():
    sensors = [{"name": str(n), "east": east, "north": north} for n, (east, north) in enumerate(PLACES.tolist())]
    details = {"sensors": sensors, "shares": [1 / len(sensors)] * len(sensors)}
    camera = Camera(shape=[len(sensors)], step=1.0, max_gap=3.0, details=details)
    return NetworkEncoder(Layout("ghi", horizons=[AHEAD / 60], step=1.0, cameras={"network": camera}))


def encoded(encoder, index, run_length):
    time = 1_700_000_000 * 10**9 + 10**9 * torch.arange(len(index))
    inputs = {"time": time, "network": 800 * index, "history_clear_sky": torch.full((len(index), 1), 800.0)}
    state = encoder.initial_state(1)
    parts = []
    for rows in torch.arange(len(index)).split(run_length):
        features, state = encoder({name: value[None, rows] for name, value in inputs.items()}, state)
        parts.append(features[0])
    return torch.cat(parts)


@pytest.mark.parametrize("wind", [(9.0, 3.0), (-5.0, -8.0)])
def test_the_change_upwind_comes_true_in_any_wind_and_with_a_sensor_out(encoder, wind):
    index = shadows(wind, 1, rows=900)
    mean = index.mean(1)
    index[400:, 2] = torch.nan
    came = (mean[AHEAD:] - mean[:-AHEAD])[300:]
    foreseen = encoded(encoder, index, 60)[300:-AHEAD, 4]
    assert (came - foreseen).norm() < 0.85 * came.norm()


def test_scripted_steps_give_the_numbers_of_runs(encoder):
    index = shadows((9.0, 3.0), 1, rows=200)
    with torch.jit.optimized_execution(False):
        in_steps = encoded(torch.jit.script(encoder), index, 1)
    torch.testing.assert_close(in_steps, encoded(encoder, index, 60), atol=1e-3, rtol=0)
