import json
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from solarnets.cli import main
from tests.support import station_overrides, station_table


def train(folder, *overrides):
    assert main(["train", *overrides, f"run_dir={folder}"]) == 0
    return pd.read_csv(folder / "predictions.csv"), json.loads((folder / "metrics.json").read_text())


def test_the_station_model_nears_the_best_possible_skill(tmp_path, capsys):
    folder = tmp_path / "Müller's [roof], <b>2024"
    folder.mkdir()
    overrides = station_overrides(folder / "a.csv", station_table(10))
    table, metrics = train(folder / "run", *overrides, "horizons=[3,8]", "split=day_folds", "model.max_samples=600")
    # For a first-order process that keeps 0.9 a step, the best RMSE over persistence's is sqrt((1 + 0.9^h) / 2).
    best = [1 - np.sqrt((1 + 0.9**horizon) / 2) for horizon in (3, 8)]
    assert [row["skill"] for row in metrics["horizons"].values()] == pytest.approx(best, abs=0.035)
    assert metrics["horizons"]["8"]["picp_95"] == pytest.approx(0.95, abs=0.03)
    assert table.groupby(table["issue_time"].str[:10])["fold"].max().tolist() == 2 * [0, 1, 2, 3, 4]
    assert "Test skill" in capsys.readouterr().out
    assert "<b>" not in (folder / "run" / "report.html").read_text()


def test_altering_the_future_changes_no_infrared_forecast(site, tmp_path):
    altered = shutil.copytree(site, tmp_path / "site")
    frames = sorted(altered.glob("2024_04_04/infrared/*.png"))
    now = int(frames[59].name[:10])
    for frame in frames[60:]:
        Image.fromarray(np.asarray(Image.open(frame))[::-1]).save(frame)
    for path in altered.glob("2024_04_04/*/*.csv"):
        values = np.loadtxt(path, delimiter=",")
        values[values[:, 0] > now, 1:] *= 0.5
        np.savetxt(path, values, delimiter=",")
    options = ["data=girasol", "horizons=[3]", "model.features=[lags,upwind,height,sky]"]
    (before, metrics), (after, _) = (
        train(tmp_path / name, *options, f"data.path={path}") for name, path in (("a", site), ("b", altered))
    )
    past = pd.to_datetime(before["issue_time"]) <= pd.Timestamp(now, unit="s", tz="UTC")
    pd.testing.assert_frame_equal(*(table[past].drop(columns="observed") for table in (before, after)))
    assert (before["forecast"] != after["forecast"])[~past].all()
    assert metrics["baselines"]["without_images"]["rows"] == metrics["rows"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data=girasol", "data.path=nowhere"], "nowhere is not a folder"),
        (["data=girasol"], "Add data.path"),
        (["horizon=[3]"], "Did you mean 'horizons'"),
        (["model.stratgy=chain"], "Did you mean 'model.strategy'"),
        (["split=block"], "Choose from blocks"),
        (["horizons=3,8"], "horizons=[3,8]"),
        (["horizons=[3,"], "cannot be read"),
    ],
)
def test_bad_overrides(refused, overrides, message):
    assert message in refused("train", *overrides)


@pytest.mark.parametrize(
    ("table", "overrides", "message"),
    [
        (lambda: station_table(hours=(0, 2)), [], "no value with the Sun above 10 degrees"),
        (lambda: station_table(1), [], "too little data for split=days"),
        (lambda: station_table(1)[:60], ["split=blocks"], "too little data for the split"),
        (lambda: station_table().loc[lambda t: t.index % 15 < 10], [], "without a gap"),
        (station_table, ["horizons=[2.5]"], "multiples"),
        (station_table, ["experiment=infrared"], "no infrared frames"),
        (station_table, ["site.latitude=null"], "site.latitude"),
    ],
)
def test_bad_tables(refused, tmp_path, table, overrides, message):
    error = refused("train", *station_overrides(tmp_path / "a.csv", table()), *overrides)
    assert "a.csv" in error
    assert message in error


def test_an_existing_run_is_kept(refused, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "overwrite=true" in refused("train", f"run_dir={tmp_path}")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_simulate_then_prepare(tmp_path, capsys):
    assert main(["simulate", f"output={tmp_path}/site", "days=2", "hours=0.25"]) == 0
    assert main(["prepare", "data=girasol", f"data.path={tmp_path}/site"]) == 0
    assert "120 infrared frames" in capsys.readouterr().out
