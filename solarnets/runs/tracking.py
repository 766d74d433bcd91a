"""Giving a run to its logger."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from lightning.pytorch.loggers import Logger, WandbLogger
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf

from solarnets.errors import InputError


@contextmanager
def run_logger(config: DictConfig, folder: Path, active: bool) -> Iterator[Logger | None]:
    """The logger of one run or trial. A W&B run is closed with it, or the next trial would write into it."""
    if not (config.logger and active):
        yield None
        return
    logger, failed = instantiate(config.logger, save_dir=str(folder), _convert_="all"), True
    if isinstance(logger, WandbLogger):
        import wandb

        if config.logger.offline or os.environ.get("WANDB_MODE") == "offline":
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        try:
            logger.experiment  # noqa: B018
        except wandb.Error as error:
            raise InputError(f"W&B cannot start ({error}). Run `wandb login`, or add logger.offline=true.") from error
    try:
        logger.log_hyperparams(OmegaConf.to_container(config, resolve=True))
        yield logger
        failed = False
    finally:
        logger.finalize("failed" if failed else "success")
        if isinstance(logger, WandbLogger):
            logger.experiment.finish(int(failed))


def _numbers(values: dict[str, Any], prefix: str) -> Iterator[tuple[str, float]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _numbers(value, f"{prefix}{name}/")
        elif isinstance(value, int | float) and not isinstance(value, bool):
            yield f"{prefix}{name}", value


def log_results(logger: Logger, folder: Path, metrics: dict[str, Any], figures: list[Figure]) -> None:
    """The scores and, for W&B, the plots, the report and the export."""
    tested = {
        name: value for name, value in metrics.items() if name not in ("validation", "version", "sky", "baselines")
    }
    logger.log_metrics(dict([*_numbers(metrics["validation"], "validation/"), *_numbers(tested, "test/")]))
    if isinstance(logger, WandbLogger):
        import wandb

        logger.experiment.log({f"plots/{number}": wandb.Image(figure) for number, figure in enumerate(figures)})
        artifact = wandb.Artifact(f"{metrics['experiment']}-{logger.experiment.id}", type="model")
        for name in ("model.pt", "config.yaml", "report.html"):
            artifact.add_file(str(folder / name), skip_cache=True, policy="immutable")
        logger.experiment.log_artifact(artifact)
