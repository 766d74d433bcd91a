import os
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from hypothesis import HealthCheck, settings

from solarnets.cli import main
from solarnets.simulation.site import SimulatedSite
from tests.support import ROOT

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("quick")
os.environ["WANDB_MODE"] = "offline"
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def shared(tmp_path_factory):
    """A folder that all workers share, which also holds the cache."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["SOLARNETS_CACHE"] = str(folder / "cache")
    return folder


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def once(shared):
    """``once(name, make)`` is the folder that ``make(folder)`` wrote, made by whichever test asked first."""

    def made(name, make):
        with FileLock(shared / f"{name}.lock"):
            if not (shared / f"{name}.done").exists():
                make(shared / name)
                (shared / f"{name}.done").touch()
        return shared / name

    return made


@pytest.fixture(scope="session")
def trained(once):
    """``trained(name, *overrides)`` is a run folder."""

    def train(folder, overrides):
        assert main(["train", *overrides, f"run_dir={folder}", "overwrite=true"]) == 0

    return lambda name, *overrides: once(f"run-{name}", lambda folder: train(folder, overrides))


@pytest.fixture(scope="session")
def site(once):
    """Four short simulated days, not to be changed."""
    return once("site", SimulatedSite(days=4, hours=0.5).write)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("SOLARNETS_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "girasol").is_dir():
        pytest.skip(f"no real data in {folder}; set SOLARNETS_DATA")
    return folder


@pytest.fixture
def refused(capsys, tmp_path, monkeypatch):
    """``refused(*arguments)`` is the one-line message of a command that stops and leaves no run behind."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main([str(argument) for argument in arguments]) == 2
        error = capsys.readouterr().err
        assert "Traceback" not in error and "Error executing job" not in error
        assert not (tmp_path / "checkpoints").exists()
        return error.splitlines()[-1]

    return run
