"""Several run folders side by side: the leaderboard."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from solarnets.errors import InputError
from solarnets.files import write_csv, write_text
from solarnets.report.leaderboard import leaderboard_table, plot_leaderboard
from solarnets.report.page import write_page
from solarnets.report.tables import Table

FAILURE_FILE = "error.txt"  # what a failed trial leaves instead of its scores: its overrides as JSON, then the error

_NULLABLE = {"rows": "Int64", "simulated": "boolean"}  # types that stay as they are beside a failed run's gap
_LEAD = "Runs are ranked by their validation objective. Choosing by a test score would flatter it."


class _Entry(NamedTuple):
    """One run. Its fields but ``overrides`` are the columns of ``leaderboard.csv``, and ``None`` is an empty cell.

    Attributes:
        run: Its folder.
        overrides: All that the user typed.
        settings: The overrides that tell it from the other runs.
        error: The last line of its failure, if it failed.
    """

    run: str
    overrides: list[str]
    settings: str = ""
    validation_objective: float | None = None
    validation_skill: float | None = None
    test_skill: float | None = None
    test_crps_skill: float | None = None
    test_rmae: float | None = None
    test_accuracy: float | None = None
    fit_seconds: float | None = None
    rows: int | None = None
    source: str | None = None
    simulated: bool | None = None
    error: str | None = None


def _runs_under(folder: Path) -> list[Path]:
    markers = [*folder.rglob("metrics.json"), *folder.rglob(FAILURE_FILE)]
    if not markers:
        raise InputError(f"{folder} holds no finished run. Name run folders, or a folder of them, in runs=[A,B]")
    return sorted(marker.parent for marker in markers)


def find_runs(names: str | Sequence[str]) -> list[Path]:
    """The run folders that one folder or several are or hold, each once. Failed trials count as runs."""
    if isinstance(names, str):
        names = [names]
    runs = []
    for name in names:
        runs += _runs_under(Path(str(name)).expanduser())
    return list(dict.fromkeys(runs))


def _read_failed(folder: Path) -> _Entry:
    text = (folder / FAILURE_FILE).read_text(encoding="utf-8")
    overrides, _, message = text.partition("\n")
    return _Entry(str(folder), json.loads(overrides), error=message.strip().splitlines()[-1])


def _read(folder: Path) -> _Entry:
    path = folder / "metrics.json"
    if not path.exists():
        return _read_failed(folder)
    try:
        metrics = json.loads(path.read_text(encoding="utf-8"))
        validation = metrics.get("validation", {})
        return _Entry(
            run=str(folder),
            overrides=metrics.get("overrides", []),
            validation_objective=validation.get("objective"),
            validation_skill=validation.get("skill"),
            test_skill=metrics.get("skill"),
            test_crps_skill=metrics.get("crps_skill"),
            test_rmae=metrics.get("rmae"),
            test_accuracy=metrics.get("accuracy"),
            fit_seconds=metrics.get("fit_seconds"),
            rows=metrics["rows"],
            source=metrics["source"],
            simulated=metrics["simulated"],
        )
    except (ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is damaged or foreign ({error}). Leave its folder out.") from error


def _told_apart(entries: list[_Entry]) -> list[_Entry]:
    """With ``settings``: the overrides that not all runs share or, where there are none, the folder's name."""
    shared = set.intersection(*(set(entry.overrides) for entry in entries))
    named = []
    for entry in entries:
        own = [item for item in entry.overrides if item not in shared and not item.startswith("run_dir=")]
        named.append(entry._replace(settings=" ".join(own) or Path(entry.run).name))
    return named


def _objective(entry: _Entry) -> float:
    """Less is better, and a run without one comes last."""
    return math.inf if entry.validation_objective is None else entry.validation_objective


def _board(entries: list[_Entry]) -> pd.DataFrame:
    """The table of ``leaderboard.csv``, without the columns that no run has."""
    board = pd.DataFrame(entries).drop(columns="overrides").dropna(axis=1, how="all")
    board = board.astype({name: kind for name, kind in _NULLABLE.items() if name in board})
    board.insert(0, "settings", board.pop("settings"))
    return board


def _notes(entries: list[_Entry]) -> list[str]:
    notes = [f"{entry.settings} failed: {entry.error}" for entry in entries if entry.error is not None]
    tests = {(entry.source, entry.rows) for entry in entries if entry.error is None}
    if len(tests) > 1:
        notes.append("These runs were tested on different rows, so their scores cannot be compared directly.")
    return notes


def _copy_best_config(ranked: list[_Entry], output: Path) -> None:
    finished = [entry for entry in ranked if entry.error is None]
    if not finished:
        return
    config = Path(finished[0].run, "config.yaml")
    if config.exists():
        write_text(output / "best.yaml", config.read_text(encoding="utf-8"))


def compare(runs: list[Path], output: Path) -> tuple[Table, list[str]]:
    """Rank runs by their validation objective.

    Args:
        runs: Their folders.
        output: Gets ``leaderboard.csv``, ``leaderboard.html``, and the config of the best run as ``best.yaml``.

    Returns:
        The table, and notes on it.
    """
    entries = _told_apart([_read(run) for run in runs])
    entries.sort(key=_objective)
    simulated = any(entry.simulated for entry in entries)
    board = _board(entries)
    table = leaderboard_table(board, simulated)
    notes = _notes(entries)

    write_csv(output / "leaderboard.csv", board)
    figures = plot_leaderboard(board, simulated)
    write_page(output / "leaderboard.html", "solarnets: leaderboard", [_LEAD], [table, *figures], notes)
    _copy_best_config(entries, output)
    return table, notes
