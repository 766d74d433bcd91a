"""Choosing the device that a job runs on."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from solarnets.console import say
from solarnets.errors import InputError

CPU = torch.device("cpu")

_claimed_gpu: ContextVar[int | None] = ContextVar("claimed_gpu", default=None)


def moved(tensors: Mapping[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    """The same tensors on ``device``."""
    return {name: value.to(device) for name, value in tensors.items()}


@cache
def _say_once(note: str) -> None:
    """A run asks for its device in every fold."""
    say(note)


def with_float64(device: torch.device) -> torch.device:
    """The device if it computes in float64. Otherwise, as for Apple's MPS, the CPU, and the user is told."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except TypeError:
        _say_once(f"The {device.type} device has no float64, which solvers and sums need, so the CPU is used.")
        return CPU
    return device


def named_device(name: object) -> torch.device:
    """The device for a user's ``device=``, such as ``cuda:1``. ``None`` is the CPU.

    Raises:
        InputError: If this machine has no such device.
    """
    try:
        device = torch.device("cpu" if name is None else str(name))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:  # each backend has its own way to be missing
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise InputError(f"device={name} cannot be used ({cause}). Use cpu, or a GPU such as cuda:0.") from error
    return with_float64(device)


@contextmanager
def claim_gpu(folder: Path) -> Iterator[None]:
    """Take a GPU that no other trial in ``folder`` has taken. More trials than GPUs share them in turn.

    A trial's number would not do, since trials end in any order. The claim is a lock, which a killed process gives up.
    """
    gpus = torch.cuda.device_count()
    if gpus < 2:
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    for slot in itertools.count():
        lock = FileLock(folder / f".gpu-slot-{slot}.lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            continue
        break
    claim = _claimed_gpu.set(slot % gpus)
    try:
        yield
    finally:
        _claimed_gpu.reset(claim)
        lock.release()


def claimed_gpu() -> int | None:
    """The index of the GPU that :func:`claim_gpu` has taken for this trial, if any."""
    return _claimed_gpu.get()
