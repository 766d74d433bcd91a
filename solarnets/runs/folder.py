"""Claiming a run folder. One that holds anything but this run, unfinished, is replaced only if the user asks."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from filelock import AcquireReturnProxy, FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from solarnets.console import say
from solarnets.datamodules.store import Store
from solarnets.errors import InputError
from solarnets.files import write_text
from solarnets.runs.termination import Terminated, is_stop_requested

PROGRESS = "unfinished"  # the folder inside a run from which it resumes

_IDENTITY = "identity"  # the file in there that says which run is unfinished
_SAVED_FITS = "*pt"  # the finished folds (.pt) and the checkpoint of the current one (.ckpt)
_COMPARED_FRAMES = 100  # of each camera, evenly spaced, by which two stores are compared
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
    """What tells one run from another: the name of its store, and its settings."""
    binding_keys = [str(key) for key in config if key not in _FREE_KEYS]
    settings = OmegaConf.to_yaml(OmegaConf.masked_copy(config, binding_keys), resolve=True)
    return f"# {store.name}\n{settings}"


def _same_data(store: Path, other: Path) -> bool:
    """Each release names its stores anew, so two names may stand for the same rows and frames."""
    if store == other or not (store.is_file() and other.is_file()):
        return store == other
    first, second = Store(store), Store(other)
    same_times = np.array_equal(first.series.get("time", 0), second.series.get("time", 0))
    if not same_times or first.frame_shapes != second.frame_shapes:
        return False
    if not all(np.array_equal(time, second.frame_times[name]) for name, time in first.frame_times.items()):
        return False
    if first.info.simulated and second.info.simulated:  # each release simulates anew, and may round otherwise
        return True
    pairs = [(first.series.get(name, 0), second.series.get(name, 0)) for name in ("observed", "label")]
    for name, time in first.frame_times.items():
        some = np.arange(0, len(time), 1 + len(time) // _COMPARED_FRAMES)
        pairs.append((first.frames(name, some), second.frames(name, some)))
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _is_same_run(saved: str, identity: str, store: Path, overrides: Sequence[str]) -> bool:
    """Whether a run may resume the ``saved`` one. Keys that a later release has added count only if they are typed."""
    before, now = (pd.json_normalize(yaml.safe_load(text)).iloc[0].to_dict() for text in (saved, identity))
    typed = tuple(override.lstrip("+").partition("=")[0] + "." for override in overrides)
    chosen_keys = tuple(key for key in typed if not any(f"{old}.".startswith(key) for old in before))
    added_on_purpose = [key for key in now.keys() - before.keys() if f"{key}.".startswith(chosen_keys)]
    same_settings = not added_on_purpose and all(now.get(key) == value for key, value in before.items())
    saved_store = saved.partition("\n")[0].removeprefix("# ")
    return same_settings and _same_data(store, store.with_name(saved_store))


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


def _resume_or_start(folder: Path, config: DictConfig, store: Path, overrides: Sequence[str]) -> None:
    """Keep the progress of this very run, and refuse another's unless it may be overwritten."""
    progress = folder / PROGRESS
    marker = progress / _IDENTITY
    identity = _identity(config, store)
    overwrite = config.overwrite
    is_same_run = marker.exists() and _is_same_run(marker.read_text(encoding="utf-8"), identity, store, overrides)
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
def run_folder(config: DictConfig, store: Path, overrides: Sequence[str] = ()) -> Iterator[Path]:
    """Claim the folder of a run. Its progress is removed when the block ends well, and kept for a restart if not.

    Args:
        config: The run's. Without a ``run_dir``, the folder is ``checkpoints/<name>/<time>``.
        store: The file of its data.
        overrides: What the user typed.

    Yields:
        The folder, which no other job can claim meanwhile.
    """
    folder, created = _choose_folder(config)
    with _lock(folder):
        _resume_or_start(folder, config, store, overrides)
        try:
            yield folder
        except BaseException as error:
            is_terminated = isinstance(error, Terminated) or is_stop_requested()
            _leave_after_failure(folder, created, is_terminated)
            raise
    shutil.rmtree(folder / PROGRESS)
