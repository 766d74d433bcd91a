"""Messages and progress bars. They go to standard error, which leaves standard output to results."""

import os
from collections.abc import Generator, Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

Item = TypeVar("Item")

_RANK = os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_PROCID") or "0"
_console = Console(stderr=True, markup=False, highlight=False, quiet=_RANK != "0")  # one voice for all ranks
_active: list[Progress] = []


def say(message: str) -> None:
    """Print a line as it is."""
    _console.print(message, soft_wrap=True)


def track(items: Iterable[Item], description: str, total: int) -> Generator[Item, None, None]:
    """Iterate with a progress bar. A bar inside another disappears when it is done."""
    outermost = not _active
    if outermost:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
        _active.append(Progress(*columns, TimeElapsedColumn(), console=_console))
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
