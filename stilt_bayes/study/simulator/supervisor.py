"""Runs one command, and sees to it that nothing of it outlives its run.

This file is run as a script, in a session of its own, so that it survives whatever kills the study.
It imports nothing of the package, which keeps it quick to start.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

_POLL = 0.05  # seconds between looks at the command
_GRACE = 2.0  # seconds that a command gets to end by itself, as `mpirun` needs for its ranks
# The signals by which a user, a scheduler or the system ends a command. Others come of its own faults.
_KILLS = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP", "SIGXCPU")
_PASSED_ON = {241: 15, 247: 9}  # by a wrapper in Python, which exits with its child's negative code
KILLED = "was killed from outside"  # how the verdict on such a command starts
_SET_PDEATHSIG, _SET_CHILD_SUBREAPER = 1, 36  # options of Linux's `prctl`


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)


def _end_descendants() -> None:
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for process in (family := psutil.Process().children(recursive=True)):
            with suppress(psutil.Error):
                end(process)
        psutil.wait_procs(family, _GRACE)


def _watch(abandoned: threading.Event) -> None:
    """The other end of standard input closes when the process that started this one ends."""
    os.read(0, 1)
    abandoned.set()


def _failure(command: list[str], timeout: float | None, token: str | None) -> str | None:
    """Why the command failed: "" if it did not, and None if the study went away first."""
    tied = (lambda: _prctl(_SET_PDEATHSIG, signal.SIGKILL)) if sys.platform == "linux" else None
    try:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, preexec_fn=tied)
    except OSError as error:
        return f"could not be started ({error.strerror}: {command[0]})"
    abandoned, start = threading.Event(), time.monotonic()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    threading.Thread(target=_watch, args=(abandoned,), daemon=True).start()
    while child.poll() is None:
        if abandoned.wait(_POLL) or (token and not Path(token).exists()):
            break
        if timeout is not None and time.monotonic() - start > timeout:
            return f"took longer than the timeout of {timeout:g} s"
    return None if (status := child.poll()) is None else _verdict(status)


def _verdict(status: int) -> str:
    """A shell, srun or mpirun reports the signal that ended its child as 128 plus its number."""
    number = -status if status < 0 else _PASSED_ON.get(status, status - 128)
    name = next((member.name for member in signal.Signals if member == number), str(number))
    if name in _KILLS:
        return f"{KILLED}, by {name}"
    if status < 0:
        return f"was killed by {name}"
    return f"ended with status {status}" if status else ""


def main(order: str) -> None:
    """`order` is JSON: the command, its timeout, the study's token, and where to put the verdict."""
    given = json.loads(order)
    verdict, this_process = Path(given["verdict"]), psutil.Process()
    _prctl(_SET_CHILD_SUBREAPER, 1)  # so that a daemon that the command starts stays a descendant
    try:
        failure = _failure(given["command"], given["timeout"], given["token"])
        if failure is not None:
            verdict.with_suffix(".part").write_text(failure, "utf-8")
            verdict.with_suffix(".part").replace(verdict)
    finally:
        _end_descendants()
    if hasattr(os, "killpg") and os.getpgrp() == this_process.pid:
        os.killpg(
            this_process.pid, signal.SIGKILL
        )  # on other systems, any that have lost their parent


if __name__ == "__main__":
    main(sys.argv[1])
