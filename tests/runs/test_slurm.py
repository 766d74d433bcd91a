"""``make test-slurm``: a real one-node Slurm on loopback. It needs root, slurmctld, slurmd, slurm-client and munge."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

from tests.support import station_overrides

pytestmark = pytest.mark.slurm
CONFIG = """
ClusterName=solarnets
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={root}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes={host} Default=YES State=UP
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline, f"{what} did not come"
        time.sleep(0.2)


@pytest.fixture(scope="module")
def slurm():
    """The environment in which Slurm's commands reach it."""
    missing = [name for name in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(name)]
    assert not missing and os.geteuid() == 0, f"run as root, with {missing} installed"
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        root = Path(scratch)
        (root / "munge.key").write_bytes(os.urandom(128))
        (root / "munge.key").chmod(0o600)
        host = socket.gethostname().partition(".")[0]
        (root / "slurm.conf").write_text(CONFIG.format(host=host, root=root, ports=[free_port(), free_port()]))
        environment = {**os.environ, "SLURM_CONF": str(root / "slurm.conf"), "GLOO_SOCKET_IFNAME": "lo"}
        environment |= {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}

        def start(*command):
            stack.callback(stack.enter_context(subprocess.Popen(command, env=environment)).terminate)

        def says(*command):
            return subprocess.run(command, env=environment, capture_output=True, text=True).stdout

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed", "log-file": "log"}
        start("munged", "-F", "-f", *(f"--{flag}={root}/munge.{name}" for flag, name in files.items()))
        wait_for((root / "munge.socket").exists, "munge")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        stack.callback(says, "scancel", "--partition=main")
        wait_for(lambda: "idle" in says("sinfo"), "an idle node")
        yield environment


def submit(environment, folder, *overrides):
    launcher = "launcher=slurm", "launcher.gpus=0", "launcher.cpus=1", "launcher.memory=3", f"run_dir={folder}/sweep"
    command = [
        sys.executable,
        "-m",
        "solarnets",
        "train",
        *station_overrides(folder / "a.csv"),
        "horizons=[3]",
        *launcher,
    ]
    result = subprocess.run([*command, *overrides], env=environment, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr
    return pd.read_csv(folder / "sweep/leaderboard.csv")


def test_a_sweep(slurm, tmp_path):
    assert submit(slurm, tmp_path, "model=krr,rvm")["test_skill"].count() == 2


def test_a_job_of_two_tasks(slurm, tmp_path):
    board = submit(slurm, tmp_path, "model=variational_gp", "trainer=ddp", "trainer.max_epochs=2")
    table = pd.read_csv(tmp_path / "sweep/0/predictions.csv")
    assert board["rows"].tolist() == [len(table)] == [table["issue_time"].nunique()]
    assert len(list(tmp_path.glob("sweep/.submitit/*/*_result.pkl"))) == 2
