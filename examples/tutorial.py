"""The simulator of docs/first-study.md: a pushed spring, which fails if it is stiff and pushed hard.

From a shell, `python tutorial.py DAMPING STIFFNESS PUSH` prints one run, and
`python tutorial.py observations.csv later.csv` writes the two halves of a real spring's record.
"""

import sys

import numpy as np
import pandas as pd

TIMES = pd.Index(np.linspace(0, 6, 49), name="time")
TRUTH = {"damping": 0.25, "stiffness": 2.5, "push": 1.1}


def simulate(inputs):
    """One run: the spring's position through time."""
    damping, stiffness, push = (inputs[name] for name in TRUTH)
    if stiffness / 6 + push / 2 > 1.6:
        raise ArithmeticError("the spring broke")
    swing = 1 - np.exp(-damping * TIMES) * np.cos(np.sqrt(stiffness) * TIMES)
    return pd.Series(push * swing, TIMES, name="position")


def real():
    """A real spring also creeps under its load, and sways in a draught. The simulator knows of neither."""
    draught = np.convolve(np.random.default_rng(0).normal(0, 0.015, 50), np.ones(2), "valid")
    return simulate(TRUTH) * (1 + 0.01 * TIMES) + draught


def observe():
    """Its record as an instrument measures it: the first half, and the second."""
    values = np.random.default_rng(1).normal(real(), 0.01)
    record = pd.DataFrame({"time": TIMES, "value": values, "sd": 0.01})
    return record[:25], record[25:]


if __name__ == "__main__" and len(sys.argv) == 4:
    simulate(dict(zip(TRUTH, map(float, sys.argv[1:])))).to_csv(sys.stdout)
elif __name__ == "__main__":
    for half, path in zip(observe(), sys.argv[1:]):
        half.to_csv(path, index=False)
