import pytest
import torch

from solarnets.batch import Layout
from solarnets.errors import InputError
from solarnets.predictors.base import Correction, camera_of, in_unit
from tests.probes import NORMAL_QUANTILES, Counting


class Rising(Correction):
    """Raises the quantiles by 100 more at each step."""

    def initial_state(self, batch):
        return {"rise": torch.zeros(batch, 1, 1, 1)}

    def forward(self, inputs, quantiles, sky, state):
        rise = state["rise"] + 100
        return quantiles + rise, {"rise": rise}


def inputs_of(measured):
    return {"time": torch.tensor([1]), "history": torch.tensor([[0, measured]]), "clear_sky": torch.ones(1, 2)}


@pytest.mark.parametrize("call", ["step", "forward"])
def test_a_step_corrects_the_quantiles_alone_and_carries_both_states(call):
    predictor = Counting()
    predictor.correction = Rising()
    state = predictor.initial_state(1)
    for mean, rise in [(500.0, 100), (501.0, 200), (502.0, 300)]:
        forecast, state = getattr(predictor, call)(inputs_of(500.0), state)
        assert forecast.mean.tolist() == [[mean, mean]]
        torch.testing.assert_close(forecast.quantiles[0, 1], mean + rise + 10 * NORMAL_QUANTILES)


def test_a_step_leaves_the_state_that_it_was_given_as_it_is():
    predictor = Counting()
    predictor.correction = Rising()
    state = predictor.initial_state(1)
    predictor.step(inputs_of(500.0), state)
    torch.testing.assert_close(state, predictor.initial_state(1))


def test_inputs_of_any_precision_give_float32_and_times_stay_whole():
    predictor = Counting()
    inputs = inputs_of(500.0)
    inputs["history"] = inputs["history"].double()
    forecast, _ = predictor.step(inputs, predictor.initial_state(1))
    assert forecast.mean.dtype == torch.float32
    assert forecast.sky.dtype == torch.int64  # the probe gives it the type of the time


def test_an_index_is_scaled_by_its_horizons_clear_sky_and_is_never_negative():
    index = torch.tensor([[0.5, -0.25]])
    quantiles = torch.tensor([[[0.25, 1.0], [-0.5, 0.5]]])
    forecast = in_unit(index, quantiles, torch.tensor([[800.0, 400.0]]), torch.tensor([2]))
    assert forecast.mean.tolist() == [[400, 0]]
    assert forecast.quantiles.tolist() == [[[200, 800], [0, 200]]]


def test_a_missing_camera_names_the_reader_that_has_one():
    with pytest.raises(InputError, match="data=sky_images"):
        camera_of(Layout("ghi"), "images")


def test_a_run_gives_the_numbers_of_its_steps():
    predictor = Counting()
    measured = torch.tensor([[500.0, 400, 300], [100, 200, 300]])
    inputs = {"time": torch.ones(2, 3).long(), "history": measured[..., None], "clear_sky": torch.ones(2, 3, 1)}
    forecast, state = torch.jit.script(predictor).run(inputs, predictor.initial_state(2))
    assert forecast.mean[..., 0].tolist() == [[500, 401, 302], [100, 201, 302]]
    assert state["steps"].tolist() == [[3], [3]]
