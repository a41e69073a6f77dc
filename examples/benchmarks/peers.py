"""Run R stilt, RobustGaSP and AutoEmulate, where they are installed.

R_LIBS may name R's library, and AUTOEMULATE_PYTHON the Python of an environment with AutoEmulate.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import Skip

# Runs a command, and prints the peak memory of that command alone.
_WATCH = (
    "import resource, subprocess, sys; code = subprocess.call(sys.argv[1:]);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
)


def process(command, **environment):
    """A command's lines of output, its time in seconds, and its peak memory in MB."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _WATCH, *map(str, command)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed: {done.stderr[-2000:]}")
    *lines, peak = done.stdout.splitlines()
    return (
        lines,
        time.perf_counter() - start,
        int(peak) / (1e6 if sys.platform == "darwin" else 1e3),
    )


def in_r(package, code, arrays, **environment):
    """Run R code on named matrices. Returns what it passes to `tell`, its time and its memory."""
    probe = ["Rscript", "-e", f"library({package})"]
    if (
        not shutil.which("Rscript")
        or subprocess.run(probe, capture_output=True, check=False).returncode
    ):
        raise Skip(f"R's {package} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"library({package})", 'tell <- function(x) cat("\\n@", as.numeric(x), "\\n")']
        for name, array in arrays.items():
            np.savetxt(path := Path(folder, name), array, delimiter=",")
            lines.append(
                f'{name} <- unname(as.matrix(read.csv("{path.as_posix()}", header = FALSE)))'
            )
        (script := Path(folder, "run.R")).write_text("\n".join([*lines, code]))
        output, elapsed, memory = process(["Rscript", script], **environment)
    return (
        [np.array(line.split()[1:], float) for line in output if line.startswith("@")],
        elapsed,
        memory,
    )


def blas_of_r():
    """The path of the BLAS that R uses."""
    return process(["Rscript", "-e", 'cat(extSoftVersion()["BLAS"], "\n")'])[0][0]


def write_sicopolis(folder):
    """The paper's ice-sheet ensemble, from R stilt's own data, as design.csv and output.csv."""
    code = """
    data(Data.Sicopolis.par, Data.Sicopolis.model); setwd(Sys.getenv("FOLDER"))
    p <- Data.Sicopolis.par; m <- Data.Sicopolis.model; runs <- seq_len(ncol(p$par))
    design <- setNames(data.frame(runs, t(p$par)), c("run", p$parnames))
    output <- setNames(data.frame(m$t, m$out), c("time", runs))
    write.csv(design, "design.csv", row.names = FALSE)
    write.csv(output, "output.csv", row.names = FALSE)
    """
    folder.mkdir(parents=True)
    in_r("stilt", code, {}, FOLDER=str(folder))


def stilt(runs, everything):
    """R stilt's times on sicopolis, from the paper's start."""
    code = """
    pdf(NULL); m <- ncol(x)
    mpars <- list(par = t(x), parnames = paste0("x", 1:m), parunits = rep("", m))
    moutput <- list(t = as.vector(times), tunits = "", out = t(y), outname = "y", outunits = "")
    tell(system.time(e <- emulator(mpars, moutput, rep(TRUE, m), TRUE, 1e6, 5e4))[3])
    """
    if everything:
        code += """
        tell(proc.time()[3])
        tell(system.time(test.all(e, 600))[3])
        tell(system.time(for (i in 1:10) predict(e, (x[i, ] + x[i + 1, ]) / 2))[3] / 10)
        """
    arrays = {"x": runs.design.values, "y": runs.output.values, "times": runs.output["time"].values}
    # Its matrices are so small that a second BLAS thread can triple its time.
    told, _, memory = in_r("stilt", code, arrays, OPENBLAS_NUM_THREADS="1")
    names = ("fit", "process", "leave-one-out", "predict")
    return {name: value.item() for name, value in zip(names, told)} | {"memory": memory}


def ppgasp(x, y, test, trend="constant"):
    """PP-GaSP with an estimated nugget, on the same cores: its time to fit, its mean and its sd."""
    basis = "cbind(1, {0})" if trend == "linear" else "matrix(1, nrow({0}), 1)"
    code = f"""
    tell(system.time(m <- ppgasp(x, y, trend = {basis.format("x")}, nugget.est = TRUE))[3])
    p <- predict(m, test, testing_trend = {basis.format("test")})
    tell(t(p$mean)); tell(t(p$sd))
    """
    told = in_r("RobustGaSP", code, {"x": x, "y": y, "test": test})[0]
    return told[0].item(), told[1].reshape(len(test), -1), told[2].reshape(len(test), -1)


# Its comparison of all the emulators that give an sd, with a series on its principal components.
# The best is then fitted to all the runs.
_AUTOEMULATE = """
import sys, time
import numpy as np, torch
from autoemulate import AutoEmulate
from autoemulate.transforms import PCATransform, StandardizeTransform

x, y, test = (torch.tensor(own, dtype=torch.float32) for own in np.load(sys.argv[1]).values())
count, steps, start = int(sys.argv[2]), [StandardizeTransform()], time.perf_counter()
if y.shape[1] > count:
    steps += [PCATransform(count, niter=4), StandardizeTransform()]
found = AutoEmulate(
    x, y, y_transforms_list=[steps], only_probabilistic=True, n_bootstraps=None, random_seed=0,
    log_level="error", show_progress_bar=False,
).fit_from_reinitialized(x, y, random_seed=0)
elapsed = time.perf_counter() - start
mean, variance = found.predict_mean_and_variance(test)
np.savez(sys.argv[1], elapsed, mean.detach(), variance.detach().sqrt())
"""
_COMPONENTS = 8


def autoemulate(x, y, test):
    """AutoEmulate, with its default tuning: its time to fit, its mean and its sd."""
    if not (python := os.environ.get("AUTOEMULATE_PYTHON")):
        raise Skip("AUTOEMULATE_PYTHON is unset")
    centre, scale = y.mean(axis=0), y.std()  # it works in float32
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "runs.npz"), x, (y - centre) / scale, test)
        process([python, "-c", _AUTOEMULATE, path, _COMPONENTS])
        with np.load(path) as saved:
            elapsed, mean, sd = saved.values()
    return elapsed.item(), centre + scale * mean, scale * sd
