"""The pretrained model's export, in the manual's two programs and at other sites."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import solarnets
from solarnets.cli import main
from solarnets.deploy.exported import Exported
from solarnets.solar import site_inputs
from tests.fleets import PLACES, site_record
from tests.support import ROOT
from tests.test_docs import blocks

HORIZONS = [15, 60]
ARRAY = {"tilt": 30, "azimuth": 170, "capacity": 1000, "ac_limit": 600}
WITHOUT_TORCH = """
import runpy, sys
sys.modules.update(dict.fromkeys(["torch", "solarnets", "pandas", "onnx"]))
sys.argv.pop(0)
runpy.run_path(sys.argv[0])
"""


def day_at(place):
    record = site_record(PLACES[place], days=3)
    return record.set_index(pd.to_datetime(record["time"]).dt.as_unit("ns"))["ghi"]["2024-03-02":"2024-03-02"]


def by_the_engine(measured, site):
    table = solarnets.load().forecast(measured, site, horizons=HORIZONS, start="first", sun_check=False)
    return table["forecast"].where(table["status"] == "ok").to_numpy().reshape(-1, len(HORIZONS))


def assert_as_by_the_engine(found, measured, site):
    expected = by_the_engine(measured, site)
    is_ok = np.isfinite(expected)
    assert is_ok.sum() > 100
    np.testing.assert_allclose(found[is_ok], expected[is_ok], atol=0.1)


def exported(folder, measured, *overrides):
    folder.mkdir(exist_ok=True)
    measured.to_csv(folder / "a.csv")
    latitude, longitude = PLACES["middle"]
    site = [f"site.latitude={latitude}", f"site.longitude={longitude}", "site.altitude=100", "sun_check=false"]
    files = [f"data.path={folder}/a.csv", f"output={folder}/export", f"horizons={HORIZONS}"]
    assert main(["export", "model=pretrained", *files, *site, *overrides]) == 0
    return folder / "export"


@pytest.fixture(scope="module")
def export(once):
    return once("pretrained-onnx", lambda folder: exported(folder, day_at("middle"), "onnx=true")) / "export"


def through(command, measured):
    lines = "".join(f"{time.value // 10**9} {value}\n" for time, value in measured.items())
    result = subprocess.run(command, input=lines, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return np.loadtxt(result.stdout.splitlines())[:, 1:]


@pytest.mark.slow
def test_the_onnx_program_needs_no_torch(export):
    measured = day_at("middle")
    found = through([sys.executable, "-c", WITHOUT_TORCH, ROOT / "docs/forecast_onnx.py", export], measured)
    assert_as_by_the_engine(found, measured, solarnets.Site(*PLACES["middle"], 100))
    assert str(ROOT).encode() not in (export / "model.onnx").read_bytes()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="there is no g++")
def test_the_cpp_program_builds_as_the_manual_says(export, tmp_path):
    (build,) = blocks(ROOT / "docs/exports.md", "sh")
    shutil.copy(ROOT / "docs/forecast.cpp", tmp_path)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", build], cwd=tmp_path, env=environment, check=True)
    measured = day_at("middle")
    found = through([tmp_path / "forecast", export / "model.pt", str(Exported(export).layout.history)], measured)
    assert_as_by_the_engine(found, measured, solarnets.Site(*PLACES["middle"], 100))


def fleet_inputs(days, history):
    """Each site's day as one run, ``(site, step, ...)``."""
    values = torch.tensor(np.array([day.to_numpy() for day in days]), dtype=torch.float32)
    padded = torch.nn.functional.pad(values, (history - 1, 0), value=torch.nan)
    return {"time": torch.tensor(np.array([day.index.asi8 for day in days])), "history": padded.unfold(1, history, 1)}


@pytest.mark.parametrize("target", ["ghi", "power"])
def test_one_export_serves_a_fleet(target, tmp_path):
    array = ARRAY if target == "power" else {}
    stated = [f"site.{key}={value}" for key, value in array.items()]
    export = Exported(exported(tmp_path, day_at("middle").rename(target), "onnx=false", *stated))
    others = {**array, "tilt": 10, "ac_limit": 500} if array else {}
    sites = [solarnets.Site(*PLACES["west"], 900, **others), solarnets.Site(*PLACES["east"], 0, **array)]
    days = [0.6 * day_at(place).rename(target) for place in ("west", "east")]
    inputs = fleet_inputs(days, export.layout.history)
    steps = inputs["time"].shape[1]
    of_sites = {name: own[:, None].expand(-1, steps, *own.shape[1:]) for name, own in site_inputs(sites).items()}
    forecast, _ = export.module.run(inputs | of_sites, export.module.initial_state(2))
    for found, day, site in zip(forecast.mean.numpy(), days, sites, strict=True):
        assert_as_by_the_engine(found, day, site)
    with pytest.raises(torch.jit.Error, match="needs turbidity"):
        export.module.run(inputs | {"site": of_sites["site"]}, export.module.initial_state(2))


@pytest.mark.slow
def test_onnx_takes_other_sites_too(export):
    session = pytest.importorskip("onnxruntime").InferenceSession(export / "model.onnx")
    script = Exported(export)
    runs = fleet_inputs([day_at(place) for place in PLACES], script.layout.history)
    inputs = {name: value[:, 140].contiguous() for name, value in runs.items()}
    inputs |= site_inputs([solarnets.Site(*place) for place in PLACES.values()])
    state = script.module.initial_state(len(PLACES))
    feed = inputs | {f"state_{name}": value for name, value in state.items()}
    (found,) = session.run(["quantiles"], {name: value.numpy() for name, value in feed.items()})
    np.testing.assert_allclose(found, script.module.step(inputs, state)[0].quantiles, atol=0.05)


@pytest.mark.slow
def test_a_learned_plant_is_in_both_exports(tmp_path):
    measured = day_at("middle").rename("power")
    export = exported(tmp_path, measured, "onnx=true")
    script = Exported(export)
    assert script.layout.plant
    found = through([sys.executable, ROOT / "docs/forecast_onnx.py", export], measured)
    forecast, _ = script.module.run(fleet_inputs([measured], script.layout.history), script.module.initial_state(1))
    np.testing.assert_allclose(found, forecast.mean[0], atol=0.05)
    expected = solarnets.load(export).forecast(measured, start="first")
    is_ok = expected["status"] == "ok"
    np.testing.assert_allclose(found.ravel()[is_ok], expected["forecast"][is_ok], atol=0.1)
