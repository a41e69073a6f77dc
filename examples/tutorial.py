"""The simulator of docs/tutorial.md: a pushed spring, which fails where it is stiff and pushed hard.

From a shell, `python tutorial.py design.csv output.csv` runs a table, and
`python tutorial.py observations.csv` writes noisy observations of the first half of the record.
"""

import sys

import numpy as np
import pandas as pd

TIMES = np.linspace(0, 6, 25)
TRUTH = pd.DataFrame({"damping": [0.25], "stiffness": [2.5], "push": [1.1]})


def simulate(table):
    """A row for each run and a column for each time. A run that fails is NaN."""
    damping, stiffness, push = (table[name].to_numpy()[:, None] for name in TRUTH)
    swing = push * (1 - np.exp(-damping * TIMES) * np.cos(np.sqrt(stiffness) * TIMES))
    return pd.DataFrame(np.where(stiffness / 6 + push / 2 > 1.6, np.nan, swing), table.index, TIMES)


def observe():
    """The first half of the true record, with noise."""
    values = np.random.default_rng(0).normal(simulate(TRUTH).iloc[0, :13], 0.01)
    return pd.DataFrame({"time": TIMES[:13], "value": values, "sd": 0.01})


if __name__ == "__main__" and len(sys.argv) == 3:
    simulate(pd.read_csv(sys.argv[1], index_col="run")).to_csv(sys.argv[2])
elif __name__ == "__main__":
    observe().to_csv(sys.argv[1], index=False)
