import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.cli import main
from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site
from tests.fleets import PLACES, site_record

PLACE = ["site.latitude=48", "site.longitude=11", "site.altitude=100"]
NUMBERS = ["forecast", *QUANTILE_COLUMNS]
NOON = "2024-03-10T11:00:00Z"
AT_NOON = [f"start={NOON}", f"end={NOON}"]


@pytest.fixture
def forecast(tmp_path, capsys):
    """``forecast(record, *overrides)`` is the output's table, and what was said."""

    def run(record, *overrides, model="pretrained"):
        record.to_csv(tmp_path / "roof.csv", index=False)
        assert main(["forecast", f"model={model}", f"data.path={tmp_path / 'roof.csv'}", *PLACE, *overrides]) == 0
        captured = capsys.readouterr()
        return pd.read_csv(io.StringIO(captured.out)) if captured.out else None, captured.err

    return run


@pytest.fixture(scope="module")
def record():
    return site_record(PLACES["middle"])


@pytest.fixture(scope="module")
def plant(record):
    """Power of a roof that faces west of south, under the same clouds."""
    time = pd.DatetimeIndex(record["time"]).as_unit("ns").asi8
    index = record["ghi"] / clear_sky(time, Site(48, 11, 100)).clip(min=1)
    roof = clear_sky(time, Site(48, 11, 100, tilt=35, azimuth=210, capacity=8), "power")
    return pd.DataFrame({"time": record["time"], "power_kw": (index * roof).round(3)})


def test_half_an_hour_gives_every_quantile_at_any_horizons(forecast):
    minutes = site_record(PLACES["middle"], minutes=1, days=1).iloc[630:660]
    table, _ = forecast(minutes, "horizons=[0.5,7.5,180]")
    assert table["horizon_min"].tolist() == [0.5, 7.5, 180]
    assert set(table["status"]) == {"ok"}
    assert (np.diff(table[list(QUANTILE_COLUMNS)]) >= 0).all()
    width = (table["q97.5"] - table["q2.5"]) / table["clear_sky"]
    assert width[0] < 0.7 * width[1]
    assert table["forecast"][0] == pytest.approx(minutes["ghi"].iloc[-1], rel=0.2)


def test_one_hourly_row_more_than_the_first_is_enough(forecast):
    table, _ = forecast(site_record(PLACES["middle"], minutes=60, days=1).iloc[10:12])
    assert table["horizon_min"].tolist() == [60, 120, 180]
    assert set(table["status"]) == {"ok"}


def test_the_future_changes_no_forecast_of_a_learned_plant(forecast, plant):
    table, said = forecast(plant, *AT_NOON)
    assert "learned from 8 days" in said
    altered = plant.assign(power_kw=plant["power_kw"].where(plant["time"] <= NOON, 1.3 * plant["power_kw"]))
    pd.testing.assert_frame_equal(forecast(altered, *AT_NOON)[0], table)


def test_a_short_record_of_power_is_forecast_with_a_warning(forecast, plant):
    table, said = forecast(plant[plant["time"].between("2024-03-10T10:30", NOON)])
    assert "too short" in said and "site.capacity" in said
    assert 2 < table["forecast"][0] < 9


def test_a_stated_inverter_limits_the_bands(forecast, plant):
    clipped = plant.assign(power_kw=plant["power_kw"].clip(upper=5))
    table, _ = forecast(clipped, *AT_NOON, "site.tilt=35", "site.azimuth=210", "site.capacity=8", "site.ac_limit=5")
    assert table["q97.5"].max() == 5


@pytest.mark.slow
def test_forecast_evaluate_follow_and_the_export_agree(forecast, record, tmp_path):
    data = ["model=pretrained", f"data.path={tmp_path / 'roof.csv'}", *PLACE, "horizons=[5,30]"]
    span = ["start=2024-03-11T00:00Z"]
    table, _ = forecast(record, "horizons=[5,30]", *span)
    assert main(["evaluate", *data, *span, f"output={tmp_path / 'check'}"]) == 0
    tested = pd.read_csv(tmp_path / "check" / "predictions.csv")
    assert tested["issue_time"].min() > "2024-03-11"
    assert json.loads((tmp_path / "check" / "metrics.json").read_text())["skill"] > 0.03
    same = tested.merge(table, on=["issue_time", "horizon_min"], suffixes=("_tested", ""))
    np.testing.assert_allclose(same[NUMBERS], same[[f"{name}_tested" for name in NUMBERS]], atol=1.5)

    live = ["horizons=[5,30]", *span, "follow=true", "stop_after=0", f"output={tmp_path / 'live.csv'}"]
    forecast(record[record["time"] < "2024-03-11T12"], *live)
    forecast(record, *live)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "live.csv")[NUMBERS], table[NUMBERS], atol=0.1)

    assert main(["export", "onnx=false", *data, f"output={tmp_path / 'export'}"]) == 0
    assert "site_sums" in torch.jit.load(tmp_path / "export" / "model.pt").initial_state(1)
    forecast(record, *span, f"output={tmp_path / 'exported.csv'}", model=tmp_path / "export")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "exported.csv")[NUMBERS], table[NUMBERS], atol=0.1)


def test_a_picture_shows_the_bands_and_a_night_is_pointed_out(forecast, record, tmp_path):
    forecast(record, *AT_NOON, f"output={tmp_path / 'now.png'}")
    red, _, blue = np.moveaxis(np.array(Image.open(tmp_path / "now.png"), int)[..., :3], 2, 0)
    assert (blue > red + 15).mean() > 0.03
    _, said = forecast(record, f"output={tmp_path / 'now.html'}", "horizons=[60]")
    assert "start=2024-03-12T11:25:00Z" in said
    assert "night" in (tmp_path / "now.html").read_text()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["horizons=[49h]"], "up to 48 hours"),
        (["horizons=[5]", "until=2h"], "in place of horizons"),
        (["every=1h"], "Add start"),
        (["until=soon"], "until=soon"),
        (["site.longitude=-80"], "sun_check=false"),
        (["data.path=null"], "Add data.path"),
        (["data.target=power", "data.columns.power=ghi", "data.unit=kW", "start=first"], "site.capacity"),
    ],
)
def test_what_it_cannot_do_is_refused(refused, record, tmp_path, overrides, message):
    record.to_csv(tmp_path / "roof.csv", index=False)
    assert message in refused("forecast", "model=pretrained", "data.path=roof.csv", *PLACE, *overrides)


def test_it_starts_without_the_libraries_that_are_slow_to_import(record, tmp_path):
    record.to_csv(tmp_path / "roof.csv", index=False)
    arguments = ["forecast", "model=pretrained", f"data.path={tmp_path / 'roof.csv'}", *PLACE]
    heavy = "{'lightning', 'gpytorch', 'matplotlib', 'kornia', 'xarray', 'scipy.signal'}"
    code = f"import sys, solarnets.cli; assert not solarnets.cli.main({arguments}) and not {heavy} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=False).returncode == 0
