"""Giving a run to its logger."""

import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from hydra.utils import get_object, instantiate
from lightning.pytorch.loggers import Logger, WandbLogger
from matplotlib.figure import Figure
from omegaconf import DictConfig

from solarnets.datamodules.readers.interface import listed
from solarnets.errors import InputError
from solarnets.metrics._rows import numbers_in
from solarnets.report.tables import Scores
from solarnets.runs.settings import plain_settings

_NOT_LOGGED_AS_TEST = ("validation", "version", "sky", "baselines")  # keys of metrics.json
_ARTIFACT_FILES = ("model.pt", "config.yaml", "report.html")


class _Forwarding(Logger):
    """Passes metrics on to the run's loggers under a prefix, and leaves opening and closing them to the run."""

    def __init__(self, loggers: list[Logger], prefix: str = "") -> None:
        super().__init__()
        self.loggers = loggers
        self.prefix = prefix

    @property
    def name(self) -> str:
        return self.prefix.rstrip("/")

    @property
    def version(self) -> str:
        return ""

    def log_hyperparams(self, params: object, *args: object, **kwargs: object) -> None:
        """The run has logged its config."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for logger in self.loggers:
            logger.log_metrics({self.prefix + name: value for name, value in metrics.items()}, step)


def _for_fit(logger: Logger | None, prefix: str = "") -> list[Logger]:
    """The loggers of one fit: the run's own, or with a prefix one that forwards to them."""
    loggers = logger.loggers if isinstance(logger, _Forwarding) else listed(logger)
    return [_Forwarding(loggers, prefix)] if loggers and prefix else loggers


def _loggers_of(config: DictConfig, folder: Path) -> list[Logger]:
    """Those of ``logger`` and of ``trainer.logger``. They write into the run folder unless they name another."""
    settings = plain_settings(config)
    of_trainer = settings["trainer"].get("logger") or None
    if of_trainer is True:
        of_trainer = {"_target_": "lightning.pytorch.loggers.CSVLogger"}
    loggers = []
    for given in listed(settings["logger"] or None) + listed(of_trainer):
        takes_folder = "save_dir" in inspect.signature(get_object(given["_target_"])).parameters
        loggers.append(instantiate({"save_dir": str(folder)} | given if takes_folder else given, _convert_="all"))
    return loggers


def _start_wandb(logger: WandbLogger) -> None:
    """Start the W&B run now, so that a missing login stops the job before any fit."""
    import wandb

    if logger._offline or os.environ.get("WANDB_MODE") == "offline":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    try:
        _ = logger.experiment  # reading it starts the run
    except wandb.Error as error:
        raise InputError(f"W&B cannot start ({error}). Run `wandb login`, or add logger.offline=true.") from error


def _close(logger: Logger, failed: bool) -> None:
    logger.finalize("failed" if failed else "success")
    if isinstance(logger, WandbLogger) and logger._experiment:  # or a sweep's next trial would write into this run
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
    loggers = _loggers_of(config, folder) if active else []
    if not loggers:
        yield None
        return
    failed = True
    try:
        for logger in loggers:
            if isinstance(logger, WandbLogger):
                _start_wandb(logger)
            logger.log_hyperparams(plain_settings(config))
        yield loggers[0] if len(loggers) == 1 else _Forwarding(loggers)
        failed = False
    finally:
        for logger in loggers:
            _close(logger, failed)


def _upload(logger: WandbLogger, folder: Path, experiment: str, figures: list[Figure]) -> None:
    import wandb

    run = logger.experiment
    run.log({f"plots/{number}": wandb.Image(figure) for number, figure in enumerate(figures)})
    artifact = wandb.Artifact(f"{experiment}-{run.id}", type="model")
    for name in _ARTIFACT_FILES:
        if (folder / name).exists():
            artifact.add_file(str(folder / name), skip_cache=True, policy="immutable")
    run.log_artifact(artifact)


def log_results(logger: Logger, folder: Path, metrics: Scores, figures: list[Figure]) -> None:
    """Log a finished run's scores. W&B also gets the figures, and the export, config and report from ``folder``."""
    test_scores = {name: value for name, value in metrics.items() if name not in _NOT_LOGGED_AS_TEST}
    logger.log_metrics(numbers_in(metrics["validation"], "validation") | numbers_in(test_scores, "test"))
    for each in _for_fit(logger):
        if isinstance(each, WandbLogger):
            _upload(each, folder, metrics["experiment"], figures)
