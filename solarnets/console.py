"""Messages and progress bars. They go to standard error, which leaves standard output to results."""

import logging
import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

Item = TypeVar("Item")

# Of several processes only the first speaks. torchrun, Lightning and Slurm each name its rank in their own way.
_RANK = os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_PROCID") or "0"
_console = Console(stderr=True, markup=False, highlight=False, quiet=_RANK != "0")
_active: list[Progress] = []  # the display that all bars share, while there is one
_logs = ContextVar("logs", default=False)
_log = logging.getLogger("solarnets")
_log.addHandler(logging.NullHandler())  # or Python would print them where logging is not set up


@contextmanager
def to_log() -> Iterator[None]:
    """Within the block, messages go to the logger ``solarnets`` as warnings, and no bar is drawn."""
    token = _logs.set(True)
    try:
        yield
    finally:
        _logs.reset(token)


def say(message: str) -> None:
    """Print a line as it is, without markup or wrapping."""
    if _logs.get():
        _log.warning("%s", message)
    else:
        _console.print(message, soft_wrap=True)


def _new_display() -> Progress:
    description = TextColumn("{task.description}", markup=False)
    return Progress(description, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), console=_console)


def track(items: Iterable[Item], description: str, total: int) -> Generator[Item, None, None]:
    """Iterate with a progress bar. A bar inside another disappears when it is done.

    Args:
        items: What to iterate over.
        description: The text before the bar.
        total: How many items fill the bar.

    Yields:
        The items.
    """
    if _logs.get():
        yield from items
        return
    outermost = not _active
    if outermost:
        _active.append(_new_display())
        _active[0].start()
    progress = _active[0]
    task = progress.add_task(description, total=total)
    try:
        for item in items:
            yield item
            progress.advance(task)
    finally:
        if outermost:
            _active.pop().stop()
        elif task in progress.task_ids:
            progress.remove_task(task)
