"""``solarnets forecast``."""

from omegaconf import DictConfig

from solarnets.cli._imports import lasting_imports
from solarnets.cli.saved import drop_group_defaults
from solarnets.runs.settings import plain_settings


def run(config: DictConfig) -> None:
    """Forecast from an export."""
    with lasting_imports():
        from solarnets.deploy.forecast import forecast

    drop_group_defaults(config)
    forecast(plain_settings(config))
