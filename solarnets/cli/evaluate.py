"""``solarnets evaluate``."""

from pathlib import Path

from omegaconf import DictConfig

from solarnets.cli.saved import drop_group_defaults
from solarnets.errors import InputError


def _compare_runs(config: DictConfig, output: Path) -> None:
    from solarnets.cli.output import show
    from solarnets.runs.compare import compare, find_runs

    table, notes = compare(find_runs(config.runs), output)
    show(table, *notes, f"Open {output / 'leaderboard.html'}")


def _score(config: DictConfig, output: Path) -> None:
    from solarnets.cli.output import show
    from solarnets.report.tables import headline_tables
    from solarnets.runs.evaluate import evaluate_model, evaluate_table

    drop_group_defaults(config)
    evaluate = evaluate_table if config.model_file is None else evaluate_model
    metrics = evaluate(config, output)
    if metrics:  # of several ranks, only the first has them
        show(*metrics["notes"], *headline_tables(metrics), f"Open {output / 'report.html'}")


def run(config: DictConfig) -> None:
    """Compare run folders, score a saved model on new data, or score a table of forecasts."""
    from solarnets.runs.folder import check_free, dated_folder

    named = [key for key in ("runs", "model_file", "table") if config[key] is not None]
    if len(named) != 1:
        raise InputError("Name one of runs=[FOLDER,FOLDER], model=RUN/model.ckpt (or model=pretrained) and table=FILE.")
    if config.model_file is None and (config.get("drop") is not None or config.get("energy")):
        raise InputError("drop and energy are scored only for model=RUN/model.ckpt. Name one, or leave them out.")
    output = Path(config.output).expanduser() if config.output else dated_folder(Path("checkpoints", "evaluations"))
    check_free(output, config.overwrite, "output")
    if config.runs is None:
        _score(config, output)
    else:
        _compare_runs(config, output)
