"""How near a study comes to exact posteriors, beside PyVBMC; and what its own work costs.

The problems and their exact posteriors are those of the reference folder's posterior.py.
"""

import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
from common import Skip, main, reference, seconds, show

import stilt_bayes as sb

SEEDS = 3


def problems():
    return runpy.run_path(str(reference("posterior.py")))


def distance():
    """A study with 20 runs for each input, and with 10."""
    shared = problems()
    for per_input in (20, 10):
        shared["score"](shared["PROBLEMS"], "study", per_input, SEEDS)


def vbmc(problem, seen, runs, seed):
    """Draws from PyVBMC's posterior. It is given the exact likelihood, and starts in the middle."""
    from pyvbmc import VBMC

    lower, upper = np.transpose(list(problem.ranges.values()))[:, None]
    margin, volume = 0.1 * (upper - lower), np.log(upper - lower).sum()
    np.random.seed(seed)  # noqa: NPY002 (it has no other seed)
    posterior, _ = VBMC(
        lambda x: float(problem.log_likelihood(x, seen)[0]) - volume,
        (lower + upper) / 2,
        *(lower, upper, lower + margin, upper - margin),
        options={"max_fun_evals": runs, "display": "off"},
    ).optimize()
    return posterior.sample(2000)[0]


def peer():
    """PyVBMC with 20 evaluations for each input, and one seed."""
    try:
        import pyvbmc  # noqa: F401
    except ImportError:
        raise Skip("pyvbmc is not installed") from None
    shared = problems()
    shared["score"](shared["PROBLEMS"], vbmc, 20, 1)


def _timed(what):
    problem = problems()["river"]()
    seen, times = problem.observations(0), pd.Index(problem.times, name="time")

    def simulator(inputs):
        return pd.Series(problem.simulate(list(inputs.values()))[0], times)

    def once():
        table = sb.latin_hypercube(problem.ranges, 100)
        runs = sb.Ensemble(table, problem.simulate(table), problem.times)
        sb.calibrate(sb.fit(runs, model="adaptive"), seen, discrepancy=False)

    def study():
        options = {"runs": 100, "tolerance": 0, "jobs": 1, "discrepancy": False}
        sb.study(simulator, problem.ranges, seen, **options)

    return seconds({"once": once, "study": study}[what])


def cost():
    """A study of 100 runs of river, over one adaptive fit and calibration. Each has a new process."""
    problems()
    command = [sys.executable, "-W", "ignore", __file__, "--time"]
    once, study = (float(subprocess.check_output([*command, what])) for what in ("once", "study"))
    show([{"one fit and calibration, s": once, "study, s": study, "ratio": study / once}])


if __name__ == "__main__" and sys.argv[1:2] == ["--time"]:
    print(_timed(sys.argv[2]))
elif __name__ == "__main__":
    main([distance, peer, cost], __doc__)
