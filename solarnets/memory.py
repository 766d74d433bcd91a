"""How much memory a fit may take."""

import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

_ASSUMED_BYTES = 16 * 2**30  # where the system cannot be asked
_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")  # in version 2 and version 1 of Linux's control groups


def _group_folders() -> Iterator[Path]:
    """The folders of this process's control groups and of their parents, whose limits bind it too."""
    listing = Path("/proc/self/cgroup")
    if not listing.exists():
        return
    for line in listing.read_text().splitlines():
        _, controllers, group_name = line.split(":", 2)
        group = Path(group_name.lstrip("/"))
        for folder in (group, *group.parents):
            yield Path("/sys/fs/cgroup", controllers, folder)


def _group_limits() -> list[int]:
    """The limits in bytes that containers and Slurm set through control groups."""
    limits = []
    for folder in _group_folders():
        for name in _LIMIT_FILES:
            file = folder / name
            if not os.access(file, os.R_OK):
                continue
            text = file.read_text().strip()
            if text.isdigit():  # a group without a limit says "max"
                limits.append(int(text))
    return limits


def memory_limit(device: torch.device) -> int:
    """Bytes: a GPU's whole memory, or else the machine's or this job's, whichever is less."""
    if device.type == "cuda":
        _, total = torch.cuda.mem_get_info(device)
        return total
    if not hasattr(os, "sysconf"):  # Windows
        return _ASSUMED_BYTES
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_group_limits()])


def give_back_freed() -> None:
    """Return freed memory to the system. glibc keeps what lies between live blocks, where large arrays do not fit."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
