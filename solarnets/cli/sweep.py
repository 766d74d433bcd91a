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


def _finished(folder: Path, overrides: list[str]) -> list[float]:
    """The objective, if this very trial is done."""
    if not (folder / "metrics.json").is_file():
        return []
    metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    objective = metrics["validation"].get("objective")
    return [math.inf if objective is None else objective] if metrics["overrides"] == overrides else []


def trial(train: Callable[[DictConfig, Sequence[str]], float | None], config: DictConfig, hydra: Any) -> float:
    """Train into the trial's own folder. A failure is recorded there, and counts as the worst score."""
    from solarnets.runs.compare import FAILURE_FILE

    folder, overrides = Path(hydra.sweep.dir).expanduser() / str(hydra.job.num), list(hydra.overrides.task)
    say(f"Trial {hydra.job.num}: {' '.join(overrides)}")
    own: dict[str, Any] = {"run_dir": str(folder)}
    if config.logger and "group" in config.logger:
        own["logger"] = {
            "group": config.logger.group or folder.parent.name,
            "name": config.logger.name or " ".join(overrides),
        }
    if (earlier := _finished(folder, overrides)) and not config.overwrite:  # a sweep that is run again goes on
        return earlier[0]
    (folder / FAILURE_FILE).unlink(missing_ok=True)
    try:
        value = train(OmegaConf.merge(config, own), overrides)  # type: ignore[arg-type]
    except Exception as error:
        cause = user_error(error)
        say(f"Trial {hydra.job.num} failed: {cause or repr(error)}")
        if not (folder / "metrics.json").exists():  # another's finished run stays as it is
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
