"""Maps and several variables: accuracy, speed, growth, and calibrations whose truth is known.

`published` needs PISM_RUNS to name the folder tests/training_data of pism/pism-emulator.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from common import Skip, ensemble, main, reference, seconds, show
from speed import measure

import stilt_bayes as sb

MAP = "greenland_speed"


def _split():
    """The map's runs to fit, and every fifth group of ten, which is withheld."""
    runs = ensemble(MAP, output="output.nc")
    test = runs.ids // 10 % 5 == 0
    return runs.subset(~test), runs.subset(test)


def accuracy():
    """CRPS of log10 speed over the runs' sd, and coverage, at the cells that every run has."""
    (train, test), levels = _split(), (np.arange(100) + 0.5) / 100

    def scale(speed):
        return np.log10(np.maximum(np.asarray(speed), 0.1))

    every = scale(ensemble(MAP, output="output.nc").output)
    emulator, cells, scores = sb.fit(train), np.ptp(every, axis=0) > 0, []
    for x, truth in zip(test.x, scale(test.output)):
        quantiles = scale(emulator.predict(x, True).quantile([*levels, 0.025, 0.975]))[:, 0, cells]
        excess = quantiles - truth[cells]
        loss = 2 * ((excess[:100] > 0) - levels[:, None]) * excess[:100]
        scores.append([loss.mean(), np.mean((excess[100] <= 0) & (excess[101] >= 0))])
    crps, coverage = np.mean(scores, axis=0)
    show([{"crps": crps / np.sqrt(every[:, cells].var(axis=0).mean()), "coverage": coverage}])


def speed():
    """Seconds to fit the map, compiling included, beside ppgasp on its logarithm."""
    train = _split()[0]
    ours, whole = seconds(lambda: sb.fit(train)), np.isfinite(train.known).all(axis=0)
    y = np.log(train.y[:, whole])
    theirs = peers.ppgasp(train.x, y[:, np.ptp(y, axis=0) > 0], train.x[:2])[0]
    show([{"ours": ours, "ppgasp": theirs, "ratio": theirs / ours}])


def growth():
    """Time and memory against the number of cells, for 100 runs."""
    show(measure("cells", side) for side in (50, 100, 200, 400))


def published():
    """The published run files, from a pattern to a report in one command."""
    if not (folder := os.environ.get("PISM_RUNS")):
        raise Skip("PISM_RUNS is unset")
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "stilt_bayes", "fit"]
        command += [reference("ensembles", MAP, "design.csv"), Path(folder, "*.nc")]
        command += ["-o", f"{scratch}/e.nc", "--report", f"{scratch}/r.html"]
        lines, elapsed, memory = peers.process(command)
    show([{"read": lines[0], "seconds": elapsed, "MB": memory}])


def _recovery(name, emulator, cases):
    inside, narrowed = [], []
    for seed, (truth, seen, sd) in enumerate(cases):
        calibration = sb.calibrate(emulator, seen, sd=sd, seed=seed)
        lower, upper = calibration.samples.quantile([0.05, 0.95]).to_dataarray().values.T
        inside.append((lower <= truth) & (truth <= upper))
        narrowed.append(calibration.constraints)
        print(f"{name} {seed}: {np.mean(inside[-1]):.2f}", file=sys.stderr)
    show([{"case": name, "runs": len(inside), "90% holds": np.mean(inside)}])
    print(pd.concat(narrowed).groupby("input", sort=False).mean().round(2).to_string())


def map_calibration():
    """The real observations; and a run of each withheld group, with noise of 5% and 1 m a year."""
    (train, test), random = _split(), np.random.default_rng(0)
    emulator = sb.fit(train)
    print(sb.calibrate(emulator, reference("ensembles", MAP, "observations.nc")).convergence())
    inside = ~train.space.outside(test.x).any(axis=1)
    rows = np.flatnonzero(inside)[np.unique(test.ids[inside] // 10, return_index=True)[1]]
    sds = [1 + 0.05 * test.output[i] for i in rows]
    noisy = [test.output[i] + sd * random.standard_normal(sd.shape) for i, sd in zip(rows, sds)]
    seen = [value.to_dataset(name="value").assign(sd=sd) for value, sd in zip(noisy, sds)]
    _recovery("map", emulator, zip(test.x[rows], seen, [None] * len(rows)))


def joint_calibration():
    """Withheld runs of `ocean`, observed from 1950 to 2020 with noise of 0.1 K and 15 ZJ."""
    runs, random = sb.datasets.ocean(), np.random.default_rng(0)
    inner = np.setdiff1d(np.arange(len(runs)), [*runs.x.argmin(axis=0), *runs.x.argmax(axis=0)])[
        :20
    ]
    emulator = sb.fit(runs.subset(np.delete(np.arange(len(runs)), inner)))
    past, sd = runs.output.sel(time=slice(1950, 2020)), {"warming": 0.1, "ocean_heat": 15.0}

    def observed(i):
        return {k: past[k][i] + sd[k] * random.standard_normal(past.sizes["time"]) for k in sd}

    _recovery("ocean", emulator, ((runs.x[i], observed(i), sd) for i in inner))


if __name__ == "__main__":
    main([accuracy, speed, growth, published, map_calibration, joint_calibration], __doc__)
