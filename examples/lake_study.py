"""
Which inputs make a C program match a lake?
===========================================

The simulator is an executable: a model of phosphorus in a lake (Carpenter, Ludwig and Brock 1999),
which reads a namelist and writes a table. A study runs it, and chooses each batch of runs from the
posterior so far. You need a C compiler, as ``cc``.
"""

# %%
# The program stands in for your own. The lake's load is halved after 30 years. Once the water is rich
# enough, the sediment gives phosphorus back.
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stilt_bayes as sb

SOURCE = r"""
#include <stdio.h>

int main(int count, char **arguments) {
    double load, loss, recycling, phosphorus = 0.1;
    FILE *namelist = fopen(arguments[1], "r"), *output = fopen("lake.csv", "w");
    const char *layout = " &lake load = %lf loss = %lf recycling = %lf";
    if (!namelist || !output || fscanf(namelist, layout, &load, &loss, &recycling) != 3) return 1;

    fprintf(output, "time,phosphorus (g/m2)\n");
    for (int year = 1; year <= 60; year++) {
        for (int step = 0; step < 100; step++) {
            double square = phosphorus * phosphorus;
            double gain = (year <= 30 ? load : load / 2) + recycling * square / (1 + square);
            phosphorus += (gain - loss * phosphorus) / 100;
        }
        fprintf(output, "%d,%.8g\n", year, phosphorus);
    }
    return fclose(output);
}
"""
work = tempfile.TemporaryDirectory()
folder = Path(work.name)
(folder / "lake.c").write_text(SOURCE)
subprocess.run(["cc", "-O2", "-o", "lake", "lake.c"], cwd=folder, check=True)

# %%
# Say how it is run. In the namelist, ``{load}`` stands for that input.
NAMELIST = """&lake
  load = {load}
  loss = {loss}
  recycling = {recycling}
/
"""
(folder / "lake.nml").write_text(NAMELIST)
command = [str(folder / "lake"), "lake.nml"]
lake = sb.Program(command, templates=[folder / "lake.nml"], output="lake.csv")

# %%
# One run plays the real lake. It is measured in every second year, with noise.
truth = {"load": 0.12, "loss": 0.3, "recycling": 0.35}
real = lake(truth)["phosphorus"].sel(time=np.arange(2, 51, 2))
observations = real + np.random.default_rng(0).normal(0, 0.01, len(real))

ranges = {"load": stats.loguniform(0.02, 0.3), "loss": (0.15, 0.6), "recycling": (0.1, 0.7)}
study = sb.study(lake, ranges, observations, sd=0.01, runs=80, folder=folder / "study")
work.cleanup()
print(study)

# %%
# The answer: each input's interval holds the truth, and is under half as wide as its range. The emulator's
# error makes up much of that width after the first round, and under a twentieth at the end.
sb.plots.study(study)
plt.show()

for name, row in study.calibration.summary().loc[list(truth)].iterrows():
    assert row["2.5%"] < truth[name] < row["97.5%"]
    assert row["97.5%"] - row["2.5%"] < 0.5 * np.ptp(study.ensemble.design.sel(input=name).values)
assert study.rounds["emulator_share"].iloc[0] > 0.25
assert study.rounds["emulator_share"].iloc[-1] < 0.05
assert not study.warnings
