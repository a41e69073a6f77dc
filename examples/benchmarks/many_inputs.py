"""Calibrations and studies with tens of inputs, on the problems of the reference folder's many.py."""

import resource
import time
from unittest import mock

import numpy as np
import pandas as pd
from common import main, reference_script, show

import stilt_bayes as sb
from stilt_bayes.models.adaptive import blocks

RUNS_AN_INPUT = 10


def _studied(make):
    many = reference_script("many")
    problem, row = make(), {"problem": make.__name__}
    seen, runs = problem.observations(0), RUNS_AN_INPUT * len(problem.ranges)
    design = sb.latin_hypercube(problem.ranges, runs)
    ensemble = sb.Ensemble(design, problem.simulate(design), problem.times)

    def timed(name, function, *arguments, **options):
        start = time.perf_counter()
        result = function(*arguments, **options)
        row[name] = time.perf_counter() - start
        return result

    def simulator(inputs):
        return pd.Series(problem.simulate(list(inputs.values()))[0], problem.times)

    emulator = timed("fit", sb.fit, ensemble, model="adaptive")
    row["converged"] = timed(
        "calibration", sb.calibrate, emulator, seen, discrepancy=False
    ).converged
    options = {"runs": runs, "jobs": 1, "discrepancy": False}
    study = timed("study", sb.study, simulator, problem.ranges, seen, **options)
    row |= {f"{name} / fit": row[name] / row["fit"] for name in ("calibration", "study")}
    show([row | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000}])

    exact = many.exact(problem, seen, 0, walkers=3000, effort=len(problem.ranges) // 2)
    ways = {
        "study": study.calibration.drawn_inputs,
        "smoother": many.smoother(problem, seen, runs, 0),
    }
    rows = []
    for way, draws in ways.items():
        outputs = many.compare(*(problem.simulate(x)[:, 2::6] for x in (draws, exact)))
        rows.append({"way": way, **many.compare(draws, exact), "outputs": outputs["distance"]})
    show(rows)


def studies():
    """Seconds beside one adaptive fit, with compiling; and distances as many.py has them."""
    for make in reference_script("many").PROBLEMS:
        _studied(make)


def directions():
    """The emulator's error with four learnt directions and with one, where many inputs act through few."""
    many, few = reference_script("many"), reference_script("posterior")
    cases = {
        "outbreak, 20 inputs": many.widened(few.outbreak(), 20, seed=1),
        "river, 30 inputs": many.widened(few.river(), 30, seed=2),
        "planet": many.planet(),
        "pathway": many.pathway(),
    }
    for name, problem in cases.items():
        design = sb.latin_hypercube(problem.ranges, RUNS_AN_INPUT * len(problem.ranges))
        ensemble = sb.Ensemble(design, problem.simulate(design), problem.times)
        new, rows = sb.latin_hypercube(problem.ranges, 400, seed=1), []
        true = problem.simulate(new)
        for count in (1, 4):
            with mock.patch.object(blocks, "_DIRECTIONS", count):
                predicted = sb.fit(ensemble, model="adaptive").predict(new, extrapolate=True)
            lower, upper = map(np.asarray, predicted.interval(0.95))
            error = np.abs(predicted.mean.values - true).mean() / true.std(axis=0).mean()
            held = np.mean((lower <= true) & (true <= upper))
            rows.append({"problem": name, "directions": count, "error / sd": error, "held": held})
        show(rows)


if __name__ == "__main__":
    main([studies, directions], __doc__)
