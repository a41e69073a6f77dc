"""The next steps that several kinds of result advise."""

from stilt_bayes.support.summary import Step

FIT = Step(
    "If that is what you meant, fit an emulator",
    'sb.fit(ensemble, model="adaptive")',
    "stilt-bayes fit {arguments} --model adaptive",
)
VALIDATE = Step(
    "Check the emulator on withheld runs",
    "sb.cross_validate(emulator)",
    "stilt-bayes validate {emulator}",
)
MORE_RUNS = Step(
    "Add the runs that would help the emulator most",
    "sb.suggest_runs(emulator, runs=10)",
    "stilt-bayes design {emulator} --runs 10",
)
CALIBRATE = Step(
    "Predict with it, or calibrate it to your observations",
    "sb.calibrate(emulator, observations)",
    "stilt-bayes calibrate {emulator} OBSERVATIONS -o calibration.nc",
)
