"""Claiming a run folder. One that holds anything but this run, unfinished, is replaced only if the user asks."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from filelock import AcquireReturnProxy, FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from solarnets.console import say
from solarnets.errors import InputError
from solarnets.files import write_text
from solarnets.runs.termination import Terminated, is_stop_requested

PROGRESS = "unfinished"  # the folder inside a run from which it resumes

_IDENTITY = "identity"  # the file in there that says which run is unfinished
_SAVED_FITS = "*pt"  # the finished folds (.pt) and the checkpoint of the current one (.ckpt)
_FREE_KEYS = ("run_dir", "overwrite", "workers", "logger", "hydra")  # may differ when a run resumes


def dated_folder(parent: Path) -> Path:
    """The name under ``parent`` for this moment, in UTC."""
    return parent / datetime.now(UTC).strftime("%Y-%m-%d_%H-%M-%S")


def new_folder(parent: Path) -> Path:
    """Make a folder under ``parent`` that is named for the time and did not exist."""
    now = dated_folder(parent).name
    parent.mkdir(parents=True, exist_ok=True)
    for attempt in count():  # two jobs may get here in the same second
        folder = parent / (f"{now}_{attempt}" if attempt else now)
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def check_free(folder: Path, overwrite: bool, key: str = "run_dir") -> None:
    """Stop if writing into a folder would replace something unasked. An unfinished run passes, to be resumed.

    Args:
        folder: It need not exist.
        overwrite: Whether the user allows its files to be replaced.
        key: The config key that named it, for the message.
    """
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{key}={folder} is a file. Name a folder.")
    is_unfinished_run = (folder / PROGRESS / _IDENTITY).exists()
    if any(folder.iterdir()) and not (overwrite or is_unfinished_run):
        raise InputError(f"{folder} is not empty. Name another {key}, or add overwrite=true to replace what is in it.")


def _identity(config: DictConfig, store: Path) -> str:
    """Text that is the same for two runs only if one may resume the other. The store's name stands for the data."""
    binding_keys = [str(key) for key in config if key not in _FREE_KEYS]
    settings = OmegaConf.to_yaml(OmegaConf.masked_copy(config, binding_keys), resolve=True)
    return f"# {store.name}\n{settings}"


def _choose_folder(config: DictConfig) -> tuple[Path, list[Path]]:
    """The run's folder, and the folders on the way to it that did not exist before, the innermost first."""
    is_named = config.run_dir is not None
    wanted = Path(str(config.run_dir)).expanduser() if is_named else Path("checkpoints", config.name)
    created = [path for path in (wanted, *wanted.parents) if not path.exists()]
    if is_named:
        return wanted, created
    folder = new_folder(wanted)
    return folder, [folder, *created]


def _lock(folder: Path) -> AcquireReturnProxy:
    """Take the folder's lock, which a ``with`` block then releases."""
    progress = folder / PROGRESS
    progress.mkdir(parents=True, exist_ok=True)
    try:
        return FileLock(progress / "lock").acquire(timeout=0)
    except Timeout as error:
        raise InputError(f"Another job is writing {folder}. Name another run_dir.") from error


def _resume_or_start(folder: Path, identity: str, overwrite: bool) -> None:
    """Keep the progress of this very run, and refuse another's unless it may be overwritten."""
    progress = folder / PROGRESS
    marker = progress / _IDENTITY
    is_same_run = marker.exists() and marker.read_text(encoding="utf-8") == identity
    is_requeued = int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0  # it repeats overwrite=true, meant for its start
    if is_same_run and (is_requeued or not overwrite):
        say(f"Resuming the unfinished run in {folder}")
    elif overwrite or not marker.exists():
        for saved in progress.glob(_SAVED_FITS):
            saved.unlink()
        write_text(marker, identity)
    else:
        raise InputError(
            f"{folder} holds an unfinished run with other settings or data. Repeat its command to resume it, "
            "name another run_dir, or add overwrite=true."
        )


def _leave_after_failure(folder: Path, created: list[Path], is_terminated: bool) -> None:
    """Keep the folder if there is anything to resume from, and otherwise take away what the run has made.

    A terminated run always keeps it: a scheduler repeats the command, which would be refused for a logger's files.
    """
    progress = folder / PROGRESS
    if is_terminated or any(progress.glob(_SAVED_FITS)):
        say(f"To resume, repeat the command with run_dir={folder}")
        return
    shutil.rmtree(progress)
    with suppress(OSError):  # a folder that is not empty stays
        for path in created:
            path.rmdir()


@contextmanager
def run_folder(config: DictConfig, store: Path) -> Iterator[Path]:
    """Claim the folder of a run. Its progress is removed when the block ends well, and kept for a restart if not.

    Args:
        config: The run's. Without a ``run_dir``, the folder is ``checkpoints/<name>/<time>``.
        store: The file of its data.

    Yields:
        The folder, which no other job can claim meanwhile.
    """
    folder, created = _choose_folder(config)
    identity = _identity(config, store)
    with _lock(folder):
        _resume_or_start(folder, identity, config.overwrite)
        try:
            yield folder
        except BaseException as error:
            is_terminated = isinstance(error, Terminated) or is_stop_requested()
            _leave_after_failure(folder, created, is_terminated)
            raise
    shutil.rmtree(folder / PROGRESS)
