"""Measure how often sound fits and sound observations get a warning, and faulty ones get none."""

import collections
import re

import numpy as np
import pandas as pd
import xarray as xr
from common import ensemble, main, show
from simulators import roughening, runs_of, wavy

import stilt_bayes as sb

TIME = np.arange(30.0)
REAL = "korea", "sicopolis", "uvic", "diamond", "neddermeyer", "pism_sea_level", "copper", "warming"


def _gist(warning):
    return " ".join(re.sub(r"[\d.]+%?", "", warning).split()[:5])


def _count(title, warnings):
    """Print the share of cases with any warning, and the number with each."""
    each = collections.Counter(gist for warning in warnings for gist in set(map(_gist, warning)))
    print(f"{title}: {sum(map(bool, warnings))} of {len(warnings)} {dict(each)}", flush=True)


def _stationary(seed, runs, draw=0):
    """A draw from stilt's own model, about which no advice is due."""
    random = np.random.default_rng([seed, draw])
    x = sb.latin_hypercube(dict.fromkeys("abc", (0, 1)), runs, seed=seed).to_numpy()
    between = np.exp(-np.sum((x[:, None] - x) ** 2, axis=-1) / 0.7**2) + 1e-3 * np.eye(runs)
    along = 0.9 ** np.abs(TIME[:, None] - TIME)
    left, right = map(np.linalg.cholesky, (between, along))
    return sb.Ensemble(x, left @ random.standard_normal((runs, len(TIME))) @ right.T, TIME)


def validation():
    """The warnings of cross-validation, on draws from a stationary Gaussian process."""
    for model, runs, seeds in (("stilt", 25, 100), ("stilt", 80, 100), ("adaptive", 40, 20)):
        fits = (sb.fit(_stationary(seed, runs), model=model) for seed in range(seeds))
        _count(f"{model}, {runs} runs", [sb.cross_validate(fit).warnings for fit in fits])


def nonstationary():
    """The warnings for stilt's model where they are due: on functions that are rough in one part."""
    for simulator, inputs, runs in ((wavy, 2, 24), (wavy, 2, 60), (roughening, 5, 100)):
        fits = (sb.fit(runs_of(simulator, inputs, runs, seed)) for seed in range(20))
        warnings = [sb.cross_validate(fit).warnings for fit in fits]
        _count(f"{simulator.__name__}, {runs} runs", warnings)


def real():
    """The same for the adaptive model on at most 120 real runs, beside its coverage."""
    for name in REAL:
        runs = ensemble(name)
        output = runs.output[:120, :: -(-runs.output.shape[1] // 100)]
        validation = sb.cross_validate(
            sb.fit(sb.Ensemble(runs.design[:120], output), model="adaptive")
        )
        print(f"{name}, {validation.coverage:.3f}:", *validation.warnings, sep="\n    ", flush=True)


def several():
    """The same for ensembles of 30 variables, of which each is a chance of a false alarm."""
    warnings = []
    for seed in range(20):
        each = [_stationary(seed, 40, draw).output[:, 0].drop_vars("time") for draw in range(30)]
        output = xr.Dataset({f"y{i}": output for i, output in enumerate(each)})
        runs = sb.Ensemble(_stationary(seed, 40).design, output)
        warnings.append([w.partition(": ")[2] for w in sb.cross_validate(sb.fit(runs)).warnings])
    _count("30 numbers, 40 runs", warnings)


def failures():
    """The shares of new good runs and of new failing ones at which `predict` warns."""
    rows = []
    for blur in (0.0, 0.15, 0.3):
        shares = []
        for seed in range(20):
            random = np.random.default_rng(seed)
            x = random.random((2100, 4))
            fails = x[:, 0] + x[:, 1] + blur * random.standard_normal(len(x)) > 1.35
            runs = sb.Ensemble(x[:100], np.where(fails, np.nan, x.sum(axis=1) ** 2)[:100])
            warned = sb.fit(runs).predictive.failures.likely(x[100:])
            shares.append([warned[~fails[100:]].mean(), warned[fails[100:]].mean()])
        good, failing = np.mean(shares, axis=0)
        rows.append({"blur of the edge": blur, "good": good, "failing": failing})
    show(rows)


def misfits():
    """Calibrations to withheld runs of warming; and with a wiggle that no inputs can give."""
    runs, random = ensemble("warming"), np.random.default_rng(0)
    output = runs.output[:, ::4]
    x, y, time = runs.design.values, output.values, output["time"].values
    emulator, sd = sb.fit(sb.Ensemble(x[:40], y[:40], time)), 0.02 * y.std(axis=0).mean()
    inside = ((x >= x[:40].min(axis=0)) & (x <= x[:40].max(axis=0))).all(axis=1)
    for discrepancy, wiggle, count in ((True, 0, 20), (False, 0, 20), (False, 10, 5)):
        warnings = []
        for truth in y[40:][inside[40:]][:count]:
            value = random.normal(truth + wiggle * sd * np.sin(time / 7), sd)
            seen = pd.DataFrame({"time": time, "value": value, "sd": sd})
            warnings.append(sb.calibrate(emulator, seen, discrepancy=discrepancy).warnings)
        _count(f"discrepancy={discrepancy}, a wiggle of {wiggle} sds", warnings)


if __name__ == "__main__":
    main([validation, nonstationary, real, several, failures, misfits], __doc__)
