"""What the commands that open a saved model share."""

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

_ALWAYS_KEPT = ("_target_", "timezone", "columns")  # keys of data


def _typed_data_keys() -> set[str]:
    """The keys of ``data`` that the user's overrides set, in whole or in part: ``columns`` for ``data.columns.ghi``."""
    typed = set()
    for override in HydraConfig.get().overrides.task:
        dotted_key, _, _ = override.lstrip("+").partition("=")
        group, *inner_keys = dotted_key.split(".")
        if group == "data" and inner_keys:
            typed.add(inner_keys[0])
    return typed


def drop_group_defaults(config: DictConfig) -> None:
    """Unset what ``data=GROUP`` brought and the user did not type, so that it cannot undo what the model saved."""
    kept = _typed_data_keys().union(_ALWAYS_KEPT)
    for key in config.data:
        if key not in kept:
            config.data[key] = None
