"""Exports that are given only the time, the history and any frames."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from solarnets.cli import main
from solarnets.deploy._onnx_operators import Replacing
from solarnets.deploy.exported import Exported
from tests.support import CASES, windows_of

STEPS = 120  # more than a simulated day has
SUPPLIED = {"sun", "clear_sky", "history_clear_sky", "weather"}


def days_of_steps(name):
    """Two streams' inputs, one step after another."""
    data = windows_of(*CASES[name])
    if not hasattr(data, "scored"):
        return [data.batch(np.arange(2)).inputs]
    rows = np.flatnonzero(data.scored.all(1))[-STEPS - 1 :]
    return [data.batch(rows[step : step + 2], frames=True).inputs for step in range(len(rows) - 1)]


@torch.no_grad()
def by_torchscript(module, steps, names):
    state = module.initial_state(len(steps[0][names[0]]))
    answers = []
    for inputs in steps:
        with torch.jit.optimized_execution(False):
            answer, state = module.step({name: inputs[name] for name in names}, state)
        answers.append(list(answer) if isinstance(answer, tuple) else [answer])
    return [torch.stack(part).numpy() for part in zip(*answers, strict=True)]


def by_onnx(folder, steps, names):
    session = pytest.importorskip("onnxruntime").InferenceSession(folder / "model.onnx")
    streams = len(steps[0][names[0]])
    state = {name: value.repeat(streams, 0) for name, value in np.load(folder / "initial_state.npz").items()}
    answers = []
    for inputs in steps:
        outputs = session.run(None, {name: inputs[name].numpy() for name in names} | state)
        parts = len(outputs) - len(state)
        state = dict(zip(state, outputs[parts:], strict=True))
        answers.append(outputs[:parts])
    return [np.stack(part) for part in zip(*answers, strict=True)]


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("cloud_")])
def test_an_export_works_out_what_the_windows_would_give(name, trained):
    export = Exported(trained(name, *CASES[name]))
    required = export.metadata["required_inputs"]
    assert not SUPPLIED & set(required)
    inputs = days_of_steps(name)[-1]
    stated = {key: value for key, value in inputs.items() if key in (*required, "history_time")}
    whole = export.module._completion(stated)
    for key in (SUPPLIED - {"weather"}) & set(export.metadata["inputs"]):
        torch.testing.assert_close(whole[key], inputs[key], atol=0.01, rtol=1e-5, equal_nan=True)


@pytest.mark.slow
def test_a_model_without_onnx_says_why_and_keeps_its_other_files(trained, tmp_path, capsys):
    (tmp_path / "model.onnx").write_text("of another model")
    run = trained("network", *CASES["network"])
    assert main(["export", f"model={run}", f"output={tmp_path}", "overwrite=true"]) == 0
    assert "factorises a matrix" in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"model.pt", "model.pt2", "initial_state.pt"}


@given(arrays("float32", (2, 3, 7), elements=st.integers(-3, 3) | st.just(np.nan)))
def test_the_replaced_operators_give_torchs_numbers(values):
    values = torch.tensor(values)
    matrix = torch.randn(2, 3, 3, dtype=torch.float64) * (1 - torch.eye(3))  # it cannot be solved without pivoting
    known = values.nan_to_num()

    def results():
        found = [torch.searchsorted(known.sort().values, known, right=right) for right in (False, True)]
        solution, _ = torch.linalg.solve_ex(matrix, known.double())
        running = [values.cummax(2).values, values.cummin(1).values, known.cummax(-1).indices]
        return *found, solution, *running, values.nanmedian(2).values, torch.where(known > 0, known > 1, known < -1)

    with Replacing():
        replaced = results()
    torch.testing.assert_close(replaced, results(), equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in ("infrared", "network", "satellite_gp")])
def test_onnx_runtime_gives_torchscripts_numbers_over_a_day(name, trained, tmp_path):
    assert main(["export", f"model={trained(name, *CASES[name])}", f"output={tmp_path}", "onnx=true"]) == 0
    export = Exported(tmp_path)
    required = export.metadata["required_inputs"]
    steps = days_of_steps(name)
    for found, expected in zip(
        by_onnx(tmp_path, steps, required), by_torchscript(export.module, steps, required), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4 * np.nanmax(expected))
