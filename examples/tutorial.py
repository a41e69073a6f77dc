"""The simulator of docs/first-study.md: a pushed spring, which fails if it is stiff and pushed hard.

From a shell, `python tutorial.py DAMPING STIFFNESS PUSH` prints one run, and
`python tutorial.py observations.csv` writes noisy observations of the first half of the record.
"""

import sys

import numpy as np
import pandas as pd

TIMES = pd.Index(np.linspace(0, 6, 25), name="time")
TRUTH = {"damping": 0.25, "stiffness": 2.5, "push": 1.1}


def simulate(inputs):
    """One run: the spring's position through time."""
    damping, stiffness, push = (inputs[name] for name in TRUTH)
    if stiffness / 6 + push / 2 > 1.6:
        raise ArithmeticError("the spring broke")
    swing = 1 - np.exp(-damping * TIMES) * np.cos(np.sqrt(stiffness) * TIMES)
    return pd.Series(push * swing, TIMES, name="position")


def observe():
    """The first half of the true record, with noise."""
    values = np.random.default_rng(0).normal(simulate(TRUTH).iloc[:13], 0.01)
    return pd.DataFrame({"time": TIMES[:13], "value": values, "sd": 0.01})


if __name__ == "__main__" and len(sys.argv) == 4:
    simulate(dict(zip(TRUTH, map(float, sys.argv[1:])))).to_csv(sys.stdout)
elif __name__ == "__main__":
    observe().to_csv(sys.argv[1], index=False)
