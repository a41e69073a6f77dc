"""The second example of Olson et al. (2018): Korean summer warming in 29 climate models.

The data comes with R stilt. Give the folder that holds your copy of its .RData files:

    python examples/paper_korea.py path/to/stilt/data
"""

import sys
from pathlib import Path

import numpy as np

import stilt_bayes as sb

folder = Path(sys.argv[1])
ensemble = sb.read_ensemble(
    folder / "Data.AR1Korea.par.RData", folder / "Data.AR1Korea.model.RData"
)
# The paper's start alone. Further starts find a slightly likelier fit, with tiny ranges.
start = {"rho": 0.9, "kappa": 1, "zeta": 1, "phi": np.ptp(ensemble.design.values, axis=0) / 2}
emulator = sb.fit(ensemble, trend=["sigma", "time"], fix_trend=False, start=start, starts=1)
print(emulator)

prediction = emulator.predict({"sigma": 1, "rho": 0})
sb.plots.prediction(prediction, level=0.68).figure.savefig("korea.png")
