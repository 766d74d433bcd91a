"""``make gpu-check``: every experiment on the CPU and on the GPU, with their results and times side by side."""

import json
import sys
import tempfile
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from benchmarks.harness import ROOT, config_of, markdown_row, once
from solarnets.cli import main
from solarnets.runs.data import load_data
from solarnets.runs.train import train
from tests.fleets import write_fleet

EXPERIMENTS = sorted(file.stem for file in (ROOT / "conf" / "experiment").glob("*.yaml"))
SCORE_TOLERANCE = 0.05  # of skill or accuracy; a GPU draws other random numbers, as another seed would
FORECAST_TOLERANCE = 0.01  # of the largest value; a GPU's convolutions keep three digits, in TF32
ISSUE_TIMES = 3  # that are forecast, so that the state is carried over too

_HEADER = ("Experiment", "CPU score", "GPU score", "Forecasts differ by", "CPU s", "GPU s", "Verdict")


class Fit(NamedTuple):
    """A run's folder, its accuracy or else its skill, and the time of the whole run."""

    folder: Path
    score: float
    seconds: float


def _fit(overrides: Sequence[str], accelerator: str, folder: Path) -> Fit:
    """Each device has its own cache, so that both compute their features. The data is prepared before the clock."""
    places = [f"run_dir='{folder / 'run'}'", f"cache_dir='{folder / 'cache'}'"]
    config = config_of("baselines=false", *overrides, f"trainer.accelerator={accelerator}", *places)
    if "fleet" not in config:
        load_data(config)
    run, seconds = once(lambda: train(config))
    score = run.metrics["accuracy" if "accuracy" in run.metrics else "skill"]
    return Fit(run.folder, score, seconds)


def forecast_arguments(run: Path) -> list[str]:
    """The command that forecasts the first test times of a run."""
    tested = pd.read_csv(run / "predictions.csv")
    if "site" in tested:
        sites = json.loads((run / "metrics.json").read_text())["source"]
        return ["forecast", f"model={run}", "data=sites", f"data.path={sites}"]
    arguments = ["forecast", f"model={run / 'model.pt'}"]
    if "issue_time" not in tested:
        return arguments
    times = tested["issue_time"].unique()[:ISSUE_TIMES]
    return [*arguments, f"start={times[0]}", f"end={times[-1]}", "warm_up=0"]


def forecast_difference(arguments: Sequence[str], device: str, folder: Path) -> float:
    """How far a ``forecast`` on the device is from the same on the CPU, as a share of each column's largest value."""
    numbers = []
    for name in ("cpu", device):
        output = folder / "forecast.csv"
        if main([*arguments, f"device={name}", f"output={output}", "overwrite=true"]):
            raise RuntimeError(f"The forecast failed with device={name}.")
        numbers.append(pd.read_csv(output).select_dtypes("number"))
    expected, found = numbers
    if not expected.isna().equals(found.isna()):
        return np.inf
    shares = (found - expected).abs().max() / expected.abs().max()
    return float(shares.max())


def _compare(experiment: str, overrides: Sequence[str], device: str, folder: Path) -> list[object]:
    """One row of the table."""
    overrides = [f"experiment={experiment}", *overrides]
    if experiment == "fleet":
        overrides = [f"data.path='{write_fleet(folder / 'sites')}'", "fleet.episodes=200", *overrides]
    on_cpu = _fit(overrides, "cpu", folder / "cpu")
    on_gpu = _fit(overrides, "auto", folder / "gpu")
    difference = forecast_difference(forecast_arguments(on_gpu.folder), device, folder)
    agrees = abs(on_gpu.score - on_cpu.score) <= SCORE_TOLERANCE and difference <= FORECAST_TOLERANCE
    verdict = "agrees" if agrees else "differs"
    return [experiment, on_cpu.score, on_gpu.score, difference, on_cpu.seconds, on_gpu.seconds, verdict]


def check(words: Sequence[str], device: str) -> bool:
    """Print the table, and return whether every experiment agrees.

    Args:
        words: Names of experiments, by default all, and overrides for each of them.
        device: The GPU's name in torch. Training takes it through ``accelerator=auto``.
    """
    overrides = [word for word in words if "=" in word]
    chosen = [word for word in words if "=" not in word] or EXPERIMENTS
    if unknown := set(chosen) - set(EXPERIMENTS):
        sys.exit(f"There is no experiment {', '.join(unknown)}. Choose from {', '.join(EXPERIMENTS)}.")
    rows = []
    for experiment in chosen:
        with tempfile.TemporaryDirectory() as folder:
            try:
                rows.append(_compare(experiment, overrides, device, Path(folder)))
            except Exception:  # the other experiments are still worth their rows
                traceback.print_exc()
                blanks = [""] * (len(_HEADER) - 2)
                rows.append([experiment, *blanks, "failed"])
    for row in (_HEADER, ["---"] * len(_HEADER), *rows):
        print(markdown_row(row))
    return all(row[-1] == "agrees" for row in rows)


if __name__ == "__main__":
    gpu = torch.accelerator.current_accelerator(check_available=True)
    if gpu is None:
        sys.exit(f"torch {torch.__version__} finds no GPU. Check the driver, and that this build of torch suits it.")
    sys.exit(0 if check(sys.argv[1:], gpu.type) else 1)
