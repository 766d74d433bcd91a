import numpy as np
import pandas as pd
import pvlib
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from solarnets.batch import QUANTILE_COLUMNS, Layout
from solarnets.cli import main
from solarnets.predictors.ceiling import ceiling_for
from tests.probes import Counting
from tests.support import station_overrides, station_table

HORIZONS = [1.0, 30.0, 180.0]


def pvlib_sun(time, latitude, longitude):
    return pvlib.solarposition.get_solarposition(time, latitude, longitude)


@given(st.floats(-65, 65), st.integers(0, 365 * 24), st.sampled_from(["ghi", "dni"]))
def test_the_ceiling_is_just_under_the_bsrn_limit_at_the_valid_time(latitude, hour, target):
    issue = pd.DatetimeIndex([pd.Timestamp("2024-01-01", tz="UTC") + pd.Timedelta(hours=hour)]).as_unit("ns")
    valid = issue[0] + pd.to_timedelta(HORIZONS, "min")
    sun = pvlib_sun(issue, latitude, 20)[["apparent_elevation", "azimuth"]].to_numpy("float32")
    inputs = {"time": torch.tensor(issue.asi8), "sun": torch.tensor(sun), "clear_sky": torch.ones(1, 3)}
    found = ceiling_for(Layout(target, horizons=HORIZONS, site={"latitude": latitude}))(inputs)[0].numpy()

    height = np.sin(np.radians(pvlib_sun(valid, latitude, 20)["apparent_elevation"].to_numpy())).clip(min=0)
    outside = pvlib.irradiance.get_extra_radiation(valid).to_numpy()
    limit = 1.2 * outside * height**1.2 + 50 if target == "ghi" else 0.95 * outside * height**0.2 + 10
    if sun[0, 0] > 5:  # no forecast is issued under a lower Sun, whose refraction is large
        assert (found <= limit).all()
        np.testing.assert_allclose(found[height > 0.1], limit[height > 0.1], atol=30)


@pytest.mark.parametrize(("own", "limits"), [({}, [505, 505]), ({"ac_limit": torch.tensor([490.0, 900])}, [490, 900])])
def test_probability_piles_up_at_the_ac_limit(own, limits):
    predictor = Counting()
    inputs = {"time": torch.ones(2).long(), "history": torch.full((2, 1), 500.0), "clear_sky": torch.ones(2, 1), **own}
    free, _ = predictor.step(inputs, predictor.initial_state(2))
    predictor.physical_limit = ceiling_for(Layout("power", site={"ac_limit": 505}))
    held, _ = torch.jit.script(predictor).step(inputs, predictor.initial_state(2))
    limits = torch.tensor(limits)[:, None]
    assert torch.equal(held.mean, free.mean.minimum(limits))
    assert torch.equal(held.quantiles, free.quantiles.minimum(limits[..., None]))


def test_a_run_its_export_and_the_fallback_keep_to_a_plants_limit(tmp_path):
    table = station_table().rename(columns={"ghi": "power"})
    table["power"] = table["power"].clip(upper=650)
    table.loc[table.index[-5], "power"] = np.nan
    plant = ["site.tilt=0", "site.azimuth=180", "site.capacity=1000", "site.ac_limit=650", "model=krr"]
    overrides = [*station_overrides(tmp_path / "a.csv", table), *plant, "model.max_samples=100"]
    assert main(["train", *overrides, f"run_dir={tmp_path}/run"]) == 0
    assert main(["forecast", f"model={tmp_path}/run", "start=2024-06-06T00:00Z", f"output={tmp_path}/b.csv"]) == 0
    assert "no_measurement" in set(pd.read_csv(tmp_path / "b.csv")["status"])
    for file in ("run/predictions.csv", "b.csv"):
        assert pd.read_csv(tmp_path / file)[["forecast", *QUANTILE_COLUMNS]].max(axis=None) == 650
