"""
How thick is the ice, everywhere, at inputs that were never run?
================================================================

The output is a map. One emulator covers all its cells, so its errors are coherent in space, and a
total over the map gets an honest interval.
"""

# %%
# The simulator is a made-up ice cap, on which the wind piles snow to one side.
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import stilt_bayes as sb

x = xr.DataArray(np.linspace(-60, 60, 41), dims="x", attrs={"units": "km"})
y = xr.DataArray(np.linspace(-45, 45, 31), dims="y", attrs={"units": "km"})


def simulate(snowfall, softness, wind):
    radius = 48 * snowfall**0.25
    distance = np.hypot(1.3 * y, x - 10 * wind) / radius
    thickness = 900 * (snowfall / softness) ** 0.125 * np.maximum(1 - distance**2, 0) ** 0.75
    return thickness.assign_coords(x=x, y=y).rename("thickness").assign_attrs(units="m")


design = sb.latin_hypercube({"snowfall": (0.3, 1), "softness": (1, 5), "wind": (-1, 1)}, runs=30)
output = xr.concat([simulate(**run) for _, run in design.iterrows()], "run")
emulator = sb.fit(sb.Ensemble(design, output))
print(emulator)

# %%
# The answer: the map at new inputs, and how far it may be off. The margin is the least certain part.
point = {"snowfall": 0.8, "softness": 2.0, "wind": 0.6}
prediction = emulator.predict(point)
sb.plots.prediction(prediction)
plt.show()

mean, std = prediction.mean[0], prediction.std[0]
margin, interior = (mean > 1) & (mean < 200), mean > 500
assert std.where(margin).mean() > 2 * std.where(interior).mean()

# %%
# This simulator is cheap, so we can see that the intervals hold: those of the cells, and that of their mean.
truth = simulate(**point)
lower, upper = prediction.interval(0.95)
held = ((lower <= truth) & (truth <= upper)).mean()
print(f"Cells inside their 95% interval: {held:.0%}")
assert held > 0.9

overall = prediction.derive("mean()")
print(overall)
print(f"The true mean thickness: {truth.mean():.2f} m")
assert overall.interval()[0] < truth.mean() < overall.interval()[1]
