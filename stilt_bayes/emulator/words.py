"""What a fitted emulator says of itself: how accurate it is, and whether that has been checked."""

import math
from dataclasses import replace

import pandas as pd

from stilt_bayes.fits.accuracy import LEVEL, POOR
from stilt_bayes.fits.fit import Fit
from stilt_bayes.inference.estimates import FIXED
from stilt_bayes.models.common.evenness import too_narrow
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support import printing
from stilt_bayes.support.errors import listing
from stilt_bayes.support.summary import UNCONVERGED, Grade, Part, Verdict, by_warnings


def _explained(fit: Fit) -> float:
    return fit.accuracy.explained if fit.accuracy else -math.inf


def weakest(predictive: Predictive) -> Fit:
    """The fit of the variable that is predicted worst."""
    return min(predictive.fits, key=_explained)


def answer(predictive: Predictive) -> str:
    """Its accuracy, in a sentence."""
    fit, count = weakest(predictive), len(predictive.fits)
    if (accuracy := fit.accuracy) is None:
        return (
            f"The emulator of {fit.runs.variable.name} has too few runs to show how accurate it is."
        )
    if count > 1:
        return (
            f"Of {count} variables, {fit.runs.variable.name} is predicted worst: the emulator "
            f"explains {accuracy.share} of its variance between runs."
        )
    return f"The emulator explains {accuracy.share} of the variance between runs."


def typical_error(fit: Fit) -> list[Part]:
    """By how much it misses, in the output's unit."""
    if fit.accuracy is None:
        return []
    error = f"{fit.accuracy.rmse:.2g} {fit.runs.variable.unit}".strip()
    if fit.regimes is not None:
        return [
            f"Within its regime, a left-out run is missed by {error}. In the wrong one, by far more."
        ]
    more = " or more" if fit.accuracy.optimism else ""
    return [f"A run that is left out is missed by {error}{more} (root mean square)."]


def by_variable(predictive: Predictive) -> pd.DataFrame:
    """Each variable's model and accuracy, the worst first."""
    rows = {}
    for fit in sorted(predictive.fits, key=_explained):
        variable, accuracy = fit.runs.variable, fit.accuracy
        scores = {"explained": accuracy.share, "RMSE": f"{accuracy.rmse:.2g}"} if accuracy else {}
        rows[variable.title] = {"size": variable.text, "model": fit.options.model, **scores}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("variable")


def parameters(fit: Fit) -> list[Part]:
    """The parameters that were sought, if they are few enough to read."""
    table = fit.table()
    table = table[~table["status"].isin([FIXED, "derived"])]
    return [table] if len(table) <= printing.LISTED and not fit.model.finds_views else []


def verdict(predictive: Predictive) -> Verdict:
    """What is known before a validation, which alone can pass an emulator. The worst variable decides."""
    each = [(_verdict(fit, len(predictive.fits)), fit) for fit in predictive.fits]
    worst = min((judged for judged, _ in each), key=lambda judged: judged.grade)
    if len(each) > 1 and worst.grade < Grade.GOOD:
        names = listing(
            (fit.runs.variable.name for other, fit in each if other.words == worst.words), 6
        )
        return replace(worst, words=f"For {names}: {worst.words}")
    return worst


def _verdict(fit: Fit, among: int) -> Verdict:
    if not fit.converged:
        return UNCONVERGED
    if (accuracy := fit.accuracy) is None:
        return Verdict(Grade.BAD, "Do not rely on it: no run can be predicted from the others.")
    evidence = f"Its intervals are sized on the errors of {accuracy.runs:,} left-out runs."
    if accuracy.coverage is not None:
        evidence = f"Its {LEVEL:.0%} intervals hold {accuracy.coverage:.0%} of the left-out values."
    evidence = f"{evidence} {accuracy.optimism}".strip()
    faults = [*fit.warnings, *fit.advice]
    if accuracy.explained < POOR:
        cause = "the output may be mostly noise, or the runs too few"
        faults.insert(0, f"It explains {accuracy.share} of the variance between runs: {cause}.")
    elif accuracy.coverage is not None and too_narrow(
        accuracy.coverage, LEVEL, accuracy.runs, among
    ):
        faults.insert(0, "Its intervals are too narrow.")
    return by_warnings(faults, evidence, "No fault shows so far, but it has not been validated.")
