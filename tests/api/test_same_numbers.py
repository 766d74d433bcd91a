"""The functions give what the commands give, from files and from memory."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import solarnets
from solarnets.cli import main
from solarnets.deploy.exported import Exported
from tests.fleets import PLACES, write_fleet
from tests.support import CASES, keywords_of, metrics_of, windows_of

TIMES = ["issue_time", "valid_time"]


def command_forecast(folder, *overrides):
    assert main(["forecast", *overrides, f"output={folder}/a.csv", "overwrite=true"]) == 0
    table = pd.read_csv(folder / "a.csv")
    return table.assign(**{name: pd.to_datetime(table[name]).dt.as_unit("ns") for name in TIMES if name in table})


def assert_same(table, expected, atol=0.01):
    assert len(table)
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, atol=atol, rtol=1e-4)


def span_of(run):
    tested = pd.read_csv(run / "predictions.csv")
    return dict(zip(("start", "end"), tested["issue_time"].unique()[[3, 9]], strict=True)) if TIMES[0] in tested else {}


def as_overrides(keywords):
    return [f"{key}={value}" for key, value in keywords.items()]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_experiment_is_fitted_and_forecast_as_by_the_commands(name, trained, tmp_path, shared):
    run = trained(name, *CASES[name])
    model = solarnets.fit(**keywords_of(*CASES[name]), baselines=False, cache_dir=shared / "cache")
    key = "accuracy" if "accuracy" in model.metrics else "rmae"
    assert model.metrics[key] == pytest.approx(metrics_of(run)[key], rel=1e-6)
    span = span_of(run)
    assert_same(model.forecast(**span), command_forecast(tmp_path, f"model={run}", *as_overrides(span)))


@pytest.mark.slow
def test_a_fleet_is_fitted_and_forecast_as_by_the_commands(tmp_path):
    sites = write_fleet(tmp_path, minutes=(15, 15, 15))
    quick = ["experiment=fleet", f"data.path={sites}", "fleet.episodes=10", "model.width=8", "trainer.max_epochs=1"]
    assert main(["train", *quick, f"run_dir={tmp_path}/run"]) == 0
    span = {"start": "2024-03-10T10:00Z", "end": "2024-03-10T11:00Z"}
    expected = command_forecast(tmp_path, f"model={tmp_path}/run", "data=sites", quick[1], *as_overrides(span))
    places = {name: solarnets.Site(*place, 100) for name, place in PLACES.items()}
    measured = {name: solarnets.read(tmp_path / f"{name}.csv", place) for name, place in places.items()}
    model = solarnets.fit(**keywords_of(*quick))
    assert_same(model.forecast(measured, places, **span), expected)
    assert_same(model.forecast(data={"choice": "sites", "path": sites}, **span), expected)


def in_memory(name, source):
    """A simulated site's measurements, frames and place, as a program would hold them."""
    store = windows_of(*CASES[name]).store
    index = pd.to_datetime(store.series["time"], utc=True).rename("period_end" if store.info.interval else "time")
    stored = f"{source}.0" if source == "images" else source
    time = store.frame_times[stored]
    frames = {source: (pd.to_datetime(time, utc=True), store.frames(stored, np.arange(len(time))))}
    return pd.Series(store.series["measured"], index, name="ghi"), frames, solarnets.Site(**store.info.site)


def test_frames_as_arrays_give_the_forecasts_of_their_files_also_live(trained, tmp_path):
    run = trained("sky_intervals", *CASES["sky_intervals"])
    span = span_of(run)
    measured, frames, site = in_memory("sky_intervals", "images")
    model = solarnets.load(run)
    expected = command_forecast(tmp_path, f"model={run}", *as_overrides(span))
    assert_same(model.forecast(measured, site, frames=frames, **span), expected)

    times, images = frames["images"]
    live = model.live(site, start=span["start"])
    ends = [pd.Timestamp(0, tz="UTC"), *expected["issue_time"].unique()]
    parts = []
    for after, until in pairwise(ends):
        is_new = (times > after) & (times <= until)
        new_rows = measured[(measured.index > after) & (measured.index <= until)]
        parts.append(live.update(new_rows, {"images": (times[is_new], images[is_new])}))
        live.save(tmp_path / "state")
        live = model.live(site, state=tmp_path / "state")
    assert_same(pd.concat(parts, ignore_index=True), expected)


@pytest.mark.slow
def test_a_model_is_fitted_on_frames_as_arrays_and_saved_for_the_command(tmp_path):
    measured, frames, site = in_memory("nowcaster", "infrared")
    model = solarnets.fit(measured, site, frames, horizons=[3], trainer={"max_epochs": 1}, baselines=False)
    assert list(Exported(model.save(tmp_path / "run")).layout.cameras) == ["infrared"]
    times, arrays = frames["infrared"]
    as_xarray = xr.DataArray(arrays, {"time": times.tz_localize(None)}, ("time", "y", "x"))
    assert set(model.forecast(measured, frames={"infrared": as_xarray})["status"]) == {"ok"}
    assert set(model.forecast(measured)["status"]) == {"no_frame"}


def test_a_field_as_xarray_gives_the_forecast_of_its_files(trained, tmp_path):
    run = trained("satellite_motion", *CASES["satellite_motion"])
    settings = Exported(run).operation["data"]
    files = sorted(Path(settings["path"]).glob("*.nc")) or [settings["path"]]
    field = xr.concat([xr.load_dataset(file) for file in files], "time", data_vars="minimal")
    measured = (
        solarnets.read(settings["station"], solarnets.Site(**Exported(run).layout.site))
        if settings["station"]
        else None
    )
    span = span_of(run)
    table = solarnets.load(run).forecast(measured, frames={"field": field}, **span)
    assert_same(table, command_forecast(tmp_path, f"model={run}", *as_overrides(span)))
