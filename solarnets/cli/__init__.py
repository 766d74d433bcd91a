"""The ``solarnets`` command. Heavy imports wait until a command runs, so that help is quick."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from solarnets import __version__
from solarnets.errors import InputError

COMMANDS = {
    "train": "fit a model, score it, and write a run folder with its export and report",
    "prepare": "read and cache the data, and say what was understood",
    "evaluate": "score a saved model or a table of forecasts, or compare run folders",
    "forecast": "run an export on the newest data, on a range of times, or live",
    "export": "write a checkpoint as TorchScript and as a torch.export program",
    "calibrate": "find an all-sky camera's lens and orientation from the Sun or a chessboard",
    "simulate": "write a simulated site in the formats of real instruments",
}


def _usage() -> str:
    from solarnets.cli.overrides import group_options

    commands = "\n".join(f"  {name:<10}{purpose}" for name, purpose in COMMANDS.items())
    return (
        f"usage: solarnets COMMAND [KEY=VALUE ...]\n\n{commands}\n\n"
        f"experiments: {', '.join(group_options('experiment'))}\n"
        "`solarnets COMMAND --help` lists the keys of a command.\n"
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status: 2 for bad input, whose message comes without a traceback."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if not arguments or arguments[0] in ("-h", "--help", "--version"):
        sys.stdout.write(f"solarnets {__version__}\n" if "--version" in arguments else _usage())
        return 0
    try:
        if arguments[0] not in COMMANDS:
            raise InputError(f"There is no command '{arguments[0]}'. Choose from {', '.join(COMMANDS)}.")
        from solarnets.cli.launch import launch

        launch(arguments[0], import_module(f"solarnets.cli.{arguments[0]}").run, arguments[1:])
    except (InputError, OSError) as error:
        if os.environ.get("SOLARNETS_DEBUG"):
            raise
        mend = "" if isinstance(error, InputError) else ". Check the path, its permissions and the free space."
        one_line = " ".join(str(error).splitlines())
        sys.stderr.write(f"error: {one_line}{mend}\n")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
