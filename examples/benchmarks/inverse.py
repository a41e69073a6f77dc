"""Check calibration, history matching, sensitivity and design where the truth is known."""

import numpy as np
import pandas as pd
from common import ensemble, main, reference, show
from simulators import borehole, ishigami, oscillator, runs_of

import stilt_bayes as sb

CASES = 30


def _withheld(name, bias):
    """An emulator, and for each withheld run its inputs and its output with noise."""
    runs, random = ensemble(name), np.random.default_rng(0)
    x, y, time = runs.design.values, runs.output.values, runs.output["time"].values
    # The runs at the ends of each range stay in, so that every truth lies inside the prior.
    inner = np.setdiff1d(np.arange(len(x)), [*x.argmin(axis=0), *x.argmax(axis=0)])[:CASES]
    emulator = sb.fit(runs.subset(np.delete(np.arange(len(x)), inner)))
    spread = np.sqrt(y.var(axis=0).mean())

    def cases():
        for i in inner:
            phase = 2 * np.pi * (np.linspace(0, 0.6, len(time)) + random.random())
            value = y[i] + spread * (0.1 * random.standard_normal(len(time)) + bias * np.sin(phase))
            yield x[i], pd.DataFrame({"time": time, "value": value, "sd": 0.1 * spread})

    return emulator, cases()


def _recover(name, bias, discrepancy):
    emulator, cases = _withheld(name, bias)
    inside, narrowed, kept = [], [], []
    for seed, (truth, seen) in enumerate(cases):
        calibration = sb.calibrate(emulator, seen, discrepancy=discrepancy, seed=seed)
        lower, upper = calibration.samples.quantile([0.05, 0.95]).to_dataarray().values.T
        inside.append((lower <= truth) & (truth <= upper))
        narrowed.append(calibration.summary()["narrowed"].dropna().to_numpy())
        if not bias:
            match = sb.history_match(emulator, seen, samples=10)
            kept.append((match.implausibility(truth).item() <= match.cutoff, match.fraction))
    row = {"ensemble": name, "bias": bias, "discrepancy": discrepancy, "90% holds": np.mean(inside)}
    row["posterior sd / prior sd"] = np.mean(narrowed, axis=0).round(2)
    show([row | dict(zip(("truth kept", "space kept"), np.mean(kept, axis=0) if kept else ()))])


def recovery():
    """30 withheld runs as observations, with noise of a tenth of the runs' sd."""
    for name in ("warming", "sicopolis"):
        _recover(name, 0.0, True)


def bias():
    """The same with a smooth bias of half the runs' sd, with and without the discrepancy."""
    for name in ("warming", "sicopolis"):
        for discrepancy in (True, False):
            _recover(name, 0.5, discrepancy)


def real():
    """Real observations: calibrate to the first half, and predict the second, with its noise."""
    for name in ("pism_sea_level", "copper"):
        runs, seen = ensemble(name), pd.read_csv(reference("ensembles", name, "observations.csv"))
        emulator, half = sb.fit(runs), len(seen) // 2
        # Reversed values are nonsense, which a check that can fail must notice.
        for label, table in (
            ("real", seen),
            ("reversed", seen.assign(value=seen["value"].values[::-1])),
        ):
            calibration, later = sb.calibrate(emulator, table[:half]), table[half:]
            ends = calibration.predict(noise=True).interval()
            lower, upper = (end.interp(time=later["time"].values).values for end in ends)
            held = np.sum((lower <= later["value"]) & (later["value"] <= upper))
            row = {"ensemble": name, "observations": label, "inside": f"{held} of {len(later)}"}
            row["width / range"] = np.mean(upper - lower) / np.ptp(seen["value"])
            show([row | {"warnings": [text[:40] for text in calibration.settings["warnings"]]}])


def indices():
    """The largest error in the Ishigami function's Sobol indices, from 300 runs."""
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    first, total = np.array([[*parts[:2], 0], [parts[0] + parts[2], *parts[1:]]]) / parts.sum()
    for model in ("stilt", "adaptive"):
        sensitivity = sb.sensitivity(sb.fit(runs_of(ishigami, 3, 300, 0), model=model))
        errors = [
            np.abs(sensitivity.first_order - first).max(),
            np.abs(sensitivity.total - total).max(),
        ]
        show([{"model": model, "first order": float(errors[0]), "total": float(errors[1])}])


def next_runs():
    """Test RMSE after adding 10 suggested or 10 random runs to 30, over ten seeds."""
    for simulator, inputs in ((borehole, 8), (ishigami, 3), (oscillator, 3)):
        errors = []
        for seed in range(10):
            runs, random = runs_of(simulator, inputs, 30, seed), np.random.default_rng(seed)
            test, old = random.random((1000, inputs)), runs.design.values
            for new in (
                sb.suggest_runs(sb.fit(runs), 10, seed=seed).to_numpy(),
                random.random((10, inputs)),
            ):
                x = np.vstack([old, new])
                mean = sb.fit(sb.Ensemble(x, simulator(x))).predict(test, extrapolate=True).mean
                errors.append(np.sqrt(np.mean((mean.values - simulator(test)) ** 2)))
        suggested, at_random = np.reshape(errors, (-1, 2)).mean(axis=0)
        show([{"simulator": simulator.__name__, "suggested / random": suggested / at_random}])


if __name__ == "__main__":
    main([recovery, bias, real, indices, next_runs], __doc__)
