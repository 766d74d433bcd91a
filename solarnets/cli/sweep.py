"""The trials of a sweep, and its leaderboard."""

import json
import math
import traceback
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from hydra.conf import HydraConf
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from solarnets.console import say
from solarnets.errors import InputError, user_error
from solarnets.files import write_text
from solarnets.runs.settings import Settings, changed
from solarnets.runs.termination import Terminated, is_stop_requested

_WORST = math.inf  # the objective of a trial that has none


def _earlier_objective(folder: Path, overrides: list[str]) -> float | None:
    """The objective, if the folder holds this very trial, finished."""
    path = folder / "metrics.json"
    if not path.is_file():
        return None
    metrics = json.loads(path.read_text(encoding="utf-8"))
    if metrics["overrides"] != overrides:
        return None
    objective = metrics["validation"].get("objective")
    return _WORST if objective is None else objective


def _trial_config(config: DictConfig, folder: Path, overrides: list[str]) -> DictConfig:
    """With the trial's folder. A logger that groups runs gets the sweep's name and the trial's, unless it has some."""
    own: Settings = {"run_dir": str(folder)}
    if config.logger and "group" in config.logger:
        group = config.logger.group or folder.parent.name
        name = config.logger.name or " ".join(overrides)
        own["logger"] = {"group": group, "name": name}
    return changed(config, own)


def _own_gpu(hydra: HydraConf) -> AbstractContextManager[None]:
    """Joblib's trials all see the same GPUs. A scheduler shares them out by itself."""
    from solarnets.devices import claim_gpu

    side_by_side = hydra.launcher._target_.endswith("JoblibLauncher")
    return claim_gpu(Path(hydra.sweep.dir).expanduser()) if side_by_side else nullcontext()


def trial(train: Callable[[DictConfig, Sequence[str]], float | None], config: DictConfig, hydra: HydraConf) -> float:
    """Train into the trial's own folder, unless it is there already: a sweep that is run again goes on.

    Args:
        train: Takes a config and the user's overrides, and returns the validation objective.
        config: The trial's.
        hydra: Hydra's own config, which has the sweep's folder and the trial's number.

    Returns:
        The objective to minimise. It is infinite after a failure, which is recorded in the folder.
    """
    from solarnets.runs.compare import FAILURE_FILE

    folder = Path(hydra.sweep.dir).expanduser() / str(hydra.job.num)
    overrides = list(hydra.overrides.task)
    say(f"Trial {hydra.job.num}: {' '.join(overrides)}")
    earlier = _earlier_objective(folder, overrides)
    if earlier is not None and not config.overwrite:
        return earlier

    failure_file = folder / FAILURE_FILE
    failure_file.unlink(missing_ok=True)
    try:
        with _own_gpu(hydra):
            objective = train(_trial_config(config, folder, overrides), overrides)
    except Exception as error:
        if is_stop_requested():  # the error follows from the signal, and no further trial may start
            raise Terminated from error
        refusal = user_error(error)
        say(f"Trial {hydra.job.num} failed: {refusal or repr(error)}")
        if not (folder / "metrics.json").exists():  # another's finished run stays as it is
            write_text(failure_file, f"{json.dumps(overrides)}\n{refusal or traceback.format_exc()}\n")
        return _WORST
    return _WORST if objective is None else objective


class SweepFolder(Callback):
    """Tells the command where a sweep writes. Hydra swallows a callback's errors, so it only takes note."""

    current: Path | None = None

    def on_multirun_start(self, config: DictConfig, **_: object) -> None:
        SweepFolder.current = Path(config.hydra.sweep.dir).expanduser()


def close_sweep() -> None:
    """If a sweep has just run, write its leaderboard and show it."""
    folder = SweepFolder.current
    if folder is None:
        return
    SweepFolder.current = None
    from solarnets.cli.output import show
    from solarnets.runs.compare import compare, find_runs

    runs = find_runs(str(folder))
    table, notes = compare(runs, folder)
    if not any((run / "metrics.json").exists() for run in runs):
        raise InputError(f"Every trial in {folder} failed. {notes[0]}")
    show(table, *notes, f"The sweep is in {folder}; open {folder / 'leaderboard.html'}")
