"""Several run folders side by side: the leaderboard."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from solarnets.errors import InputError
from solarnets.files import write_csv, write_text
from solarnets.report.leaderboard import leaderboard_table, plot_leaderboard
from solarnets.report.page import write_page
from solarnets.report.tables import Table

FAILURE_FILE = "error.txt"  # what a failed trial leaves instead of its scores


def find_runs(names: str | Sequence[str]) -> list[Path]:
    """The run folders that these folders are or hold."""
    runs = []
    for name in [names] if isinstance(names, str) else names:
        folder = Path(str(name)).expanduser()
        found = sorted({file.parent for marker in ("metrics.json", FAILURE_FILE) for file in folder.rglob(marker)})
        if not found:
            raise InputError(f"{folder} holds no finished run. Name run folders, or a folder of them, in runs=[A,B]")
        runs += found
    return list(dict.fromkeys(runs))


def _read(folder: Path) -> dict[str, Any]:
    path = folder / "metrics.json"
    if not path.exists():
        overrides, _, message = (folder / FAILURE_FILE).read_text(encoding="utf-8").partition("\n")
        return {"run": str(folder), "overrides": json.loads(overrides), "error": message.strip().splitlines()[-1]}
    try:
        metrics = json.loads(path.read_text(encoding="utf-8"))
        validation = metrics.get("validation", {})
        return {
            "run": str(folder),
            "overrides": metrics.get("overrides", []),
            **{f"validation_{name}": validation.get(name) for name in ("objective", "skill")},
            **{f"test_{name}": metrics.get(name) for name in ("skill", "crps_skill", "rmae", "accuracy")},
            "fit_seconds": metrics.get("fit_seconds"),
            **{name: metrics[name] for name in ("rows", "source", "simulated")},
        }
    except (ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is damaged or foreign ({error}). Leave its folder out.") from error


def compare(runs: list[Path], output: Path) -> tuple[Table, list[str]]:
    """Write ``leaderboard.csv``, ``leaderboard.html`` and the config of the best run by validation, ``best.yaml``.

    Returns:
        The table, and notes on it.
    """
    rows = [_read(run) for run in runs]
    shared = set.intersection(*(set(row["overrides"]) for row in rows))
    for row in rows:
        own = [item for item in row.pop("overrides") if item not in shared and not item.startswith("run_dir=")]
        row["settings"] = " ".join(own) or Path(row["run"]).name
    rows.sort(key=lambda row: math.inf if row.get("validation_objective") is None else row["validation_objective"])
    board = pd.DataFrame(rows).dropna(axis=1, how="all").convert_dtypes(convert_floating=False, convert_string=False)
    board.insert(0, "settings", board.pop("settings"))
    done = [row for row in rows if "error" not in row]
    notes = [f"{row['settings']} failed: {row['error']}" for row in rows if "error" in row]
    if len({(row["source"], row["rows"]) for row in done}) > 1:
        notes.append("These runs were tested on different rows, so their scores cannot be compared directly.")
    simulated = any(row["simulated"] for row in done)
    table = leaderboard_table(board, simulated)
    lead = ["Runs are ranked by their validation objective. Choosing by a test score would flatter it."]
    write_csv(output / "leaderboard.csv", board)
    write_page(
        output / "leaderboard.html", "solarnets: leaderboard", lead, [table, *plot_leaderboard(board, simulated)], notes
    )
    if done and (config := Path(done[0]["run"], "config.yaml")).exists():
        write_text(output / "best.yaml", config.read_text(encoding="utf-8"))
    return table, notes
