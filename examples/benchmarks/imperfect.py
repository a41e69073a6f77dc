"""Measure whether forecasts hold when the simulator is wrong."""

from dataclasses import replace

import numpy as np
from common import main, reference_script
from imperfect_worlds import WORLDS

import stilt_bayes as sb

REPEATS = 24  # worlds of each problem: with eight, a coverage is uncertain by about 0.1
MATCHES = 16


def development():
    """The six problems of the reference folder's reality.py, beside its expert."""
    reality = reference_script("reality")
    reality.score(reality.PROBLEMS, REPEATS)


def others():
    """Five more, by the same protocol."""
    reality = reference_script("reality")

    def as_problem(fields):
        def make():
            return reality.Problem(**fields())

        make.__name__ = fields.__name__
        return make

    reality.score(map(as_problem, WORLDS), REPEATS // 2)


def matches():
    """How often a history match with no options rules out the inputs of those six problems' worlds."""
    for make in reference_script("reality").PROBLEMS:
        problem = make()
        design = sb.latin_hypercube(problem.ranges, runs=30 * len(problem.ranges), seed=0)
        runs = sb.Ensemble(design, problem.simulate(design), time=problem.times)
        emulator, lost = sb.fit(runs, model="adaptive"), 0
        for seed in range(MATCHES):
            # A world that returns its own inputs shows which they are.
            truth = replace(problem, world=lambda random, *inputs: np.ravel(inputs)).measure(seed)
            seen = {"time": problem.times, "value": problem.measure(seed)}
            seen = {name: column[: problem.seen] for name, column in seen.items()}
            match = sb.history_match(emulator, seen, sd=problem.sd, samples=10)
            lost += match.implausibility(truth).item() > match.cutoff
        print(f"{make.__name__}: {lost} of {MATCHES} lost", flush=True)


def river():
    """Studies of a real river, by the week and by the day. They need SPOTPY."""
    for days in (7, 1):
        reference_script("river").score(days)


if __name__ == "__main__":
    main([development, others, matches, river], __doc__)
