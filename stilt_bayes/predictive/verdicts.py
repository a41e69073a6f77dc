"""How far an emulator and its predictions may be trusted, as far as is known without a validation."""

from dataclasses import replace

import numpy as np

from stilt_bayes.fits.accuracy import LEVEL, POOR
from stilt_bayes.fits.fit import Errors, Fit
from stilt_bayes.models.common.evenness import too_narrow
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.errors import listing
from stilt_bayes.support.summary import (
    UNCONVERGED,
    Grade,
    Verdict,
    by_warnings,
    spelt_out,
    together,
)


def on_prediction(predictive: Predictive, x: np.ndarray) -> Verdict:
    """A prediction has the faults of its points, and those of its emulator."""
    if not predictive.converged:
        return UNCONVERGED
    return together(on_points(predictive, x), on_emulator(predictive))


def on_points(predictive: Predictive, x: np.ndarray) -> Verdict:
    """Whether the runs support a prediction at some points."""
    if outside := if_outside(predictive, x):
        return outside
    if doubt := predictive.breach(x) or predictive.failures.warning(x):
        return spelt_out([doubt])
    source = "the model's own" if predictive.errors is Errors.OWN else "sized on held-out runs"
    evidence = f"The intervals are {source}, and a validation says how well they hold."
    return Verdict(Grade.GOOD, "It is within the range of the runs.", evidence)


def if_outside(predictive: Predictive, x: np.ndarray) -> Verdict | None:
    """On any answer at some points, if some are outside the range of the runs."""
    outside = np.any([fit.runs.space.outside(x) for fit in predictive.fits], axis=0)
    if not outside.any():
        return None
    names = listing((predictive.runs.inputs[i] for i in np.flatnonzero(outside.any(axis=0))), 6)
    words = f"Do not rely on it outside the range of the runs, as here for {names}."
    some = f"That is so of {outside.any(axis=1).sum():,} of {len(x):,} points. " * (len(x) > 1)
    return Verdict(Grade.BAD, words, f"{some}Nothing has tested it there.")


def on_emulator(predictive: Predictive) -> Verdict:
    """The worst variable decides. Only a validation can pass an emulator."""
    each = [(_on_fit(fit, len(predictive.fits), predictive.errors), fit) for fit in predictive.fits]
    worst = min((judged for judged, _ in each), key=lambda judged: judged.grade)
    if len(each) > 1 and worst.grade < Grade.GOOD:
        names = listing(
            (fit.runs.variable.name for other, fit in each if other.words == worst.words), 6
        )
        return replace(worst, words=f"For {names}: {worst.words}")
    return worst


def _on_fit(fit: Fit, among: int, errors: Errors) -> Verdict:
    """The faults of a model's own intervals do not count where held-out errors replace those."""
    if not fit.converged:
        return UNCONVERGED
    if (accuracy := fit.accuracy) is None:
        return Verdict(Grade.BAD, "Do not rely on it: no run can be predicted from the others.")
    coverage, advice = (accuracy.coverage, fit.advice) if errors is Errors.OWN else (None, [])
    evidence = f"Its intervals are sized on the errors of {accuracy.runs:,} left-out runs."
    if coverage is not None:
        evidence = f"Its {LEVEL:.0%} intervals hold {coverage:.0%} of the left-out values."
    evidence = f"{evidence} {accuracy.optimism}".strip()
    faults = [*fit.warnings, *advice]
    if accuracy.explained < POOR:
        cause = fit.model.if_poor
        faults.insert(0, f"It explains {accuracy.share} of the variance between runs: {cause}.")
    elif coverage is not None and too_narrow(coverage, LEVEL, accuracy.runs, among):
        faults.insert(0, "Its intervals are too narrow.")
    return by_warnings(faults, evidence, "No fault shows so far, but it has not been validated.")
