"""``solarnets simulate``."""

import shlex
from pathlib import Path

from omegaconf import DictConfig, OmegaConf


def run(config: DictConfig) -> None:
    """Write a simulated site."""
    from solarnets.cli.output import show
    from solarnets.datamodules.readers.simulated import simulated_reader
    from solarnets.runs.data import overrides_for
    from solarnets.simulation.site import SimulatedSite

    cameras = OmegaConf.to_object(config.cameras) if OmegaConf.is_list(config.cameras) else []
    site = SimulatedSite(config.days, config.hours, config.seed, config.instrument, cameras)  # type: ignore[arg-type]
    site.write(folder := Path(config.output).expanduser())
    show(f"Read it with: {shlex.join(overrides_for(simulated_reader(site, folder)))}")
