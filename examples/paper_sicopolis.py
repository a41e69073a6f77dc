"""
How does Greenland's loss of ice depend on two melt factors?
============================================================

This is the third example of Olson et al. (2018): 100 runs of the ice-sheet model SICOPOLIS, with five
inputs, from 1840 to 2500 (Applegate et al. 2012).

The data comes with R stilt, and not with this package. Put its ``.RData`` files in the current
folder, or name theirs::

    python paper_sicopolis.py path/to/stilt/data
"""

# %%
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stilt_bayes as sb

# sphinx_gallery_thumbnail_number = 2

folder = Path(sys.argv[-1]) if Path(sys.argv[-1]).is_dir() else Path()
ensemble = sb.read_ensemble(
    folder / "Data.Sicopolis.par.RData", folder / "Data.Sicopolis.model.RData"
)
emulator = sb.fit(ensemble)

# %%
# First check it on the paper's ten withheld runs, counted from 0. As there, the intervals hold 98% of their
# values. But this model has one variance for all times, and the verdict says what that costs.
withheld = [2, 6, 25, 33, 36, 42, 90, 92, 98, 99]
validation = sb.cross_validate(emulator, holdout=withheld, extrapolate=False)
print(validation)
sb.plots.withheld(validation)
plt.show()

assert round(validation.coverage, 2) == 0.98
assert "along time" in validation.verdict().words

# %%
# The answer: not in a straight line. The loss by 2439 is greatest for a low factor for snow and a
# middling one for ice, and least where both are high.
held = {"Flow Enhancement Factor": 3, "Basal Sliding Factor": 10, "Geothermal Heat Flux": 45}
sb.plots.surface(emulator, "Snow PDD Factor", "Ice PDD Factor", time=2439, at=held)
plt.show()

snow, ice = np.meshgrid([1.1, 3, 4.9], [5.5, 12.5, 19.5], indexing="ij")
points = held | {"Snow PDD Factor": snow.ravel(), "Ice PDD Factor": ice.ravel()}
loss = -emulator.predict(points, time=2439).mean.values.reshape(3, 3)
assert loss.max() == loss[0, 1]
assert loss.min() == loss[2, 2]
