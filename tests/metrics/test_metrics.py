import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

from solarnets.batch import QUANTILE_LEVELS
from solarnets.metrics.point import PointScores, SkillInterval
from solarnets.metrics.probabilistic import Crps, IntervalScores, PitHistogram
from solarnets.metrics.ramps import RampScores

NORMAL = torch.tensor(stats.norm.ppf(QUANTILE_LEVELS))


def one_group(values):
    return torch.zeros(len(values), dtype=torch.int64)


def test_point_scores_match_scikit_learn_in_each_group():
    forecast, observed, reference = 100 + 500 * torch.rand(3, 200, dtype=torch.float64)
    scores = PointScores(3)(forecast, observed, reference, torch.arange(200) % 2)
    f, o, r = forecast[1::2], observed[1::2], reference[1::2]
    rmse, mape = metrics.root_mean_squared_error, metrics.mean_absolute_percentage_error
    expected = {
        "mbe": (f - o).mean(),
        "mae": metrics.mean_absolute_error(o, f),
        "rmse": rmse(o, f),
        "rmae": metrics.mean_absolute_error(o, f) / o.mean(),
        "rrmse": rmse(o, f) / o.mean(),
        "mape": mape(o, f),
        "skill": 1 - rmse(o, f) / rmse(o, r),
        "mape_skill": 1 - mape(o, f) / mape(o, r),
    }
    for name, value in expected.items():
        assert scores[name][1].item() == pytest.approx(float(value)), name
        assert scores[name][2].isnan()


@given(st.integers(1, 49))
def test_scores_do_not_depend_on_batches_or_unscored_rows(cut):
    rows, metric = [*torch.rand(3, 50), one_group(range(50))], PointScores(1)
    metric.update(*(part[:cut] for part in rows))
    metric.update(*(part[cut:] for part in rows))
    metric.update(torch.ones(1), torch.full((1,), torch.nan), torch.ones(1), one_group([0]))
    torch.testing.assert_close(metric.compute(), PointScores(1)(*rows))


def test_a_calibrated_gaussian_scores_as_theory_says():
    observed = torch.randn(40000, dtype=torch.float64)
    quantiles, group = NORMAL.expand(40000, -1), one_group(observed)
    crps = Crps(1)(quantiles, observed, 0 * observed, group)
    assert crps["crps"] == pytest.approx(1 / np.sqrt(np.pi), rel=0.015)
    assert crps["crps_skill"] == pytest.approx(1 - np.sqrt(0.5), abs=0.01)
    intervals = IntervalScores(1, scale=2.0)(quantiles, observed, group)
    assert [float(intervals[f"picp_{c}"]) for c in (50, 80, 95)] == pytest.approx([0.5, 0.8, 0.95], abs=0.01)
    assert intervals["pinaw_95"] == pytest.approx(1.96, abs=1e-3)
    pit = PitHistogram(1)(quantiles, observed, group)["pit"][0]
    np.testing.assert_allclose(pit, np.diff([0, *QUANTILE_LEVELS, 1]), atol=0.005)


def test_crps_of_a_point_forecast_is_its_absolute_error():
    scores = Crps(1)(torch.full((1, 21), 3.0), torch.tensor([10.0]), torch.tensor([3.0]), one_group([0]))
    assert (scores["crps"].item(), scores["crps_skill"].item()) == pytest.approx((7.0, 0.0))


def test_ramps():
    forecast, observed = torch.tensor([[80.0, 20, 80, 50, 50], [90, 90, 55, 10, 52]])
    scores = RampScores(1)(forecast, observed, torch.full((5,), 50.0), torch.full((5,), 100.0), one_group(forecast))
    assert [int(scores[name]) for name in ("ramps", "ramp_hits", "ramp_false_alarms")] == [3, 1, 2]


def test_the_skill_interval_covers_the_truth_when_errors_come_in_blocks():
    block, covered = torch.arange(1200) // 30, 0
    for _ in range(100):
        forecast, reference = torch.randn(2, 40)[:, block] * torch.tensor([[0.8], [1.0]])
        scores = SkillInterval(1, 40, draws=400)(forecast, 0 * forecast, reference, one_group(block), block)
        covered += scores["skill_interval"][0, 0] < 0.2 < scores["skill_interval"][0, 1]
    assert 87 <= covered <= 99


def test_the_skill_interval_is_scipys_bootstrap():
    forecast, reference = torch.randn(2, 200, dtype=torch.float64)

    def skill(ours, held, axis):
        return 1 - np.linalg.norm(ours, axis=axis) / np.linalg.norm(held, axis=axis)

    peer = stats.bootstrap((forecast.numpy(), reference.numpy()), skill, paired=True, method="percentile", rng=0)
    scores = SkillInterval(1, 200, draws=8000)(
        forecast, 0 * forecast, reference, one_group(forecast), torch.arange(200)
    )
    np.testing.assert_allclose(scores["skill_interval"][0], peer.confidence_interval, atol=0.15 * peer.standard_error)


def test_mape_leaves_out_observations_of_zero():
    forecast = torch.tensor([110.0, 5.0])
    observed = torch.tensor([100.0, 0.0])
    assert PointScores(1)(forecast, observed, forecast, one_group(observed))["mape"].item() == pytest.approx(0.1)


def test_a_certain_forecast_that_comes_true_is_covered_and_calibrated():
    arguments = torch.zeros(1, 21), torch.zeros(1), one_group([0])
    assert IntervalScores(1)(*arguments)["picp_50"] == 1
    np.testing.assert_allclose(PitHistogram(1)(*arguments)["pit"][0], np.diff([0, *QUANTILE_LEVELS, 1]))


def test_hits_are_a_share_of_observed_ramps_and_false_alarms_of_forecast_ones():
    forecast = torch.tensor([80.0, 80, 50, 50, 50])
    observed = torch.tensor([90.0, 50, 90, 10, 10])
    scores = RampScores(1)(forecast, observed, torch.full((5,), 50.0), torch.full((5,), 100.0), one_group(forecast))
    assert scores["ramp_hit_rate"] == 1 / 4
    assert scores["ramp_false_alarm_ratio"] == 1 / 2
