"""A function's keywords as the config that the same keys give on the command line."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict

from solarnets.cli.launch import _HYDRA_DEFAULTS, CONFIG_MODULE, _explain
from solarnets.cli.overrides import dotted_keys, group_options, unknown_key
from solarnets.errors import InputError
from solarnets.solar.site import Site

CHOICE = "choice"  # in the dict of a group, the file that the other entries change
_OPEN_GROUPS = ("model", "trainer", "callbacks", "optimizer", "scheduler", "kernel", "extra", "logger", "camera")
_ABSENT = object()


class Composed(NamedTuple):
    """A config, and by their dotted keys the values that no config can hold, such as a class or a kernel."""

    config: DictConfig
    objects: dict[str, Any]


@cache
def _scratch_cache() -> str:
    """A cache that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="solarnets-")
    owner = os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # a loader's worker is a copy of this process, and ends sooner
            shutil.rmtree(folder, ignore_errors=True)

    return folder


@contextmanager
def _own_hydra() -> Iterator[None]:
    """This package's configs, even inside a program that runs under Hydra itself."""
    running = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module(CONFIG_MODULE, version_base=_HYDRA_DEFAULTS):
            yield
    finally:
        GlobalHydra.instance().hydra = running


def _plain(value: Any) -> Any:
    """Paths as text, tuples as lists and NumPy's numbers as Python's. Other objects stay as they are."""
    if isinstance(value, Site):
        return {key: stated for key, stated in asdict(value).items() if stated is not None}
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime):
        return value.isoformat()
    return value.tolist() if type(value).__module__ == "numpy" else value


def _holds_object(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_object, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, bool | int | float | str | None)


def _choices(keywords: dict[str, Any]) -> list[str]:
    """Take the choices from config groups out of the keywords, and return them as overrides."""
    choices = []
    for key, value in list(keywords.items()):
        if not group_options(key):
            continue
        if isinstance(value, dict) and CHOICE in value:
            choices.append(f"{key}={value.pop(CHOICE)}")
        elif isinstance(value, str):
            choices.append(f"{key}={keywords.pop(key)}")
    return choices


def _set(composed: Composed, key: str, value: Any, command: str) -> None:
    """Set a dotted key. A dict changes the entries that it names, unless it has a ``_target_`` of its own."""
    config = composed.config
    present = OmegaConf.select(config, key, default=_ABSENT, throw_on_resolution_failure=False)
    if isinstance(value, dict) and isinstance(present, DictConfig) and "_target_" not in value:
        for name, entry in value.items():
            _set(composed, f"{key}.{name}", entry, command)
        return
    if present is _ABSENT and key.partition(".")[0] not in _OPEN_GROUPS:
        known = dotted_keys(OmegaConf.to_container(config))  # type: ignore[arg-type]
        raise InputError(unknown_key(key, list(known), command))
    if _holds_object(value):
        composed.objects[key] = value
        return
    with open_dict(config):
        OmegaConf.update(config, key, value, merge=False, force_add=True)


def compose(command: str, keywords: Mapping[str, Any]) -> Composed:
    """The config of a command.

    Args:
        command: Such as ``train``.
        keywords: Its keys. Text chooses from a group, and a dict sets keys inside one, after any ``choice`` in it.
            Unless they or ``SOLARNETS_CACHE`` name a cache, it is one that disappears with this process.
    """
    changes = _plain(keywords)
    data = changes.get("data")
    names_files = isinstance(data, dict) and "path" in data and not data.keys() & {CHOICE, "_target_"}
    if names_files and command == "train" and changes.get("experiment") != "fleet":
        data[CHOICE] = "table"
    choices = _choices(changes)
    try:
        with _own_hydra():
            composed = Composed(hydra.compose(command, choices), {})
    except HydraException as error:
        raise InputError(_explain(error, command, choices)) from None
    if "cache_dir" in composed.config and "SOLARNETS_CACHE" not in os.environ and "cache_dir" not in changes:
        changes["cache_dir"] = _scratch_cache()
    for key, value in changes.items():
        _set(composed, key, value, command)
    return composed
