"""From a DataFrame to a plotted, scored forecast."""

import logging
import shutil
import tempfile

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import solarnets
from solarnets.cli import main
from tests.fleets import PLACES, site_record
from tests.own_models import Tiny
from tests.support import AT_STATION, CASES, STATION, metrics_of, quiet_trainer, station_table

START = "2024-03-05T10:00Z"


def series_of(record):
    return record.set_index(pd.to_datetime(record["time"]))["ghi"]


@pytest.fixture(scope="module")
def measured():
    return series_of(site_record(PLACES["middle"], days=6))


@pytest.fixture(scope="module")
def model():
    return solarnets.load("pretrained")


def test_forecast_and_score_give_the_commands_numbers(measured, model, tmp_path):
    measured.to_csv(tmp_path / "a.csv")
    files = [f"data.path={tmp_path}/a.csv", *AT_STATION]
    assert main(["forecast", "model=pretrained", *files, f"start={START}", f"output={tmp_path}/f.csv"]) == 0
    assert main(["evaluate", f"table={tmp_path}/f.csv", *files, f"output={tmp_path}/scores"]) == 0
    table = model.forecast(measured.tz_convert("Asia/Tokyo"), STATION, start=pd.Timestamp(START))
    expected = pd.read_csv(tmp_path / "f.csv")
    assert list(table) == list(expected)
    np.testing.assert_allclose(table.select_dtypes("number"), expected.select_dtypes("number"), rtol=1e-5)
    scores = solarnets.score(table, measured)
    for horizon, row in metrics_of(tmp_path / "scores")["horizons"].items():
        assert scores.loc[float(horizon), "skill"] == pytest.approx(row["skill"], abs=1e-5)


def test_what_read_gives_keeps_its_label_and_unit(model, tmp_path):
    record = site_record(PLACES["middle"], days=3)
    local = pd.to_datetime(record["time"]).dt.tz_convert("Europe/Berlin").dt.strftime("%d.%m.%Y %H:%M")
    pd.DataFrame({"Zeit": local, "Power (kW)": record["ghi"] / 100}).to_csv(tmp_path / "a.csv", index=False)
    site = solarnets.Site(48, 11, 100, tilt=0, azimuth=180, capacity=10)
    reading = {"timezone": "Europe/Berlin", "label": "start", "date_order": "dmy"}
    measured = solarnets.read(tmp_path / "a.csv", site, **reading)
    assert (list(measured), measured.index.name, measured.attrs["unit"]) == (["power"], "period_start", "kW")
    span = {"start": "2024-03-03T11:00Z", "end": "2024-03-03T11:30Z"}
    of_file = model.forecast(site=site, data={"path": tmp_path / "a.csv", **reading}, **span)
    pd.testing.assert_frame_equal(model.forecast(measured["power"], **span), of_file)
    assert of_file.attrs["unit"] == "kW"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows.tz_localize(None), "timezone"),
        (lambda rows: rows.rename(None), "no name"),
        (lambda rows: rows.rename("value"), "no column"),
        (lambda rows: rows.shift(3, "h"), "sun_check"),
        (lambda rows: rows / 1000, "sun_check"),
        (lambda rows: pd.concat([rows, rows + 1]), "different values"),
        (lambda rows: rows[:0], "no rows"),
        (lambda rows: rows.to_numpy(), "DataFrame or a Series"),
    ],
)
def test_a_dataframe_is_checked_as_a_file_is(measured, model, spoil, message):
    with pytest.raises(solarnets.InputError, match=message):
        model.forecast(spoil(measured), STATION)


def test_nothing_is_printed_or_left_behind_and_notes_are_logged(measured, tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    state = torch.get_rng_state()
    with caplog.at_level(logging.INFO, "solarnets"):
        fitted = solarnets.fit(measured, STATION, horizons=[5], trainer={"max_epochs": 1})
        table = fitted.forecast(measured, start=START)
        solarnets.score(table, measured)
        solarnets.plot(table, measured)
    assert capsys.readouterr() == ("", "")
    assert not [path for path in tmp_path.iterdir() if not path.name.startswith("torchinductor")]
    assert "BSRN" in caplog.text
    assert torch.equal(torch.get_rng_state(), state)


def test_a_saved_model_serves_the_command_and_is_not_replaced_unasked(measured, tmp_path):
    fitted = solarnets.fit(measured, STATION, experiment="station", model="krr", horizons=[5])
    fitted.save(tmp_path / "roof")
    measured.to_csv(tmp_path / "a.csv")
    span = [f"start={START}", f"end={START}"]
    assert (
        main(["forecast", f"model={tmp_path}/roof", f"data.path={tmp_path}/a.csv", *span, f"output={tmp_path}/f.csv"])
        == 0
    )
    expected = fitted.forecast(measured, start=START, end=START)["forecast"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "f.csv")["forecast"], expected, rtol=1e-5)
    assert solarnets.load(tmp_path / "roof").metrics == fitted.metrics
    with pytest.raises(solarnets.InputError, match="not empty"):
        fitted.save(tmp_path / "roof")


def test_a_module_from_a_users_trainer_forecasts_and_saves(measured, tmp_path):
    module, data = solarnets.build(measured, STATION, experiment="station", model=Tiny, horizons=[5])
    quiet_trainer(max_epochs=1).fit(module, data)
    model = solarnets.load(module)
    exported = solarnets.load(model.save(tmp_path / "own") / "model.pt")
    pd.testing.assert_frame_equal(exported.forecast(measured, start=START), model.forecast(measured, start=START))


def test_a_files_kind_is_told_by_its_content(trained, tmp_path):
    run = trained("station", *CASES["station"])
    shutil.copy(run / "model.pt", tmp_path / "roof_weights.pt")
    shutil.copy(run / "model.ckpt", tmp_path / "model.pt")
    solarnets.load("pretrained").save(tmp_path / "shipped")
    shutil.copy(tmp_path / "shipped/weights.pt", tmp_path / "roof.ckpt")
    export, checkpoint = (solarnets.load(tmp_path / name).forecast() for name in ("roof_weights.pt", "model.pt"))
    pd.testing.assert_frame_equal(export, checkpoint, atol=0.01)
    assert "any site" in repr(solarnets.load(tmp_path / "roof.ckpt"))
    (tmp_path / "notes.pt").write_text("nothing")
    with pytest.raises(solarnets.InputError, match="damaged"):
        solarnets.load(tmp_path / "notes.pt")


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3))
def test_updates_of_any_size_give_the_backtest(measured, model, sizes):
    first = measured.index.searchsorted(pd.Timestamp(START)) + 1
    ends = first + np.cumsum([0, *sizes])
    live = model.live(STATION, horizons=[15], warm_up=1)
    parts = [live.update(measured[start:end]) for start, end in zip([0, *ends - 1], ends, strict=False)]
    expected = model.forecast(measured[: ends[-1]], STATION, horizons=[15], start=START, warm_up=1)
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), expected, atol=0.05)


def test_live_sites_go_on_from_a_saved_state_and_a_bad_one_stops_no_other(model, tmp_path):
    sites = {name: solarnets.Site(*place, 100) for name, place in PLACES.items()}
    rows = pd.concat(
        series_of(site_record(place, days=5)).to_frame().assign(site=name) for name, place in PLACES.items()
    )
    start = pd.Timestamp(START)
    live = model.live(sites, horizons=[15])
    live.update(rows[rows.index <= start])
    live.save(tmp_path / "state")
    assert (tmp_path / "state").stat().st_size < 100_000 * len(sites)

    live = model.live(sites, horizons=[15], state=tmp_path / "state")
    newer = rows[rows.index == start + pd.Timedelta("5min")]
    spoilt = {name: own["ghi"] for name, own in newer.groupby("site")}
    spoilt["east"] = pd.Series(["high"], newer.index[:1], name="ghi")
    table = live.update(spoilt).set_index("site")
    assert table["status"].to_dict() == {"west": "ok", "middle": "ok", "east": "bad_site"}
    table.loc["east"] = live.update(newer).set_index("site").loc["east"]
    expected = model.forecast(rows[rows.index <= newer.index[0]], sites, horizons=[15]).set_index("site")
    np.testing.assert_allclose(table["q90"], expected["q90"], atol=0.05)


def test_a_live_site_can_start_from_nothing(measured, model):
    live = model.live(STATION, horizons=[15])
    first = measured.index.searchsorted(pd.Timestamp(START))
    assert [len(live.update(measured[row : row + 1])) for row in range(first, first + 4)] == [0, 1, 1, 1]


def test_several_sites_are_scored_apart_and_one_is_plotted(model):
    sites = {name: solarnets.Site(*place, 100) for name, place in PLACES.items()}
    measured = {name: series_of(site_record(place, days=5)) for name, place in PLACES.items()}
    table = model.forecast(measured, sites, horizons=[15, 30], start="first")
    scores = solarnets.score(table, measured, sites)
    own = table[table["site"] == "east"]
    pd.testing.assert_frame_equal(scores.loc["east"], solarnets.score(own, measured["east"], sites["east"]))
    with pytest.raises(solarnets.InputError, match="one site"):
        solarnets.plot(table)
    lines = solarnets.plot(own, measured["east"], sites["east"]).axes[0].lines
    assert {line.get_label() for line in lines} == {"forecast", "clear sky", "measured"}
    with_gap = measured["east"].drop(measured["east"].index[700:720])
    assert np.isnan(solarnets.plot(own, with_gap, sites["east"]).axes[0].lines[-1].get_ydata()).sum() == 1


def test_a_retrained_model_is_scored_beside_the_old_one_which_is_named_if_it_is_better():
    measured = series_of(station_table(days=16))
    settings = {"horizons": [5, 15], "baselines": False}
    old = solarnets.fit(measured[:2400], STATION, trainer={"max_epochs": 2}, **settings)
    spoilt = measured[2400:].copy()
    spoilt[:960] = spoilt[:960].where(np.arange(960) % 2 == 0, 0.3 * spoilt[:960])
    new = solarnets.fit(spoilt, STATION, init=old, trainer={"max_epochs": 2}, **settings)
    compared = new.metrics["init"]
    assert compared["rows"] == new.metrics["rows"]
    assert compared["horizons"]["5"]["new_rmse"] == pytest.approx(new.metrics["horizons"]["5"]["rmse"], rel=1e-4)
    assert compared["better_at"] == ["5", "15"]
    assert "Keep the old model" in new.metrics["notes"][-1]

    partly_seen = solarnets.fit(measured[:2160], STATION, init=old, trainer={"max_epochs": 1}, **settings)
    assert partly_seen.metrics["init"]["rows"] < partly_seen.metrics["rows"]
    again = solarnets.fit(measured[:1920], STATION, init=old, trainer={"max_epochs": 1}, **settings)
    assert "init" not in again.metrics
    assert "fitted on all the test rows" in again.metrics["notes"][-1]
