"""From an ensemble to a calibrated projection, the inputs that matter, and the next runs."""

import numpy as np
import numpyro.distributions as dist

import stilt_bayes as sb

# One run stands in for the real world, observed with noise from 1980 to 2020.
ensemble = sb.datasets.warming()
truth = ensemble.output[0]
observations = truth.sel(time=slice(1980, 2020)) + np.random.default_rng(0).normal(0, 0.1, 41)
emulator = sb.fit(ensemble.subset(slice(1, None)))

sensitivity = sb.sensitivity(emulator)
print(sensitivity)

belief = {"climate_sensitivity": dist.LogNormal(np.log(3.2), 0.25)}
before = sb.propagate(emulator, belief)
calibration = sb.calibrate(emulator, observations, sd=0.1, priors=belief)
print(calibration)
after = calibration.predict()
print(f"Before: {before.interval()[0][-1]:.2f} to {before.interval()[1][-1]:.2f} K in 2100")
print(f"After: {after}. The truth is {truth[-1]:.2f}.")

match = sb.history_match(emulator, observations, sd=0.1)
print(match)
next_runs = sb.suggest_runs(emulator, runs=10, within=match)
next_runs.to_csv("next-runs.csv")

sb.report(
    emulator,
    "warming.html",
    calibration=calibration,
    history_match=match,
    sensitivity=sensitivity,
    propagation=before,
    design=next_runs,
)
