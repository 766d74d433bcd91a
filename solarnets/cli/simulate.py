"""``solarnets simulate``."""

import shlex
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from solarnets.runs.settings import plain_settings


def run(config: DictConfig) -> None:
    """Write a simulated site, and print the overrides that read it."""
    from solarnets.cli.output import show
    from solarnets.datamodules.readers.simulated import simulated_reader
    from solarnets.runs.data import overrides_for
    from solarnets.simulation.site import SimulatedSite

    cameras = plain_settings(config)["cameras"] if OmegaConf.is_list(config.cameras) else []
    site = SimulatedSite(config.days, config.hours, config.seed, config.instrument, cameras)
    folder = Path(config.output).expanduser()
    site.write(folder)
    overrides = overrides_for(simulated_reader(site, folder))
    show(f"Read it with: {shlex.join(overrides)}")
