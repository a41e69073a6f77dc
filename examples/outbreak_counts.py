"""
How fast does a disease spread, from a few counted cases?
=========================================================

Daily cases are small whole numbers, and often zero. Their noise grows with their size, so normal
noise with one sd would be wrong. Here they count as Poisson.
"""

# %%
# The simulator is an SIR model of a town. It gives the cases that are expected to be reported.
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stilt_bayes as sb

DAYS = np.arange(1, 61)
PEOPLE, REPORTED = 5000, 0.1


def simulate(reproduction, infectious_days):
    susceptible, infected, cases = PEOPLE - 10.0, 10.0, []
    for _ in DAYS:
        new = reproduction / infectious_days * infected * susceptible / PEOPLE
        susceptible, infected = susceptible - new, infected + new - infected / infectious_days
        cases.append(REPORTED * new)
    return np.array(cases)


design = sb.latin_hypercube({"reproduction": (1.3, 3), "infectious_days": (3, 8)}, runs=30)
output = np.array([simulate(**run) for _, run in design.iterrows()])
emulator = sb.fit(sb.Ensemble(design, output, DAYS, variable="cases"), model="adaptive")

# %%
# The real outbreak has a reproduction number of 2, and five infectious days.
truth = {"reproduction": 2.0, "infectious_days": 5.0}
counts = np.random.default_rng(1).poisson(simulate(**truth))
observations = {"time": DAYS, "value": counts}
calibration = sb.calibrate(emulator, observations, noise="poisson", discrepancy=False)
print(calibration)

# %%
# This simulator is cheap, so a grid gives the exact posterior. The emulator's agrees with it.
grid = np.meshgrid(*(np.linspace(design[name].min(), design[name].max(), 200) for name in design))
logs = stats.poisson.logpmf(counts[:, None, None], simulate(*grid)).sum(axis=0)
weights = np.exp(logs - logs.max())
lower, upper = np.quantile(grid[0], [0.025, 0.975], weights=weights, method="inverted_cdf")
print(f"The exact 95% interval of reproduction is {lower:.2f} to {upper:.2f}")

posterior = calibration.summary()
assert np.allclose(posterior.loc["reproduction", ["2.5%", "97.5%"]], [lower, upper], atol=0.06)

# %%
# The answer: the counts narrow both inputs, around their true values.
sb.plots.calibration(calibration)
plt.show()

for name, value in truth.items():
    assert posterior.loc[name, "2.5%"] < value < posterior.loc[name, "97.5%"]
    assert posterior.loc[name, "narrowed"] < 0.7

# %%
# The check: the counts scatter as the calibrated model says that new ones would.
sb.plots.predictive_check(calibration)
plt.show()

replicates = calibration.to_arviz().posterior_predictive["value"]
least, most = np.quantile(replicates, [0.025, 0.975], axis=(0, 1))
assert np.mean((least <= counts) & (counts <= most)) > 0.9
assert not calibration.warnings
