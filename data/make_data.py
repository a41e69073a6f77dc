"""Write the ensembles in this folder.

    pip install fair==1.6.4 "numpy<2" "scipy<1.14" pandas setuptools
    python data/make_data.py

FaIR 1.6.4 needs NumPy 1, so use an environment apart from the package's.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from fair.forward import fair_scm
from fair.RCPs import rcp45
from scipy.stats import qmc

HERE = Path(__file__).resolve().parent
RUNS, YEARS, BASELINE = 120, np.arange(1851, 2101), (1851, 1900)
RANGES = {
    "climate_sensitivity (K)": (1.5, 6.0),
    "realised_fraction": (0.4, 0.75),
    "deep_ocean_time (yr)": (100.0, 400.0),
    "aerosol_scale": (0.3, 1.7),
    "carbon_feedback (yr/K)": (1.0, 8.0),
}
AEROSOLS = 8  # their column among FaIR's forcing agents


def warming(sensitivity, realised, deep_time, aerosol, feedback):
    """Global warming under RCP4.5, in K above the baseline's mean."""
    scale = np.ones(13)
    scale[AEROSOLS] = aerosol
    _, _, temperature = fair_scm(
        emissions=rcp45.Emissions.emissions,
        tcrecs=np.array([realised * sensitivity, sensitivity]),
        d=np.array([deep_time, 4.1]),
        rt=feedback,
        scale=scale,
    )
    series = pd.Series(temperature, index=rcp45.Emissions.year.astype(int))
    return series.loc[YEARS] - series.loc[BASELINE[0] : BASELINE[1]].mean()


def write(name, design, output, time):
    design.to_csv(HERE / name / "design.csv", index_label="run")
    output.to_csv(HERE / name / "output.csv", index_label=time)


def main():
    cube = qmc.LatinHypercube(len(RANGES), optimization="random-cd", seed=2018).random(RUNS)
    points = qmc.scale(cube, *np.transpose(list(RANGES.values()))).round(4)
    design = pd.DataFrame(points, index=range(1, RUNS + 1), columns=list(RANGES))
    output = pd.DataFrame({run: warming(*row) for run, row in design.iterrows()})
    write("warming", design, output.round(4), "year")

    theta, time = np.arange(21), np.arange(11)
    runs = range(1, len(theta) + 1)
    output = pd.DataFrame(np.outer(1 + 2 * time + time**2, np.sin(theta)), time, runs)
    write("toy", pd.DataFrame({"theta": theta}, runs), output, "time")


if __name__ == "__main__":
    main()
