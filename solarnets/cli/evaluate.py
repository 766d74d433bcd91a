"""``solarnets evaluate``."""

from pathlib import Path

from omegaconf import DictConfig


def run(config: DictConfig) -> None:
    """Compare run folders."""
    from solarnets.cli.output import show
    from solarnets.errors import InputError
    from solarnets.runs.compare import compare, find_runs
    from solarnets.runs.folder import check_free, new_folder

    if config.runs is None:
        raise InputError("Nothing is named. Add runs=[FOLDER,FOLDER].")
    runs = find_runs(config.runs)
    output = Path(config.output).expanduser() if config.output else new_folder(Path("checkpoints", "evaluations"))
    check_free(output, config.overwrite, "output")
    table, notes = compare(runs, output)
    show(table, *notes, f"Open {output / 'leaderboard.html'}")
