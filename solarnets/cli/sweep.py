"""The trials of a sweep, and its leaderboard."""

import json
import math
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from solarnets.console import say
from solarnets.errors import InputError, user_error
from solarnets.files import write_text


def trial(train: Callable[[DictConfig, Sequence[str]], float | None], config: DictConfig, hydra: Any) -> float:
    """Train into the trial's own folder. A failure is recorded there, and counts as the worst score."""
    from solarnets.runs.compare import FAILURE_FILE

    folder, overrides = Path(hydra.sweep.dir).expanduser() / str(hydra.job.num), list(hydra.overrides.task)
    say(f"Trial {hydra.job.num}: {' '.join(overrides)}")
    (folder / FAILURE_FILE).unlink(missing_ok=True)
    try:
        value = train(OmegaConf.merge(config, {"run_dir": str(folder)}), overrides)  # type: ignore[arg-type]
    except Exception as error:
        cause = user_error(error)
        say(f"Trial {hydra.job.num} failed: {cause or repr(error)}")
        write_text(folder / FAILURE_FILE, f"{json.dumps(overrides)}\n{cause or traceback.format_exc()}\n")
        return math.inf
    return math.inf if value is None else value


class SweepFolder(Callback):
    """Tells the command where a sweep writes. Hydra swallows a callback's errors, so it only takes note."""

    current: Path | None = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        SweepFolder.current = Path(config.hydra.sweep.dir).expanduser()


def close_sweep() -> None:
    """If a sweep has just run, write its leaderboard."""
    folder, SweepFolder.current = SweepFolder.current, None
    if folder is None:
        return
    from solarnets.cli.output import show
    from solarnets.runs.compare import compare, find_runs

    runs = find_runs(str(folder))
    table, notes = compare(runs, folder)
    if not any((run / "metrics.json").exists() for run in runs):
        raise InputError(f"Every trial in {folder} failed. {notes[0]}")
    show(table, *notes, f"The sweep is in {folder}; open {folder / 'leaderboard.html'}")
