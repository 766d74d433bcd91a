"""What the commands that open a saved model share."""

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig


def drop_group_defaults(config: DictConfig) -> None:
    """Unset what ``data=GROUP`` brought and the user did not type, so that it cannot undo what the model saved."""
    typed = {override.lstrip("+").partition("=")[0] for override in HydraConfig.get().overrides.task}
    for key in config.data:
        if key not in ("_target_", "timezone", "columns") and not any(
            f"{name}.".startswith(f"data.{key!s}.") for name in typed
        ):
            config.data[key] = None
