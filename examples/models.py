"""The adaptive, conjugate, mixture and multi-level models, each on a problem that suits it."""

import numpy as np

import stilt_bayes as sb

design = sb.latin_hypercube({"a": (0, 1), "b": (0, 1)}, runs=20)
a, b = design.to_numpy().T
time = np.linspace(0, 1, 12)
point = {"a": 0.4, "b": 0.6}

# A front that moves with the inputs: the uncertainty should follow it.
front = np.tanh(8 * (time - a[:, None])) * (1 + b[:, None])
adaptive = sb.fit(sb.Ensemble(design, front, time), model="adaptive")
print(adaptive.predict(point).std.round(3).values)

# Few runs of a nearly linear simulator: Student-t intervals, and slopes with standard errors.
conjugate = sb.fit(sb.Ensemble(design, 2 * a - b + 0.1 * np.sin(6 * a * b)), model="conjugate")
print(conjugate.summary())

# Rough in one corner and smooth elsewhere.
wavy = np.sin(1 / ((0.7 * a + 0.3) * (0.7 * b + 0.3)))
mixture = sb.fit(sb.Ensemble(design, wavy), model="mixture")
print(mixture.waic)
sb.plots.regions(mixture)[0].figure.savefig("regions.png")

# A coarse version of the simulator has all 20 runs, and the fine one only 12.
coarse = sb.Ensemble(design, 0.8 * front + 0.2 * b[:, None], time)
fine = sb.Ensemble(design, front, time).subset(slice(12))
levels = sb.fit_levels([coarse, fine])
print(sb.cross_validate(levels, all_levels=True))
