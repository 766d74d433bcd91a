"""Drops and energy from training to a live forecast."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from solarnets.batch import ENERGY_COLUMNS, QUANTILE_COLUMNS
from solarnets.cli import main
from solarnets.datamodules.windows import Windows
from solarnets.deploy.exported import Exported
from solarnets.predictors.copula import Copula
from solarnets.predictors.decisions import Drop, Request
from solarnets.runs.decisions import drop_climatology, fit_copula, with_decisions
from tests.probes import NORMAL_QUANTILES
from tests.records import at, telling_store
from tests.support import station_overrides, station_table

REQUEST = ["drop=60", "energy=true"]
ANSWERS = ["drop_probability", "energy", *ENERGY_COLUMNS]
HORIZONS = [2, 8]
CLEAR_SKY = 10_000.0


def windows_with(path, observed, minutes=None):
    minutes = np.arange(len(observed)) if minutes is None else minutes
    store = telling_store(path / "store", minutes, observed=observed, clear_sky=np.full(len(observed), CLEAR_SKY))
    return Windows(store, HORIZONS, history=2, min_history=1)


def walk_forecasts(minutes, present, sky=0):
    """A test's columns that take the series for a random walk with steps of deviation 1."""
    mean = torch.tensor(present, dtype=torch.float32)[:, None]
    deviation = torch.tensor(HORIZONS).sqrt()
    columns = {
        "issue_time": torch.tensor(at(minutes))[:, None],
        "forecast": mean,
        "clear_sky": torch.tensor(CLEAR_SKY),
        "sky": torch.tensor(sky).view(-1, 1),
        "_scored": torch.tensor(True),
    }
    for name, score in zip(QUANTILE_COLUMNS, NORMAL_QUANTILES, strict=True):
        columns[name] = mean + score * deviation
    return {name: values.expand(len(minutes), len(HORIZONS)).flatten() for name, values in columns.items()}


def deviation_of_sum(copula):
    """Of the trapezoid rule over 8 steps, whose deviations are those of the walk."""
    leads = torch.arange(1, 9)
    weighted = leads.double().sqrt() * torch.where(leads == 8, 0.5, 1.0)
    return float(weighted @ copula.correlation(leads) @ weighted) ** 0.5


def test_the_fit_finds_the_spread_of_a_random_walk(tmp_path):
    """A longer reach and less smoothness nearly cancel, so the parameters themselves cannot be told."""
    observed = 5000 + np.random.default_rng(0).normal(size=8010).cumsum()
    issued = np.arange(0, 8000, 8)
    fitted = fit_copula(walk_forecasts(issued, observed[issued]), windows_with(tmp_path, observed))
    of_walk = (8**3 / 3 - 8 / 12) ** 0.5
    assert deviation_of_sum(fitted) == pytest.approx(of_walk, rel=0.03)
    assert deviation_of_sum(Copula()) != pytest.approx(of_walk, rel=0.05)


def test_the_truth_sees_a_dip_between_horizons_and_ends_at_a_missing_row(tmp_path):
    minutes = np.delete(np.arange(30), 25)
    observed = np.where(minutes == 5, 300.0, 600.0)
    request = Request(Drop(200.0, relative=False), energy=True)
    columns = with_decisions(
        walk_forecasts([0, 20], [600, 600]), windows_with(tmp_path, observed, minutes), request, {}
    )
    np.testing.assert_array_equal(columns["drop_observed"], [0, 1, 0, np.nan])
    np.testing.assert_allclose(columns["energy_observed"], [20, 75, 20, np.nan], rtol=1e-6)


def test_the_climatology_is_that_of_the_same_sky(tmp_path):
    minutes = np.arange(420)
    observed = np.where((minutes >= 210) & (minutes % 10 == 0), 300.0, 600.0)
    issued = np.r_[0:200, 210:410]
    windows = windows_with(tmp_path, observed)
    training = walk_forecasts(issued, observed[issued], sky=issued // 210)
    operation = {"drop_climatology": drop_climatology(training, windows)}
    request = Request(Drop(0.3, relative=True), energy=False)
    columns = with_decisions(walk_forecasts([1, 2], [600, 600], sky=[0, 1]), windows, request, operation)
    np.testing.assert_allclose(columns["drop_climatology"], [0, 0, 0.2, 0.8], atol=0.005)


@pytest.fixture(scope="module")
def table_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("decisions") / "a.csv"
    station_table(hours=(10, 12)).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def run(trained, tmp_path_factory):
    overrides = station_overrides(tmp_path_factory.mktemp("training") / "a.csv", station_table(hours=(10, 12)))
    return trained("decisions", *overrides, "horizons=[2,8]", "model.max_samples=100", "baselines=false", *REQUEST)


def forecast(model, table_file, output, *options):
    assert main(["forecast", f"model={model}", f"data.path={table_file}", f"output={output}", *options]) == 0
    return pd.read_csv(output).set_index(["issue_time", "horizon_min"])


def test_a_run_stores_its_copula_and_reports_both(run):
    assert set(Exported(run / "model.pt").metadata["operation"]["copula"]) == {"reach", "smoothness"}
    page = (run / "report.html").read_text()
    assert "Probability of a drop of more than 60 W/m2" in page
    assert "Energy up to the horizon, Wh/m2" in page


def test_a_span_the_newest_and_a_follower_give_the_numbers_of_the_test(run, table_file, tmp_path):
    model = run / "model.pt"
    start = "start=2024-06-06T10:00Z"
    tested = pd.read_csv(run / "predictions.csv").set_index(["issue_time", "horizon_min"])
    tested = tested.dropna(subset="energy_observed")
    span = forecast(model, table_file, tmp_path / "span.csv", start, *REQUEST)
    newest = forecast(model, table_file, tmp_path / "newest.csv", *REQUEST)
    live = forecast(
        model, table_file, tmp_path / "live.csv", start, "follow=true", "stop_after=0.1", "poll=0.05", *REQUEST
    )
    assert tested["drop_probability"].max() > 0.3
    np.testing.assert_allclose(span.loc[tested.index, ANSWERS], tested[ANSWERS], atol=0.011)
    pd.testing.assert_frame_equal(newest, span.tail(len(HORIZONS)), atol=0.011)
    pd.testing.assert_frame_equal(live, span, atol=0.011)


def test_a_follower_does_not_go_on_with_other_columns(run, table_file, tmp_path, refused):
    following = ["follow=true", "stop_after=0.1", "poll=0.05"]
    forecast(run / "model.pt", table_file, tmp_path / "live.csv", *following, "drop=30%")
    files = [f"model={run}/model.pt", f"data.path={table_file}", f"output={tmp_path}/live.csv"]
    assert "begun with drop=30% energy=false" in refused("forecast", *files, *following)


def test_evaluate_scores_another_drop(run, table_file, tmp_path):
    assert (
        main(["evaluate", f"model={run}/model.ckpt", f"data.path={table_file}", f"output={tmp_path}/e", "drop=9%"]) == 0
    )
    ghi = pd.read_csv(table_file, index_col="time", parse_dates=True)["ghi"]
    lowest_ahead = ghi.rolling(8).min().shift(-8)
    rows = pd.read_csv(tmp_path / "e/predictions.csv", parse_dates=["issue_time"]).query("horizon_min == 8")
    came = (lowest_ahead < 0.91 * ghi)[rows["issue_time"]]
    scores = json.loads((tmp_path / "e/metrics.json").read_text())["drop"]["horizons"]["8"]
    assert scores["frequency"] == pytest.approx(came.mean())
