import json

import numpy as np
import pandas as pd
import pytest
import torch

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.cli import main
from solarnets.models.checkpoint import load_checkpoint
from solarnets.predictors.conformal import Conformal
from tests.support import CASES, windows_of


def corrected(length, spread):
    """A forecaster that claims a deviation of 10 around 500, on outcomes with another."""
    conformal = Conformal(Layout("ghi", horizons=[2.0, 5.0], step=60.0, history=3), skies=2)
    values = 500 + spread * torch.randn(1, 1500, generator=torch.Generator().manual_seed(0))
    inputs = {"time": 10**18 + torch.arange(1498)[None] * 60 * 10**9, "history": values.unfold(1, 3, 1)}
    quantiles = (500 + 10 * torch.special.ndtri(torch.tensor(QUANTILE_LEVELS))).expand(1, length, 2, -1)
    state, parts = conformal.initial_state(1), []
    for rows in torch.arange(1498).split(length):
        run = {name: value[:, rows] for name, value in inputs.items()}
        part, state = conformal(run, quantiles[:, : len(rows)], 0 * run["time"], state)
        parts.append(part[0])
    return torch.cat(parts), quantiles[0, 0]


@pytest.mark.parametrize("spread", [4.0, 20.0])
def test_conformal_correction_finds_the_true_spread_in_runs_or_steps(spread):
    found, claimed = corrected(500, spread)
    torch.testing.assert_close(found[0], claimed)
    np.testing.assert_allclose(found[-1, :, 18] - found[-1, :, 2], 2 * 1.2816 * spread, rtol=0.15)
    torch.testing.assert_close(corrected(7, spread)[0], found, atol=0.02, rtol=0)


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


def test_training_starts_from_a_checkpoint(trained, tmp_path, refused):
    folder = trained("nowcaster", *CASES["nowcaster"])
    assert (
        main(["train", *CASES["nowcaster"], f"init={folder}", "model.learning_rate=1e-9", f"run_dir={tmp_path}"]) == 0
    )
    torch.testing.assert_close(
        *(load_checkpoint(run / "model.ckpt").predictor.network.state_dict() for run in (folder, tmp_path))
    )
    assert "closed form" in refused("train", *CASES["station"], f"init={folder}")
