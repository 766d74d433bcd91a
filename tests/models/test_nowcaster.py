import json

import numpy as np
import pandas as pd
import torch
from omegaconf import OmegaConf

from solarnets.batch import Reading
from solarnets.cli import main
from solarnets.datamodules.module import FoldData
from solarnets.models import _own_features
from solarnets.models.checkpoint import load_checkpoint
from solarnets.runs.data import folds_for
from tests.leaks import fitted_model, with_altered_test_rows
from tests.support import CASES, config_of, station_overrides, station_table, windows_of


def test_the_fit_follows_the_training_days_and_ignores_the_test_days(tmp_path):
    table = station_table(hours=(10, 12))
    settings = ["experiment=nowcaster", "horizons=[3,5]", "model.width=8", "trainer.max_epochs=1"]
    overrides = [*station_overrides(tmp_path / "a.csv", table)[1:], *settings]
    config = config_of(*overrides)

    def weights(data):
        return fitted_model(config, OmegaConf.to_container(config.model, resolve=True), data, tmp_path).state_dict()

    data = windows_of(*overrides)
    original = weights(data)
    torch.testing.assert_close(weights(with_altered_test_rows(config, data, tmp_path)), original, atol=0, rtol=0)

    table.loc[:60, "ghi"] *= 0.7
    table.to_csv(tmp_path / "a.csv", index=False)
    assert not torch.equal(weights(windows_of(*overrides))["predictor.linear"], original["predictor.linear"])


def test_with_the_camera_down_it_falls_back_and_widens(trained):
    folder, windows = trained("nowcaster", *CASES["nowcaster"]), windows_of(*CASES["nowcaster"])
    predictor, rows = load_checkpoint(folder / "model.ckpt").predictor, np.flatnonzero(windows.scored.all(1))[-60::6]
    widths = []
    for down in (False, True):
        state = predictor.initial_state(len(rows))
        for step in range(-5, 1):
            inputs = windows.batch(rows + step, frames=True).inputs
            if down:
                inputs |= {"infrared_time": 0 * inputs["time"], "infrared": 0 * inputs["infrared"]}
            forecast, state = predictor.step(inputs, state)
        assert forecast.mean.isfinite().all()
        widths.append((forecast.quantiles[..., -1] - forecast.quantiles[..., 0]).mean())
    assert widths[1] > widths[0]


def test_a_satellite_and_other_forecasts_join_a_station(trained, tmp_path):
    source = json.loads((trained("blend", *CASES["blend"]) / "metrics.json").read_text())["source"]
    site = "site.latitude=35", "site.longitude=-106", "site.altitude=1500"
    extra = (
        "+data@extra.sky=field",
        f"extra.sky.path={source}/../fields".replace("members.csv/..", ""),
        "+data@extra.nwp=members",
    )
    options = f"extra.nwp.path={source}", "horizons=[15,30]", "trainer.max_epochs=1", f"run_dir={tmp_path}/run"
    assert main(["train", "experiment=nowcaster", "data=table", f"data.path={source}", *site, *extra, *options]) == 0
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["skill"] > metrics["baselines"]["without_images"]["skill"]
    assert main(["forecast", f"model={tmp_path}/run/model.pt", f"output={tmp_path}/a.jsonl"]) == 0
    assert pd.read_json(tmp_path / "a.jsonl", lines=True)["status"].tolist() == ["ok", "ok"]
    assert main(["forecast", f"model={tmp_path}/run", f"extra.nwp.path={source}", f"output={tmp_path}/b.jsonl"]) == 0
    assert (tmp_path / "b.jsonl").read_text() == (tmp_path / "a.jsonl").read_text()
    assert main(["forecast", f"model={tmp_path}/run", f"extra.nwp.path={tmp_path}/none.csv"]) == 2


def test_training_starts_from_a_checkpoint(trained, tmp_path, refused):
    folder = trained("nowcaster", *CASES["nowcaster"])
    assert (
        main(["train", *CASES["nowcaster"], f"init={folder}", "model.learning_rate=1e-9", f"run_dir={tmp_path}"]) == 0
    )
    torch.testing.assert_close(
        *(load_checkpoint(run / "model.ckpt").predictor.network.state_dict() for run in (folder, tmp_path))
    )
    assert "closed form" in refused("train", *CASES["station"], f"init={folder}")


def test_kept_features_give_the_forecast_that_the_whole_history_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(_own_features, "_ROWS_AT_ONCE", 50)
    overrides = [*station_overrides(tmp_path / "a.csv")[1:], "experiment=nowcaster", "trainer.max_epochs=1"]
    config = config_of(*overrides)
    data = windows_of(*overrides)
    predictor = fitted_model(config, OmegaConf.to_container(config.model, resolve=True), data, tmp_path).predictor
    (fold,) = folds_for(config, data)
    kept = _own_features.KeptFeatures(predictor, FoldData(data, fold, Reading()), torch.device("cpu"))

    batch = data.batch(np.concatenate([fold.validation[::7], fold.train[::-7]]))
    brief = _own_features.newest_only(batch).inputs | kept.of(batch.row)
    present = predictor.present(batch.inputs)
    expected = predictor.eval().forecast(batch.inputs, [], present)
    torch.testing.assert_close(predictor.forecast(brief, [], present)[:2], expected[:2], equal_nan=True)
