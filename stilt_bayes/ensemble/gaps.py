"""Values that a run lacks, such as those beyond its own ice margin.

Models need a whole table, so gaps are filled from what the run's other values say of it. A filled
value is never scored, and never counts as an error.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from stilt_bayes.support.arrays import TINY, strided
from stilt_bayes.support.pca import principal_components

Gaps = Bool[np.ndarray, "run column"]
RunValues = Float[np.ndarray, "run column"]

LEAST_RUNS = 3  # that must have a value, for a column to be kept
_RANK, _ROUNDS = 24, 6  # components, and rounds of filling: each round solves for every column
_PIECE = 2000  # columns that are solved for at once
_COLUMNS, _CLIP = 4000, 5  # that give the components; and sds, so that no blown-up run shapes them
# A light penalty on the slopes, which so large a constant term escapes.
_RIDGE, _INTERCEPT = 0.05, 1e3


def _scores(y: RunValues) -> Float[np.ndarray, "run component"]:
    """The leading principal components of standardised columns, scaled by their importance."""
    z = (y - y.mean(axis=0)) / (y.std(axis=0) + TINY)
    z, rank = np.clip(z, -_CLIP, _CLIP), min(_RANK, len(y) // 2 + 1, y.shape[1])
    components = principal_components(z, rank, quick=True)
    return components.vectors * np.sqrt(len(y) * components.sizes / (components.sizes[0] + TINY))


def filled(y: RunValues, gaps: Gaps) -> RunValues:
    """The output with each gap regressed on its run's leading components, near the known range."""
    columns = np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0))
    if not columns.size:
        return y
    known, y = ~gaps[:, columns], y.copy()
    values = np.where(known, y[:, columns], np.nan)
    centre, low, high = (f(values, axis=0) for f in (np.nanmean, np.nanmin, np.nanmax))
    reach = high - low
    low, high = np.maximum(low - reach, y[~gaps].min()), np.minimum(high + reach, y[~gaps].max())
    anomalies = np.nan_to_num(values - centre)
    y[:, columns] = centre + anomalies
    # Filled values would vouch for themselves, so they count only where few columns are whole.
    whole = np.flatnonzero(~gaps.any(axis=0))
    enough = len(whole) >= y.shape[1] / 3
    telling = whole if enough else np.arange(y.shape[1])
    telling = telling[strided(len(telling), _COLUMNS)]
    for _ in range(1 if enough else _ROUNDS):
        terms = np.column_stack([np.full(len(y), _INTERCEPT), _scores(y[:, telling])])
        products = (terms[:, :, None] * terms[:, None]).reshape(len(y), -1)
        for piece in np.array_split(np.arange(len(columns)), math.ceil(len(columns) / _PIECE)):
            grams = (known[:, piece].T @ products).reshape(len(piece), -1, terms.shape[1])
            wanted = (anomalies[:, piece].T @ terms)[..., None]
            slopes = np.linalg.solve(grams + _RIDGE * np.eye(terms.shape[1]), wanted)[..., 0]
            guess = np.clip(centre[piece] + terms @ slopes.T, low[piece], high[piece])
            y[:, columns[piece]] = np.where(known[:, piece], values[:, piece], guess)
    return y


def borrowed(errors: RunValues, gaps: Gaps | None) -> RunValues:
    """Errors, where those at gaps are taken from runs that have a value there."""
    if gaps is None:
        return errors
    usable = ~gaps & np.isfinite(errors)
    rows, columns = np.nonzero(gaps & np.isfinite(errors) & usable.any(axis=0))
    having = np.argsort(~usable, axis=0, kind="stable")
    uniform = np.random.default_rng(0).random(len(errors))[rows]
    errors = errors.copy()
    errors[rows, columns] = errors[
        having[(uniform * usable.sum(axis=0)[columns]).astype(int), columns], columns
    ]
    return errors
