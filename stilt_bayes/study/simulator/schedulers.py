"""A program on a cluster: the commands that a study cannot follow, and the cores that it gets."""

import os
import re
import sys
from collections.abc import Iterable

import psutil

from stilt_bayes.support.errors import InputError
from stilt_bayes.support.executors import LIMITED
from stilt_bayes.support.threads import cores, share_of_cores

_SUBMITTERS = "sbatch|qsub|bsub"
# The cores that a job reserved, under SLURM, PBS, Grid Engine and LSF.
_RESERVED = "SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC"


def _called(commands: str, texts: Iterable[str]) -> str | None:
    """The first of some commands that stands where a shell would run it."""
    call = (
        rf"(?m)^(?:[^#\n]*?(?:[;&|(`]|\b(?:exec|then|do|time)\s))?\s*(?:\S*/)?({commands})(?:\s|$)"
    )
    return next((match[1] for text in texts if (match := re.search(call, text))), None)


def check_followable(texts: Iterable[str]) -> None:
    """Refuse a command or a script that hands its work to a queue.

    Even with `--wait`, sbatch leaves its job running when it is ended itself, and reports a job that was
    killed as one that failed.
    """
    if submitter := _called(_SUBMITTERS, texts):
        raise InputError(
            f"The command calls {submitter}, whose job a study cannot follow, even if it waits: the job "
            "would outlive a study that stops, and a job that was killed would look like a failed run. "
            'Run the model with srun, as in ["srun", "--time=60", "./model"]; or give the model itself '
            "as the command, and a cluster of dask-jobqueue as executor=."
        )


def environment(texts: Iterable[str], timeout: float | None) -> dict[str, str]:
    """That of a program which starts here and now, without a limit on threads that nobody asked for."""
    variables = dict(os.environ)
    by_dask, share = _dasks_limits()
    if not _called("srun", texts):
        return variables | dict.fromkeys(by_dask, str(share))
    if timeout is not None and "SLURM_JOB_ID" not in variables:
        raise InputError(
            "timeout= would count the time that srun waits in the queue. Leave it out, and give srun "
            "its own --time."
        )
    # srun exports this environment to a job that has cores of its own.
    imposed = [*by_dask, *variables.get(LIMITED, "").split()]
    return {name: value for name, value in variables.items() if name not in imposed}


def _dasks_limits() -> tuple[list[str], int]:
    """On a Dask worker: the variables that its nanny sets to one thread, and the cores of one task."""
    if "distributed" not in sys.modules:
        return [], 0
    import dask
    import distributed

    try:
        worker = distributed.get_worker()
    except ValueError:
        return [], 0
    stated = dask.config.get("distributed.nanny.pre-spawn-environ") if worker.nanny else {}
    names = [name for name, value in stated.items() if "THREADS" in name and str(value) == "1"]
    with share_of_cores(0):
        reserved = next(
            (int(os.environ[name]) for name in _RESERVED if name in os.environ), cores()
        )
    return names, max(reserved // (worker.state.nthreads * _workers_here()), 1)


def _workers_here() -> int:
    """The workers that share this job's cores: those that were spawned beside this one."""
    siblings = psutil.Process(os.getppid()).children()
    commands = (sibling.as_dict(["cmdline"])["cmdline"] or () for sibling in siblings)
    return max(sum("--multiprocessing-fork" in command for command in commands), 1)
