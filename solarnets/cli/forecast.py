"""``solarnets forecast``."""

from omegaconf import DictConfig, OmegaConf

from solarnets.cli.saved import drop_group_defaults


def run(config: DictConfig) -> None:
    """Forecast from an export."""
    from solarnets.deploy.forecast import forecast

    drop_group_defaults(config)
    forecast(OmegaConf.to_container(config, resolve=True))  # type: ignore[arg-type]
