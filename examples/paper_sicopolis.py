"""The third example of Olson et al. (2018): Greenland's ice in 100 runs of SICOPOLIS.

The data comes with R stilt. Give the folder that holds your copy of its .RData files:

    python examples/paper_sicopolis.py path/to/stilt/data
"""

import sys
from pathlib import Path

import stilt_bayes as sb

folder = Path(sys.argv[1])
ensemble = sb.read_ensemble(
    folder / "Data.Sicopolis.par.RData", folder / "Data.Sicopolis.model.RData"
)
emulator = sb.fit(ensemble)
print(emulator)

# The paper's ten runs, counted from 0.
withheld = [2, 6, 25, 33, 36, 42, 90, 92, 98, 99]
validation = sb.cross_validate(emulator, holdout=withheld, extrapolate=False)
print(validation)
sb.plots.withheld(validation).figure.savefig("sicopolis-withheld.png")

held = {"Flow Enhancement Factor": 3, "Basal Sliding Factor": 10, "Geothermal Heat Flux": 45}
axes = sb.plots.surface(emulator, "Snow PDD Factor", "Ice PDD Factor", time=2439, at=held)
axes[0].figure.savefig("sicopolis-surface.png")
