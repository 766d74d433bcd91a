import json
import subprocess
import sys

import pandas as pd
import pytest
import torch

from solarnets.cli import main
from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.nowcaster import NowcasterModel
from tests.support import CASES, station_overrides


@pytest.fixture
def station(tmp_path):
    return [*station_overrides(tmp_path / "a.csv"), "horizons=[3]", "model.max_samples=100"]


@pytest.mark.parametrize("name", ["multiview_cnn", "variational", "nowcaster"])
@pytest.mark.slow
def test_two_processes_give_one_run_with_the_same_test_rows(trained, name):
    one, two = trained(name, *CASES[name]), trained(f"{name}-ddp", *CASES[name], "trainer=ddp", "baselines=false")
    tables = [pd.read_csv(folder / "predictions.csv") for folder in (one, two)]
    pd.testing.assert_frame_equal(*(table[["issue_time", "horizon_min", "observed"]] for table in tables))
    assert {file.name for file in one.iterdir()} == {file.name for file in two.iterdir()}
    if name == "variational":  # without dropout, the halves of each batch add up to the same step
        pd.testing.assert_series_equal(*(table["forecast"] for table in tables), atol=1.0)


@pytest.mark.slow
def test_a_checkpoint_scores_the_same_under_one_process_and_two(trained, tmp_path):
    folder = trained("variational", *CASES["variational"])
    for trainer in ("cpu", "ddp"):
        assert main(["evaluate", f"model={folder}", f"trainer={trainer}", f"output={tmp_path}/{trainer}"]) == 0
    pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / name / "predictions.csv") for name in ("cpu", "ddp")))


def test_closed_form_models_say_that_they_use_one_device(refused, station):
    assert "one device" in refused("train", *station, "trainer=ddp")


def test_solvers_keep_float64_under_mixed_precision(station, tmp_path):
    for precision in ("32-true", "bf16-mixed"):
        assert main(["train", *station, f"trainer.precision={precision}", f"run_dir={tmp_path}/{precision}"]) == 0
    assert len({(tmp_path / name / "predictions.csv").read_text() for name in ("32-true", "bf16-mixed")}) == 1


def test_a_run_that_dies_mid_epoch_resumes_and_ends_where_an_unbroken_one_does(tmp_path, monkeypatch, capsys):
    command = [
        "train",
        *station_overrides(tmp_path / "a.csv")[1:],
        "experiment=nowcaster",
        "horizons=[3]",
        "trainer.max_epochs=4",
    ]
    step, seen = NowcasterModel.training_step, []

    def watched(self, batch, batch_index):
        seen.append(batch.row.tolist())
        return step(self, batch, batch_index)

    monkeypatch.setattr(NowcasterModel, "training_step", watched)
    assert main([*command, f"run_dir={tmp_path}/whole"]) == 0
    whole = len(seen)

    def dying(self, batch, batch_index):
        if (self.current_epoch, batch_index) == (2, 1):
            raise MemoryError
        return step(self, batch, batch_index)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(NowcasterModel, "training_step", dying)
        main([*command, f"run_dir={tmp_path}/broken"])
    assert main([*command, "seed=1", f"run_dir={tmp_path}/broken"]) == 2
    assert main([*command, f"run_dir={tmp_path}/broken"]) == 0
    assert "Resuming" in capsys.readouterr().err
    assert seen[whole:] == seen[whole // 2 : whole]  # equal weights prove nothing if an early epoch was the best
    torch.testing.assert_close(
        *(load_checkpoint(tmp_path / n / "model.ckpt").state_dict() for n in ("whole", "broken")), atol=0, rtol=0
    )


@pytest.mark.slow
def test_parallel_trials_share_one_store_and_outlive_a_failure(station, tmp_path):
    options = "launcher=joblib", "model.lags=2,99,4", f"cache_dir={tmp_path}/cache", f"run_dir={tmp_path}/sweep"
    result = subprocess.run(
        [sys.executable, "-m", "solarnets", "train", *station, *options], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    board = pd.read_csv(tmp_path / "sweep/leaderboard.csv")
    assert board["error"].notna().tolist() == [False, False, True]
    assert len(list(tmp_path.glob("cache/*.h5"))) == 1
    assert f"lags: {board['settings'][0][-1]}" in (tmp_path / "sweep/best.yaml").read_text()


def test_optuna_minimises_the_validation_objective(station, tmp_path):
    options = "sweep=tune_kernels", "hydra.sweeper.n_trials=3", f"run_dir={tmp_path}/sweep"
    assert main(["train", *station, *options]) == 0
    best = float((tmp_path / "sweep/optimization_results.yaml").read_text().partition("best_value:")[2])
    scores = [json.loads(file.read_text())["validation"]["objective"] for file in tmp_path.glob("sweep/*/metrics.json")]
    assert (len(scores), best) == (3, pytest.approx(min(scores)))


@pytest.mark.slow
def test_wandb_gets_one_run_per_trial_with_its_export(station, tmp_path, monkeypatch):
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "wandb"))
    command = [
        sys.executable,
        "-m",
        "solarnets",
        "train",
        "-m",
        *station,
        "logger=wandb",
        "seed=0,1",
        f"run_dir={tmp_path}/mysweep",
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    logs = [file.read_bytes() for file in tmp_path.glob("mysweep/*/wandb/offline-run-*/*.wandb")]
    assert len(logs) == 2
    assert all(
        word in log
        for log in logs
        for word in (b"mysweep", b"validation/objective", b"plots/0", b"model.pt", b"horizons")
    )
