import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.modelled_plants import AC_LIMIT, tracker
from solarnets.cli import main
from solarnets.datamodules.horizons import following_step
from solarnets.deploy.exported import Exported
from solarnets.errors import InputError
from solarnets.models.checkpoint import load_checkpoint
from solarnets.runs.data import data_for_fold, folds_for, load_data
from tests.plants import cloudy_plant
from tests.support import config_of

OUTAGE = slice("2023-06-03 10:00", "2023-06-03 12:00")
PLANE = ["site.tilt=0", "site.azimuth=180", "site.capacity=140"]


def overrides_for(path, table):
    table[["power"]].to_csv(path)
    return ["experiment=station", "data=table", f"data.path={path}", "site.latitude=48", "site.longitude=11"]


@pytest.fixture(scope="module")
def table():
    table = cloudy_plant(tracker, "2023-06-01", 12)
    table.loc[OUTAGE, "power"] = 0.0
    return table


@pytest.fixture(scope="module")
def plant_file(tmp_path_factory):
    return tmp_path_factory.mktemp("plant") / "plant.csv"


@pytest.fixture(scope="module")
def run(trained, table, plant_file):
    return trained("plant", *overrides_for(plant_file, table), "model=krr", "model.max_samples=100")


def test_a_run_tells_and_keeps_what_it_learned(run):
    notes = " ".join(json.loads((run / "metrics.json").read_text())["notes"])
    assert all(part in notes for part in ("pvlib's map", "9 in outages", "learned from 9 days: a tracker"))
    report = (run / "report.html").read_text()
    assert 'alt="Clear-sky power, learned from 9 days"' in report
    assert "unit of capacity" not in report
    layout = Exported(run).layout
    assert layout.horizons == [15, 30, 45]
    assert layout.ac_limit == pytest.approx(AC_LIMIT)
    assert layout.site["capacity"] is None
    assert load_checkpoint(run / "model.ckpt").layout.plant == layout.plant


@pytest.mark.parametrize(
    ("command", "file"),
    [
        (["forecast", "start=2023-06-10T00:00Z"], "a.csv"),
        (["forecast", "start=2023-06-10T00:00Z", "follow=true", "stop_after=0", "poll=0"], "a.csv"),
        (["evaluate"], "a/predictions.csv"),
    ],
)
def test_the_saved_model_gives_the_runs_forecasts(run, table, tmp_path, command, file):
    table[["power"]].to_csv(tmp_path / "new.csv")
    output = tmp_path / file.partition("/")[0]
    assert main([*command, f"model={run}", f"data.path={tmp_path}/new.csv", f"output={output}"]) == 0
    keys = ["issue_time", "horizon_min"]
    columns = ["forecast", "persistence", "clear_sky"]
    expected = pd.read_csv(run / "predictions.csv", index_col=keys)[columns]
    found = pd.read_csv(tmp_path / file, index_col=keys).loc[expected.index, columns]
    np.testing.assert_allclose(found, expected, atol=0.05)


def test_a_learned_plant_is_not_used_elsewhere(run, table, tmp_path, refused):
    table[["power"]].to_csv(tmp_path / "new.csv")
    assert "elsewhere" in refused("forecast", f"model={run}", "data.path=new.csv", "site.latitude=49")


def test_a_folds_plant_ignores_its_test_days_alone(table, tmp_path):
    changed = table.copy()
    changed.loc["2023-06-02", "power"] *= 0.9  # a test day of the second fold
    plants = []
    for name, version in (("a", table), ("b", changed)):
        config = config_of(*overrides_for(tmp_path / f"{name}.csv", version), "split=day_folds")
        windows = load_data(config)
        plants.append([data_for_fold(windows, fold).layout.plant for fold in folds_for(config, windows)[:2]])
    assert plants[0][0] != plants[1][0]
    assert plants[0][1] == plants[1][1]


@pytest.mark.parametrize(
    ("more", "left_out"), [([], True), (PLANE, False), ([*PLANE, "quality=plant"], True), (["quality=null"], False)]
)
def test_an_outage_is_counted_and_left_out_of_the_scores(table, tmp_path, more, left_out):
    windows = load_data(config_of(*overrides_for(tmp_path / "a.csv", table), *more))
    assert any("9 in outages" in note for note in windows.notes)
    assert (windows.batch(np.arange(len(windows))).observed == 0).any() != left_out
    np.testing.assert_allclose(windows.store.series["measured"], table["power"], rtol=1e-6)


def test_typed_horizons_are_checked_even_if_they_are_the_defaults(table, tmp_path):
    with pytest.raises(InputError, match="multiples"):
        load_data(config_of(*overrides_for(tmp_path / "a.csv", table), "horizons=[3,4,5,6,7,8]"))


@pytest.mark.parametrize(
    ("minutes", "expected"),
    [(1, [1, 3, 5, 8, 15, 30, 60]), (5, [5, 10, 15, 30, 60]), (15, [15, 30, 60]), (60, [60, 120, 180])],
)
def test_default_horizons_follow_the_step(minutes, expected):
    assert following_step([1, 3, 5, 8, 15, 30, 60], minutes * 60 * 10**9) == expected


def test_a_model_remembers_its_inverters(table, tmp_path):
    """A later file without one of them must not read as a plant at two thirds of its power."""
    thirds = pd.DataFrame({f"Inverter {number} power": table["power"] / 3 for number in (1, 2, 3)})
    thirds.to_csv(tmp_path / "all.csv")
    thirds.iloc[:, :2].to_csv(tmp_path / "two.csv")
    data = ["data=table", f"data.path={tmp_path}/all.csv", "site.latitude=48", "site.longitude=11", *PLANE]
    quick = ["experiment=station", "model=krr", "model.max_samples=100", "baselines=false", "sun_check=false"]
    assert main(["train", *quick, *data, f"run_dir={tmp_path}/run"]) == 0

    def statuses(name):
        span = ["start=2023-06-10T10:00Z", "end=2023-06-10T12:00Z"]
        files = [f"data.path={tmp_path}/{name}.csv", f"output={tmp_path}/{name}.out.csv"]
        assert main(["forecast", f"model={tmp_path}/run", *span, *files]) == 0
        return set(pd.read_csv(tmp_path / f"{name}.out.csv")["status"])

    assert statuses("all") == {"ok"}
    assert statuses("two") == {"no_measurement"}
