"""Hydra's configs as plain values."""

from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

Settings = dict[str, Any]  # a tree of dicts, lists, numbers and text, which JSON and a checkpoint can hold


def plain_settings(config: DictConfig) -> Settings:
    """A config as dicts and lists, with its interpolations resolved."""
    return cast(Settings, OmegaConf.to_container(config, resolve=True))


def changed(config: DictConfig, changes: Settings) -> DictConfig:
    """A copy of a config with these changes merged in."""
    return cast(DictConfig, OmegaConf.merge(config, changes))
