"""
Which inputs make a C program match a lake?
===========================================

The simulator is an executable: a model of phosphorus in a lake (Carpenter, Ludwig and Brock 1999),
which reads a namelist and writes a table. A study runs it, and chooses each batch of runs from the
posterior so far. The program and its files are in ``examples/lake/``, and need a C compiler.
"""

# %%
# Compile the program, and say how it is run. In the namelist, ``{load}`` stands for that input.
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from scipy import stats

import stilt_bayes as sb

source = Path(sys.argv[0]).resolve().parent / "lake"
work = tempfile.TemporaryDirectory()
executable = Path(work.name) / "lake"
subprocess.run(["cc", "-O2", "-o", executable, source / "lake.c"], check=True)

lake = sb.Program([str(executable), "lake.nml"], templates=[source / "lake.nml"], output="lake.csv")
print((source / "lake.nml").read_text())

# %%
# The observations are of a run with load 0.12, loss 0.3 and recycling 0.35, with noise of 0.01.
ranges = {"load": stats.loguniform(0.02, 0.3), "loss": (0.15, 0.6), "recycling": (0.1, 0.7)}
study = sb.study(lake, ranges, source / "observations.csv", sd=0.01, discrepancy=False, runs=60)
work.cleanup()
print(study)

# %%
# The answer: the inputs narrow round by round. It takes all 60 runs before the emulator's error is a
# small part of their width.
sb.plots.study(study)
plt.show()
