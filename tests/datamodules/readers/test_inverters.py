"""Energies, counters and several inverters, against a known power."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from solarnets.datamodules.readers.description import describe_reader, reader_for
from solarnets.datamodules.readers.interface import MINUTE, usual_step
from solarnets.datamodules.readers.table import TableReader
from solarnets.datamodules.readers.tabular.energy import counter_rates
from solarnets.errors import InputError

TIME = pd.date_range("2024-06-01", periods=2 * 96, freq="15min", tz="UTC").as_unit("ns")
POWER = (5 * np.sin((TIME.hour + TIME.minute / 60 - 6) * np.pi / 12)).to_numpy().clip(min=0).round(3)  # kW
DAYTIME = POWER > 0


def read(tmp_path, table, **settings):
    table.to_csv(tmp_path / "a.csv", index=False)
    return TableReader(str(tmp_path / "a.csv"), **settings).read()


def by_day(found):
    return found.table["observed"].reindex(TIME.asi8[DAYTIME]).to_numpy()


@pytest.mark.parametrize(
    ("header", "per_kilowatt", "settings", "unit", "result"),
    [
        ("Energy Produced (Wh)", 250, {}, "W", 1000),
        ("yield_kwh", 0.25, {}, "kW", 1),
        ("power", 0.25e-3, {"unit": "MWh"}, "MW", 1e-3),
        ("ghi [J/cm2]", 90, {}, "W/m2", 1000),
        ("ghi", 250, {"unit": "Wh/m2"}, "W/m2", 1000),
    ],
)
def test_energy_per_interval_is_mean_power_even_beside_missing_rows(
    tmp_path, header, per_kilowatt, settings, unit, result
):
    table = pd.DataFrame({"time": TIME, header: POWER * per_kilowatt})[DAYTIME].drop([40, 42])
    found = read(tmp_path, table, label="end", **settings)
    np.testing.assert_allclose(found.table["observed"], result * POWER[table.index])
    assert found.unit == unit


def test_energy_follows_a_change_of_the_step(tmp_path):
    time = TIME[:20].append(pd.date_range(TIME[20], periods=20, freq="5min"))
    hours = np.diff(time.asi8, append=time.asi8[-1] + 5 * MINUTE) / (60 * MINUTE)
    found = read(tmp_path, pd.DataFrame({"time": time, "energy (kWh)": 2 * hours}), label="start")
    np.testing.assert_allclose(found.table["observed"], 2)


LIFETIME = 7000 + np.cumsum(POWER / 4)
COUNTERS = {
    "lifetime": pd.DataFrame({"time": TIME, "energy (kWh)": LIFETIME}),
    "reset daily": pd.DataFrame({"time": TIME, "energy (kWh)": pd.Series(POWER / 4).groupby(TIME.day).cumsum()}),
    "without a unit": pd.DataFrame({"time": TIME, "power": LIFETIME}),
    "without nights": pd.DataFrame({"time": TIME, "energy (kWh)": LIFETIME})[DAYTIME | np.roll(DAYTIME, -1)],
}


@pytest.mark.parametrize("kind", COUNTERS)
def test_a_counter_gives_the_mean_power_up_to_each_reading(tmp_path, kind):
    found = read(tmp_path, COUNTERS[kind])
    np.testing.assert_allclose(by_day(found), POWER[DAYTIME], atol=1e-6)
    assert found.label == "end" and "counter" in found.details["read_as"][2]


def test_a_counters_glitch_and_outage_are_gaps_and_no_spikes(tmp_path):
    table = COUNTERS["lifetime"].copy()
    table.loc[[44, 45], "energy (kWh)"] = 0
    found = read(tmp_path, table.drop(range(140, 146))).table["observed"].reindex(TIME.asi8).to_numpy()
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 44, 45, 46, *range(140, 147)]
    np.testing.assert_allclose(found[~np.isnan(found)], POWER[~np.isnan(found)], atol=1e-6)


@given(st.integers(0, 1000), st.sampled_from([20, 280]))
def test_an_irregular_counter_keeps_its_rate_and_never_reads_ahead(seed, least_step):
    seconds = np.cumsum(np.random.default_rng(seed).integers(least_step, 320, 200))
    readings = pd.Series(3.0 * seconds, seconds * 10**9)
    rates = counter_rates(readings)
    np.testing.assert_allclose(rates, 3)
    assert usual_step(rates.index.to_numpy()) == 5 * MINUTE
    now = rates.index[50]
    altered = counter_rates(readings.where(readings.index <= now, 2 * readings))
    pd.testing.assert_series_equal(altered.loc[:now], rates.loc[:now])


def test_a_morning_cannot_tell_a_counter_from_energies(tmp_path):
    morning = pd.DataFrame({"time": TIME, "energy (kWh)": POWER / 4})[24:48]
    with pytest.raises(InputError, match=r"data\.counter"):
        read(tmp_path, morning, label="end")
    np.testing.assert_allclose(read(tmp_path, morning, label="end", counter=False).table["observed"], POWER[24:48])


def long_table(name="inverter_id"):
    parts = [pd.DataFrame({"time": TIME, name: device, "ac_power": share * POWER}) for device, share in SHARES.items()]
    return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)


SHARES = {"A": 0.25, "B": 0.75}
WIDE = pd.DataFrame({"time": TIME, "Inverter 1 AC power (kW)": POWER / 4, "Inverter 2 AC power (kW)": 0.75 * POWER})


@pytest.mark.parametrize(
    ("table", "settings"),
    [
        (WIDE, {}),
        (WIDE.set_axis(["time", "east", "west"], axis=1), {"columns": {"power": ["east", "west"]}}),
        (long_table(), {}),
        (long_table().sort_values("inverter_id"), {}),
        (long_table("unit"), {"columns": {"inverter": "unit"}}),
        (long_table("entity_id"), {"devices": ["A", "B"]}),
    ],
)
def test_inverters_are_summed(tmp_path, table, settings):
    np.testing.assert_allclose(read(tmp_path, table, **settings).table["observed"], POWER)


def test_inverters_under_the_same_headers_are_summed(tmp_path):
    head = "Version CSV1|Tool SE\n\n;SN: 1;SN: 1;SN: 2;SN: 2\n;Total yield;Power;Total yield;Power\n"
    head += "dd.MM.yyyy HH:mm;kWh;kW;kWh;kW\n"
    (tmp_path / "a.csv").write_text(head + "01.02.2024 12:00;9,000;1,500;8,000;2,250\n")
    found = TableReader(str(tmp_path), "UTC").read()
    assert found.table["observed"].to_dict() == {pd.Timestamp("2024-02-01 12:00").value: 3.75}
    assert (found.unit, found.label) == ("kW", "end")


WIDE_WITH_HOLE = WIDE.copy()
WIDE_WITH_HOLE.iloc[48, 2] = np.nan


@pytest.mark.parametrize("table", [long_table().drop(97), WIDE_WITH_HOLE])
def test_a_missing_inverter_is_a_gap(tmp_path, table):
    found = read(tmp_path, table)
    np.testing.assert_allclose(found.table["observed"], np.where(np.arange(len(TIME)) == 48, np.nan, POWER))
    assert "1 rows lack a device" in found.notes[0]


def test_a_device_that_is_named_and_absent_is_a_gap(tmp_path):
    only_one = long_table().query("inverter_id == 'A'")
    assert read(tmp_path, only_one, devices=["A", "B"]).table["observed"].isna().all()


def test_inverters_that_are_polled_in_turn_are_summed(tmp_path):
    table = long_table()
    table["time"] -= pd.to_timedelta(table["inverter_id"].map({"A": 40, "B": 15}), "s")
    np.testing.assert_allclose(by_day(read(tmp_path, table)), POWER[DAYTIME])


def test_an_inverter_that_replaces_another_is_one_series(tmp_path):
    table = pd.DataFrame({"time": TIME, "serial": TIME.day, "power": POWER})
    np.testing.assert_allclose(read(tmp_path, table).table["observed"], POWER)


def test_other_series_are_never_summed_unasked(tmp_path):
    def meter(kind, value):
        return {"type": kind, "values": [{"date": str(time), "value": value} for time in TIME[:3]]}

    document = {"timeUnit": "QUARTER_OF_AN_HOUR", "unit": "Wh", "meters": [meter("Production", 5), meter("Load", 9)]}
    (tmp_path / "a.json").write_text(json.dumps({"energyDetails": document}))
    with pytest.raises(InputError, match=r"data\.devices=\[Production,Load\]"):
        TableReader(str(tmp_path)).read()
    found = TableReader(str(tmp_path), devices="Production").read()
    assert (found.table["observed"].tolist(), found.unit, found.label) == ([20, 20, 20], "W", "start")


def test_a_model_that_was_saved_without_combine_reads_the_mean(tmp_path):
    WIDE.to_csv(tmp_path / "a.csv", index=False)
    saved = describe_reader(TableReader(str(tmp_path), columns={"power": list(WIDE)[1:]}))
    np.testing.assert_allclose(reader_for(saved, {}).read().table["observed"], POWER)
    del saved["combine"]
    np.testing.assert_allclose(reader_for(saved, {}).read().table["observed"], POWER / 2)
