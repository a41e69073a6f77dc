"""What a fitted emulator says of itself: how accurate it is, and what was fitted."""

import math

import pandas as pd

from stilt_bayes.fits.fit import Fit
from stilt_bayes.inference.estimates import FIXED
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support import printing
from stilt_bayes.support.summary import Part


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
