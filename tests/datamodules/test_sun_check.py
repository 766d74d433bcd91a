"""The checks against the Sun, on three weeks around the start of daylight saving."""

from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from solarnets.cli import main
from solarnets.datamodules.readers.interface import MINUTE
from solarnets.datamodules.sun_check import sun_doubt
from solarnets.solar.clear_sky import clear_sky
from tests.support import AT_STATION, STATION

TIME = pd.date_range("2024-03-20", periods=21 * 96, freq="15min", tz="UTC").as_unit("ns")
IN_SUMMER = TIME >= "2024-03-31 01:00Z"
HOUR = 60 * MINUTE
EAST_ROOF = replace(STATION, tilt=40.0, azimuth=90.0, capacity=5.0)


@pytest.fixture(scope="module")
def clear():
    return {"ghi": clear_sky(TIME.asi8, STATION), "power": clear_sky(TIME.asi8, EAST_ROOF, "power")}


def cloudy(values):
    """Every third day is dark, and the others are broken."""
    draw = np.random.default_rng(0)
    return values * np.where(TIME.day % 3 == 0, 0.2, draw.choice([0.4, 1.0], len(TIME)))


def doubt(values, target="ghi", shift=0, site=STATION):
    info = SimpleNamespace(target=target, step=15 * MINUTE, interval=0, site=asdict(site), source="a.csv")
    time, first = np.unique(TIME.asi8 + shift, return_index=True)
    return sun_doubt(SimpleNamespace(info=info, series={"time": time, "measured": values[first]}, frame_times={}))


@pytest.mark.parametrize(("target", "site"), [("ghi", STATION), ("power", STATION), ("power", EAST_ROOF)])
def test_right_data_passes_and_a_wrong_clock_does_not(clear, target, site):
    values = cloudy(clear[target])
    assert doubt(values, target, site=site) is None
    assert "h after" in doubt(values, target, HOUR, site)
    assert "h before" in doubt(values, target, -7 * HOUR, site)
    assert "2024-03-31, as one that follows" in doubt(values, target, HOUR * IN_SUMMER, site)
    assert "2024-03-31, as one that ignores" in doubt(values, target, -HOUR * IN_SUMMER, site)


@pytest.mark.parametrize("scale", [0.06, 0.25])
def test_energies_that_pass_for_power_are_stopped(clear, scale):
    assert "data.unit" in doubt(scale * cloudy(clear["ghi"]))
    assert "data.unit" in doubt(scale * cloudy(clear["power"]), "power", site=EAST_ROOF)
    assert "data.unit" in doubt(scale * cloudy(clear["power"]), "power", site=replace(STATION, capacity=5.0))


def test_a_series_that_only_rises_is_stopped(clear):
    daily = pd.Series(cloudy(clear["ghi"]) / 40).groupby(TIME.day).cumsum().to_numpy()
    assert "only rise" in doubt(daily)
    assert "only rise" in doubt(np.cumsum(clear["power"]), "power")


def test_prepare_says_what_it_took_and_why(clear, tmp_path, capsys):
    table = pd.DataFrame({"period_end": TIME.tz_localize(None), "ghi (Wh/m2)": cloudy(clear["ghi"]) / 4})
    table.to_csv(tmp_path / "a.csv", index=False)
    data = ["data=table", f"data.path={tmp_path}/a.csv", "data.timezone=UTC"]
    assert main(["prepare", "experiment=station", "horizons=[15]", *data, *AT_STATION]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[1:6] == [
        "Column of the time: 'period_end'.",
        "Column of ghi: 'ghi (Wh/m2)', because of its name.",
        "Unit: Wh/m2, per interval and turned into its mean power, because the header says so.",
        "Label: end, because the time is called 'period_end'.",
        "Zone: UTC, because data.timezone says so.",
    ]
