"""``solarnets forecast``."""

from omegaconf import DictConfig

from solarnets.cli.saved import drop_group_defaults
from solarnets.runs.settings import plain_settings


def run(config: DictConfig) -> None:
    """Forecast from an export."""
    from solarnets.deploy.forecast import forecast

    drop_group_defaults(config)
    forecast(plain_settings(config))
