"""How much memory a fit may take."""

import os
from pathlib import Path

import torch


def _group_limits() -> list[int]:
    """Those of this process's control group and its parents, as containers and Slurm set them."""
    listing = Path("/proc/self/cgroup")
    limits = []
    for line in listing.read_text().splitlines() if listing.exists() else []:
        _, controllers, group = line.split(":", 2)
        for folder in (Path(group), *Path(group).parents):
            for name in ("memory.max", "memory.limit_in_bytes"):
                file = Path("/sys/fs/cgroup", controllers, str(folder).lstrip("/"), name)
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return limits


def memory_limit(device: torch.device) -> int:
    """Bytes: a GPU's memory, or else the machine's or this job's."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    if not hasattr(os, "sysconf"):  # Windows
        return 16 * 2**30
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits()])
