"""The pretrained model up to two days ahead, with and without a weather model."""

import io
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import solarnets
from solarnets.batch import QUANTILE_COLUMNS, QUANTILE_LEVELS, Layout
from solarnets.cli import main
from solarnets.deploy.pretrained import predictor_for
from solarnets.deploy.weights import load_weights
from solarnets.predictors._anchored import AnchoredConformal
from solarnets.report._days import days_of
from solarnets.solar.clear_sky import clear_sky
from tests.weather import PLACE, ROOF, SITE, changing_days, error_of, runs_of

NUMBERS = ["forecast", *QUANTILE_COLUMNS]
NOON = "2024-05-25T11:00Z"


@pytest.fixture(scope="module")
def model():
    return solarnets.load("pretrained")


@pytest.fixture(scope="module")
def days():
    return changing_days()


def test_a_good_weather_model_is_used_a_biased_one_mended_and_a_useless_one_ignored(model, days):
    def error(weather):
        return error_of(
            model.forecast(days["ghi"], SITE, horizons=["24h"], start="2024-05-15", weather=weather), days["ghi"]
        )

    without = error(None)
    good = error(days[["nwp_ghi"]])
    assert good < 0.4 * without
    assert error(0.75 * days[["nwp_ghi"]]) < 1.4 * good
    assert error(changing_days(seed=1)[["nwp_ghi"]]) < 1.08 * without


def test_the_curve_has_no_seam_and_starts_at_the_meter(model):
    days = changing_days(days=26, minutes=5)
    measured = days["ghi"][:NOON].copy()
    measured[-12:] = 0.2 * clear_sky(measured.index[-12:].asi8, SITE)
    bright = (0.9 * clear_sky(days.index.asi8, SITE) + 0 * days["ghi"]).where(
        days.index > "2024-05-25", days["nwp_ghi"]
    )
    table = model.forecast(measured, SITE, until="30h", weather=bright.rename("nwp_ghi"), warm_up=10)
    assert table["horizon_min"].tolist() == list(range(5, 1801, 5))
    index = (table["forecast"] / table["clear_sky"]).where(table["clear_sky"] > 100)
    assert index.iloc[0] < 0.3
    assert index.iloc[287] > 0.75
    assert index.diff().diff().abs().max() < 0.02
    assert (np.diff(table[list(QUANTILE_COLUMNS)], axis=1) >= 0).all()


def test_a_horizons_forecast_does_not_depend_on_the_others_or_on_how_often_it_is_issued(model, days):
    asked = {"start": NOON, "end": "2024-05-27T11:00Z", "weather": days[["nwp_ghi"]]}
    whole = model.forecast(days["ghi"], SITE, until="48h", **asked).set_index(["issue_time", "horizon_min"])
    daily = model.forecast(days["ghi"], SITE, until="48h", every="24h", **asked).set_index(
        ["issue_time", "horizon_min"]
    )
    assert len(daily) == 3 * 96
    np.testing.assert_allclose(daily[NUMBERS], whole.loc[daily.index, NUMBERS], atol=0.1)
    few = model.forecast(days["ghi"], SITE, horizons=[90, "24h"], **asked).set_index(["issue_time", "horizon_min"])
    np.testing.assert_allclose(few["forecast"], whole.loc[few.index, "forecast"], atol=0.1)


def test_before_dawn_it_goes_by_the_recent_days_although_the_file_has_no_nights(model, days):
    lit = days["ghi"][days["ghi"] > 0][:"2024-05-24"]
    clear = pd.Series(clear_sky(lit.index.asi8, SITE), lit.index, name="ghi")
    dawn = {"start": "2024-05-25T02:00Z", "end": "2024-05-25T02:00Z", "horizons": ["8h"], "sun_check": False}
    dull, bright = (
        model.forecast(lit.where(lit.index < "2024-05-21", level * clear), SITE, **dawn) for level in (0.2, 1)
    )
    assert bright["status"].item() == "night"
    assert bright["forecast"].item() > 1.25 * dull["forecast"].item()


def test_later_measurements_and_later_runs_change_nothing(model, days):
    runs = runs_of(days["nwp_ghi"])
    asked = {"start": "2024-05-24T00:00Z", "end": NOON, "horizons": [30, "6h", "30h"]}
    table = model.forecast(days["ghi"], SITE, weather=runs, **asked)
    altered = runs.assign(ghi=runs["ghi"].where(runs["issued"] <= NOON, 0.3 * runs["ghi"]))
    measured = days["ghi"].where(days.index <= NOON, 0.5 * days["ghi"])
    pd.testing.assert_frame_equal(model.forecast(measured, SITE, weather=altered, **asked), table)


def test_live_updates_with_new_runs_give_the_backtest(model, days):
    runs = runs_of(days["nwp_ghi"])
    measured = days["ghi"][:"2024-05-26T12:00Z"]
    live = model.live(SITE, horizons=[30, "24h"], weather=True)
    parts = [live.update(measured[:NOON], weather=runs[runs["issued"] <= NOON])]
    parts.append(live.update(measured[NOON:], weather=runs[runs["issued"] == "2024-05-26T00:00Z"]))
    expected = model.forecast(measured, SITE, horizons=[30, "24h"], start=NOON, weather=runs)
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), expected, atol=0.1)


def test_a_stated_array_needs_no_meter_and_missing_weather_is_told(days, tmp_path, capsys):
    days["nwp_ghi"][:"2024-05-26T00:00Z"].to_csv(tmp_path / "weather.csv")
    array = ["site.tilt=35", "site.azimuth=200", "site.capacity=8", f"weather.path={tmp_path}/weather.csv"]
    assert (
        main(["forecast", "model=pretrained", *PLACE, *array, "start=2024-05-24T09:00Z", "horizons=[2h,26h,48h]"]) == 0
    )
    output = capsys.readouterr()
    table = pd.read_csv(io.StringIO(output.out), parse_dates=["valid_time"])
    assert table["status"].tolist() == ["no_measurement", "no_measurement", "no_weather"]
    assert "no_weather" in output.err
    time = pd.DatetimeIndex(table["valid_time"][:2]).as_unit("ns")
    level = days["nwp_ghi"][time] / clear_sky(time.asi8, SITE)
    np.testing.assert_allclose(table["forecast"][:2] / clear_sky(time.asi8, ROOF, "power"), level, atol=0.17)


@pytest.mark.slow
def test_the_export_reads_a_weather_model_and_works_out_its_clear_sky(model, days, tmp_path):
    days[:NOON][["ghi"]].to_csv(tmp_path / "roof.csv")
    days[["nwp_ghi"]].to_csv(tmp_path / "weather.csv")
    files = [f"data.path={tmp_path}/roof.csv", f"weather.path={tmp_path}/weather.csv"]
    assert (
        main(["export", "model=pretrained", *files, *PLACE, "horizons=[24h]", "onnx=false", f"output={tmp_path}/x"])
        == 0
    )
    extra = {"metadata.json": ""}
    export = torch.jit.load(tmp_path / "x/model.pt", _extra_files=extra)
    metadata = json.loads(extra["metadata.json"])
    assert metadata["required_inputs"] == ["time", "history", "weather_model"]
    (count,) = metadata["inputs"]["weather_model"]["shape"]
    state = export.initial_state(1)
    for issue in days[f"{NOON[:10]}T00:00Z" : NOON].index:
        history = days["ghi"][:issue].to_numpy()[None, -180:]
        weather = days["nwp_ghi"][issue - pd.Timedelta("3h") :].to_numpy()[None, :count]
        inputs = {"time": [issue.value], "history": history, "weather_model": weather}
        (mean, *_), state = export.step({name: torch.tensor(values) for name, values in inputs.items()}, state)
    expected = model.forecast(days["ghi"][:NOON], SITE, horizons=["24h"], weather=days[["nwp_ghi"]], warm_up=0)
    assert mean.item() == pytest.approx(expected["forecast"].item(), rel=0.02)
    saved = solarnets.load(tmp_path / "x").forecast(days["ghi"][:NOON], SITE, weather=days[["nwp_ghi"]], warm_up=0)
    np.testing.assert_allclose(saved[NUMBERS], expected[NUMBERS], atol=0.1)


def test_weights_of_format_1_forecast_three_hours_and_say_what_they_cannot(days, tmp_path):
    saved = torch.load("checkpoints/pretrained.pt", weights_only=True)
    torch.save({key: value for key, value in saved.items() if key != "curve"} | {"version": 1}, tmp_path / "weights.pt")
    old = solarnets.load(tmp_path / "weights.pt")
    assert old.forecast(days["ghi"][:NOON], SITE)["horizon_min"].max() == 180
    for asked, message in (({"until": "4h"}, "180 minutes"), ({"weather": days[["nwp_ghi"]]}, "format 1")):
        with pytest.raises(solarnets.InputError, match=message):
            old.forecast(days["ghi"][:NOON], SITE, **asked)


def test_the_state_of_two_days_of_minutes_is_small():
    layout = Layout("ghi", horizons=list(map(float, range(1, 2881))), step=60.0, history=180, site={"latitude": 48.0})
    state = predictor_for(replace(layout, weather_model={"variables": []}), load_weights()).initial_state(1)
    assert sum(values.nbytes for values in state.values()) < 40_000


def narrow_forecasts(steps, horizons):
    """Quantiles that are half as wide as the outcomes need."""
    outcomes = 100 + 10 * torch.randn(1, steps, 1, generator=torch.Generator().manual_seed(0))
    time = 10**18 + 900 * 10**9 * torch.arange(steps)[None]
    inputs = {"time": time, "history": outcomes, "history_clear_sky": torch.ones_like(outcomes)}
    quantiles = 100 + 5 * torch.special.ndtri(torch.tensor(QUANTILE_LEVELS))
    return inputs, quantiles.expand(1, steps, horizons, -1), torch.zeros(1, steps, dtype=torch.int64)


CURVE = Layout("ghi", horizons=[15.0 * step for step in range(1, 97)], step=900.0, history=1)


def corrected(ends):
    stage = AnchoredConformal(CURVE, skies=3)
    inputs, quantiles, sky = narrow_forecasts(ends[-1], 96)
    state = stage.initial_state(1)
    parts = []
    for run in map(slice, [0, *ends], ends):
        part, state = stage(
            {name: values[:, run] for name, values in inputs.items()}, quantiles[:, run], sky[:, run], state
        )
        parts.append(part)
    return torch.cat(parts, 1)


def test_the_anchors_widen_every_horizon_to_the_outcomes_spread():
    last = corrected(list(range(250, 3001, 250)))[0, -1]
    np.testing.assert_allclose(last[:, -3] - last[:, 2], 2 * 12.8, rtol=0.17)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.sets(st.integers(1, 199), max_size=8))
def test_the_correction_does_not_depend_on_how_a_stream_is_cut(cuts):
    torch.testing.assert_close(corrected([*sorted(cuts), 200]), corrected([200]), atol=1e-3, rtol=0)


def test_the_picture_has_each_days_energy_the_zone_and_the_warnings(model, days, tmp_path):
    measured = days["ghi"][:"2024-05-25T21:00Z"]
    table = model.forecast(measured, SITE, until="48h", weather=days[["nwp_ghi"]])
    first, second = days_of(table, 11.0)
    assert first.mean == pytest.approx(table["forecast"][:48].sum() / 2, rel=1e-4)
    assert table["q10"][:48].sum() / 2 < first.low < first.mean < first.high < table["q90"][:48].sum() / 2
    assert not (second.has_begun or second.is_cut)
    (axes,) = solarnets.plot(table, measured, SITE, timezone="Europe/Berlin").axes
    assert axes.get_xlabel() == "Time, Europe/Berlin"
    assert [text.get_text().split("\n")[0] for text in axes.texts] == ["Sun 26 May", "Mon 27 May"]
    assert "Wh/m2" in axes.texts[0].get_text()

    measured.to_csv(tmp_path / "roof.csv")
    files = [f"data.path={tmp_path}/roof.csv", f"output={tmp_path}/now.html", "site.timezone=Europe/Berlin"]
    assert main(["forecast", "model=pretrained", *PLACE, *files]) == 0
    page = (tmp_path / "now.html").read_text()
    assert all(text in page for text in ("2024-05-25 23:00 Europe/Berlin", "Mon 12:00", "for the past", "BSRN"))
