import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, stats

from solarnets.metrics.table import member_scores, plain, score_table
from tests.predictions import known_predictions


def test_each_horizon_has_the_scores_of_its_own_rows():
    scores = score_table(known_predictions().sample(frac=1, random_state=0), width_scale=100.0)
    near = {"rows": 16, "mbe": 10, "rmse": 10, "reference_rmse": 40, "skill": 0.75, "picp_50": 0, "picp_95": 1}
    far = {"rows": 16, "mbe": 30, "rmse": 30, "reference_mae": 40, "skill": 0.25, "picp_95": 0, "pinaw_95": 0.392}
    for horizon, expected in (("3", near), ("8", far)):
        assert {name: scores["horizons"][horizon][name] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert scores["skill"] == pytest.approx(0.5)


def test_pooled_errors_weigh_rows_and_macro_errors_weigh_skies():
    scores = score_table(known_predictions())
    assert scores["rmae"] == pytest.approx(20 / 650)
    assert scores["rrmse"] == pytest.approx(np.sqrt(500) / 650)
    assert scores["macro_rmae"] == pytest.approx((20 / 800 + 20 / 200) / 2)
    assert scores["sky"]["overcast"]["8"]["rows"] == 4
    assert scores["sky"]["overcast"]["8"]["rmae"] == pytest.approx(30 / 200)


def test_a_sky_lists_only_the_horizons_that_it_has():
    table = known_predictions().query("sky == 'clear' or horizon_min == 8")
    assert list(score_table(table)["sky"]["overcast"]) == ["8"]


def test_a_long_record_is_resampled_by_days_and_its_interval_holds_the_skill():
    table = known_predictions(days=40)
    table["forecast"] += np.repeat(np.random.default_rng(0).normal(0, 10, 40), 16)
    scores = score_table(table)
    assert scores["bootstrap"]["blocks"] == 40
    for part in (scores, *scores["horizons"].values()):
        low, high = part["skill_interval"]
        assert low < part["skill"] < high


def test_undefined_scores_are_null_in_json():
    table = known_predictions(days=1, rows=1)
    scores = score_table(table.assign(persistence=table["observed"]))
    stored = json.loads(json.dumps(scores, allow_nan=False))
    assert stored["skill"] is None
    assert stored["skill_interval"] == [None, None]
    assert plain(torch.tensor([[1.0, torch.inf]])) == [[1.0, None]]


def test_a_member_is_scored_on_the_rows_that_it_has():
    table = pd.DataFrame(
        {
            "horizon_min": [15.0, 15.0, 30.0, 30.0],
            "observed": [100.0, 300.0, 100.0, 300.0],
            "persistence": [110.0, 310.0, 180.0, 380.0],
            "_member:model": [120.0, np.nan, 120.0, 320.0],
        }
    )
    members = member_scores(table)["members"]
    assert members["rrmse"]["model"]["horizons"] == pytest.approx({"15": 0.2, "30": 0.1})
    assert members["best"] == {"15": "smart persistence", "30": "model"}


def test_the_resampled_days_are_local_ones():
    table = known_predictions(days=40)
    table["issue_time"] += pd.Timedelta(hours=13.5)  # across midnight UTC, in an Australian morning
    assert score_table(table, longitude=150.0)["bootstrap"]["blocks"] == 40


def test_crps_skill_is_over_the_absolute_error_of_persistence():
    scores = score_table(known_predictions())["horizons"]["3"]
    exact = 10 * (2 * stats.norm.cdf(1) - 1 + 2 * stats.norm.pdf(1) - np.pi**-0.5)  # of a Gaussian, one deviation off
    assert scores["crps_skill"] == pytest.approx(1 - exact / 40, abs=0.005)


@pytest.mark.parametrize(("clear_sky", "ramps"), [(900.0, 0), (250.0, 16)])
def test_a_ramp_is_a_change_relative_to_the_clear_sky(clear_sky, ramps):
    assert score_table(known_predictions().assign(clear_sky=clear_sky))["horizons"]["3"]["ramps"] == ramps


def minute_rows(error, horizon=3.0):
    """Forecasts with these errors, one each minute, beside a persistence that is always 40 off."""
    first = known_predictions().iloc[[0] * len(error)].reset_index(drop=True)
    issued = first["issue_time"] + pd.to_timedelta(first.index, unit="min")
    return first.assign(issue_time=issued, horizon_min=horizon, forecast=first["observed"] + error)


@pytest.mark.parametrize(
    ("minutes", "horizon", "too_few"), [(60, 3, True), (272, 3, True), (360, 3, False), (360, 30, True)]
)
def test_an_interval_takes_ten_filled_blocks_that_are_long_against_the_horizon(minutes, horizon, too_few):
    scores = score_table(minute_rows(np.random.default_rng(0).normal(0, 30, minutes), horizon))
    assert scores["bootstrap"]["too_few"] is too_few
    assert scores["skill"] == pytest.approx(0.25, abs=0.1)
    for part in (scores, *scores["horizons"].values()):
        assert (part["skill_interval"] == [None, None]) == too_few


def test_slow_errors_get_longer_blocks_whose_interval_holds_the_true_skill():
    memory = 0.99  # from one minute to the next, so errors last for far longer than the shortest block
    noise = np.random.default_rng(0).normal(0, 30 * np.sqrt(1 - memory**2), (30, 6500))
    errors = signal.lfilter([1], [1, -memory], noise)[:, 500:]
    found = [score_table(minute_rows(error)) for error in errors]
    assert min(scores["bootstrap"]["block_minutes"] for scores in found) > 30
    intervals = [scores["skill_interval"] for scores in found if not scores["bootstrap"]["too_few"]]
    assert len(intervals) >= 25
    assert np.mean([low < 0.25 < high for low, high in intervals]) >= 0.85


def test_a_drift_through_the_whole_test_leaves_too_few_blocks():
    assert score_table(minute_rows(np.linspace(0, 60, 600)))["bootstrap"]["too_few"]


def test_a_table_scored_in_parts_has_the_scores_of_the_whole(monkeypatch):
    table = known_predictions(days=40).sample(frac=1, random_state=0)
    table["forecast"] += np.random.default_rng(0).normal(0, 10, len(table))
    whole = pd.json_normalize(score_table(table)).iloc[0]
    monkeypatch.setattr("solarnets.metrics.table._ROWS_AT_ONCE", 70)
    for name, value in pd.json_normalize(score_table(table)).iloc[0].items():
        assert value == pytest.approx(whole[name]), name
