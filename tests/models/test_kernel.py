import json
from itertools import product

import pandas as pd
import pytest
import torch

from solarnets.cli import main
from solarnets.kernels.learner import STRATEGIES
from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.experts import most_typical
from tests.support import station_overrides, windows_of

QUICK = ["horizons=[3,8]", "kernel=matern32"]


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    return [*station_overrides(tmp_path_factory.mktemp("station") / "a.csv"), *QUICK]


@pytest.fixture(scope="module")
def sweep(once, station):
    def run(folder):
        grid = "model=krr,gp,svr,rvm", f"model.strategy={','.join(STRATEGIES)}", "model.max_samples=150"
        assert main(["train", "-m", *station, *grid, f"run_dir={folder}"]) == 0

    return once("twelve", run)


def exported_and_checkpoint(folder, overrides):
    windows = windows_of(*overrides)
    inputs = windows.batch(windows.scored.all(1).nonzero()[0][::50]).inputs
    models = torch.jit.load(folder / "model.pt"), load_checkpoint(folder / "model.ckpt").predictor
    return [tuple(model.step(inputs, {})[0]) for model in models]


@pytest.mark.slow
def test_all_twelve_learn_and_export(sweep, station):
    board = pd.read_csv(sweep / "leaderboard.csv")
    assert set(board["settings"]) == {
        f"model={model} model.strategy={form}" for model, form in product(("krr", "gp", "svr", "rvm"), STRATEGIES)
    }
    assert board["validation_objective"].is_monotonic_increasing
    assert board["test_skill"].min() > -0.05 and board["test_skill"].median() > 0.05
    for number in range(12):
        torch.testing.assert_close(*exported_and_checkpoint(sweep / str(number), station))


@pytest.mark.slow
def test_evaluate_compares_run_folders(sweep, tmp_path):
    assert main(["evaluate", f"runs=[{sweep}/0,{sweep}/3]", f"output={tmp_path}"]) == 0
    assert sorted(pd.read_csv(tmp_path / "leaderboard.csv")["settings"]) == ["model=gp", "model=krr"]
    assert "data:image/png" in (tmp_path / "leaderboard.html").read_text()


def test_each_sky_has_its_own_expert_or_the_fallback(station, tmp_path):
    own = "+learner@model.experts.broken.learner=rvm", "+kernel@model.experts.broken.kernel=rq"
    options = *own, "+model.experts.broken.features=[lags]", "model.per_sky=true", "model.selection=lof"
    assert main(["train", *station, *options, "model.max_samples=150", f"run_dir={tmp_path}"]) == 0
    predictor = load_checkpoint(tmp_path / "model.ckpt").predictor
    clear, broken, _ = predictor.routes.tolist()
    link = predictor.experts[broken].regressor.links[0]
    assert (clear, link.kernel.name, len(link.columns)) == (0, "rq", 6)
    assert any("are clear" in note for note in json.loads((tmp_path / "metrics.json").read_text())["notes"])
    torch.testing.assert_close(*exported_and_checkpoint(tmp_path, station))


def test_the_local_outlier_factor_drops_the_stray_rows():
    rows = torch.cat([torch.rand(60, 2), torch.tensor([[5.0, 5.0], [-4.0, 3.0]])])
    assert most_typical(rows, 60).tolist() == list(range(60))


def test_an_unknown_expert_is_refused(refused, station):
    assert "clear, broken, overcast" in refused("train", *station, "+model.experts.foggy.strategy=chain")
