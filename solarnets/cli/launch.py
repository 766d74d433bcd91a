"""Running a command under Hydra."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from solarnets.cli.overrides import dotted_keys, group_options, quote_text, unknown_key
from solarnets.cli.sweep import close_sweep
from solarnets.errors import InputError, user_error

CONFIG_MODULE = "solarnets.conf"
SAVED_MODEL_COMMANDS = ("forecast", "evaluate", "export")


@contextmanager
def _hydra_process(arguments: list[str]) -> Iterator[None]:
    """Hydra reads ``sys.argv``, and raises its errors only if a variable says so."""
    argv, variable = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        if variable is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _plain_config(command: str, arguments: list[str]) -> dict[str, Any]:
    """The command's config with the user's choices of groups, but none of their other overrides."""
    pairs = (argument.partition("=") for argument in arguments)
    choices = [f"{key}={value.split(',')[0]}" for key, _, value in pairs if value.split(",")[0] in group_options(key)]
    with hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        return OmegaConf.to_container(hydra.compose(command, choices))  # type: ignore[return-value]


def _explain(error: Exception, command: str, arguments: list[str]) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and str(error.missing_cfg_file).startswith("hydra/"):
        extra = "optuna" if "optuna" in text.partition("\n")[0] else "sweeps"
        return f"{error.missing_cfg_file} is not installed. Install solarnets with the extra [{extra}]."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group}={option}. Choose from {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        return f"'{error.override}' cannot be read. Write KEY=VALUE, and lists without spaces, like horizons=[3,8]"
    if refused := re.match(r"Could not override '([^']*)'", text):
        known = [*dotted_keys(_plain_config(command, arguments)), "experiment", "sweep", "launcher"]
        return unknown_key(refused[1], known, command)
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", text):
        return f"'{ambiguous[1]}' has several values. Write a list like horizons=[3,8], or add -m to sweep over them."
    return f"The configuration cannot be used: {' '.join(text.split())}"


def _keeping_refusals(run: Callable[[DictConfig], Any], refusals: list[Exception]) -> Callable[[DictConfig], Any]:
    """``run``, with errors that are the user's put aside, since Hydra would print a line of its own before them."""

    @wraps(run)
    def task(config: DictConfig) -> Any:
        try:
            return run(config)
        except (InputError, OSError, HydraException, OmegaConfBaseException) as error:
            refusals.append(error)
            return None

    return task


def launch(command: str, run: Callable[[DictConfig], Any], arguments: list[str]) -> None:
    """Compose ``conf/<command>.yaml`` with the overrides, and call ``run`` once or for each trial of a sweep."""
    sweeping = bool({"-m", "--multirun"} & set(arguments)) or any(
        a.startswith(("sweep=", "launcher=")) for a in arguments
    )
    if command in SAVED_MODEL_COMMANDS:  # Hydra would take model= for the group of that name
        arguments = [re.sub("^model=", "model_file=", argument) for argument in arguments]
    quoted = [quote_text(argument, sweeping) for argument in arguments]
    refusals: list[Exception] = []
    task = run if sweeping else _keeping_refusals(run, refusals)
    try:
        with _hydra_process(quoted):
            hydra.main(f"pkg://{CONFIG_MODULE}", command, version_base="1.3")(task)()
        if refusals:
            raise refusals[0]
    except (HydraException, OmegaConfBaseException) as error:
        raise user_error(error) or InputError(_explain(error, command, arguments)) from None
    close_sweep()
