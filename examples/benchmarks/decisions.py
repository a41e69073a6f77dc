"""Decisions and differences, beside the simulator itself at the posterior's draws.

Usage: python decisions.py [--seeds 3] [--per-input 20] [--exact] [--partings] [NAME ...]

Each problem is studied with its controls, and then decided. `stated` is the risk that the decision gives,
and `real` the share of the draws at which the simulator passes the limit. `off` is how far the choice lies
from the simulator's own best, as a share of a control's range; and `loss` is the objective that this costs,
as a share of its range. `ends` is the greater error of the ends of a 90% interval for a difference, at the
last time, as a share of the end. `before` is the greatest difference within the observed period.
`time` is that of the decision over that of one calibration. With STILT_BAYES_CACHE=off, both compile afresh.

By default the simulator's error is learnt, though it has none. That widens the risk, so the choice is more
cautious than the simulator's own best. `--exact` says that it has none.

`--partings` fits one design instead, and says whether a setting is asked for, and how many steps after a
control's true onset its settings are found to part.
"""

import argparse
import gc
import itertools
import time
import warnings

import jax
import numpy as np
import pandas as pd
from decision_problems import PROBLEMS

import stilt_bayes as sb
from stilt_bayes.calibration import partings
from stilt_bayes.gp.programs import compiled
from stilt_bayes.io.observations import read_observations

STEPS = 41  # of the grid over all controls but the last, along which the best is found by halving
HALVINGS = 12


def real_risk(problem, draws, setting):
    return problem.passes(problem.simulate(draws.assign(**setting))).mean()


def true_best(problem, draws):
    """The simulator's own. In each problem the risk rises or falls with every control."""
    *others, last = problem.controls
    options = []
    for values in itertools.product(*(np.linspace(*problem.ranges[k], STEPS) for k in others)):
        held = dict(zip(others, values))

        def risk(value, held=held):
            return real_risk(problem, draws, held | {last: value})

        safe, unsafe = sorted(problem.ranges[last], key=risk)
        if risk(safe) > problem.goal["risk"]:
            continue
        safe = unsafe if risk(unsafe) <= problem.goal["risk"] else safe
        for _ in range(HALVINGS):
            middle = (safe + unsafe) / 2
            safe, unsafe = (
                (middle, unsafe) if risk(middle) <= problem.goal["risk"] else (safe, middle)
            )
        options.append(held | {last: safe})
    return min(options, key=problem.cost, default=None)


def judged(problem, calibration, choice):
    draws = calibration.to_dataframe()
    best, ends = true_best(problem, draws), {k: problem.ranges[k] for k in problem.controls}
    row = {"stated": choice.risk, "real": real_risk(problem, draws, choice.nearest)}
    if best is not None and choice.safe:
        corners = [problem.cost(dict(zip(ends, x))) for x in itertools.product(*ends.values())]
        row["off"] = max(abs(choice.best[k] - best[k]) / np.ptp(x) for k, x in ends.items())
        row["loss"] = (problem.cost(choice.best) - problem.cost(best)) / np.ptp(corners)
    first, second = map(calibration.predict, problem.compared)
    ours = np.array((first - second).interval(0.9))
    true = np.subtract(*(problem.simulate(draws.assign(**x)) for x in problem.compared))
    true = np.quantile(true, [0.05, 0.95], axis=0)
    row["ends"] = np.abs(ours[:, -1] / true[:, -1] - 1).max()
    if not true[:, : problem.observed].any():
        row["before"] = np.abs(ours[:, : problem.observed]).max()
    return row | {"flagged": float(choice.emulator_decides)}


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def measure(problem, seed, per_input, exact):
    def simulator(inputs):
        series = problem.simulate(pd.DataFrame([inputs]))[0]
        return pd.Series(series, pd.Index(problem.times, name="time"))

    seen, options = problem.observations(seed), {"controls": problem.controls, "seed": seed}
    options["discrepancy"] = not exact
    runs = per_input * len(problem.ranges)
    done = sb.study(simulator, problem.ranges, seen, runs=runs, jobs=1, **options)
    forget_programs()
    calibration, calibrating = timed(lambda: sb.calibrate(done.emulator, seen, **options))
    choice, deciding = timed(lambda: sb.decide(calibration, **problem.goal))
    row = {"runs": done.rounds["runs"].iloc[-1]} | judged(problem, calibration, choice)
    return row | {"seconds": deciding, "time": deciding / calibrating}


def forget_programs():
    jax.clear_caches()
    for thing in gc.get_objects():
        if isinstance(thing, compiled):
            vars(thing)["_programs"].clear()


def parted(problem, seed, per_input):
    design = sb.latin_hypercube(problem.ranges, per_input * len(problem.ranges), seed=seed)
    series = problem.simulate(design)
    emulator = sb.fit(sb.Ensemble(design, series, problem.times), model="adaptive")
    seen = read_observations(problem.observations(seed), emulator.ensemble)[0]
    names = list(problem.controls)
    seen = seen.including({emulator.ensemble.space.index(name): 0.0 for name in names}, [])
    feeling = partings.feeling_of(emulator.predictive, seen)
    row = {"asked": partings.felt_by(seen, feeling).any()}
    for name, felt in zip(names, feeling):
        onset = (series != problem.simulate(design.assign(**{name: 0.0}))).any(axis=0).argmax()
        row[name] = np.sum(felt == partings.Felt.NO) - onset
    return row


def main():
    known = {make.__name__: make for make in PROBLEMS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(known))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--per-input", type=int, default=20)
    parser.add_argument("--exact", action="store_true")
    parser.add_argument("--partings", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sb.StiltBayesWarning)
    for name, seed in itertools.product(arguments.names, range(arguments.seeds)):
        case = known[name](), seed, arguments.per_input
        row = parted(*case) if arguments.partings else measure(*case, arguments.exact)
        print(name, seed, {k: round(float(x), 3) for k, x in row.items()}, flush=True)


if __name__ == "__main__":
    main()
