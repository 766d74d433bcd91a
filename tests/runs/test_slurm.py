"""``make test-slurm``: a real one-node Slurm on loopback. It needs root, slurmctld, slurmd, slurm-client and munge."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pandas as pd
import pytest

from solarnets.cli import main
from tests.same_run import assert_same_run
from tests.support import station_overrides

pytestmark = pytest.mark.slurm
NETWORK = ["experiment=nowcaster", "baselines=false", "trainer.max_epochs=5", "model.min_batches=25"]
# A requeued job waits for cred_expire, which is two minutes by default.
CONFIG = """
ClusterName=solarnets
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={root}/munge.socket,cred_expire=5
SchedulerParameters=sched_interval=1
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
    deadline = time.monotonic() + 200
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


def training(folder, *overrides):
    return ["train", *station_overrides(folder / "a.csv")[1:], "horizons=[3]", *overrides]


@contextmanager
def submitted(environment, folder, command):
    """The process that has submitted the command as a sweep, and waits for it."""
    launcher = "launcher=slurm", "launcher.gpus=0", "launcher.cpus=1", "launcher.memory=3", f"run_dir={folder}/sweep"
    program = [sys.executable, "-m", "solarnets", *command, *launcher]
    with subprocess.Popen(program, env=environment) as sweep:
        try:
            yield sweep
        finally:
            sweep.kill()


def submit(environment, folder, *overrides):
    with submitted(environment, folder, training(folder, "experiment=station", *overrides)) as sweep:
        assert sweep.wait(timeout=400) == 0
    return pd.read_csv(folder / "sweep/leaderboard.csv")


def ask(environment, *command):
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.strip()


def logs(folder):
    """What the sweep's jobs and srun have written."""
    files = [file for pattern in ("*.out", "*.err") for file in folder.glob(f"sweep/.submitit/*/{pattern}")]
    return "".join(file.read_text() for file in files)


def job_in_training(environment, folder):
    """The id of the sweep's one job, once that has saved another epoch."""
    checkpoint = folder / "sweep/0/unfinished/the model-0.ckpt"
    since = time.time()
    wait_for(lambda: checkpoint.exists() and checkpoint.stat().st_mtime > since, "an epoch")
    (job,) = folder.glob("sweep/.submitit/[0-9]*")
    return job.name


def test_a_sweep(slurm, tmp_path):
    assert submit(slurm, tmp_path, "model=krr,rvm")["test_skill"].count() == 2


def test_a_job_of_two_tasks(slurm, tmp_path):
    board = submit(slurm, tmp_path, "model=variational_gp", "trainer=ddp", "trainer.max_epochs=2")
    table = pd.read_csv(tmp_path / "sweep/0/predictions.csv")
    assert board["rows"].tolist() == [len(table)] == [table["issue_time"].nunique()]
    assert len(list(tmp_path.glob("sweep/.submitit/*/*_result.pkl"))) == 2


def test_a_terminated_and_then_pre_empted_job_is_requeued_and_gives_the_same_run(slurm, tmp_path):
    command = training(tmp_path, *NETWORK, "overwrite=true")
    with submitted(slurm, tmp_path, command) as sweep:
        job = job_in_training(slurm, tmp_path)
        ask(slurm, "scancel", "--signal=TERM", job)
        wait_for(lambda: "Resuming" in logs(tmp_path), "the second start")
        job_in_training(slurm, tmp_path)
        ask(slurm, "scontrol", "requeue", job)  # as a pre-emption does
        assert sweep.wait(timeout=400) == 0
    assert "Restarts=2" in ask(slurm, "scontrol", "show", "job", job)
    assert logs(tmp_path).count("Stopped by SIGTERM") == logs(tmp_path).count("Resuming") == 2
    assert "Traceback" not in logs(tmp_path)
    assert main([*command, f"run_dir={tmp_path}/whole"]) == 0
    assert_same_run(tmp_path / "whole", tmp_path / "sweep/0")


def test_two_tasks_that_run_out_of_time_are_requeued_and_give_the_same_run(slurm, tmp_path):
    command = training(tmp_path, *NETWORK, "trainer=ddp")
    with submitted(slurm, tmp_path, command) as sweep:
        ask(slurm, "scancel", "--signal=USR2", job_in_training(slurm, tmp_path))  # as the time limit does
        assert sweep.wait(timeout=400) == 0
    assert "Stopped by SIGUSR2" in logs(tmp_path) and "Resuming" in logs(tmp_path)
    assert "Traceback" not in logs(tmp_path)
    assert main([*command, f"run_dir={tmp_path}/whole"]) == 0
    assert_same_run(tmp_path / "whole", tmp_path / "sweep/0")


def test_a_cancelled_job_saves_and_stays_cancelled(slurm, tmp_path):
    with submitted(slurm, tmp_path, training(tmp_path, *NETWORK)):
        job = job_in_training(slurm, tmp_path)
        ask(slurm, "scancel", job)
        wait_for(lambda: "JobState=CANCELLED" in ask(slurm, "scontrol", "show", "job", job), "the job's end")
    assert "Restarts=0" in ask(slurm, "scontrol", "show", "job", job)
    assert "Stopped by SIGTERM" in logs(tmp_path)
