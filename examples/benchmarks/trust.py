"""Measure how often intervals and history matches hold, on runs that the emulator never saw."""

from dataclasses import replace

import numpy as np
import pandas as pd
from common import ensemble, main, show
from simulators import oscillator, runs_of, spill

import stilt_bayes as sb

RUNS, TIMES, MATCHES = 120, 100, 5


def _split(name):
    """Runs to fit, and the inputs and output of others within their range."""
    if name in ("spill", "oscillator"):
        simulator, inputs = (spill, 4) if name == "spill" else (oscillator, 3)
        x = np.random.default_rng(1).uniform(0.02, 0.98, (300, inputs))
        return runs_of(simulator, inputs, 60, 0), x, simulator(x)
    runs = ensemble(name)
    order = np.random.default_rng(1).permutation(len(runs))
    output = runs.output[order, :: -(-runs.output.shape[1] // TIMES)]
    x, y, count = runs.design.values[order], output.values, min(RUNS, 7 * len(runs) // 10)
    inside = ((x >= x[:count].min(axis=0)) & (x <= x[:count].max(axis=0))).all(axis=1)
    test = np.flatnonzero(inside)[count:][:300]
    return sb.Ensemble(x[:count], y[:count], output["time"].values), x[test], y[test]


def _quantities(y):
    fifth = y.shape[-1] // 5
    change = y[..., -fifth:].mean(axis=-1) - y[..., 2 * fifth : 3 * fifth].mean(axis=-1)
    return {"change": change, "trend": y @ np.linspace(-1, 1, y.shape[-1]), "peak": y.max(axis=-1)}


def _score(name, model):
    runs, x, y = _split(name)
    emulator, row = sb.fit(runs, model=model), {"ensemble": name, "runs": len(x)}
    drawn = _quantities(emulator.predict(x, True, held_out=True).sample(400).values)
    for quantity, truth in _quantities(y).items():
        lower, upper = np.quantile(drawn[quantity], [0.05, 0.95], axis=0)
        row[quantity] = np.mean((lower <= truth) & (truth <= upper))
    half = y.shape[1] // 2
    time, sd = runs.output["time"].values[:half], 0.1 * np.sqrt(y[:, :half].var(axis=0).mean())
    observed = np.random.default_rng(0).normal(y[:, :half], sd)
    tables = (
        pd.DataFrame({"time": time, "value": value, "sd": sd}) for value in observed[:MATCHES]
    )
    matches = [sb.history_match(emulator, table, samples=10) for table in tables]
    # The cutoff does not depend on the observed values, so one match can judge every truth.
    match, lost, name_in_data = matches[0], 0, "observed_0_value"
    for truth, value in zip(x, observed):
        data = match.data.assign({name_in_data: match.data[name_in_data].copy(data=value)})
        other = replace(match, data=data)
        lost += other.implausibility(truth, True).item() > match.cutoff
    show([row | {"lost": lost / len(x), "kept": np.mean([match.fraction for match in matches])}])


def _all(model):
    for name in ("warming", "spill", "oscillator", "sicopolis", "pism_sea_level", "copper"):
        _score(name, model)


def stilt():
    """stilt's model: coverage of 90% intervals, and history matches to the first half."""
    _all("stilt")


def adaptive():
    """The same for the adaptive model."""
    _all("adaptive")


if __name__ == "__main__":
    main([stilt, adaptive], __doc__)
