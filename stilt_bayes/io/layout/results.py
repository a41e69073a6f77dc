"""In one table of inputs and results: columns that pass for inputs, though the others determine them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.inputs.space import Design
from stilt_bayes.support.errors import InputError, listing
from stilt_bayes.support.threads import one_blas_thread

# Fewer runs may show such a fit by chance, and more would only take longer.
_LEAST_RUNS, _MOST_RUNS = 10, 120
_LEAST_VALUES = 8  # a column with fewer is a factor's levels, which a design may well alias
# Of a column's variance, on left-out runs: less makes it a function of the others.
_UNEXPLAINED = 0.03
_FOLDS, _CONFIRMED = 4, 0.1  # and the most that may be left when it is refitted without them
_MOST_TRIED = 24  # columns, from the right, where results usually stand. Each costs a small fit
_PRINTED = 0.01  # of a column's sd: what rounding in a table leaves of a constant sum


def _is_share(x: np.ndarray, others: np.ndarray) -> bool:
    """Whether it adds up to a constant with some of the others, as the parts of a mixture do."""
    terms = np.column_stack([others, np.ones(len(x))])
    slopes = np.linalg.lstsq(terms, x)[0][:-1]
    return bool((x + others[:, slopes < -0.5].sum(axis=1)).std() < _PRINTED * x.std())


def _is_determined(x: np.ndarray, others: np.ndarray) -> bool:
    from stilt_bayes.views.screening import ScreeningGP  # slow to import, and seldom needed

    # Ranks make the test the same on any scale, and keep one extreme run from deciding it.
    table = np.column_stack([x, others])
    ranks = pd.DataFrame(table).rank().to_numpy() / len(x) - 0.5
    for values in ((table - table.min(axis=0)) / np.ptp(table, axis=0) - 0.5, ranks):
        y, folds = values[:, :1], np.arange(len(x)) % _FOLDS
        gp = ScreeningGP.start(values[:, 1:], None)
        if np.mean((y - gp.fitted(y).predict(y)) ** 2) > _UNEXPLAINED * y.var():
            continue
        # A fit can memorise few runs, so parameters that did not see a run must predict it too.
        errors = np.empty(len(x))
        for part in (folds == k for k in range(_FOLDS)):
            logs = replace(gp, trusted=~part).fitted(y).logs
            errors[part] = (y - replace(gp, logs=logs).predict(y))[part, 0]
        if np.mean(errors**2) < _CONFIRMED * y.var():
            return True
    return False


def check_no_results(design: Design) -> None:
    """Ask which columns are the inputs, if some look like further results."""
    if len(design.values) < _LEAST_RUNS:
        return
    x = np.unique(design.values, axis=0)
    x = x[np.random.default_rng(0).permutation(len(x))[:_MOST_RUNS]]
    inputs = [i for i in range(x.shape[1]) if np.ptp(x[:, i]) > 0]
    results: list[int] = []
    for i in inputs[::-1][:_MOST_TRIED] if len(x) >= _LEAST_RUNS else ():
        others = [j for j in inputs if j != i and j not in results]
        if not others or design.names[i] in design.categories or len(set(x[:, i])) < _LEAST_VALUES:
            continue
        with one_blas_thread():
            if not _is_share(x[:, i], x[:, others]) and _is_determined(x[:, i], x[:, others]):
                results.insert(0, i)
    if results:
        names = [repr(design.names[i]) for i in results]
        kept = ", ".join(f'"{n}"' for i, n in enumerate(design.names) if i not in results)
        raise InputError(
            f"Is {listing(names)} an input, or another result? The other columns all but determine it. "
            "As an input, a result makes the emulator look far better than it is. Name the inputs, as "
            f"in inputs=[{kept}]."
        )
