"""The guide's recipes on a real SLURM, through a cancelled job, a time limit and a killed study.

It starts a cluster of one node, which listens on this machine alone and lives in a temporary folder.
That needs Debian's slurm-wlm and munge, and dask-jobqueue. Each study must end with the very runs and
posterior of one that was made with no scheduler.
"""

import functools
import getpass
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from common import Skip, main, show

import stilt_bayes as sb

RUNS, JOBS, JOB_CPUS = 12, 2, 3
TIMES = np.arange(1, 6)
SEEN = {"time": TIMES, "value": 0.4 * TIMES + 0.16, "sd": 0.05}
# It notes each start. A file `pause-7` holds run 7 up, once, until something kills it.
MODEL = """#!/bin/sh
echo "$2 ${SLURM_JOB_ID:-none} ${OMP_NUM_THREADS:-unset}" >> "$3/starts"
if rm "$3/pause-$2" 2>/dev/null; then sleep 600; fi
awk -v a="$1" 'BEGIN { print "time,level"; for (t = 1; t < 6; t++) print t "," a * t + a * a }' > out.csv
"""
CONFIGURATION = """
ClusterName=benchmark
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
KillWait=5
NodeName={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=64000
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def said(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def wait_until(condition, seconds=300):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "It did not happen in time."
        time.sleep(0.2)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def slurm():
    """A running cluster, and a folder to work in."""
    path = f"{os.environ['PATH']}:/usr/sbin"
    daemons = {name: shutil.which(name, path=path) for name in ("munged", "slurmctld", "slurmd")}
    if not all(daemons.values()):
        raise Skip("SLURM is not installed")
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        home, host = Path(name), socket.gethostname().partition(".")[0]
        (home / "key").touch(0o600)
        (home / "key").write_bytes(secrets.token_bytes(128))
        facts = {
            "user": getpass.getuser(),
            "ports": (free_port(), free_port()),
            "cpus": JOBS * JOB_CPUS,
        }
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, host=host, **facts))
        os.environ["SLURM_CONF"] = str(home / "slurm.conf")
        munge = [
            f"--socket={home}/munge.socket",
            f"--key-file={home}/key",
            f"--seed-file={home}/seed",
        ]
        log = stack.enter_context((home / "daemons.log").open("w"))
        for command in (
            [daemons["munged"], "--foreground", "--force", f"--pid-file={home}/munge.pid", *munge],
            [daemons["slurmctld"], "-D"],
            [daemons["slurmd"], "-D"],
        ):
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            wait_until((home / "munge.socket").exists)
        wait_until(lambda: said("sinfo", "-h", "-o", "%t") == "idle", 60)
        stack.callback(wait_until, lambda: not said("squeue", "-h"))
        stack.callback(said, "scancel", "--me")
        yield home


def study(home, launcher=(), **where):
    (script := home / "model.sh").write_text(MODEL)
    model = sb.Program([*launcher, "sh", script, "{a}", "{run}", home], output="out.csv")
    options = {"runs": RUNS, "batch": 4, "tolerance": 0, "discrepancy": False, "progress": False}
    return sb.study(model, {"a": (0, 1)}, SEEN, folder=home / "study", **options, **where)


def on_dask(home, walltime="12:00:00"):
    """The guide's recipe."""
    try:
        from dask.distributed import Client
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise Skip("dask-jobqueue is not installed") from None
    here = {
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": None},
        "silence_logs": 50,
    }
    here |= {"log_directory": str(home / "logs"), "death_timeout": 10}
    here |= {"worker_extra_args": ["--host 127.0.0.1", "--no-dashboard"]}
    with SLURMCluster(
        cores=1, memory="8GB", job_cpu=JOB_CPUS, walltime=walltime, **here
    ) as cluster:
        cluster.adapt(maximum_jobs=JOBS)
        with Client(cluster) as client:
            return study(home, executor=client)


def by_srun(home):
    """The guide's other recipe."""
    with ThreadPoolExecutor(JOBS) as threads:
        return study(home, ["srun", f"--cpus-per-task={JOB_CPUS}", "--time=1"], executor=threads)


def starts(home):
    path = home / "starts"
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def job_of(home, run):
    """Waits for a run to start."""
    wait_until(lambda: any(start[0] == run for start in starts(home)))
    return next(job for number, job, _ in starts(home) if number == run)


@functools.cache
def plain():
    with tempfile.TemporaryDirectory() as name:
        return study(Path(name), jobs=1)


def report(recipe, home, done, starts_of_seven):
    assert not done.failures
    assert done.ensemble.to_table().equals(plain().ensemble.to_table())
    assert done.calibration.samples.equals(plain().calibration.samples)
    runs, jobs, threads = zip(*starts(home))
    assert runs.count("7") == starts_of_seven
    assert set(threads) == {str(JOB_CPUS) if recipe is on_dask else "unset"}
    return {"recipe": recipe.__name__, "runs": RUNS, "starts": len(runs), "jobs": len(set(jobs))}


def each_recipe(scenario, starts_of_seven):
    rows = []
    for recipe in (on_dask, by_srun):
        with slurm() as home:
            rows.append(report(recipe, home, scenario(recipe, home), starts_of_seven))
    show(rows)


def finished():
    """A study that nothing disturbs."""
    each_recipe(lambda recipe, home: recipe(home), 1)


def cancelled():
    """The job of run 7 is cancelled."""

    def scenario(recipe, home):
        (home / "pause-7").touch()
        threading.Thread(target=lambda: said("scancel", job_of(home, "7")), daemon=True).start()
        return recipe(home)

    each_recipe(scenario, 2)


def time_limit():
    """The job of run 7 meets its time limit of a minute."""

    def scenario(recipe, home):
        (home / "pause-7").touch()
        return on_dask(home, "00:01:00") if recipe is on_dask else recipe(home)

    each_recipe(scenario, 2)


def killed():
    """The study is killed during run 7, and is called again. Its jobs must end by themselves."""

    def scenario(recipe, home):
        (home / "pause-7").touch()
        code = f"import pathlib, slurm; slurm.{recipe.__name__}(pathlib.Path({str(home)!r}))"
        with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parent) as first:
            job_of(home, "7")
            first.kill()
        wait_until(lambda: not said("squeue", "-h"))
        return recipe(home)

    each_recipe(scenario, 2)


def sbatch():
    """Why `sbatch --wait` is refused: its status for a job that is killed, and the job that outlives it."""
    with slurm() as home:
        command = ["sbatch", "--wait", "--output=/dev/null", "--wrap", "sleep 600"]
        rows = []
        for victim in ("job", "sbatch"):
            with subprocess.Popen(command, cwd=home, stdout=subprocess.DEVNULL) as waiting:
                wait_until(lambda: said("squeue", "-h", "-t", "R"))
                said("scancel", "--me") if victim == "job" else waiting.terminate()
            time.sleep(5)
            jobs = len(said("squeue", "-h", "-t", "R").splitlines())
            rows.append({"ended": victim, "status": waiting.returncode, "jobs left": jobs})
        show(rows)


if __name__ == "__main__":
    main([finished, cancelled, time_limit, killed, sbatch], __doc__)
