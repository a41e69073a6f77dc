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
assert round(emulator.log_likelihood, 4) == -464.4824

# %%
# Leave each run out in turn, and predict it from the others. As in the paper, the two runs at the
# ends are skipped.
validation = sb.cross_validate(emulator, extrapolate=False)
print(validation)
assert len(validation.skipped) == 2

# %%
# The answer: yes. The predictions lie on the line of the actual values. The verdict asks for care only
# with the intervals, which are as wide at the small early values as at the large late ones.
sb.plots.predicted_vs_actual(validation, time=8)
plt.show()

assert validation.explained > 0.999
assert "do not follow the errors along time" in validation.verdict().words
