"""Trainers, and jobs on several processes.

Lightning would start the other ranks by running the command again, which in a sweep repeats the sweep, or lets each
rank draw its own hyperparameters. Here each rank is started with the one resolved config instead. Under Slurm or
torchrun the ranks exist already.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object, instantiate
from lightning import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from omegaconf import DictConfig, OmegaConf

from solarnets.errors import InputError, user_error
from solarnets.files import write_text

Job = Callable[..., Any]


def _under_slurm() -> bool:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1


def own_rank() -> int | None:
    """This process's rank, if it is one of several that something has started."""
    if "LOCAL_RANK" in os.environ:
        return int(os.environ.get("RANK", os.environ["LOCAL_RANK"]))
    return int(os.environ["SLURM_PROCID"]) if _under_slurm() else None


def make_trainer(config: DictConfig, callbacks: list[Callback], logger: Any = False, alone: bool = False) -> Trainer:
    """The trainer that ``config`` describes, or with ``alone`` one for this process's device."""
    settings: dict[str, Any] = {"callbacks": callbacks, "logger": logger}
    slurm = _under_slurm() and "LOCAL_RANK" not in os.environ
    if alone or own_rank() is None:
        settings |= {"strategy": "auto", "num_nodes": 1, "plugins": [_Alone()]}
        if own_rank() is not None:
            local = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0)))
            settings["devices"] = [local] if config.accelerator != "cpu" and torch.cuda.is_available() else 1
    else:
        # Validation is the same in every process, so buffers need no broadcast. A hidden source leaves weights unused.
        settings["strategy"] = DDPStrategy(find_unused_parameters=True, broadcast_buffers=False)
        settings["plugins"] = [SLURMEnvironment(auto_requeue=False)] if slurm else None
    try:
        return instantiate(config, _partial_=True)(**settings)
    except Exception as error:
        raise InputError(f"The trainer cannot be set up ({' '.join(str(error).split())}). Check trainer=.") from error


class _Alone(LightningEnvironment):
    """Keeps Lightning from taking a scheduler's variables for a cluster of its own."""

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return 0


def process_count(config: DictConfig) -> int:
    """How many processes the trainer asks for."""
    devices = config.devices
    if devices in ("auto", -1):
        devices = max(1, torch.cuda.device_count()) if config.accelerator != "cpu" else 1
    return (devices if isinstance(devices, int) else len(devices)) * config.num_nodes


def in_processes(job: Job, config: DictConfig, folder: Path, *arguments: Any) -> Any:
    """Call ``job(config, folder, *arguments)`` in each rank, and return the first's result, of plain values."""
    count = process_count(config.trainer)
    if own_rank() is not None or count == 1:
        return job(config, folder, *arguments)
    if config.trainer.num_nodes > 1:
        raise InputError("Several nodes need their processes started. Use launcher=slurm, srun or torchrun.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    threads = str(max(1, (os.cpu_count() or 1) // count))
    shared = {
        "OMP_NUM_THREADS": threads,
        **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
        **os.environ,
    }
    shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(count), "NODE_RANK": "0"}
    with tempfile.TemporaryDirectory() as scratch:
        order = [
            f"{job.__module__}.{job.__name__}",
            OmegaConf.to_container(config, resolve=True),
            str(folder),
            arguments,
        ]
        Path(scratch, "order.json").write_text(json.dumps(order), encoding="utf-8")
        command = [sys.executable, "-m", __name__, scratch, str(os.getpid())]
        ranks = [subprocess.Popen(command, env={**shared, "LOCAL_RANK": str(rank)}) for rank in range(count)]
        try:
            while None in (codes := [rank.poll() for rank in ranks]) and not any(codes):
                time.sleep(0.1)
        finally:
            for rank in ranks:
                rank.kill()
                rank.wait()
        if complaints := sorted(Path(scratch).glob("error*")):
            raise InputError(complaints[0].read_text(encoding="utf-8"))
        if any(codes):
            raise RuntimeError(f"A training process ended with status {next(filter(None, codes))}.")
        return json.loads(Path(scratch, "result.json").read_text(encoding="utf-8"))


def _end_with(parent: int) -> None:
    """A rank must not outlive a killed parent, whose run may be resumed."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _be_a_rank(scratch: Path, parent: int) -> int:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    name, config, folder, arguments = json.loads((scratch / "order.json").read_text(encoding="utf-8"))
    try:
        result = get_object(name)(OmegaConf.create(config), Path(folder), *arguments)
    except Exception as error:
        if (cause := user_error(error)) is None:
            raise
        write_text(scratch / f"error{own_rank()}", str(cause))
        return 2
    if not own_rank():
        write_text(scratch / "result.json", json.dumps(result))
    return 0


if __name__ == "__main__":
    sys.exit(_be_a_rank(Path(sys.argv[1]), int(sys.argv[2])))
