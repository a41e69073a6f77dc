"""A history match's discrepancy for a simulator that is plainly wrong: the error that a calibration learns.

With too small a discrepancy the true inputs are ruled out, and no later wave can bring them back.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from stilt_bayes.calibration.calibrate import calibrate
from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.calibration.prior_predictive import PriorPredictive
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.history_matching.tolerance import Tolerance
from stilt_bayes.support.errors import StiltBayesWarning

# The mean squared implausibility of a sound fit is under 1, with an sd of at most √(2 / observations).
_BY_CHANCE = 2.0  # such sds, beyond which the simulator counts as wrong
# The quantile of each learnt sd that is used, since one record tells them only roughly.
_CAUTIOUS = 0.75
_BRIEF = {"chains": 1, "draws": 512, "warmup": 30}


def misfitting(best_fits: PriorPredictive, tolerance: Tolerance, i: int) -> bool:
    """Whether even a variable's best fits miss by more than the tolerance allows."""
    fits, rows = best_fits.parts[i], best_fits.expected.seen.owners == i
    if fits.discrepancy.has_places and not fits.discrepancy.is_timed:  # no more is learnt of a map
        return False
    distances = tolerance.at(rows).distance(fits.mean - fits.seen.value, fits.sd)
    return bool(np.mean(distances**2, axis=1).min() > 1 + _BY_CHANCE * np.sqrt(2 / rows.sum()))


def calibrated(emulator: Emulator, observations: Table, options: Mapping[str, Any]) -> Calibration:
    """A brief calibration, of which only the errors are wanted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StiltBayesWarning)  # the match makes its own checks
        return calibrate(emulator, observations, **{**_BRIEF, **options})


def learnt_variance(calibration: Calibration, checked: PriorPredictive, i: int) -> np.ndarray:
    """That of the simulator's error at one variable's observations, with any noise that follows it."""
    seen = checked.parts[i].seen
    fitted = checked.at(calibration.data["best"].values[None]).parts[i].mean[0]
    level = np.maximum(np.abs(seen.value), np.abs(fitted))
    sizes = calibration.learnt_error.sizes(i, seen, level, _CAUTIOUS)
    return sum(sd**2 for sd in sizes if sd is not None)  # type: ignore[return-value]
