"""Giving a run to its logger."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra.utils import instantiate
from lightning.pytorch.loggers import Logger, WandbLogger
from matplotlib.figure import Figure
from omegaconf import DictConfig

from solarnets.errors import InputError
from solarnets.report.tables import Scores
from solarnets.runs.settings import plain_settings

_NOT_LOGGED_AS_TEST = ("validation", "version", "sky", "baselines")  # keys of metrics.json
_ARTIFACT_FILES = ("model.pt", "config.yaml", "report.html")


def _start_wandb(logger: WandbLogger, offline: bool) -> None:
    """Start the W&B run now, so that a missing login stops the job before any fit."""
    import wandb

    if offline or os.environ.get("WANDB_MODE") == "offline":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    try:
        _ = logger.experiment  # reading it starts the run
    except wandb.Error as error:
        raise InputError(f"W&B cannot start ({error}). Run `wandb login`, or add logger.offline=true.") from error


def _close(logger: Logger, failed: bool) -> None:
    logger.finalize("failed" if failed else "success")
    if isinstance(logger, WandbLogger):  # or the next trial of a sweep would write into the same run
        logger.experiment.finish(exit_code=1 if failed else 0)


@contextmanager
def run_logger(config: DictConfig, folder: Path, active: bool) -> Iterator[Logger | None]:
    """Open the logger of one run or trial, give it the config, and close it with the block.

    Args:
        config: The run's.
        folder: Where the logger keeps its files.
        active: False for a rank that must not log.

    Yields:
        The logger, or ``None`` if there is to be none.
    """
    if not (config.logger and active):
        yield None
        return
    logger = instantiate(config.logger, save_dir=str(folder), _convert_="all")
    if isinstance(logger, WandbLogger):
        _start_wandb(logger, config.logger.offline)
    failed = True
    try:
        logger.log_hyperparams(plain_settings(config))
        yield logger
        failed = False
    finally:
        _close(logger, failed)


def _numbers(scores: Scores, prefix: str) -> dict[str, float]:
    """Every number in a tree of scores, by its path, such as ``test/horizons/3/rmse``."""
    numbers = {}
    for name, value in scores.items():
        path = f"{prefix}/{name}"
        if isinstance(value, dict):
            numbers.update(_numbers(value, path))
        elif isinstance(value, int | float) and not isinstance(value, bool):
            numbers[path] = value
    return numbers


def _upload(logger: WandbLogger, folder: Path, experiment: str, figures: list[Figure]) -> None:
    import wandb

    run = logger.experiment
    run.log({f"plots/{number}": wandb.Image(figure) for number, figure in enumerate(figures)})
    artifact = wandb.Artifact(f"{experiment}-{run.id}", type="model")
    for name in _ARTIFACT_FILES:
        artifact.add_file(str(folder / name), skip_cache=True, policy="immutable")
    run.log_artifact(artifact)


def log_results(logger: Logger, folder: Path, metrics: Scores, figures: list[Figure]) -> None:
    """Log a finished run's scores. W&B also gets the figures, and the export, config and report from ``folder``."""
    test_scores = {name: value for name, value in metrics.items() if name not in _NOT_LOGGED_AS_TEST}
    logger.log_metrics(_numbers(metrics["validation"], "validation") | _numbers(test_scores, "test"))
    if isinstance(logger, WandbLogger):
        _upload(logger, folder, metrics["experiment"], figures)
