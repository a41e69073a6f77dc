"""Time each step beside R stilt, RobustGaSP and plain NumPyro, and show how cost grows.

Every figure of ours is taken in a fresh process, so first calls include compiling.
"""

import importlib.util
import json
import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import peers
from common import Skip, ensemble, main, reference, show

HERE = Path(__file__).resolve().parent


def measure(name, *arguments):
    """Run one function of workloads.py alone. Returns its figures, with its peak memory."""
    command = [sys.executable, HERE / "workloads.py", name, *arguments]
    lines, _, memory = peers.process(command, STILT_BAYES_CACHE="off")
    return json.loads(lines[-1]) | {"MB": memory}


@contextmanager
def _with_sicopolis():
    """Without the reference folder, that ensemble comes from R stilt."""
    if os.environ.get("STILT_BAYES_REFERENCE_DIR"):
        yield
        return
    with tempfile.TemporaryDirectory() as scratch:
        peers.write_sicopolis(Path(scratch, "ensembles", "sicopolis"))
        with mock.patch.dict(os.environ, STILT_BAYES_REFERENCE_DIR=scratch):
            yield


def _commands(*options, validate=False):
    """The whole process of a fit of sicopolis, with a cold cache and with a warm one."""
    folder = reference("ensembles", "sicopolis")
    with tempfile.TemporaryDirectory() as scratch:
        fit = ["fit", *options, folder / "design.csv", folder / "output.csv"]
        fit += ["-o", f"{scratch}/e.nc"]
        steps = {"process, cold cache": fit, "process, warm cache": fit}
        steps |= {"validate, warm cache": ["validate", f"{scratch}/e.nc"]} if validate else {}
        for step, words in steps.items():
            command = [sys.executable, "-m", "stilt_bayes", *words]
            places = [f"{scratch}/{i if 'cold' in step else 0}" for i in range(3)]
            each = [peers.process(command, STILT_BAYES_CACHE=place)[1:] for place in places]
            elapsed, memory = np.median(each, axis=0)
            yield {"step": step, "ours": elapsed, "MB": memory}


def _on_one_core(name):
    every = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(every)])
    try:
        return measure(name)
    finally:
        os.sched_setaffinity(0, every)


@_with_sicopolis()
def stilt():
    """Seconds on sicopolis, beside R stilt where it is installed."""
    runs = ensemble("sicopolis")
    try:
        r = peers.stilt(runs, everything=True)
    except Skip as reason:
        print(f"no ratios: {reason}")
        r = dict.fromkeys(("fit", "process", "leave-one-out", "predict", "memory"), np.nan)
    steps, posterior = measure("steps"), measure("posterior")
    rows = [
        {"step": step, "R": r[step], "first call": steps[step][0], "ours": steps[step][1]}
        for step in ("fit", "leave-one-out", "predict")
    ]
    rows.append(
        {"step": "posterior", "R": r["fit"], "ours": posterior["seconds"], "MB": posterior["MB"]}
    )
    rows += [row | {"R": r["process"]} for row in _commands()]
    show(row | {"ratio": row["R"] / row["ours"]} for row in rows)
    print(
        f"peak memory of the first three steps: R {r['memory']:.0f} MB, ours {steps['MB']:.0f} MB"
    )
    plain = measure("plain_numpyro")
    rate, plain_rate = posterior["ess"] / posterior["seconds"], plain["ess"] / plain["seconds"]
    print(
        f"ESS a second: ours {rate:.3g}, plain NumPyro {plain_rate:.3g}, ratio {rate / plain_rate:.0f}"
    )


def adaptive():
    """Seconds to fit four fifths of the runs, compiling included, beside ppgasp."""
    for name in ("pism_sea_level", "copper"):
        runs = ensemble(name)
        runs = runs.subset(np.arange(len(runs)) % 5 > 0)
        x, y = runs.design.values, runs.output.values
        theirs = peers.ppgasp(x, y[:, np.ptp(y, axis=0) > 0], x[:2])[0]
        ours = measure("adaptive", name)
        show([{"ensemble": name, "ppgasp": theirs, **ours, "ratio": theirs / ours["seconds"]}])


@_with_sicopolis()
def accurate():
    """The adaptive model on sicopolis, over ppgasp's whole process. Both have all the cores."""
    runs = ensemble("sicopolis")
    arrays = {"x": runs.x, "y": runs.y[:, np.ptp(runs.y, axis=0) > 0]}
    each = [peers.in_r("RobustGaSP", "ppgasp(x, y, nugget.est = TRUE)", arrays) for _ in range(3)]
    theirs, memory = np.median([outcome[1:] for outcome in each], axis=0)
    ours, rows = measure("accurate"), list(_commands("--model", "adaptive", validate=True))
    alone = _on_one_core("accurate") if hasattr(os, "sched_setaffinity") else {}
    for step in ("repeated fit", "calibration", "a second one"):
        gain = alone.get(step, np.nan) / ours[step]
        rows.append({"step": step, "ours": ours[step], "MB": ours["MB"], "one core / all": gain})
    show(row | {"over ppgasp": row["ours"] / theirs} for row in rows)
    print(f"ppgasp: {theirs:.3g} s, {memory:.0f} MB, with {peers.blas_of_r()}")
    print(f"validate / fit: {rows[2]['ours'] / rows[1]['ours']:.2f}")
    print(f"The calibration's ESS: {ours['ESS']:.0f}. Programs for the second: {ours['compiled']}")


def explorer():
    """Seconds for a new frame of the explorer."""
    if importlib.util.find_spec("bokeh") is None:
        raise Skip("it needs the extra `explore`")
    show([measure("redraw")])


def many_runs():
    """The adaptive model as the runs grow in number."""
    show(measure("adaptive_runs", runs) for runs in (300, 3000, 20_000))


def exact():
    """Its kernels fitted to all of 3,000 runs, which takes many minutes."""
    show([measure("adaptive_runs", 3000, "exact")])


def analysis():
    """Seconds on warming, compiling included."""
    show([measure("analysis")])


def growth():
    """How time and memory grow."""
    show(measure("length", times) for times in (1_000, 10_000, 100_000))
    for name in ("many_runs", "many_points", "many_fits", "long_propagation"):
        show([measure(name)])


def cluster():
    """500 cells on a local Dask cluster."""
    show([measure("cluster")])


if __name__ == "__main__":
    main(
        [stilt, adaptive, accurate, explorer, many_runs, exact, analysis, growth, cluster], __doc__
    )
