"""What the tests of real processes share."""

import os
import subprocess
import sys
import time

import psutil

import stilt_bayes as sb

# Its first argument says what it does. It notes its start, and the processes that it makes.
MODEL = """
import os, signal, subprocess, sys, time
how, a, notes = sys.argv[1], float(sys.argv[2]), sys.argv[3]
family = [os.getpid()]
if how == "hang":
    sleeper = [sys.executable, "-S", "-c", "import time; time.sleep(600)"]
    family += [subprocess.Popen(sleeper, start_new_session=own).pid for own in (False, True)]

    def tidy_up(*_):  # as srun cancels its job, which takes a moment
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        time.sleep(0.2)
        open("tidied", "w").close()
        sys.exit(0)

    signal.signal(signal.SIGTERM, tidy_up)
with open(notes, "a") as file:
    print(a, *family, file=file)
print("working on", a, flush=True)
if how == "hang":
    time.sleep(600)
if how == "crash" or (how == "corner" and a > 0.9):
    sys.exit("the solver diverged")
if how == "segfault":
    os.kill(os.getpid(), 11)
if how != "silent":
    time.sleep(0.3 * (how == "slow"))
    rows = "".join(f"{t},{a * t + a * a}\\n" for t in range(5))
    open("out.csv", "w").write("time,level\\n" + ("" if how == "empty" else rows))
"""


def program(folder, how, **options):
    (script := folder / "model.py").write_text(MODEL)
    command = [sys.executable, "-S", script, how, "{a}", folder / "notes.txt"]
    return sb.Program(command, **{"output": "out.csv"} | options)


def careless(folder, inputs):
    """Returns output as soon as one of its commands has ended, however that was."""
    stubborn = ["sh", "-c", "trap '' TERM; exec sleep 600"]
    commands = [subprocess.Popen(command) for command in (stubborn, ["sleep", "600"])]
    time.sleep(0.2)  # for the trap to be set
    with (folder / "notes.txt").open("a") as file:
        print(inputs["a"], os.getpid(), *(command.pid for command in commands), file=file)
    while all(command.poll() is None for command in commands):
        time.sleep(0.001)
    return [0.0] * 5


def notes(folder):
    """For each start of the model: its input, and then its processes."""
    path = folder / "notes.txt"
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def alive(folder):
    return [pid for _, *family in notes(folder) for pid in family if is_running(int(pid))]


def wait_until(condition, seconds=240):
    """The limit only keeps a broken test from hanging."""
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)
