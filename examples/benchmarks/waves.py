"""Three waves of runs against one design of as many, for a simulator that fails in one corner."""

import sys

import numpy as np
import pandas as pd
from common import main, show

import stilt_bayes as sb

RANGES = {"damping": (0.05, 0.6), "stiffness": (1, 6), "push": (0.5, 2), "drift": (-1, 1)}
TIMES, RUNS, NOISE, SEEDS = np.linspace(0, 6, 30), 30, 0.01, 10


def simulate(table):
    """A pushed oscillator on a drifting level. It fails where it is stiff and pushed hard."""
    damping, stiffness, push, drift = (table[name].to_numpy()[:, None] for name in RANGES)
    swing = push * (1 - np.exp(-damping * TIMES) * np.cos(np.sqrt(stiffness) * TIMES))
    output = swing + drift * np.tanh(push * TIMES / 3)
    return np.where(stiffness / 6 + push / 2 > 1.6, np.nan, output)


def study(seed, waves, runs):
    """The last history match, and whether it keeps the truth."""
    random = np.random.default_rng(seed)
    inner = {name: np.interp([0.15, 0.85], [0, 1], ends) for name, ends in RANGES.items()}
    truths = sb.latin_hypercube(inner, 9, seed=seed + SEEDS)
    truth = truths[np.isfinite(simulate(truths)[:, 0])][:1]
    seen = {"time": TIMES, "value": random.normal(simulate(truth)[0], NOISE), "sd": NOISE}
    table, done, match = sb.latin_hypercube(RANGES, runs, seed=seed), [], None
    for wave in range(waves):
        done.append(sb.Ensemble(table, simulate(table), TIMES))
        emulator = sb.fit(sb.combine(done), model="adaptive")
        match = sb.history_match(emulator, seen, discrepancy=NOISE, within=match, seed=seed)
        if wave + 1 < waves:
            table = sb.suggest_runs(emulator, runs, within=match, seed=seed)
    return match, bool(match.implausibility(truth, extrapolate=True) <= match.cutoff)


def regions():
    """The share of the space that is left, and whether the truth is in it."""
    rows = []
    for seed in range(SEEDS):
        (waved, kept), (single, too) = study(seed, 3, RUNS), study(seed, 1, 3 * RUNS)
        row = {"seed": seed, "three waves": waved.fraction, "one design": single.fraction}
        row |= {"ratio": waved.fraction / single.fraction, "kept": kept, "kept by one": too}
        row["failed"], row["failed in one"] = (len(m.ensemble.failed) for m in (waved, single))
        print(f"seed {seed}: {row['ratio']:.3g}", file=sys.stderr)
        rows.append(row)
    show(rows)
    print(pd.DataFrame(rows)["ratio"].agg(["median", "mean", "max"]).round(3).to_string())


if __name__ == "__main__":
    main([regions], __doc__)
