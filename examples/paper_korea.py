"""
How hot are Korea's summers in a model with restless weather?
=============================================================

This is the second example of Olson et al. (2018). Each of 29 CMIP5 climate models gives the warming
of Korean summer maxima from 2081 to 2100 (Shin, Olson and An 2018). The inputs describe each model's
present variability from year to year: its size, sigma, and its memory, rho.

The data comes with R stilt, and not with this package. Put its ``.RData`` files in the current
folder, or name theirs::

    python paper_korea.py path/to/stilt/data
"""

# %%
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stilt_bayes as sb

folder = Path(sys.argv[-1]) if Path(sys.argv[-1]).is_dir() else Path()
ensemble = sb.read_ensemble(
    folder / "Data.AR1Korea.par.RData", folder / "Data.AR1Korea.model.RData"
)

# %%
# We climb from the paper's start alone. Further starts find a slightly likelier fit, with tiny ranges.
start = {"rho": 0.9, "kappa": 1, "zeta": 1, "phi": np.ptp(ensemble.design.values, axis=0) / 2}
emulator = sb.fit(ensemble, trend=["sigma", "time"], fix_trend=False, start=start, starts=1)
print(emulator)

# %%
# The answer, for sigma = 1 K: a steady rise from about 5 to 6 K, with an sd of 1.3 K. The wiggles of single
# models are weather, so the emulator leaves them to its nugget, and says that it explains little.
prediction = emulator.predict({"sigma": 1, "rho": 0})
sb.plots.prediction(prediction, level=0.68)
plt.show()

mean, std = prediction.mean[0], prediction.std[0]
assert np.allclose(mean, np.linspace(5, 6, len(mean)), atol=0.3)
assert np.allclose(std, 1.3, atol=0.1)
assert emulator.parameters["zeta"] > 100 * emulator.parameters["kappa"]
