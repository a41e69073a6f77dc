"""
How warm will 2100 be, given the past?
======================================

A climate model has been run 120 times, with five uncertain inputs. One more run plays the real
world: we observe its warming from 1980 to 2020, with noise, and ask about its future. The runs are
of FaIR, by Smith, Millar, Nicholls, Allen and others.
"""

# %%
# Fit an emulator to all the runs but the first.
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stilt_bayes as sb

ensemble = sb.datasets.warming()
truth = ensemble.output[0]
observations = truth.sel(time=slice(1980, 2020)) + np.random.default_rng(0).normal(0, 0.1, 41)
emulator = sb.fit(ensemble.subset(slice(1, None)), model="adaptive")
print(emulator)

# %%
# Calibrate it. Other evidence gives a prior for one input; the rest are uniform over the runs' range.
belief = {"climate_sensitivity": stats.lognorm(0.25, scale=3.2)}
calibration = sb.calibrate(emulator, observations, sd=0.1, priors=belief)
print(calibration)

# %%
# The answer: the past narrows the future, and the band holds the truth.
axes = sb.plots.projection(calibration)[0]
axes.plot(truth["time"], truth, "k--", linewidth=1)
axes.annotate("truth", (truth["time"][-1], truth[-1]), va="center")
plt.show()

before = [end[-1] for end in sb.propagate(emulator, belief).interval(0.95)]
after = [end[-1] for end in calibration.predict().interval(0.95)]
print("Before calibration: {:.1f} to {:.1f} K in 2100".format(*before))
print("After calibration: {:.1f} to {:.1f} K in 2100".format(*after))
print(f"The truth: {truth[-1]:.1f} K")

assert after[1] - after[0] < 0.5 * (before[1] - before[0])
assert after[0] < truth[-1] < after[1]
assert not calibration.warnings
