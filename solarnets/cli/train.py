"""``solarnets train``."""

from collections.abc import Sequence

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from solarnets.cli._imports import lasting_imports


def _train(config: DictConfig, overrides: Sequence[str]) -> float | None:
    """Train, show the scores, and return the validation objective, if this process has one."""
    with lasting_imports():
        from solarnets.cli.output import show
        from solarnets.report.tables import headline_tables
        from solarnets.runs.train import train

    folder, metrics = train(config, overrides)
    if not metrics:  # of several ranks, only the first has them
        return None
    show(*headline_tables(metrics), f"The run is in {folder}; open {folder / 'report.html'}")
    return metrics["validation"].get("objective")


def run(config: DictConfig) -> float | None:
    """Train, and return the validation objective for a sweep to minimise."""
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        from solarnets.cli.sweep import trial

        return trial(_train, config, hydra)
    return _train(config, hydra.overrides.task)
