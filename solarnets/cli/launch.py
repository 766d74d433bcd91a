"""Running a command under Hydra."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import cast

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from solarnets.cli.overrides import dotted_keys, group_options, quote_text, unknown_key
from solarnets.cli.sweep import SweepFolder, close_sweep
from solarnets.errors import InputError, user_error
from solarnets.runs.settings import Settings

CONFIG_MODULE = "solarnets.conf"
SAVED_MODEL_COMMANDS = ("forecast", "evaluate", "export")

_HYDRA_DEFAULTS = "1.3"  # the version whose behaviour Hydra keeps to
_FULL_ERROR = "HYDRA_FULL_ERROR"
_GROUPS_WITHOUT_KEY = ("experiment", "sweep", "launcher")  # a user can choose them, yet no key has their name

_Task = Callable[[DictConfig], object]


@contextmanager
def _hydra_process(arguments: list[str]) -> Iterator[None]:
    """Hydra reads ``sys.argv``, and raises its errors only if a variable says so."""
    argv_before = sys.argv
    had_variable = _FULL_ERROR in os.environ
    sys.argv = [argv_before[0], *arguments]
    os.environ[_FULL_ERROR] = "1"
    try:
        yield
    finally:
        sys.argv = argv_before
        if not had_variable:
            del os.environ[_FULL_ERROR]


def _group_choices(arguments: list[str]) -> list[str]:
    """The overrides that choose from a config group. Of a sweep's several choices, the first is taken."""
    choices = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        first_choice = value.split(",")[0]
        if first_choice in group_options(key):
            choices.append(f"{key}={first_choice}")
    return choices


def _known_keys(command: str, arguments: list[str]) -> list[str]:
    """Every key that the command has with the user's choices of groups."""
    with hydra.initialize_config_module(CONFIG_MODULE, version_base=_HYDRA_DEFAULTS):
        config = hydra.compose(command, _group_choices(arguments))
    unresolved = cast(Settings, OmegaConf.to_container(config))
    return [*dotted_keys(unresolved), *_GROUPS_WITHOUT_KEY]


def _explain_missing(error: MissingConfigException) -> str | None:
    """For a plugin of Hydra's that is not installed, or a choice that a group lacks."""
    missing = str(error.missing_cfg_file)
    if missing.startswith("hydra/"):
        first_line, _, _ = str(error).strip().partition("\n")
        extra = "optuna" if "optuna" in first_line else "sweeps"
        return f"{missing} is not installed. Install solarnets with the extra [{extra}]."
    if error.options:
        group, _, option = missing.rpartition("/")
        return f"There is no {group}={option}. Choose from {', '.join(error.options)}."
    return None


def _explain(error: Exception, command: str, arguments: list[str]) -> str:
    """An error of Hydra's or OmegaConf's as one line that says how to mend it."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and (explanation := _explain_missing(error)):
        return explanation
    if isinstance(error, OverrideParseException):
        return f"'{error.override}' cannot be read. Write KEY=VALUE, and lists without spaces, like horizons=[3,8]"
    if refused := re.match(r"Could not override '(?P<key>[^']*)'", text):
        return unknown_key(refused["key"], _known_keys(command, arguments), command)
    if ambiguous := re.match(r"Ambiguous value for argument '(?P<override>.*)'", text):
        override = ambiguous["override"]
        return f"'{override}' has several values. Write a list like horizons=[3,8], or add -m to sweep over them."
    return f"The configuration cannot be used: {' '.join(text.split())}"


def _keeping_refusals(run: _Task, refusals: list[Exception]) -> _Task:
    """``run``, with errors that are the user's put aside, since Hydra would print a line of its own before them."""

    @wraps(run)
    def task(config: DictConfig) -> object:
        try:
            return run(config)
        except (InputError, OSError, HydraException, OmegaConfBaseException) as error:
            refusals.append(error)
            return None

    return task


def _starts_sweep(argument: str) -> bool:
    return argument in ("-m", "--multirun") or argument.startswith(("sweep=", "launcher="))


def _is_lost_job(error: RuntimeError) -> bool:
    """Whether submitit, which need not be installed, says that a job has ended and left no result."""
    return type(error).__name__ == "UncompletedJobError"


def _for_saved_model(argument: str) -> str:
    """Hydra would take ``model=`` for a group. And a saved model's readers know their keys, not the config."""
    if argument.startswith(("data.", "extra.")) and not argument.startswith("data.columns."):
        return f"++{argument}"
    return re.sub("^model=", "model_file=", argument)


def launch(command: str, run: _Task, arguments: list[str]) -> None:
    """Compose ``conf/<command>.yaml`` with the overrides, and call ``run`` once or for each trial of a sweep.

    Args:
        command: The name of the config.
        run: Takes the composed config. In a sweep, it returns the value to minimise.
        arguments: Overrides and Hydra's flags, as the user typed them.

    Raises:
        InputError: In place of the errors of Hydra and OmegaConf too.
    """
    sweeping = any(_starts_sweep(argument) for argument in arguments)
    if command in SAVED_MODEL_COMMANDS:
        arguments = list(map(_for_saved_model, arguments))
    quoted = [quote_text(argument, sweeping) for argument in arguments]

    SweepFolder.current = None  # an earlier sweep of this process may have been stopped
    refusals: list[Exception] = []
    task = run if sweeping else _keeping_refusals(run, refusals)
    under_hydra = hydra.main(f"pkg://{CONFIG_MODULE}", command, version_base=_HYDRA_DEFAULTS)
    try:
        with _hydra_process(quoted):
            under_hydra(task)()
        if refusals:
            raise refusals[0]
    except (HydraException, OmegaConfBaseException) as error:
        raise user_error(error) or InputError(_explain(error, command, arguments)) from None
    except RuntimeError as error:
        if _is_lost_job(error):
            raise InputError(
                f"A Slurm job ended without a result, as after scancel; its log is in {SweepFolder.current}/.submitit. "
                f"Once the other jobs have ended, repeat the command with run_dir={SweepFolder.current} to resume."
            ) from error
        raise
    close_sweep()
