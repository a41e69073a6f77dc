"""
Does a forecast of a real river hold?
=====================================

The simulator is the rainfall-runoff model HYMOD (Boyle 2001), and the observations are four years of a small
catchment's discharge. Both come with SPOTPY (Houska, Kraft, Chamorro-Chavez and Breuer 2015, MIT licence),
so first ``pip install spotpy``. No inputs make HYMOD match this river well, and the gauge states no error.
"""

# %%
# The first year only fills the model's stores. The rest is compared as weekly means, in litres a second.
from importlib import resources

import matplotlib.pyplot as plt
import pandas as pd
from spotpy.examples.hymod_python.hymod import hymod

import stilt_bayes as sb

path = resources.files("spotpy.examples.hymod_python") / "hymod_input.csv"
names = ["time", "rain", "evaporation", "flow"]
record = pd.read_csv(path, sep=";", header=0, names=names)
days = pd.DatetimeIndex(pd.to_datetime(record["time"], dayfirst=True))
LITRES_A_SECOND = 1.783e6 / 86400  # for 1 mm a day over the catchment's 1.783 km²


def weekly(daily):
    means = pd.Series(daily, days, name="flow (l/s)").rolling(7, center=True).mean()
    return means["2013-01-04"::7].dropna()


def river(inputs):
    stores = (inputs[name] for name in ("capacity", "shape", "split", "slow", "quick"))
    depth = hymod(record["rain"].tolist(), record["evaporation"].tolist(), *stores)
    return LITRES_A_SECOND * weekly(depth)


# %%
# Fit two years, and withhold the other two. The simulator's error is learnt with no options.
ranges = {
    "capacity": (1, 500),
    "shape": (0.1, 2),
    "split": (0.1, 0.99),
    "slow": (0.001, 0.1),
    "quick": (0.1, 0.99),
}
measured = weekly(record["flow"].to_numpy())
study = sb.study(
    river, ranges, measured[:"2014"], withheld=measured["2015":], runs=70, batch=30, jobs=1
)
print(study)

# %%
# The answer: the intervals hold, in floods as in droughts, and none reaches below zero. They are wide, since
# HYMOD is a poor model of this river. The emulator's error is a small part, so more runs would do little.
sb.plots.forecast(study.score)
plt.show()
print(study.score)

assert (study.score.by_level()["95%"] > 0.85).all()
assert study.calibration.predict(noise=True).interval()[0].min() >= 0
assert study.calibration.emulator_share.max() < 0.25

# %%
# The residuals show what it misses. They follow the seasons: the model's summers are too wet, and its late
# winters too dry.
sb.plots.residuals(study.calibration)
plt.show()

residuals = measured[:"2014"] - study.calibration.fitted
by_month = residuals.groupby(residuals.index.month).mean()
assert by_month.loc[7:9].mean() < 0 < by_month.loc[2:3].mean()
