"""``solarnets simulate``."""

from pathlib import Path

from omegaconf import DictConfig


def run(config: DictConfig) -> None:
    """Write a simulated site."""
    from solarnets.cli.output import show
    from solarnets.simulation.site import SimulatedSite

    SimulatedSite(config.days, config.hours, config.seed).write(Path(config.output).expanduser())
    show(f"Train on it with: solarnets train data=girasol data.path={config.output}")
