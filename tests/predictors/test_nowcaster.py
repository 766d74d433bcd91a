import pytest
import torch

from solarnets.batch import Camera, Layout
from solarnets.datamodules.readers.interface import MINUTE
from solarnets.predictors.base import Encoder
from solarnets.predictors.columns import Column
from solarnets.predictors.nowcaster import Nowcaster
from solarnets.predictors.sources import HeldSource

CAMERA = Camera(shape=[4], step=60.0, max_gap=180.0, details={})
LAYOUT = Layout("ghi", horizons=[2.0, 8.0], step=60.0, history=12, cameras={"infrared": CAMERA}, held=True)
NOW = 10**18


class PassThrough(Encoder):
    """A frame is its own features: one of the whole sky, then the air 2, 4 and 8 minutes upwind."""

    def __init__(self):
        super().__init__("infrared")
        self.horizons = torch.tensor([120.0, 240.0, 480.0])

    def columns(self):
        return [Column("sky", "cover"), *(Column("upwind", "change", sector) for sector in range(3))]

    def forward(self, inputs, state):
        return inputs["infrared"], {}


def inputs_of(batch, age_minutes=0):
    return {
        "time": torch.full((batch,), NOW),
        "sun": 60 * torch.rand(batch, 2),
        "history": 800 * torch.rand(batch, 12),
        "history_clear_sky": torch.full((batch, 12), 800.0),
        "clear_sky": torch.tensor([820.0, 880.0]).expand(batch, -1),
        "infrared": torch.randn(batch, 4),
        "infrared_time": torch.full((batch,), NOW - age_minutes * MINUTE),
    }


def first_forecast(predictor, inputs):
    with torch.no_grad():
        return predictor.step(inputs, predictor.initial_state(len(inputs["time"])))[0]


def untrained():
    return Nowcaster(LAYOUT, [PassThrough()], width=8, depth=2, dropout=0.0).eval()


@pytest.fixture
def predictor():
    """With random weights, under which every input matters."""
    predictor = untrained()
    for weights in (predictor.linear, *predictor.network.parameters()):
        torch.nn.init.normal_(weights, std=0.1)
    predictor.usual_change.fill_(0.02)
    return predictor


def test_before_training_the_mean_is_smart_persistence():
    inputs = inputs_of(5)
    expected = inputs["history"][:, -1:] / 800 * inputs["clear_sky"]
    torch.testing.assert_close(first_forecast(untrained(), inputs).mean, expected)


def test_quantiles_never_cross_or_fall_below_zero_whatever_the_weights(predictor):
    for weights in predictor.network.parameters():
        torch.nn.init.normal_(weights)
    quantiles = first_forecast(predictor, inputs_of(50)).quantiles
    assert (quantiles >= 0).all()
    assert (quantiles.diff(dim=2) >= -1e-2).all()


def test_streams_of_a_batch_do_not_touch_each_other(predictor):
    inputs = inputs_of(4)
    inputs["infrared_time"][1] = 0
    together = first_forecast(predictor, inputs)
    for row in range(4):
        alone = first_forecast(predictor, {name: value[[row]] for name, value in inputs.items()})
        torch.testing.assert_close(alone.mean[0], together.mean[row])
        torch.testing.assert_close(alone.quantiles[0], together.quantiles[row])


@pytest.mark.parametrize(("age_minutes", "is_read"), [(0, True), (3, True), (4, False)])
def test_a_frame_is_read_until_it_is_out_of_date(predictor, age_minutes, is_read):
    inputs = inputs_of(5, age_minutes)
    other = inputs | {"infrared": torch.randn(5, 4)}
    assert torch.equal(first_forecast(predictor, inputs).mean, first_forecast(predictor, other).mean) != is_read


@pytest.mark.parametrize(("age_minutes", "stretch"), [(0, 1.0), (10, 2.0)])
def test_quantiles_widen_only_while_the_source_is_down(predictor, age_minutes, stretch):
    inputs = inputs_of(5, age_minutes)
    inputs["history"][:, -1] = 600
    before = first_forecast(predictor, inputs)
    predictor.widening.fill_(2.0)
    after = first_forecast(predictor, inputs)
    torch.testing.assert_close(after.quantiles.diff(dim=2), stretch * before.quantiles.diff(dim=2), atol=1e-3, rtol=0)
    torch.testing.assert_close(after.mean, before.mean)


def test_a_source_keeps_its_features_until_a_newer_frame_comes():
    source = HeldSource(PassThrough(), LAYOUT)
    first = inputs_of(2, age_minutes=1)
    second = inputs_of(2, age_minutes=1)
    second["infrared_time"][1] = NOW
    seen = source(second, source(first, source.initial_state(2)))["infrared_seen"]
    assert torch.equal(seen[0], first["infrared"][0])
    assert torch.equal(seen[1], second["infrared"][1])


def test_trust_is_the_share_of_the_networks_change_that_is_taken(predictor):
    inputs = inputs_of(5)
    inputs["history"][:, -1] = 400
    persistence = inputs["clear_sky"] / 2
    predictor.linear.data.zero_()
    whole_change = first_forecast(predictor, inputs).mean - persistence
    predictor.trust.fill_(0.25)
    assert whole_change.abs().max() > 0.1
    torch.testing.assert_close(first_forecast(predictor, inputs).mean, persistence + whole_change / 4)


def test_rows_with_a_source_have_linear_weights_of_their_own(predictor):
    inputs = inputs_of(2)
    inputs["infrared_time"][0] = 0
    before = first_forecast(predictor, inputs).mean
    predictor.linear.data[1] += 1
    assert (first_forecast(predictor, inputs).mean != before).any(1).tolist() == [False, True]


def test_an_older_frame_is_read_further_upwind():
    seen = torch.tensor([[0.0, 1.0, 2.0, 3.0]] * 2)
    upwind, _ = HeldSource(PassThrough(), LAYOUT).read(seen, torch.tensor([0.0, 120.0]), torch.tensor([True, True]))
    assert upwind[:, 0, 0].tolist() == pytest.approx([1, 2], abs=0.01)
