import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from solarnets.batch import Layout
from solarnets.datamodules.readers.interface import DAY, MINUTE
from solarnets.deploy.weights import PRETRAINED, load_weights, weights_path
from solarnets.errors import InputError
from solarnets.predictors.any_site import AnySite
from solarnets.predictors.site_memory import SiteMemory

MIDNIGHT = 19_800 * DAY


def layout_of(step_min=10, horizons=(10.0, 60.0)):
    return Layout("ghi", horizons=list(horizons), step=60.0 * step_min, history=180)


def stream(index, step_min=10, horizons=2, history=180):
    """One stream's inputs for this clear-sky index, under a clear sky of 800 and a Sun that stands still."""
    steps = len(index)
    padded = torch.cat([torch.full((history - 1,), torch.nan), torch.as_tensor(index).float()])
    inputs = {
        "time": MIDNIGHT + step_min * MINUTE * torch.arange(steps),
        "sun": torch.tensor([45.0, 180.0]).expand(steps, 2),
        "history": 800 * padded.unfold(0, history, 1),
        "history_clear_sky": torch.full((steps, history), 800.0),
        "clear_sky": torch.full((steps, horizons), 800.0),
    }
    return {name: value[None] for name, value in inputs.items()}


def test_the_memory_finds_the_clear_level_and_a_daily_dip():
    hour = np.arange(10 * 144) / 6 % 24
    index = np.where((hour >= 13) & (hour < 15), 0.4, 1.1)
    memory = SiteMemory(layout_of(horizons=[120.0]))
    found, _ = memory(stream(index), memory.initial_state(1))
    noon_of_last_day = 9 * 144 + 72
    np.testing.assert_allclose(found.usual[noon_of_last_day], [1.1, 0.4], atol=0.08)
    np.testing.assert_allclose(found.clear[noon_of_last_day], [1.1, 1.1], atol=0.01)
    assert found.hours[72, 1] == 0  # on the first day, nothing is known of the afternoon


@given(st.sampled_from([1, 7, 15, 60]), st.integers(1, 29), st.integers(0, 100))
def test_steps_and_runs_agree_and_quantiles_never_cross(step_min, cut, seed):
    predictor = AnySite(layout_of(step_min, (5.0, 180.0)), load_weights().network)
    inputs = stream(np.random.default_rng(seed).uniform(0, 1.3, 30), step_min)
    whole, _ = predictor.run(inputs, predictor.initial_state(1))
    _, state = predictor.run({name: value[:, :cut] for name, value in inputs.items()}, predictor.initial_state(1))
    single, _ = predictor.step({name: value[:, cut] for name, value in inputs.items()}, state)
    torch.testing.assert_close(single.quantiles, whole.quantiles[:, cut], atol=0.05, rtol=0)
    assert (whole.quantiles.diff(dim=3) >= 0).all()


def test_the_pretrained_weights_are_sure_of_a_steady_sky_and_not_of_a_broken_one():
    predictor = AnySite(layout_of(1, (3.0, 30.0)), load_weights().network)
    widths = []
    for index in (np.ones(30), np.tile([1.05, 1.0, 0.4, 0.35, 1.0], 6)):
        forecast, _ = predictor.run(stream(index, 1), predictor.initial_state(1))
        widths.append(forecast.quantiles[0, -1, 0, -2] - forecast.quantiles[0, -1, 0, 1])
    assert widths[0] < 40 and widths[1] > 400
    assert weights_path(PRETRAINED).stat().st_size < 2e6


def test_what_came_before_a_night_or_gap_is_not_read_and_a_short_history_will_do():
    predictor = AnySite(layout_of(), load_weights().network)
    inputs = {name: value[:, -1].clone() for name, value in stream(np.linspace(0.2, 0.9, 50)).items()}
    inputs["history_clear_sky"][:, -11] = torch.nan
    short = {name: value[:, -10:] if name.startswith("history") else value for name, value in inputs.items()}
    torch.testing.assert_close(*(predictor.step(part, predictor.initial_state(1))[0][:2] for part in (inputs, short)))


@pytest.mark.parametrize("layout", [layout_of(0.25), layout_of(120), layout_of(horizons=[240.0]), Layout("dni")])
def test_data_beyond_the_training_is_refused(layout):
    with pytest.raises(InputError, match="pretrained model"):
        AnySite(layout, load_weights().network)


@pytest.mark.parametrize(
    ("azimuth", "stored"),
    [(100.0, [687.5, 652.2, 471.2, 797.5, 281.6, 858.5]), (260.0, [668.4, 605.1, 382.0, 828.8, 177.4, 923.9])],
)
def test_the_shipped_weights_give_their_stored_forecast_in_the_morning_and_the_evening(azimuth, stored):
    """The weights were trained on these features, so no feature may change under them. The values are version 0.3's."""
    predictor = AnySite(layout_of(), load_weights().network)
    inputs = stream(0.6 + 0.3 * np.sin(np.arange(30) / 2))
    inputs["sun"] = torch.tensor([25.0, azimuth]).expand(1, 30, 2)
    forecast, _ = predictor.run(inputs, predictor.initial_state(1))
    found = torch.cat([forecast.mean[0, -1], forecast.quantiles[0, -1, :, [0, -1]].flatten()])
    np.testing.assert_allclose(found.detach(), stored, atol=0.2)
