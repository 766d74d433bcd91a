"""Ending a job when a scheduler asks: with status 143, a folder to resume from, and a new place in Slurm's queue.

A signal raises :class:`Terminated` wherever the job is, which is safe because every file is written atomically. A
training loop defers that to a point at which it can save.
"""

import os
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FrameType
from typing import cast

from solarnets.console import say

TERMINATED = 143  # the status that a shell gives a program ended by SIGTERM

_Handler = Callable[[int, FrameType | None], None]


class Terminated(SystemExit):
    """A signal has ended the job. It is no ``Exception``, so that a sweep does not take it for a failed trial."""

    def __init__(self, status: int = TERMINATED) -> None:
        super().__init__(status)


@dataclass
class _State:
    """What this process knows of signals.

    Attributes:
        listening: Whether :func:`stopping_on_signals` is open.
        deferring: Whether a signal is only noted.
        received: The first signal that came.
    """

    listening: bool = False
    deferring: bool = False
    received: signal.Signals | None = None


_state = _State()


def is_stop_requested() -> bool:
    """Whether a signal has asked this process to stop."""
    return _state.received is not None


def defer_stop(deferring: bool) -> None:
    """While this is on, a signal is only noted. The caller then asks :func:`is_stop_requested`, and stops itself."""
    _state.deferring = deferring


def _on_signal(number: int, frame: FrameType | None) -> None:
    if is_stop_requested():  # a second signal must not break into the saving
        return
    _state.received = signal.Signals(number)
    if not _state.deferring:
        raise Terminated


def _time_limit_signal() -> signal.Signals | None:
    """The signal that announces the time limit, in a job that submitit has given to Slurm."""
    if os.environ.get("SUBMITIT_EXECUTOR") != "slurm":
        return None
    from submitit import JobEnvironment

    number = signal.Signals[f"SIG{JobEnvironment.USR_SIG}"]
    is_submitits_process = callable(signal.getsignal(number))  # a child inherits the variable, but not the handler
    return number if is_submitits_process else None


def _slurm_has_job_running() -> bool:
    """False once Slurm is ending the job itself: it is then cancelled for good, or back in the queue already."""
    from submitit import JobEnvironment

    command = ["squeue", "--noheader", "--format=%T", f"--jobs={JobEnvironment().job_id}"]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    return answer.stdout.strip() == "RUNNING"


def _requeue(submitit_handler: _Handler, time_limit: signal.Signals) -> None:
    """Have submitit requeue the job. It counts the requeues, and raises its own error after the last."""
    if _state.received == time_limit or _slurm_has_job_running():
        with suppress(SystemExit):  # it would exit with 255
            submitit_handler(time_limit, None)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Let SIGTERM, and submitit's warning of the time limit, end the block with :class:`Terminated`.

    It does nothing inside another such block, or outside the main thread, to which alone Python gives signals.
    """
    if _state.listening or threading.current_thread() is not threading.main_thread():
        yield
        return
    time_limit = _time_limit_signal()
    numbers = [signal.SIGTERM, time_limit] if time_limit else [signal.SIGTERM]
    handlers_before = {number: signal.signal(number, _on_signal) for number in numbers}
    _state.listening = True
    try:
        try:
            yield
        except (Exception, Terminated):
            if not is_stop_requested():  # after a signal, an error follows from it, as when another rank has gone
                raise
        if _state.received is not None:
            say(f"Stopped by {_state.received.name}")
            if time_limit:
                _requeue(cast(_Handler, handlers_before[time_limit]), time_limit)
            raise Terminated
    finally:
        for number, handler in handlers_before.items():
            signal.signal(number, handler)
        _state.listening = False
        _state.deferring = False
        _state.received = None
