"""From a weather model's tables to a predictor's inputs."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pvlib
import pytest
import torch
import xarray as xr

from solarnets.batch import Layout
from solarnets.datamodules.readers.members import MemberReader
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.weather._rows import Asked
from solarnets.datamodules.weather._runs import WeatherRuns
from solarnets.datamodules.weather._source import given_weather, weather_source
from solarnets.errors import InputError, _unless_fault
from solarnets.solar._cloudy import diffuse_share
from solarnets.solar._many import Skies
from solarnets.solar.clear_sky import clear_sky
from tests.weather import HOUR, ROOF, SITE, changing_days, runs_of

NOON = pd.Timestamp("2024-05-03T11:00Z").value


def rows_of(given, reader=None):
    return _unless_fault(given_weather(given).rows([Asked("", SITE, reader)])[0])


def said(given, issue, hours, site=SITE, target="ghi", unit="W/m2"):
    """What is known at an issue time of so many hours later."""
    runs = WeatherRuns(Layout(target, horizons=[60.0], weather_model={"variables": []}))
    for fault in runs.take([(0, rows_of(given), unit)], Skies(target, "ineichen", sites=[site])).values():
        raise InputError(fault)
    return runs.values(np.zeros(1, int), np.array([issue]), (np.array(hours) * HOUR).astype("int64"))[0, :, 0]


def clear_series(step="1h", interval=0, days=5):
    time = pd.date_range("2024-05-01", periods=days * pd.Timedelta("1D") // pd.Timedelta(step), freq=step, tz="UTC")
    return pd.Series(clear_sky(time.as_unit("ns").asi8, SITE, interval=interval), time.rename("time"), name="ghi")


@pytest.mark.parametrize(("hours", "label"), [(1, "instant"), (1, "end"), (3, "end"), (3, "start")])
def test_means_of_any_length_keep_the_suns_course(hours, label):
    means = 0.6 * clear_series(f"{hours}h", hours * HOUR * (label != "instant"))
    table = means.shift(-1, freq=f"{hours}h") if label == "start" else means
    ahead = np.arange(0, 24, 0.25)
    expected = 0.6 * clear_sky(NOON + (ahead * HOUR).astype("int64"), SITE)
    np.testing.assert_allclose(said({"table": table, "label": label}, NOON, ahead), expected, rtol=0.02, atol=1)


def run_of(runs, day):
    return runs[runs["issued"].dt.strftime("%Y-%m-%d") == day]


def test_an_issue_time_knows_the_latest_published_run_and_an_older_one_where_that_ends():
    clear = clear_series()
    long = runs_of(0.5 * clear).pipe(run_of, "2024-05-02")
    short = runs_of(0.9 * clear, hours=20).pipe(run_of, "2024-05-03")
    later = runs_of(0.1 * clear).pipe(run_of, "2024-05-04")
    runs = pd.concat([later, long, short])
    at_noon = clear_sky(NOON + HOUR * np.array([0, 24, 48]), SITE)
    np.testing.assert_allclose(said(runs, NOON, [0, 24, 48]) / at_noon, [0.9, 0.5, np.nan], rtol=1e-3)
    np.testing.assert_allclose(said({"table": runs, "delay": "12h"}, NOON, [0]) / at_noon[0], [0.5], rtol=1e-3)
    by_lead = runs.assign(lead_hours=(runs["valid_time"] - runs["issued"]) / pd.Timedelta("1h")).drop(
        columns="valid_time"
    )
    np.testing.assert_allclose(said(by_lead, NOON, [0, 24]), said(runs, NOON, [0, 24]))


def test_a_table_without_issue_times_is_known_as_far_as_its_reach():
    assert np.isnan(said({"table": clear_series(), "reach": "23h"}, NOON, [1, 23, 24])).tolist() == [False, False, True]


def test_the_diffuse_share_is_pvlibs():
    time = pd.DatetimeIndex(["2024-03-20T12:00Z"] * 20)
    found = pvlib.irradiance.erbs(np.linspace(20, 1100, 20), 30.0, time)
    share = diffuse_share(torch.tensor(found["kt"].to_numpy()))
    np.testing.assert_allclose(share, found["dhi"] / np.linspace(20, 1100, 20), rtol=1e-6)


def test_irradiance_goes_through_the_plant_as_pvlib_has_it_and_heat_costs_power():
    clear = clear_series()
    time = clear.index[clear.index == pd.Timestamp(NOON, tz="UTC")]
    sun = pvlib.solarposition.get_solarposition(time, 48, 11, 100)
    ghi = 0.35 * clear[time]
    split = pvlib.irradiance.erbs(ghi, sun["apparent_zenith"], time)
    plane = pvlib.irradiance.get_total_irradiance(
        35, 200, sun["apparent_zenith"], sun["azimuth"], split["dni"], ghi, split["dhi"]
    )
    roof = {"site": ROOF, "target": "power", "unit": "kW"}
    (power,) = said(0.35 * clear, NOON, [0], **roof)
    assert power == pytest.approx(8 * plane["poa_global"].item() / 1000, rel=0.03)
    assert said(clear, NOON, [0], **roof) == pytest.approx(clear_sky(np.array([NOON]), ROOF, "power"), rel=1e-3)
    cold, hot = (said(clear.to_frame().assign(temp_air=celsius), NOON, [0], **roof)[0] for celsius in (10, 303.15))
    assert hot / cold == pytest.approx(1 - 20 * 0.0037, abs=0.005)
    assert said(clear, NOON, [0], replace(ROOF, ac_limit=5), "power", "kW") == pytest.approx(5)


def test_another_forecast_of_the_power_is_taken_as_such_in_the_measurements_unit():
    time = clear_series().index
    other = pd.Series(700 * clear_sky(time.as_unit("ns").asi8, ROOF, "power"), time, name="Vendor (W)")
    given = {"table": other, "columns": {"power": "Vendor (W)"}}
    assert said(given, NOON, [0], ROOF, "power", "kW") == pytest.approx(other.iloc[59] / 1000, rel=1e-3)


def test_beside_the_measurements_only_columns_that_name_a_model_are_forecasts(tmp_path):
    table = changing_days(3).assign(temp=20.0, nwp_temp=15.0, nwp_hpa=990.0, nwp_sky="fair")
    table.tz_convert("Europe/Berlin").tz_localize(None).to_csv(tmp_path / "roof.csv")
    rows = rows_of(str(tmp_path / "roof.csv"), TableReader(str(tmp_path / "roof.csv"), timezone="Europe/Berlin"))
    assert rows.table["ghi"].tolist() == table["nwp_ghi"].tolist()
    assert rows.table["end"].tolist() == table.index.asi8.tolist()
    assert set(rows.table["temp_air"]) == {15}
    assert list(rows.variables) == ["nwp_temp", "nwp_hpa"]
    table[["ghi", "temp"]].to_csv(tmp_path / "roof.csv")
    with pytest.raises(InputError, match=r"weather\.columns\.ghi=NAME"):
        rows_of(str(tmp_path / "roof.csv"), TableReader(str(tmp_path / "roof.csv")))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ghi: ghi.shift(7, freq="h"), "weather.timezone"),
        (lambda ghi: 3600 * ghi, "weather.unit"),
        (lambda ghi: ghi / 1000, "weather.unit"),
        (lambda ghi: ghi.tz_localize(None), "weather.timezone"),
        (lambda ghi: ghi.rename("humidity"), "weather.columns.ghi"),
        (lambda ghi: pd.concat([ghi, 0.5 * ghi]), "weather.columns.issued"),
        (lambda ghi: ghi.rename("ghi (J/m2)"), "weather.label"),
    ],
)
def test_weather_that_cannot_be_right_is_refused_with_its_key(spoil, message):
    with pytest.raises(InputError, match=message):
        said(spoil(clear_series()), NOON, [1])


def test_a_grid_is_read_at_the_site(tmp_path):
    ghi = 0.7 * clear_series()["2024-05-03":"2024-05-04"]
    values = ghi.to_numpy()[:, None, None] * np.array([[0.2, 0.2, 0.2], [0.2, 1.0, 0.2], [0.2, 0.2, 0.2]])
    axes = {"time": ghi.index.tz_localize(None), "lat": [47.0, 48.0, 49.0], "lon": [10.0, 11.0, 12.0]}
    grid = xr.Dataset({"ghi": (list(axes), values, {"units": "W m-2", "cell_methods": "time: point"})}, axes)
    grid.to_netcdf(tmp_path / "run.nc")
    assert said(str(tmp_path), NOON, [24]) == pytest.approx(ghi["2024-05-04T11:00Z"], rel=1e-3)


def test_files_are_read_again_only_when_they_change_and_serve_sites_by_name(tmp_path):
    both = pd.concat([clear_series().to_frame().assign(site=name, ghi=level) for name, level in (("a", 1), ("b", 2))])
    both.to_csv(tmp_path / "all.csv")
    source = weather_source({"path": str(tmp_path / "all.csv")})
    first, second, third = source.rows([Asked(name, SITE) for name in "abc"])
    assert (set(first.table["ghi"]), set(second.table["ghi"])) == ({1}, {2})
    assert "no rows of the site c" in str(third)
    assert source.rows([Asked("a", SITE)])[0] is first
    both.assign(ghi=30).to_csv(tmp_path / "all.csv")
    assert set(source.rows([Asked("a", SITE)])[0].table["ghi"]) == {30}


def test_a_blend_takes_no_other_variable_for_power_and_puts_irradiance_through_the_array(tmp_path):
    clear = clear_series()
    power = clear_sky(clear.index.as_unit("ns").asi8, ROOF, "power")
    pd.DataFrame({"power": power, "nwp_ghi": clear, "nwp_hpa": 990.0, "nwp_rh": 50.0}).to_csv(tmp_path / "a.csv")
    recording = MemberReader(str(tmp_path / "a.csv"), site=asdict(ROOF)).read()
    assert recording.details["members"]["names"] == ["nwp_ghi"]
    assert any("nwp_hpa, nwp_rh" in note for note in recording.notes)
    assert recording.cameras["members"].read(np.array([58]))[0, 0, 1, 0] == pytest.approx(power[59], rel=1e-3)
    with pytest.raises(InputError, match="learns the plant"):
        MemberReader(str(tmp_path / "a.csv"), site=asdict(SITE)).read()
