"""The second example of Olson et al. (2018): Korean summer warming in 29 climate models.

The data comes with R stilt. Give the folder that holds your copy of its .RData files:

    python examples/paper_korea.py path/to/stilt/data
"""

import sys
from pathlib import Path

import stilt_bayes as sb

folder = Path(sys.argv[1])
ensemble = sb.read_ensemble(
    folder / "Data.AR1Korea.par.RData", folder / "Data.AR1Korea.model.RData"
)
emulator = sb.fit(ensemble, trend=["sigma", "time"], fix_trend=False)
print(emulator)

prediction = emulator.predict({"sigma": 1, "rho": 0})
sb.plots.prediction(prediction, level=0.68).figure.savefig("korea.png")
