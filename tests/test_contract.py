"""What every experiment promises: its run folder, its export, and no knowledge of the future."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch

from solarnets.batch import QUANTILE_COLUMNS
from solarnets.errors import InputError
from solarnets.models.checkpoint import load_checkpoint
from tests.support import windows_of

SMALL = ["data.days=4", "data.hours=0.5", "horizons=[3,5]"]
CASES = {
    "infrared": ["experiment=infrared", *SMALL],
    "station": ["experiment=station", *SMALL, "model.strategy=chain", "kernel=matern32"],
    "variational": ["experiment=station", *SMALL, "model=variational_gp", "kernel=rbf", "trainer.max_epochs=2"],
}
TORCH_ALONE = """
import sys
for name in ("solarnets", "lightning", "gpytorch", "kornia", "pvlib", "pandas", "sklearn", "hydra"):
    sys.modules[name] = None
import torch
for path, steps, expected in torch.load(sys.argv[1]):
    model = torch.jit.load(path)
    for batch in (1, 7):
        state = model.initial_state(batch)
        for inputs in steps:
            forecast, state = model.step({name: value[:batch] for name, value in inputs.items()}, state)
        for found, wanted in zip(forecast, expected):
            torch.testing.assert_close(found, wanted[:batch], atol=0.05, rtol=1e-3)
"""


@pytest.fixture(params=CASES)
def case(request, trained):
    return trained(request.param, *CASES[request.param]), windows_of(*CASES[request.param])


def live(predictor, windows, rows):
    """The forecasts of one stream that is fed these rows one by one."""
    state, forecasts = predictor.initial_state(1), []
    with torch.no_grad():
        for row in rows:
            forecast, state = predictor.step(windows.batch(np.array([row]), frames=True).inputs, state)
            forecasts.append(forecast)
    return forecasts


def seven_streams(windows):
    rows = np.flatnonzero(windows.scored.all(1))[-70::10]
    return [windows.batch(rows + step, frames=True).inputs for step in range(-2, 1)]


def test_the_run_folder(case):
    folder, _ = case
    names = {"config.yaml", "model.ckpt", "model.pt", "predictions.csv", "metrics.json", "report.html"}
    assert {file.name for file in folder.iterdir()} == names
    table, metrics = (pd.read_csv(folder / "predictions.csv"), json.loads((folder / "metrics.json").read_text()))
    leading = ["issue_time", "valid_time", "horizon_min", "observed", "forecast", "persistence", "clear_sky"]
    assert list(table)[:28] == [*leading, *QUANTILE_COLUMNS]
    assert (np.diff(table[list(QUANTILE_COLUMNS)], prepend=0) >= 0).all()
    lead = pd.to_datetime(table["valid_time"]) - pd.to_datetime(table["issue_time"])
    assert (lead.dt.total_seconds() == 60 * table["horizon_min"]).all()
    for horizon, rows in table.groupby("horizon_min"):
        ours, held = (np.linalg.norm(rows[name] - rows["observed"]) for name in ("forecast", "persistence"))
        assert metrics["horizons"][f"{horizon:g}"]["skill"] == pytest.approx(1 - ours / held, abs=1e-5)
    page = (folder / "report.html").read_text()
    assert "simulated data" in page
    assert "http" not in page.replace("base64,", "\0").split("\0")[0]


def test_exports_match_their_checkpoints_where_only_torch_can_be_imported(trained, tmp_path):
    jobs = []
    for name, overrides in CASES.items():
        folder, steps = trained(name, *overrides), seven_streams(windows_of(*overrides))
        predictor = load_checkpoint(folder / "model.ckpt").predictor
        state = predictor.initial_state(7)
        for inputs in steps:
            forecast, state = predictor.step(inputs, state)
        jobs.append((str(folder / "model.pt"), steps, [part.detach() for part in forecast]))
    torch.save(jobs, tmp_path / "jobs.pt")
    command = [sys.executable, "-c", TORCH_ALONE, tmp_path / "jobs.pt"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


def test_the_export_describes_its_inputs(case):
    folder, windows = case
    with zipfile.ZipFile(folder / "model.pt") as archive:
        (name,) = (name for name in archive.namelist() if name.endswith("extra/metadata.json"))
        metadata = json.loads(archive.read(name))
    shapes = {name: list(value.shape[1:]) for name, value in seven_streams(windows)[0].items()}
    assert {name: entry["shape"] for name, entry in metadata["inputs"].items()} == shapes
    assert (metadata["version"], metadata["horizons"]) == (1, windows.layout.horizons)


def test_torch_export_keeps_the_batch_size_free(case):
    folder, windows = case
    predictor, inputs = load_checkpoint(folder / "model.ckpt").predictor, seven_streams(windows)[0]
    arguments = inputs, predictor.initial_state(7)
    shapes = [{name: {0: torch.export.Dim.DYNAMIC} for name in part} for part in arguments]
    program = torch.export.export(predictor, arguments, dynamic_shapes=shapes).module()
    three = {name: value[:3] for name, value in inputs.items()}, predictor.initial_state(3)
    torch.testing.assert_close(program(*three)[0], predictor(*three)[0])


def test_a_live_run_gives_the_tested_numbers(case):
    folder, windows = case
    table = pd.read_csv(folder / "predictions.csv")
    rows = np.searchsorted(windows.time, pd.DatetimeIndex(table["issue_time"]).as_unit("ns").asi8)
    column = np.searchsorted(windows.layout.horizons, table["horizon_min"])
    early = rows < rows[0] + 20
    forecasts = live(load_checkpoint(folder / "model.ckpt").predictor, windows, range(rows[0] + 20))
    mean = torch.cat([forecast.mean for forecast in forecasts])
    np.testing.assert_allclose(mean[rows[early], column[early]], table["forecast"][early], atol=0.5)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda checkpoint: checkpoint["solarnets"].update(version=99), "Upgrade"),
        (lambda checkpoint: checkpoint.pop("solarnets"), "no solarnets checkpoint"),
        (lambda checkpoint: checkpoint["solarnets"]["model"].update(_target_="builtins.print"), "no part of"),
    ],
)
def test_a_newer_or_foreign_checkpoint_is_refused(trained, tmp_path, damage, message):
    checkpoint = torch.load(trained("station", *CASES["station"]) / "model.ckpt", weights_only=True)
    damage(checkpoint)
    torch.save(checkpoint, tmp_path / "model.ckpt")
    with pytest.raises(InputError, match=message):
        load_checkpoint(tmp_path / "model.ckpt")
