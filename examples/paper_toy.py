"""The first example of Olson et al. (2018): sin(θ)(1 + 2t + t²), with a trend in time."""

import stilt_bayes as sb

emulator = sb.fit(sb.datasets.toy(), trend=["time"])
print(emulator)

validation = sb.cross_validate(emulator, extrapolate=False)
print(validation)
sb.plots.predicted_vs_actual(validation, time=8)[0].figure.savefig("toy.png")
