"""
Can 21 runs stand in for a simulator?
=====================================

This is the first example of Olson et al. (2018). The simulator is sin(θ)(1 + 2t + t²), and it has
been run at θ = 0, 1, ..., 20.
"""

# %%
# Fit stilt's model with a trend in time. The paper's log-likelihood is −464.4824.
import matplotlib.pyplot as plt

import stilt_bayes as sb

emulator = sb.fit(sb.datasets.toy(), trend=["time"])
print(emulator)

# %%
# Leave each run out in turn, and predict it from the others. As in the paper, the two runs at the
# ends are skipped.
validation = sb.cross_validate(emulator, extrapolate=False)
print(validation)

# %%
# The answer: yes. The predictions lie on the line of the actual values.
sb.plots.predicted_vs_actual(validation, time=8)
plt.show()
