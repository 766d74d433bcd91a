"""SIGTERM, which each test sends to its own process."""

import signal

import pytest
from submitit.core.utils import UncompletedJobError

from solarnets.cli import main
from solarnets.models.kernel import KernelForecaster
from solarnets.models.nowcaster import NowcasterModel
from solarnets.runs.termination import stopping_on_signals
from tests.same_run import assert_same_run
from tests.support import station_overrides


@pytest.fixture
def station(tmp_path):
    return ["train", *station_overrides(tmp_path / "a.csv")[1:], "horizons=[3]", "baselines=false"]


def watch(monkeypatch, model, method, signal_at=()):
    """The list of a method's calls, as their epochs. Those whose numbers are in ``signal_at`` get SIGTERM first."""
    original = getattr(model, method)
    calls = []

    def watched(self, *arguments):
        calls.append(self.current_epoch)
        if len(calls) in signal_at:
            signal.raise_signal(signal.SIGTERM)
        return original(self, *arguments)

    monkeypatch.setattr(model, method, watched)
    return calls


def assert_terminated(command):
    with pytest.raises(SystemExit) as stop:
        main(command)
    assert stop.value.code == 143


def test_a_network_repeats_no_step_and_ends_with_the_same_weights(station, tmp_path, monkeypatch):
    command = [*station, "experiment=nowcaster", "trainer.max_epochs=3", "model.min_batches=4"]
    with monkeypatch.context() as patch:
        unbroken = watch(patch, NowcasterModel, "training_step")
        assert main([*command, f"run_dir={tmp_path}/whole"]) == 0

    signal_at = (2, 3, 8, 10)  # twice within the first epoch, at the end of the second, and within the last
    steps = watch(monkeypatch, NowcasterModel, "training_step", signal_at)
    for step in signal_at:
        assert_terminated([*command, f"run_dir={tmp_path}/broken"])
        assert len(steps) == step
    assert main([*command, f"run_dir={tmp_path}/broken"]) == 0
    assert steps == unbroken
    assert_same_run(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.slow
def test_a_closed_form_sweep_stops_and_keeps_its_finished_folds(station, tmp_path, monkeypatch):
    command = [*station, "experiment=station", "model=krr", "model.max_samples=50", "logger=csv"]
    command += ["split=blocks", "split.count=3"]
    with monkeypatch.context() as patch:
        unbroken = watch(patch, KernelForecaster, "fit_rows")
        assert main([*command, f"run_dir={tmp_path}/whole"]) == 0

    fits = watch(monkeypatch, KernelForecaster, "fit_rows", signal_at=(1, 3))  # before any fold is saved, and after one
    sweep = ["train", "-m", *command[1:], f"run_dir={tmp_path}/sweep"]
    assert_terminated([*sweep, "seed=0,1"])
    assert_terminated([*sweep, "seed=0,1"])
    assert not (tmp_path / "sweep/1").exists() and not (tmp_path / "sweep/0/error.txt").exists()
    assert main([*sweep, "seed=0"]) == 0
    assert len(fits) == len(unbroken) + 2
    assert_same_run(tmp_path / "whole", tmp_path / "sweep/0")


def test_an_error_that_a_library_makes_of_the_signal_still_gives_143():
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"), stopping_on_signals():
        try:
            signal.raise_signal(signal.SIGTERM)
        except BaseException as error:
            raise RuntimeError from error
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_cancelled_slurm_job_gets_one_line(station, refused, monkeypatch):
    def cancelled(*arguments, **options):
        raise UncompletedJobError("Job 1 has not produced any output")

    monkeypatch.setattr("submitit.AutoExecutor", cancelled)  # so nothing is submitted
    assert "ended without a result" in refused(*station, "launcher=slurm", "run_dir=sweep")
