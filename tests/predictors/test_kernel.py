import torch

from solarnets.kernels.regressor import Prediction
from solarnets.predictors.base import Encoder
from solarnets.predictors.history import HistoryFeatures
from solarnets.predictors.kernel import Expert, KernelPredictor
from tests.probes import NORMAL_QUANTILES


class Constant(torch.nn.Module):
    """A regressor with one answer for both horizons."""

    def __init__(self, mean, variance):
        super().__init__()
        self.mean = mean
        self.variance = variance

    def forward(self, features):
        ones = torch.ones(len(features), 2)
        return Prediction(self.mean * ones, self.variance * ones)


def test_an_expert_undoes_the_scaling_of_its_targets():
    change = torch.tensor([0.1, -0.2]) + torch.tensor([0.05, 0.3]) * torch.randn(100, 2)
    expert = Expert(Constant(1.5, 4.0), features=3, horizons=2)
    expert.fit_scales(torch.randn(100, 3), change)
    found = expert(torch.randn(1, 3))
    torch.testing.assert_close(expert.targets(found.mean), torch.full((1, 2), 1.5))
    torch.testing.assert_close(found.mean[0], change.mean(0) + 1.5 * change.std(0))
    torch.testing.assert_close(found.variance[0], 4 * change.var(0))


def test_each_sky_adds_its_own_experts_change_to_the_index():
    predictor = KernelPredictor(HistoryFeatures(12), Encoder(), horizons=2)
    predictor.add_expert(Constant(-0.1, 0.01**2))
    predictor.add_expert(Constant(0.2, 0.05**2))
    predictor.routes[predictor.sky_names.index("overcast")] = 1
    inputs = {
        "time": torch.tensor([1, 1]),
        "sun": torch.full((2, 2), 45.0),
        "history": torch.tensor([[800.0], [160.0]]).expand(-1, 12),
        "history_clear_sky": torch.full((2, 12), 800.0),
        "clear_sky": torch.tensor([[1000.0, 500.0]]).expand(2, -1),
    }
    forecast, _ = predictor.step(inputs, predictor.initial_state(2))
    assert [predictor.sky_names[sky] for sky in forecast.sky] == ["clear", "overcast"]
    torch.testing.assert_close(forecast.mean, torch.tensor([[900.0, 450.0], [400.0, 200.0]]))
    torch.testing.assert_close(forecast.quantiles[1, 0], 400 + 50 * NORMAL_QUANTILES)
