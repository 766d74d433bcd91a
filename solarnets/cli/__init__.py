"""The ``solarnets`` command. Heavy imports wait until a command runs, so that help is quick."""

import os
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from importlib import import_module

from solarnets import __version__
from solarnets.errors import InputError

COMMANDS = {
    "train": "fit a model, score it, and write a run folder with its export and report",
    "prepare": "read and cache the data, and say what was understood",
    "evaluate": "score a saved model or a table of forecasts, or compare run folders",
    "forecast": "run the pretrained model or an export on the newest data, on a range of times, or live",
    "export": "write a checkpoint as TorchScript and as a torch.export program",
    "calibrate": "find an all-sky camera's lens and orientation from the Sun or a chessboard",
    "simulate": "write a simulated site in the formats of real instruments",
}

_BAD_INPUT = 2
_INTERRUPTED = 130  # the status that a shell gives a program ended by Ctrl-C


def _usage() -> str:
    from solarnets.cli.overrides import group_options

    commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items())
    experiments = ", ".join(group_options("experiment"))
    return (
        f"usage: solarnets COMMAND [KEY=VALUE ...]\n\n{commands}\n\n"
        f"experiments: {experiments}\n"
        "`solarnets COMMAND --help` lists the keys of a command.\n"
    )


def _run_command(command: str, arguments: list[str]) -> None:
    """Each command is the function ``run`` of the module with its name."""
    if command not in COMMANDS:
        raise InputError(f"There is no command '{command}'. Choose from {', '.join(COMMANDS)}.")
    from solarnets.cli.launch import launch
    from solarnets.runs.termination import stopping_on_signals

    module = import_module(f"solarnets.cli.{command}")
    # A training saves first, and a sweep ends its workers. The other commands have nothing to do after SIGTERM.
    with stopping_on_signals() if command == "train" else nullcontext():
        launch(command, module.run, arguments)


def _one_line(error: InputError | OSError) -> str:
    """The message, with a mend for an error of the system, which brings none."""
    message = " ".join(str(error).splitlines())
    if isinstance(error, InputError):
        return message
    return f"{message}. Check the path, its permissions and the free space."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gets one line on standard error, or a traceback if ``SOLARNETS_DEBUG`` is set.

    Args:
        arguments: The command and its overrides, such as ``["train", "experiment=station"]``. By default they are
            those of the process.

    Returns:
        The exit status: 0 for success, 2 for bad input, and 130 after Ctrl-C.

    Raises:
        SystemExit: With status 143, if SIGTERM has stopped a training.
    """
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if not arguments or arguments[0] in ("-h", "--help", "--version"):
        sys.stdout.write(f"solarnets {__version__}\n" if "--version" in arguments else _usage())
        return 0
    command, *overrides = arguments
    try:
        _run_command(command, overrides)
    except (InputError, OSError) as error:
        if os.environ.get("SOLARNETS_DEBUG"):
            raise
        sys.stderr.write(f"error: {_one_line(error)}\n")
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
