"""Every experiment on the test device of ``tests/device.py``, which keeps CUDA's rules."""

import json

import pandas as pd
import pytest
import torch
import xarray as xr

from benchmarks import gpu_check
from solarnets import devices
from solarnets.cli import main
from solarnets.deploy._bank import Bank
from tests.device import NAME, simulated_gpu
from tests.fleets import write_fleet
from tests.support import AT_STATION, CASES, station_overrides

pytestmark = pytest.mark.slow

BRIEF = ["baselines=false", "trainer.max_epochs=1", "trainer.limit_train_batches=3"]
NETWORKS = ("cloud_mask", "multiview_cnn", "satellite_motion", "nowcaster", "network", "fleet", "type_cnn")
ALL_CASES = {
    **CASES,
    "type_cnn": ["experiment=cloud_types", "data.days=5", "split=days", "model=type_cnn", "model.batch_size=8"],
    "fleet": ["experiment=fleet", "fleet.episodes=20", "fleet.refit=false", "model.width=16"],
    "pretrained": ["experiment=nowcaster", "model=pretrained", "horizons=[3,5]", "drop=30%", "energy=true"],
}
ROUNDING = 1e-4


def train(name, folder):
    """Fit, test, export and report."""
    overrides = ALL_CASES[name]
    if name == "fleet":
        overrides = [*overrides, f"data.path={write_fleet(folder, minutes=(15, 15, 15))}"]
    if name == "pretrained":
        _, *table = station_overrides(folder / "roof.csv")
        overrides = [*overrides, *table]
    assert main(["train", *overrides, *BRIEF, f"run_dir={folder}/run"]) == 0
    return folder / "run"


@pytest.mark.parametrize("name", ALL_CASES)
def test_an_experiment_runs_from_fit_to_forecast_and_a_networks_step_never_stalls(name, tmp_path):
    with simulated_gpu() as training:
        run = train(name, tmp_path)
    assert training.operations > 100
    assert (run / "report.html").exists()
    if name in NETWORKS:
        assert training.steps
    if name != "variational":  # a GP's Cholesky factor is checked on the host
        assert not training.stalls, training

    with simulated_gpu() as forecasting:
        assert gpu_check.forecast_difference(gpu_check.forecast_arguments(run), NAME, tmp_path) < ROUNDING
    assert forecasting.operations > 10
    if (run / "maps.nc").exists():
        assert_maps_agree(run, tmp_path)


def assert_maps_agree(run, folder):
    with simulated_gpu():
        for device in ("cpu", NAME):
            assert main([*gpu_check.forecast_arguments(run), f"device={device}", f"output={folder}/{device}.nc"]) == 0
    xr.testing.assert_allclose(xr.load_dataset(folder / "cpu.nc"), xr.load_dataset(folder / f"{NAME}.nc"), ROUNDING)


def test_the_pretrained_model_follows_on_the_device_from_where_the_cpu_stopped(tmp_path):
    roof = tmp_path / "roof.csv"
    station_overrides(roof)
    table = pd.read_csv(roof)
    command = ["forecast", "model=pretrained", f"data.path={roof}", *AT_STATION, "warm_up=0", "horizons=[5]"]
    command += [f"start={table['time'].iloc[-8]}", "drop=30%"]
    assert main([*command, f"output={tmp_path}/whole.csv"]) == 0

    following = [*command, "follow=true", "stop_after=0.01", "poll=0.01", f"output={tmp_path}/live.csv"]
    table[:-4].to_csv(roof, index=False)
    assert main(following) == 0
    table.to_csv(roof, index=False)
    with simulated_gpu() as usage:
        assert main([*following, f"device={NAME}"]) == 0
    assert usage.operations > 100
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "live.csv"), pd.read_csv(tmp_path / "whole.csv"), rtol=1e-3)


def test_without_float64_a_solver_runs_on_the_cpu_with_one_note(tmp_path, capsys):
    devices._say_once.cache_clear()
    with simulated_gpu(has_float64=False):
        run = train("station", tmp_path)
        assert main(["evaluate", f"model={run}", f"output={tmp_path}/again"]) == 0
        assert gpu_check.forecast_difference(gpu_check.forecast_arguments(run), NAME, tmp_path) == 0
    assert capsys.readouterr().err.count("has no float64") == 1
    assert json.loads((run / "metrics.json").read_text())["rows"]


@pytest.mark.parametrize("name", ["cloud_mask", "type_cnn"])
def test_without_float64_a_network_that_needs_none_stays_on_the_device(name, tmp_path):
    with simulated_gpu(has_float64=False) as usage:
        train(name, tmp_path)
    assert usage.operations > 100


def test_gpu_check_passes_a_sound_device_and_fails_one_that_miscalculates(tmp_path, capsys, monkeypatch):
    _, *table = station_overrides(tmp_path / "roof.csv")
    statistics = Bank._statistics

    def too_low_on_the_device(bank, answer):
        return statistics(bank, answer) * (0.9 if bank.model.device.type == NAME else 1.0)

    words = ["station", *table, "horizons=[3]", "model=krr", "kernel=linear"]
    with simulated_gpu():
        assert gpu_check.check(words, NAME)
        assert "| agrees |" in capsys.readouterr().out
        monkeypatch.setattr(Bank, "_statistics", too_low_on_the_device)
        assert not gpu_check.check(words, NAME)
        assert "| differs |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda tensor: tensor + torch.ones(2), "same device"),
        (lambda tensor: torch.ones(2)[tensor.long()], "same device"),
        (lambda tensor: torch.zeros(()).add_(tensor.sum()), "same device"),
        (lambda tensor: tensor.numpy(), "Tensor.cpu"),
        (lambda tensor: tensor.__array__(), "Tensor.cpu"),
        (lambda tensor: torch.rand(2, generator=torch.Generator(), device=tensor.device), "generator"),
    ],
)
def test_the_device_refuses_what_cuda_does(mistake, message):
    with simulated_gpu(), pytest.raises((RuntimeError, TypeError), match=message):
        mistake(torch.ones(2, device=NAME))


@pytest.mark.parametrize(
    ("action", "kinds"),
    [
        (lambda tensor: tensor.sum().item(), ["sync"]),
        (lambda tensor: tensor.tolist(), ["sync"]),
        (lambda tensor: tensor[tensor > 0], ["sync"]),
        (lambda tensor: tensor.new_tensor([1.0, 2.0]), ["copy"]),
        (lambda tensor: torch.ones(2).to(tensor), ["copy"]),
        (lambda tensor: torch.where(tensor > 0, tensor, 0.0) * torch.tensor(2.0), []),
    ],
)
def test_the_device_counts_syncs_and_copies(action, kinds):
    with simulated_gpu() as usage:
        tensor = torch.ones(2, device=NAME)
        usage.in_step = True
        action(tensor)
    assert [stall.split()[0] for stall in usage.stalls.elements()] == kinds
