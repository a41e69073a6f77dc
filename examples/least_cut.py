"""
What is the least cut that keeps warming under 2.5 K?
=====================================================

This goes from the ranges of a climate model's inputs to a choice. The model has two ocean layers, and from
2025 the growth of its forcing is cut. That cut is a *control*: it is chosen, and not learnt. The observations
are made up, from the model itself with swings that last a few years.
"""

# %%
# The simulator, and the past.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal

import stilt_bayes as sb

YEARS = pd.Index(np.arange(1900, 2101), name="year")


def climate(inputs):
    top, deep, warming = 0.0, 0.0, []
    for year in YEARS:
        ahead = max(year - 2025, 0)
        gases = 0.28 * np.expm1((min(year, 2025) - 1900) / 50) + 0.05 * ahead
        gases -= 0.07 * inputs["cut"] * (ahead + 20 * np.expm1(-ahead / 20))
        forcing = gases - inputs["aerosol"] / (1 + np.exp(-(year - 1960) / 12))
        flux = inputs["uptake"] * (top - deep)
        top, deep = top + (forcing - inputs["feedback"] * top - flux) / 8, deep + flux / 100
        warming.append(top)
    return pd.Series(warming, YEARS, name="warming (K)")


past = climate({"feedback": 1.2, "uptake": 0.7, "aerosol": 1.0, "cut": 0}).loc[:2024]
swings = signal.lfilter([0.08], [1, -0.5], np.random.default_rng(0).standard_normal(len(past)))
observations = {"time": past.index, "value": past.to_numpy() + swings, "sd": 0.05}

# %%
# The study spends its later runs near the posterior, and across all cuts.
ranges = {"feedback": (0.5, 2.5), "uptake": (0.3, 1.3), "aerosol": (0, 2), "cut": (0, 1)}
study = sb.study(climate, ranges, observations, controls=["cut"], runs=60, batch=12)
print(study)

# %%
# Three futures, and when each passes 2 K. What a cut saves is known far better than their widths
# suggest, since most of their errors are shared.
futures = study.calibration.predict({"cut": [0.1, 0.5, 0.9]})
saved = study.calibration.predict({"cut": 0.1}) - study.calibration.predict({"cut": 0.9})
when = futures.derive("first(above=2)")
print(futures, saved, when, sep="\n\n")
assert saved.std[-1] < 0.6 * np.hypot(futures.std[0, -1], futures.std[-1, -1])

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
sb.plots.projection(futures, ax=left)
sb.plots.crossing(when, ax=right)

# %%
# The answer: the least cut at which the chance of ever passing 2.5 K is at most a tenth.
choice = sb.decide(study.calibration, minimize="cut", limit="max() > 2.5", risk=0.1)
print(choice)
sb.plots.decision(choice)
plt.show()

assert 0.08 < choice.risk <= 0.1  # so no lesser cut would do

# %%
# This model is cheap, so it can check that itself, at the posterior's inputs. It passes the limit no more
# often than was stated, since the decision also allows for its being wrong.
draws = study.calibration.to_dataframe().assign(**choice.best).iloc[::4]
passed = np.mean([climate(inputs).max() > 2.5 for inputs in draws.to_dict("records")])
print(f"The simulator passes the limit in {passed:.1%} of the draws.")
assert passed <= choice.risk
