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
OCEAN_RUNS, OCEAN_YEARS = 60, np.arange(1900, 2101, 2)
OCEAN_RANGES = {
    "feedback (W/m2/K)": (0.7, 2.2),
    "ocean_exchange (W/m2/K)": (0.3, 1.2),
    "deep_capacity (W yr/m2/K)": (50.0, 200.0),
    "aerosol_scale": (0.3, 1.7),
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


def two_layers(feedback, exchange, capacity, aerosol):
    """Warming in K and ocean heat in ZJ, above the baseline's mean, with a two-layer ocean."""
    scale = np.ones(13)
    scale[AEROSOLS] = aerosol
    _, _, temperature, _, heat, _ = fair_scm(
        emissions=rcp45.Emissions.emissions,
        temperature_function="Geoffroy",
        lambda_global=feedback,
        ocean_heat_exchange=exchange,
        ocean_heat_capacity=np.array([8.2, capacity]),
        scale=scale,
    )
    both = {"warming (K)": temperature, "ocean_heat (ZJ)": heat / 1e21}
    table = pd.DataFrame(both, pd.Index(rcp45.Emissions.year.astype(int), name="year"))
    return table.loc[OCEAN_YEARS] - table.loc[BASELINE[0] : BASELINE[1]].mean()


def sample(ranges, runs):
    cube = qmc.LatinHypercube(len(ranges), optimization="random-cd", seed=2018).random(runs)
    points = qmc.scale(cube, *np.transpose(list(ranges.values()))).round(4)
    return pd.DataFrame(points, index=range(1, runs + 1), columns=list(ranges))


def write(name, design, output, time):
    design.to_csv(HERE / name / "design.csv", index_label="run")
    output.to_csv(HERE / name / "output.csv", index_label=time)


def main():
    design = sample(RANGES, RUNS)
    output = pd.DataFrame({run: warming(*row) for run, row in design.iterrows()})
    write("warming", design, output.round(4), "year")

    design = sample(OCEAN_RANGES, OCEAN_RUNS)
    design.to_csv(HERE / "ocean" / "design.csv", index_label="run")
    output = pd.concat({run: two_layers(*row) for run, row in design.iterrows()}, names=["run"])
    output.round({"warming (K)": 4, "ocean_heat (ZJ)": 1}).to_csv(HERE / "ocean" / "output.csv")

    theta, time = np.arange(21), np.arange(11)
    runs = range(1, len(theta) + 1)
    output = pd.DataFrame(np.outer(1 + 2 * time + time**2, np.sin(theta)), time, runs)
    write("toy", pd.DataFrame({"theta": theta}, runs), output, "time")


if __name__ == "__main__":
    main()
