"""``solarnets forecast``."""

from omegaconf import DictConfig, OmegaConf


def run(config: DictConfig) -> None:
    """Forecast from an export."""
    from solarnets.deploy.forecast import forecast

    forecast(OmegaConf.to_container(config, resolve=True))  # type: ignore[arg-type]
