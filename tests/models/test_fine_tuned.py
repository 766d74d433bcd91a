import json

import numpy as np
import pandas as pd
import pytest
import torch

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.cli import main
from solarnets.deploy.weights import load_weights
from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.fine_tuned import FineTunedModel
from solarnets.predictors.any_site import AnySite
from solarnets.predictors.base import as_one_stream
from solarnets.predictors.fine_tuned import FineTuned
from tests.leaks import fitted_model, with_altered_test_rows
from tests.support import AT_STATION, config_of, station_table, windows_of

SETTINGS = ["experiment=nowcaster", "horizons=[3,5]", "model.width=8", "trainer.max_epochs=1", "init=pretrained"]


@pytest.fixture(scope="module")
def overrides(once):
    def write(folder):
        folder.mkdir(exist_ok=True)
        station_table(hours=(10, 12)).to_csv(folder / "a.csv", index=False)

    table = once("fine-tuned-table", write) / "a.csv"
    return ["data=table", f"data.path={table}", *AT_STATION, *SETTINGS]


@pytest.fixture
def folder(trained, overrides):
    return trained("fine-tuned", *overrides)


@torch.no_grad()
def test_untrained_it_is_its_base(overrides):
    windows = windows_of(*overrides)
    base = AnySite(windows.layout, load_weights().network)
    tuned = FineTuned(windows.layout, [], width=8, depth=2, dropout=0.0, base_width=base.network.width)
    tuned.base.load_state_dict(base.state_dict())
    inputs = as_one_stream(windows.batch(np.flatnonzero(windows.scored.all(1))[:200]).inputs)
    torch.testing.assert_close(tuned.run(inputs, tuned.initial_state(1)), base.run(inputs, base.initial_state(1)))


def test_the_base_stays_frozen_and_is_a_baseline(folder):
    saved = load_checkpoint(folder / "model.ckpt").predictor
    torch.testing.assert_close(saved.base.network.state_dict(), load_weights().network.state_dict(), atol=0, rtol=0)
    metrics = json.loads((folder / "metrics.json").read_text())
    pretrained = metrics["baselines"]["pretrained"]
    assert pretrained["rows"] == metrics["rows"]
    assert metrics["skill"] == pytest.approx(pretrained["skill"], abs=0.03)


def test_test_days_change_neither_weights_nor_memory(folder, overrides, tmp_path):
    saved = load_checkpoint(folder / "model.ckpt")
    config = config_of(*overrides)
    altered = with_altered_test_rows(config, windows_of(*overrides), tmp_path)
    refitted = fitted_model(config, saved.description["model"], altered, tmp_path)
    assert saved.predictor.site_sums.sum() > 0
    torch.testing.assert_close(refitted.state_dict(), saved.state_dict(), atol=0, rtol=0)


def test_the_forecast_command_gives_the_tested_numbers(folder, tmp_path):
    tested = pd.read_csv(folder / "predictions.csv")
    start, end = tested["issue_time"].iloc[[0, -1]]
    period = [f"start={start}", f"end={end}"]
    assert main(["forecast", f"model={folder}/model.pt", *period, f"output={tmp_path}/a.csv"]) == 0
    issued = tested[["issue_time", "horizon_min"]].merge(pd.read_csv(tmp_path / "a.csv"), how="left")
    columns = ["forecast", *QUANTILE_COLUMNS]
    np.testing.assert_allclose(issued[columns], tested[columns], rtol=1e-3)


def test_a_fine_tuned_checkpoint_is_a_start(folder, overrides, tmp_path):
    again = [f"init={folder}", "model.learning_rate=1e-9", "baselines=false", f"run_dir={tmp_path}"]
    assert main(["train", *overrides, *again]) == 0
    first = load_checkpoint(folder / "model.ckpt")
    second = load_checkpoint(tmp_path / "model.ckpt")
    assert isinstance(second, FineTunedModel)
    torch.testing.assert_close(second.predictor.network.state_dict(), first.predictor.network.state_dict())
