"""What the engine does for all sites at once gives what it gives for each alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pvlib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import solarnets
from solarnets.cli import main
from solarnets.datamodules.readers._given import GivenData
from solarnets.datamodules.readers._given_table import GivenTable
from solarnets.deploy import _plants
from solarnets.deploy._loader import Wishes
from solarnets.deploy.feed import Feed
from solarnets.deploy.stream import Stream
from solarnets.solar._many import Skies
from solarnets.solar._maps import mapped_altitude, mapped_turbidity
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.plant_fit import _fit_plants, _History, fit_plant
from tests.fleets import PLACES, site_record

SITES = {name: solarnets.Site(*place, 100) for name, place in PLACES.items()}
ROOF = replace(SITES["middle"], tilt=30, azimuth=200, capacity=6)


@pytest.fixture(scope="module")
def model():
    return solarnets.load("pretrained")


def measured_at(name, days=3, minutes=15):
    record = site_record(PLACES[name], minutes=minutes, days=days)
    return pd.Series(record["ghi"].to_numpy(), pd.DatetimeIndex(record["time"]).as_unit("ns"), name="ghi")


def power_of(roof, days=12):
    ghi = measured_at("middle", days)
    index = ghi / clear_sky(ghi.index.asi8, SITES["middle"]).clip(min=1)
    return (index * clear_sky(ghi.index.asi8, roof, "power")).rename("power")


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0, 0.5))
def test_rows_of_many_sites_are_cut_as_the_windows_of_training_cut_each(model, seed, lost):
    draw = np.random.default_rng(seed)
    measured = {}
    for name in SITES:
        own = measured_at(name)
        own[draw.random(len(own)) < lost / 2] = np.nan
        own.iloc[draw.integers(len(own))] = -50.0
        measured[name] = own[draw.random(len(own)) >= lost / 2]
    together = model.forecast(measured, SITES, horizons=[15, 100], start="first", sun_check=False)
    for name, site in SITES.items():
        reader = GivenData(GivenTable(table=measured[name].to_frame()))
        placed = model._loaded.at_site(site, reader, Wishes([15, 100], sun_check=False)).model
        feed = Feed(reader, placed.layout, placed.operation)
        stream = Stream(placed)
        stream.begin(feed.first)
        alone = pd.concat(stream.advance(feed, feed.newest, feed.newest), ignore_index=True)
        own = together[together["site"] == name].drop(columns="site").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, alone, atol=0.05)


def test_live_rows_of_many_sites_reach_no_reader_and_give_the_backtest(model, monkeypatch):
    rows = pd.concat(measured_at(name).to_frame().assign(site=name) for name in SITES).rename_axis("period_start")
    start = pd.Timestamp("2024-03-03T10:00Z")
    expected = model.forecast(rows, SITES, horizons=[30], start=start + pd.Timedelta("15min"))
    live = model.live(SITES, horizons=[30])
    parts = [live.update(rows[rows.index <= start])]
    monkeypatch.setattr(GivenTable, "read", None)
    parts += [
        live.update(own) for _, own in rows[rows.index > start].groupby(rows.index[rows.index > start].floor("3h"))
    ]
    table = pd.concat(parts).sort_values(["site", "issue_time"], ignore_index=True)
    pd.testing.assert_frame_equal(table, expected.sort_values(["site", "issue_time"], ignore_index=True), atol=0.05)


def test_live_rows_in_another_unit_or_form_are_not_taken_as_plain_numbers(model):
    ghi = measured_at("middle")[:"2024-03-03T11:00Z"]
    expected = model.forecast(ghi, SITES["middle"], horizons=[30])["forecast"].item()
    in_kilowatts = (ghi / 1000).rename("GHI [kW/m2]")
    jittered = ghi[-1:].shift(freq="1s")
    for past, new in ((in_kilowatts[:-1], in_kilowatts[-1:]), (ghi[:-1], jittered)):
        live = model.live(SITES["middle"], horizons=[30])
        live.update(past)
        table = live.update(new)
        assert table["issue_time"].item() == ghi.index[-1]
        assert table["forecast"].item() == pytest.approx(expected, abs=0.1)


def test_a_live_correction_counts_and_is_told(model):
    ghi = measured_at("middle")[:"2024-03-03T11:00Z"]
    live = model.live(SITES["middle"], horizons=[30])
    live.update(ghi[:-1])
    assert not live.update(ghi[-3:-1]).attrs["notes"]
    (note,) = live.update(0.5 * ghi[-2:-1]).attrs["notes"]
    assert "2024-03-03 10:45" in note
    assert live._engine.recent_rows("").measured[-1] == pytest.approx(0.5 * ghi.iloc[-2])


def test_a_fault_of_the_clock_long_ago_does_not_refuse_the_newest_forecast(model):
    ghi = measured_at("middle", days=150, minutes=60)
    is_old = ghi.index < "2024-04-15"
    spoilt = pd.concat([ghi[is_old].shift(-5, freq="h"), ghi[~is_old]])
    with pytest.raises(solarnets.InputError, match="sun_check"):
        model.forecast(spoilt, SITES["middle"], start="first")
    assert len(model.forecast(spoilt, SITES["middle"]))


def test_each_plant_of_a_batch_is_what_it_is_alone():
    roofs = [ROOF, replace(ROOF, azimuth=120, ac_limit=3), replace(ROOF, planes=[[20, 90, 3], [20, 270, 3]])]
    records = [power_of(roof, days) for roof, days in zip([*roofs, ROOF], (12, 8, 20, 2), strict=True)]
    histories = [_History(own.index.asi8, own.to_numpy(), SITES["middle"], 0, "ineichen") for own in records]
    *plants, too_short = _fit_plants(histories)
    assert "too little data" in str(too_short)
    for plant, history in zip(plants, histories, strict=False):
        np.testing.assert_allclose(plant.array.modules, fit_plant(*history).array.modules, rtol=1e-4)


def test_a_plant_is_kept_until_its_rows_change_and_changes_no_forecast(tmp_path, monkeypatch):
    learned = []
    learn = _plants._first_plants
    monkeypatch.setattr(_plants, "_first_plants", lambda records: learned.extend(records) or learn(records))
    power = power_of(ROOF)

    def forecast(rows, cache=tmp_path / "cache"):
        rows.rename_axis("time").to_csv(tmp_path / "roof.csv")
        files = [f"data.path={tmp_path}/roof.csv", f"output={tmp_path}/now.csv", f"cache_dir={cache}", "overwrite=true"]
        assert main(["forecast", "model=pretrained", "site.latitude=48", "site.longitude=11", *files]) == 0
        return (tmp_path / "now.csv").read_text()

    forecast(power[:"2024-03-10T10:00Z"])
    kept = forecast(power[:"2024-03-10T11:00Z"])
    assert len(learned) == 1
    assert kept == forecast(power[:"2024-03-10T11:00Z"], cache="null")
    (file,) = (tmp_path / "cache/plants").iterdir()
    file.write_text("{")
    assert kept == forecast(power[:"2024-03-10T11:00Z"])
    forecast(power[:"2024-03-11T11:00Z"])
    assert len(learned) == 4


def test_uneven_rows_of_several_plants_get_each_ones_clear_sky():
    roofs = [ROOF, replace(SITES["east"], planes=[[20, 90, 3], [20, 270, 2]]), replace(ROOF, azimuth=100)]
    times = [measured_at("middle").index.asi8[40 : 40 + count] for count in (3, 200, 11)]
    skies = Skies("power", "ineichen", 900, roofs[:1])
    skies.clear_sky(np.zeros(3, int), times[0])
    for roof in roofs[1:]:
        skies.add(roof)
    found = skies.clear_sky(np.repeat([0, 1, 2], [3, 200, 11]), np.concatenate(times))
    expected = [clear_sky(time, roof, "power", interval=900 * 10**9) for time, roof in zip(times, roofs, strict=True)]
    np.testing.assert_allclose(found, np.concatenate(expected), atol=1e-5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-90, 90) | st.integers(-90, 90), st.floats(-180, 180) | st.integers(-180, 180))
def test_the_maps_give_what_pvlib_looks_up(latitude, longitude):
    months = pd.date_range("2001", periods=12, freq="MS")
    turbidity = pvlib.clearsky.lookup_linke_turbidity(months, latitude, longitude, interp_turbidity=False)
    np.testing.assert_array_equal(mapped_turbidity(latitude, longitude), turbidity)
    assert mapped_altitude(latitude, longitude) == pvlib.location.lookup_altitude(latitude, longitude)
