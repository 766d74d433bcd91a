"""Trainers, and jobs on several processes.

Lightning would start the other ranks by running the command again, which in a sweep repeats the sweep, or lets each
rank draw its own hyperparameters. Here each rank is started with the one resolved config instead. Under Slurm or
torchrun the ranks exist already.

The parent and its ranks talk through files in a scratch folder: the order, the first rank's result, and the message
of any rank that refused the user's input.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from hydra.utils import get_object, instantiate
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from omegaconf import DictConfig, OmegaConf

from solarnets.datamodules.readers.interface import listed
from solarnets.devices import claimed_gpu, with_float64
from solarnets.errors import InputError, user_error
from solarnets.files import write_text
from solarnets.runs.settings import Settings, changed, plain_settings
from solarnets.runs.termination import TERMINATED, Terminated, stopping_on_signals

_Result = TypeVar("_Result")
Job = Callable[..., _Result]

_LOOPBACK = "127.0.0.1"
_ORDER_FILE = "order.json"
_RESULT_FILE = "result.json"
_REFUSAL_PREFIX = "error"  # and then the rank
_REFUSED = 2  # the exit status for bad input
_RANK_POLL_SECONDS = 0.1
_PARENT_POLL_SECONDS = 0.5
_SAVING_SECONDS = 25  # for ranks that are asked to stop; Slurm and Kubernetes kill after 30


def _under_slurm() -> bool:
    """Whether srun has started several tasks."""
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1


def own_rank() -> int | None:
    """This process's rank, if it is one of several that something has started, and otherwise ``None``.

    ``not own_rank()`` therefore holds in the one process that writes: the first, or the only one.
    """
    if "LOCAL_RANK" in os.environ:
        return int(os.environ.get("RANK", os.environ["LOCAL_RANK"]))
    return int(os.environ["SLURM_PROCID"]) if _under_slurm() else None


class _Alone(LightningEnvironment):
    """Keeps Lightning from taking a scheduler's variables for a cluster of its own."""

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return 0


class _OwnSigterm(Callback):
    """Takes SIGTERM back from Lightning, whose handler exits with status 0 and can hang several ranks."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def _take_back(self) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._take_back()

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._take_back()


def _settings_alone(config: DictConfig) -> dict[str, object]:
    """A trainer's arguments for this process by itself. One of several ranks keeps to its own device."""
    settings: dict[str, object] = {"strategy": "auto", "num_nodes": 1, "plugins": [_Alone()]}
    if own_rank() is not None:
        local_rank = int(os.environ.get("LOCAL_RANK", os.environ.get("SLURM_LOCALID", 0)))
        on_gpu = config.accelerator != "cpu" and torch.cuda.is_available()
        settings["devices"] = [local_rank] if on_gpu else 1
    elif claimed_gpu() is not None and config.accelerator != "cpu" and config.devices == 1:
        settings["devices"] = [claimed_gpu()]
    return settings


def _settings_together() -> dict[str, object]:
    """A trainer's arguments for one of several ranks that fit one model."""
    # Validation is the same in every process, so buffers need no broadcast. A hidden source leaves weights unused.
    strategy = DDPStrategy(find_unused_parameters=True, broadcast_buffers=False)
    started_by_slurm = _under_slurm() and "LOCAL_RANK" not in os.environ
    plugins = [SLURMEnvironment(auto_requeue=False)] if started_by_slurm else None
    return {"strategy": strategy, "plugins": plugins}


def make_trainer(
    config: DictConfig,
    callbacks: list[Callback],
    logger: Logger | list[Logger] | bool = False,
    alone: bool = False,
    needs_float64: bool = True,
) -> Trainer:
    """Make a trainer that starts no process of its own.

    Args:
        config: The ``trainer`` of a command's config.
        callbacks: For the trainer, after those of its config.
        logger: For the trainer, or False for that of its config, if any.
        alone: Whether this process works by itself, on its own device, even if it is one of several ranks.
        needs_float64: Whether the CPU takes the place of a device that has no float64.

    Returns:
        The trainer.
    """
    settings = _settings_alone(config) if alone or own_rank() is None else _settings_together()
    try:
        configured = instantiate(config, _partial_=True, _convert_="all")
        given = configured.keywords
        all_callbacks = [_OwnSigterm(), *listed(given.get("callbacks")), *callbacks]
        settings["plugins"] = [*listed(given.get("plugins")), *listed(settings["plugins"])] or None
        if given.get("strategy") and not alone:
            settings["strategy"] = given["strategy"]
        if any(isinstance(callback, Checkpoint) for callback in all_callbacks):
            settings["enable_checkpointing"] = True
        trainer = configured(callbacks=all_callbacks, logger=logger or given.get("logger") or False, **settings)
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"The trainer cannot be set up ({cause}). Check trainer=.") from error
    device = trainer.strategy.root_device
    if needs_float64 and with_float64(device) != device:
        return make_trainer(changed(config, {"accelerator": "cpu", "devices": 1}), callbacks, logger, alone)
    return trainer


def process_count(config: DictConfig) -> int:
    """How many processes the ``trainer`` config asks for, over all nodes."""
    devices = config.devices
    if devices in ("auto", -1):
        per_node = 1 if config.accelerator == "cpu" else max(1, torch.cuda.device_count())
    else:
        per_node = devices if isinstance(devices, int) else len(devices)
    return per_node * config.num_nodes


class _Order(NamedTuple):
    """The call that each rank makes, in plain values. ``job`` is the dotted name of a function."""

    job: str
    config: Settings
    folder: str
    arguments: Sequence[object]


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_LOOPBACK, 0))
        _, port = probe.getsockname()
    return port


def _shared_environment(count: int) -> dict[str, str]:
    """The variables of each of ``count`` ranks on this machine. The user's own go before the defaults."""
    threads = max(1, (os.cpu_count() or 1) // count)
    defaults = {"OMP_NUM_THREADS": str(threads)}
    if sys.platform == "linux":
        defaults["GLOO_SOCKET_IFNAME"] = "lo"
    meeting = {"MASTER_ADDR": _LOOPBACK, "MASTER_PORT": str(_free_port()), "WORLD_SIZE": str(count), "NODE_RANK": "0"}
    return {**defaults, **os.environ, **meeting}


def _wait_for(ranks: Sequence[subprocess.Popen[bytes]]) -> int:
    """Wait until all have ended well, and return 0, or until one has failed, and return its exit status."""
    while True:
        statuses = [rank.poll() for rank in ranks]  # None while it runs
        failures = [status for status in statuses if status]
        if failures:
            return failures[0]
        if None not in statuses:
            return 0
        time.sleep(_RANK_POLL_SECONDS)


def _ask_to_stop(ranks: Sequence[subprocess.Popen[bytes]]) -> None:
    """Pass SIGTERM on to the ranks, and give them time to save."""
    for rank in ranks:
        rank.terminate()
    deadline = time.monotonic() + _SAVING_SECONDS
    with suppress(subprocess.TimeoutExpired):
        for rank in ranks:
            rank.wait(deadline - time.monotonic())


def _run_ranks(scratch: Path, count: int) -> None:
    """Carry out the order in ``scratch`` in ``count`` new processes. If one fails, the others are ended."""
    environment = _shared_environment(count)
    command = [sys.executable, "-m", __name__, str(scratch), str(os.getpid())]
    ranks = [subprocess.Popen(command, env={**environment, "LOCAL_RANK": str(rank)}) for rank in range(count)]
    try:
        status = _wait_for(ranks)
        if status in (TERMINATED, -signal.SIGTERM):  # the second is a rank that had no handler yet
            raise Terminated
    except Terminated:
        _ask_to_stop(ranks)
        raise
    finally:
        for rank in ranks:
            rank.kill()
            rank.wait()
    if refusals := sorted(scratch.glob(f"{_REFUSAL_PREFIX}*")):
        raise InputError(refusals[0].read_text(encoding="utf-8"))
    if status:
        raise RuntimeError(f"A training process ended with status {status}.")


def in_processes(job: Job[_Result], config: DictConfig, folder: Path, *arguments: object) -> _Result:
    """Call ``job(config, folder, *arguments)`` in each rank, starting the ranks unless they exist or one is enough.

    Args:
        job: A function at the top level of its module, whose result JSON can hold.
        config: A command's, whose ``trainer`` says how many ranks there are.
        folder: Where the job writes.
        arguments: Values that JSON can hold.

    Returns:
        The first rank's result. If this process is a rank itself, its own.
    """
    count = process_count(config.trainer)
    if own_rank() is not None or count == 1:
        return job(config, folder, *arguments)
    if config.trainer.num_nodes > 1:
        raise InputError("Several nodes need their processes started. Use launcher=slurm, srun or torchrun.")
    order = _Order(f"{job.__module__}.{job.__name__}", plain_settings(config), str(folder), arguments)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_text(scratch / _ORDER_FILE, json.dumps(order))
        _run_ranks(scratch, count)
        return json.loads((scratch / _RESULT_FILE).read_text(encoding="utf-8"))


def _end_with(parent: int) -> None:
    """End this process once its parent is gone. A rank must not outlive a killed parent, whose run may be resumed."""
    while os.getppid() == parent:
        time.sleep(_PARENT_POLL_SECONDS)
    os._exit(1)


def _be_a_rank(scratch: Path, parent: int) -> int:
    """Carry out the order in ``scratch``, and return the exit status."""
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    order = _Order(*json.loads((scratch / _ORDER_FILE).read_text(encoding="utf-8")))
    try:
        job = get_object(order.job)
        with stopping_on_signals():
            result = job(OmegaConf.create(order.config), Path(order.folder), *order.arguments)
    except Exception as error:
        refusal = user_error(error)
        if refusal is None:
            raise
        write_text(scratch / f"{_REFUSAL_PREFIX}{own_rank()}", str(refusal))
        return _REFUSED
    if not own_rank():
        write_text(scratch / _RESULT_FILE, json.dumps(result))
    return 0


if __name__ == "__main__":
    sys.exit(_be_a_rank(scratch=Path(sys.argv[1]), parent=int(sys.argv[2])))
