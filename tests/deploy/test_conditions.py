"""Plants that trip, are capped or change, and meters that lie."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import solarnets
from solarnets.batch import QUANTILE_COLUMNS, QUANTILE_LEVELS, Layout
from solarnets.cli import main
from solarnets.predictors._conditions import CAPPED, OUTAGE, STUCK, Conditions, Past, Spells
from solarnets.solar.clear_sky import clear_sky
from tests.weather import PLACE, ROOF, SITE, changing_days

NOON = pd.Timestamp("2024-05-12T11:00Z")
HOUR = pd.Timedelta("1h")


@pytest.fixture(scope="module")
def model():
    return solarnets.load()


def power_of(days, site=ROOF):
    """Every other day is cloudless, and so is the twelfth."""
    ghi = changing_days(days, minutes=15)["ghi"]
    index = (ghi / clear_sky(ghi.index.asi8, SITE).clip(min=1)).where(ghi.index.day % 2 == 1, 1.0)
    return (index * clear_sky(ghi.index.asi8, site, "power")).rename("power")


POWER = power_of(12)[:NOON]
USUAL = POWER.iloc[-1]
GHI = pd.Series(clear_sky(POWER.index.asi8, SITE), POWER.index, name="ghi")


def ending_in(series, hours, value):
    return series.where(series.index <= NOON - hours * HOUR, value)


def newest(model, series, **keywords):
    site = ROOF if series.name == "power" else SITE
    return model.forecast(series, site, horizons=[30], warm_up=3, **keywords).iloc[-1]


@pytest.mark.parametrize(
    ("series", "condition", "reads"),
    [
        (POWER, "normal", USUAL),
        ((POWER / 0.3).round() * 0.3, "normal", USUAL),
        (POWER.clip(upper=0.85 * USUAL), "normal", 0.85 * USUAL),
        (ending_in(POWER, 0.25, 16 * USUAL), "implausible", USUAL),
        (ending_in(POWER, 1, 0), "outage", 0.1 * USUAL),
        (ending_in(POWER, 72, 0), "outage", 0),
        (ending_in(POWER, 2, 2 + 0.005 * np.sin(np.arange(len(POWER)))), "capped", 2.3),
        (ending_in(POWER, 20, 2), "stuck", 2.3),
        (ending_in(GHI, 1, 0), "outage", 100),
        (ending_in(GHI, 2, 321.5), "stuck", 360),
        (ending_in(GHI, 0.25, 6553.5), "implausible", GHI.iloc[-1]),
    ],
)
def test_the_forecast_is_of_what_the_meter_will_read(model, series, condition, reads):
    row = newest(model, series, sun_check=False)
    assert row["condition"] in (condition, "capped" if condition == "stuck" else condition)
    assert row["forecast"] == pytest.approx(reads, abs=0.12 * float(row["clear_sky"]))
    assert row["possible"] > 0.55 * row["clear_sky"]
    assert (row["possible"] == row["forecast"]) == (condition in ("normal", "implausible"))
    assert list(row.index[-3:]) == ["status", "condition", "possible"]


def test_a_day_that_fades_into_darkness_is_no_outage(model):
    storm = POWER * np.interp(POWER.index.asi8, [(NOON - 2.5 * HOUR).value, (NOON - HOUR).value], [1, 0]) ** 3
    assert newest(model, storm)["condition"] == "normal"


def test_a_long_outage_teaches_nothing(model):
    def after(value):
        power = POWER.mask((POWER.index > NOON - 73 * HOUR) & (POWER.index < NOON - 2 * HOUR), value)
        return model.forecast(power, ROOF, horizons=["24h"])[["forecast", "q10"]].to_numpy()

    np.testing.assert_allclose(after(0.0), after(np.nan), rtol=0.05)


@pytest.mark.parametrize("condition", [OUTAGE, CAPPED, STUCK])
def test_the_mixture_is_that_of_drawn_outcomes(condition):
    conditions = Conditions(Layout("power", step=900, horizons=[180], site=vars(ROOF)))
    level = 0.0 if condition == OUTAGE else 3.0
    spells = Spells(torch.tensor([condition]), torch.tensor([level]), torch.tensor([60.0]))
    chance = conditions.goes_on(spells)
    assert chance.item() == pytest.approx(0.5)
    levels = torch.tensor(QUANTILE_LEVELS)
    mean, quantiles = conditions.mixed(torch.tensor([[5.0]]), 10 * levels[None, None], spells, chance)
    sound = np.linspace(0, 10, 100_000)
    outcomes = np.concatenate([sound, np.full_like(sound, level) if condition == STUCK else sound.clip(max=level)])
    np.testing.assert_allclose(quantiles[0, 0], np.quantile(outcomes, QUANTILE_LEVELS), atol=0.3)
    assert mean.item() == pytest.approx(outcomes.mean(), abs=0.05)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.sampled_from([0.0, 2.0, 99.0, np.nan, None]), st.integers(1, 30)), min_size=2), st.data())
def test_no_later_row_changes_a_verdict(spells, data):
    values = [value for value, rows in spells for _ in range(rows)][: len(POWER)]
    clear = torch.tensor(clear_sky(POWER.index.asi8, ROOF, "power")[None, : len(values)]).float()
    measured = torch.tensor([[sky if value is None else value for value, sky in zip(values, clear[0], strict=True)]])
    past = Past(15.0 * torch.arange(len(values))[None].double(), measured, clear, torch.full_like(clear, 7.0))
    conditions = Conditions(Layout("power", step=900, horizons=[15], site=vars(ROOF)))
    known = data.draw(st.integers(1, len(values)))
    for whole, early in zip(conditions(past), conditions(Past(*(part[:, :known] for part in past))), strict=True):
        torch.testing.assert_close(whole[:, :known], early)


def test_a_plan_is_obeyed_and_its_spells_end_when_it_says(model, tmp_path, refused):
    times = [NOON - 3 * HOUR, NOON + 0.75 * HOUR, NOON + 1.5 * HOUR, NOON + 2.5 * HOUR]
    plan = pd.DataFrame({"availability": [0, 0.5, 1, None], "setpoint": [None, None, 2, None]}, times)
    table = model.forecast(ending_in(POWER, 3.1, 0), ROOF, horizons=[30, 60, 120, 180], plan=plan, warm_up=5)
    off, half, held, free = (row for _, row in table.iterrows())
    assert set(table["condition"]) == {"outage"}
    assert off["q97.5"] == off["forecast"] == 0
    assert half["forecast"] == pytest.approx(half["possible"] / 2)
    assert held["q97.5"] == 2 >= held["forecast"] > 1.5
    assert free["forecast"] == free["possible"] > 3

    POWER.to_csv(tmp_path / "roof.csv")
    (100 * plan).rename_axis("time").to_csv(tmp_path / "plan.csv")
    files = [f"data.path={tmp_path}/roof.csv", f"plan={tmp_path}/plan.csv"]
    assert "from 0 to 1" in refused("forecast", "model=pretrained", *files, *PLACE)
    plan.rename_axis("time").to_csv(tmp_path / "plan.csv", na_rep="#N/A")
    assert "from 0 to 1" in refused("forecast", "model=pretrained", *files, *PLACE)


@pytest.mark.parametrize(("limit", "gain"), [(None, 2.0), (None, 0.5), (5.0, 1.0)])
def test_a_changed_plant_is_followed_within_a_week_live_and_in_a_backtest(model, limit, gain, tmp_path):
    free = power_of(24)
    change = pd.Timestamp("2024-05-15T00:00Z")
    power = free.clip(upper=limit).where(free.index < change, gain * free)
    asked = {"horizons": [15], "start": "2024-05-14", "warm_up": 2}
    table = model.forecast(power, SITE, **asked).set_index("valid_time")
    changed = table.index[table["condition"] == "changed"]
    assert change < changed[0] < change + pd.Timedelta("7D1h")
    assert table.at["2024-05-24T11:00Z", "clear_sky"] == pytest.approx(power["2024-05-24T11:00Z"], rel=0.06)

    live = model.live(SITE, **asked)
    parts = [live.update(power[:"2024-05-14"])]
    for day in range(15, 25):
        live.save(tmp_path / "state")
        live = model.live(SITE, state=tmp_path / "state", **asked)
        parts.append(live.update(power[f"2024-05-{day}"]))
    followed = pd.concat(parts).set_index("valid_time")
    assert followed["condition"].equals(table["condition"])
    np.testing.assert_allclose(followed["forecast"], table["forecast"], atol=0.01)


@pytest.mark.slow
def test_the_export_judges_its_history_as_the_engine_does(model, tmp_path):
    POWER.to_csv(tmp_path / "roof.csv")
    array = ["site.tilt=35", "site.azimuth=200", "site.capacity=8", "horizons=[30]", "onnx=false"]
    files = [f"data.path={tmp_path}/roof.csv", f"output={tmp_path}/x"]
    assert main(["export", "model=pretrained", *files, *PLACE, *array]) == 0
    extra = {"metadata.json": ""}
    export = torch.jit.load(tmp_path / "x/model.pt", _extra_files=extra)
    streams = [POWER, ending_in(POWER, 1, 0), ending_in(POWER, 2, 2)]
    inputs = {"time": torch.full([3], NOON.value), "history": torch.tensor(np.array(streams)[:, -180:])}
    answer, _ = export.operate(inputs, export.initial_state(3))
    names = json.loads(extra["metadata.json"])["conditions"]
    assert [names[code] for code in answer.condition] == ["normal", "outage", "capped"]
    rows = pd.DataFrame([newest(model, series) for series in streams])
    np.testing.assert_allclose(answer.mean[:, 0], rows["forecast"], atol=0.1 * USUAL)
    np.testing.assert_allclose(answer.quantiles[1:, 0, 10], rows[QUANTILE_COLUMNS[10]][1:], atol=1e-3)


def cloudless(site):
    return pd.Series(clear_sky(POWER.index.asi8, site, "power"), POWER.index, name="power")


@pytest.mark.parametrize(
    ("power", "stated", "words"),
    [
        (POWER, {"ac_limit": 0.007}, r"site\.ac_limit"),
        (POWER, {"ac_limit": 7000}, r"site\.ac_limit"),
        (cloudless(solarnets.Site(48, 11, 100, 45, 270, 8)), {"tilt": 45, "azimuth": 90}, r"site\.azimuth=270"),
        (cloudless(solarnets.Site(-52, 11, 100, 30, 0, 8)), {"latitude": 52}, r"site\.latitude=-52"),
        (cloudless(solarnets.Site(20, 80, 100, 20, 180, 8)), {"latitude": 80, "longitude": 20}, r"site\.longitude=80"),
        (-POWER, {}, r"data\.unit=-kW"),
        (POWER - 2, {}, "net meter"),
        (POWER.where(POWER.index > NOON - 84 * HOUR, 1000 * POWER), {}, r"2024-05-09, as between W and kW"),
    ],
)
def test_what_is_stated_is_held_against_the_record(model, power, stated, words):
    with pytest.raises(solarnets.InputError, match=words):
        model.forecast(power, {"latitude": 48, "longitude": 11} | stated, horizons=[30])


def test_negative_generation_is_turned_round(model):
    assert newest(model, -POWER, data={"unit": "-kW"})["forecast"] == newest(model, POWER)["forecast"]
