"""What every experiment promises: its run folder, its exports, and no knowledge of the future."""

import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import torch

import solarnets
from solarnets.batch import QUANTILE_COLUMNS, TARGETS
from solarnets.cli import main
from solarnets.datamodules.store import Store
from solarnets.datamodules.windows import Windows
from solarnets.deploy.exported import Exported
from solarnets.errors import InputError
from solarnets.models.checkpoint import load_checkpoint
from solarnets.runs.data import folds_for
from tests.leaks import fitted_model, with_altered_test_rows
from tests.support import CASES, built, config_of, windows_of

TORCH_ALONE = """
import sys
for name in ("solarnets", "lightning", "gpytorch", "kornia", "pvlib", "pandas", "sklearn", "hydra"):
    sys.modules[name] = None
import torch
folder = sys.argv[1]
steps, noise, expected = torch.load(folder + "/job.pt")
script, program = torch.jit.load(folder + "/model.pt"), torch.export.load(folder + "/model.pt2").module()
for batch in (1, 7):
    first = {name: torch.cat([value] * batch) for name, value in torch.load(folder + "/initial_state.pt").items()}
    for step, state in ((script.step, script.initial_state(batch)), (program, first)):
        for inputs in steps:
            with torch.jit.optimized_execution(False):
                answer, state = step({**{name: value[:batch] for name, value in inputs.items()}, **noise}, state)
        for found, wanted in zip(answer if isinstance(answer, tuple) else [answer], expected):
            torch.testing.assert_close(found, wanted[:batch], atol=0.02, rtol=2e-3, equal_nan=True)
"""


@pytest.fixture(params=CASES)
def case(request, trained):
    return trained(request.param, *CASES[request.param]), windows_of(*CASES[request.param])


def seven_streams(data):
    if not hasattr(data, "scored"):
        return [data.batch(np.arange(7)).inputs]
    rows = np.flatnonzero(data.scored.all(1))[-21::3]
    return [data.batch(rows + step, frames=True).inputs for step in range(-2, 1)]


@torch.no_grad()
def fed(predictor, steps):
    state = predictor.initial_state(len(next(iter(steps[0].values()))))
    for inputs in steps:
        answer, state = predictor.step(inputs, state)
    return list(answer) if isinstance(answer, tuple) else [answer]


def test_the_run_folder(case):
    folder, data = case
    names = {"config.yaml", "model.ckpt", "model.pt", "predictions.csv", "metrics.json", "report.html"}
    assert {file.name for file in folder.iterdir()} - {"maps.nc"} == names
    table, metrics = pd.read_csv(folder / "predictions.csv"), json.loads((folder / "metrics.json").read_text())
    assert "simulated data" in (folder / "report.html").read_text()
    if data.layout.target not in TARGETS:
        assert 0.3 < metrics["accuracy"] <= 1
        return
    leading = ["issue_time", "valid_time", "horizon_min", "observed", "forecast", "persistence", "clear_sky"]
    assert "site" not in table
    assert list(table)[:28] == [*leading, *QUANTILE_COLUMNS]
    assert (np.diff(table[list(QUANTILE_COLUMNS)], prepend=0) >= 0).all()
    lead = pd.to_datetime(table["valid_time"]) - pd.to_datetime(table["issue_time"])
    np.testing.assert_allclose(lead.dt.total_seconds(), 60 * table["horizon_min"], atol=1e-4)
    for horizon, rows in table.groupby("horizon_min"):
        assert rows["persistence"].isna().all() == (horizon == 0)
        reference = "persistence" if horizon else "cloud_fraction"
        ours, held = (np.linalg.norm(rows[name] - rows["observed"]) for name in ("forecast", reference))
        assert metrics["horizons"][f"{horizon:g}"]["skill"] == pytest.approx(1 - ours / held, abs=1e-4)


QUICK_EXPORTS = ["infrared", "station", "cloud_mask"]
SLOW_EXPORTS = [
    pytest.param(name, marks=pytest.mark.slow) for name in CASES if name not in (*QUICK_EXPORTS, "variational")
]


@pytest.mark.parametrize("case", QUICK_EXPORTS + SLOW_EXPORTS, indirect=True)
def test_both_exports_match_the_checkpoint_where_only_torch_can_be_imported(case, tmp_path):
    folder, data = case
    assert main(["export", f"model={folder}/model.ckpt", f"output={tmp_path}", "onnx=false"]) == 0
    described, predictor = Exported(tmp_path).metadata["inputs"], load_checkpoint(folder / "model.ckpt").predictor
    steps = seven_streams(data)
    optional = Exported(tmp_path).metadata["optional_inputs"]
    optional = {name: entry for name, entry in optional.items() if name not in ("site", "turbidity")}
    assert {name: entry["shape"] for name, entry in (described | optional).items()} == {
        n: list(v.shape[1:]) for n, v in steps[0].items()
    }
    noise = {"noise": torch.randn_like(predictor.noise[:, : predictor.count])} if hasattr(predictor, "noise") else {}
    steps = [{name: inputs[name] for name in described} for inputs in steps]
    torch.save((steps, noise, fed(predictor, [inputs | noise for inputs in steps])), tmp_path / "job.pt")
    result = subprocess.run([sys.executable, "-c", TORCH_ALONE, tmp_path], capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


def test_the_contract_holds(case, request):
    """``torch.export`` is left to the test above, which also runs its program."""
    folder, _ = case
    _, data = built(*CASES[request.node.callspec.params["case"]])
    assert solarnets.check_model(load_checkpoint(folder / "model.ckpt"), data, program=False) is None


@pytest.mark.parametrize("case", [name for name in CASES if not name.startswith("cloud_")], indirect=True)
def test_altering_the_future_changes_no_forecast(case, tmp_path):
    folder, data = case
    model, rows = load_checkpoint(folder / "model.ckpt"), np.flatnonzero(data.scored.all(1))[-4:]
    with h5py.File(shutil.copy(data.store.path, tmp_path / "store.h5"), "r+") as file:
        frames = [(camera["time"], camera["frames"]) for camera in file.get("cameras", {}).values()]
        for time, values in [(file["series/time"], file["series/observed"]), *frames]:
            later = np.searchsorted(time[:], data.time[rows[-2]], "right")
            values[later:] = values[later:] // 2
    altered = Windows(Store(tmp_path / "store.h5"), model.layout.horizons, **model.operation["window"])
    before, after = ([found.batch(rows[[step]], frames=True).inputs for step in range(4)] for found in (data, altered))
    torch.testing.assert_close(*(fed(model.predictor, steps[:3]) for steps in (before, after)), atol=0, rtol=0)
    assert (fed(model.predictor, before)[0] != fed(model.predictor, after)[0]).any()


@pytest.mark.parametrize("name", CASES)
def test_altering_the_test_days_changes_no_fitted_weight(trained, name, tmp_path):
    saved = load_checkpoint(trained(name, *CASES[name]) / "model.ckpt")
    config = config_of(*CASES[name])
    data = windows_of(*CASES[name])
    altered = with_altered_test_rows(config, data, tmp_path)

    tested = folds_for(config, data)[0].test
    before = data.batch(tested, frames=True).inputs
    after = altered.batch(tested, frames=True).inputs
    for key in before.keys() & {"history", *data.layout.cameras}:
        assert not torch.equal(before[key].nan_to_num(), after[key].nan_to_num()), key

    refitted = fitted_model(config, saved.description["model"], altered, tmp_path)
    torch.testing.assert_close(refitted.state_dict(), saved.state_dict(), atol=0, rtol=0, equal_nan=True)


def test_the_forecast_command_gives_the_tested_numbers(case, tmp_path):
    folder, data = case
    tested = pd.read_csv(folder / "predictions.csv")
    if "issue_time" not in tested:
        assert main(["forecast", f"model={folder}/model.pt", f"output={tmp_path}/a.csv"]) == 0
        both = tested.merge(pd.read_csv(tmp_path / "a.csv"), on="picture")
        assert len(both) == len(tested)
        assert (
            (both["forecast_x"] == both["forecast_y"]).all()
            if data.layout.classes
            else both["cover"].between(0, 1).all()
        )
        return
    start, end = tested["issue_time"].unique()[[0, 11]]
    assert (
        main(["forecast", f"model={folder}/model.pt", f"start={start}", f"end={end}", f"output={tmp_path}/a.csv"]) == 0
    )
    both = tested.merge(pd.read_csv(tmp_path / "a.csv"), on=["issue_time", "horizon_min"])
    name = "forecast" if "forecast" in tested else "cover"
    assert both["issue_time"].nunique() == 12 and (both["status"] == "ok").all()
    np.testing.assert_allclose(both[f"{name}_x"], both[f"{name}_y"], rtol=0.03, atol=0.01)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda checkpoint: checkpoint["solarnets"].update(version=99), "Upgrade"),
        (lambda checkpoint: checkpoint.pop("solarnets"), "no solarnets checkpoint"),
        (lambda checkpoint: checkpoint["state_dict"].popitem(), "damaged"),
        (lambda checkpoint: checkpoint["solarnets"]["model"].update(_target_="builtins.print"), "no part of"),
    ],
)
def test_a_newer_or_foreign_checkpoint_is_refused(trained, tmp_path, damage, message):
    checkpoint = torch.load(trained("station", *CASES["station"]) / "model.ckpt", weights_only=True)
    damage(checkpoint)
    torch.save(checkpoint, tmp_path / "model.ckpt")
    with pytest.raises(InputError, match=message):
        load_checkpoint(tmp_path / "model.ckpt")
