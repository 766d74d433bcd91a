"""What users stored must open in every later release. The fixtures are from simulated data, and never change."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch

from solarnets.cli import main
from solarnets.datamodules.readers.pictures._lens_file import read_calibration
from solarnets.datamodules.store import Store
from solarnets.datamodules.windows import Windows
from solarnets.deploy.exported import Exported
from solarnets.models.checkpoint import load_checkpoint
from tests.support import ROOT

FIRST = ROOT / "tests" / "fixtures" / "version1"


def test_the_store_the_checkpoint_and_the_export_give_their_forecast():
    windows = Windows(Store(FIRST / "store.h5"), [2])
    assert windows.store.frames("images.0", np.array([0])).shape == (1, 24, 24, 3)
    inputs, expected = windows.batch(np.array([20])).inputs, json.loads((FIRST / "expected.json").read_text())
    export = Exported(FIRST / "model.pt").module
    predictor = load_checkpoint(FIRST / "model.ckpt").predictor
    of_export = export.step(inputs, export.initial_state(1))[0]
    torch.testing.assert_close(of_export.quantiles[0, 0], torch.tensor(expected), atol=0.05, rtol=0)

    of_checkpoint = predictor.step(inputs, predictor.initial_state(1))[0]
    within_limit = torch.tensor(expected).minimum(predictor.physical_limit(inputs)[0, 0])
    torch.testing.assert_close(of_checkpoint.quantiles[0, 0], within_limit, atol=0.05, rtol=0)
    torch.testing.assert_close(of_checkpoint.mean, of_export.mean)


def test_following_resumes_from_its_state(tmp_path):
    folder = shutil.copytree(FIRST, tmp_path / "site")
    options = f"model={folder}/model.pt", f"data.path={folder}/irradiance.csv", f"output={folder}/live.csv"
    assert main(["forecast", *options, "follow=true", "stop_after=0"]) == 0
    times = pd.to_datetime(pd.read_csv(folder / "live.csv")["issue_time"])
    assert len(times) == 6 and (times.diff().dropna() == pd.Timedelta(minutes=1)).all()


def test_the_calibration_and_the_scores(tmp_path):
    assert read_calibration(FIRST / "calibration.yaml").north == pytest.approx(20, abs=2)
    assert main(["evaluate", f"runs={FIRST}", f"output={tmp_path}"]) == 0
    assert pd.read_csv(tmp_path / "leaderboard.csv")["simulated"].all()
