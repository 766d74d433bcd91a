"""Claiming a run folder. One that holds anything but this run, unfinished, is replaced only if the user asks."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from solarnets.console import say
from solarnets.errors import InputError
from solarnets.files import write_text

PROGRESS = "unfinished"  # the folder inside a run from which it resumes
_FREE_KEYS = ("run_dir", "overwrite", "workers", "logger")  # may differ when a run resumes


def dated_folder(parent: Path) -> Path:
    """The name under ``parent`` for this moment."""
    return parent / datetime.now(UTC).strftime("%Y-%m-%d_%H-%M-%S")


def new_folder(parent: Path) -> Path:
    """A folder under ``parent`` that is named for the time and did not exist."""
    now = dated_folder(parent).name
    parent.mkdir(parents=True, exist_ok=True)
    for attempt in count():  # two jobs may get here in the same second
        folder = parent / (f"{now}_{attempt}" if attempt else now)
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def check_free(folder: Path, overwrite: bool, key: str = "run_dir") -> None:
    """Stop if writing into ``folder`` would replace something unasked."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{key}={folder} is a file. Name a folder.")
    if folder.is_dir() and any(folder.iterdir()) and not overwrite and not (folder / PROGRESS / "identity").exists():
        raise InputError(f"{folder} is not empty. Name another {key}, or add overwrite=true to replace what is in it.")


def _identity(config: DictConfig, store: Path) -> str:
    kept = OmegaConf.masked_copy(config, [str(key) for key in config if key not in (*_FREE_KEYS, "hydra")])
    return f"# {store.name}\n{OmegaConf.to_yaml(kept, resolve=True)}"


@contextmanager
def run_folder(config: DictConfig, store: Path) -> Iterator[Path]:
    """The folder of this run. Its progress is removed when the block ends well, and kept for a restart if not."""
    wanted = Path("checkpoints", config.name) if config.run_dir is None else Path(str(config.run_dir)).expanduser()
    created = [path for path in (wanted, *wanted.parents) if not path.exists()]
    folder = new_folder(wanted) if config.run_dir is None else wanted
    progress, identity = folder / PROGRESS, _identity(config, store)
    progress.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(progress / "lock").acquire(timeout=0)
    except Timeout as error:
        raise InputError(f"Another job is writing {folder}. Name another run_dir.") from error
    with lock:
        marker = progress / "identity"
        if marker.exists() and marker.read_text(encoding="utf-8") == identity and not config.overwrite:
            say(f"Resuming the unfinished run in {folder}")
        elif marker.exists() and not config.overwrite:
            raise InputError(
                f"{folder} holds an unfinished run with other settings or data. Repeat its command to resume it, "
                "name another run_dir, or add overwrite=true."
            )
        else:
            for old in progress.glob("*pt"):
                old.unlink()
            write_text(marker, identity)
        try:
            yield folder
        except BaseException:
            if any(progress.glob("*pt")):
                say(f"To resume, repeat the command with run_dir={folder}")
            else:
                shutil.rmtree(progress)
                with suppress(OSError):  # a folder that is not empty stays
                    for path in dict.fromkeys([folder] * (config.run_dir is None) + created):
                        path.rmdir()
            raise
    shutil.rmtree(progress)
