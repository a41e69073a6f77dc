"""
When is the full posterior worth its time?
==========================================

MAP takes the emulator's best parameters as known. NUTS averages over all that the runs allow. With
many runs and long series the two agree. Here are only eight short runs.
"""

# %%
# The simulator has two inputs and four times, and a little noise of its own.
import arviz as az
import matplotlib.pyplot as plt
import numpy as np

import stilt_bayes as sb

# sphinx_gallery_thumbnail_number = 2

TIMES = np.arange(4.0)


def simulate(a, b):
    a, b = np.asarray(a)[:, None], np.asarray(b)[:, None]
    return np.sin(4 * a + 0.3 * TIMES) + b**2 * np.cos(0.5 * TIMES)


design = sb.latin_hypercube({"a": (0, 1), "b": (0, 1)}, runs=8)
noise = np.random.default_rng(0).normal(0, 0.05, (8, 4))
ensemble = sb.Ensemble(design, simulate(design["a"], design["b"]) + noise, TIMES)

best = sb.fit(ensemble, trend="constant")
posterior = sb.fit(ensemble, trend="constant", method="nuts")
print(posterior)

# %%
# ArviZ takes the draws as they are. The chains overlap, and the ranges are not known to a factor of two.
data = posterior.to_arviz()
az.plot_trace(data, var_names=["rho", "phi"])
plt.tight_layout()
plt.show()

ranges = posterior.summary().loc[["phi[a]", "phi[b]"]]
assert posterior.converged
assert (ranges["97.5%"] > 2 * ranges["2.5%"]).all()

# %%
# The answer: with so few runs NUTS gives the wider band, since it allows for all that the parameters
# may be. On such ensembles the benchmarks find MAP's band too narrow, and this one right.
a = np.linspace(design["a"].min(), design["a"].max(), 64)
points = {"a": a, "b": np.full(64, 0.85)}
widths = {}
figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
for axes, (name, emulator) in zip(panels, {"MAP": best, "NUTS": posterior}.items()):
    prediction = emulator.predict(points)
    lower, upper = (end[:, -1] for end in prediction.interval(0.95))
    axes.fill_between(a, lower, upper, alpha=0.25, label="95% interval")
    axes.plot(a, prediction.mean[:, -1], label="mean")
    axes.plot(a, simulate(**points)[:, -1], "k--", label="truth")
    axes.set(title=name, xlabel="a")
    widths[name] = (upper - lower).mean()
    print(f"{name}: the interval is {widths[name]:.2f} wide on average")
panels[0].set_ylabel("output at the last time")
panels[0].legend()
plt.show()

assert widths["NUTS"] > 1.2 * widths["MAP"]
