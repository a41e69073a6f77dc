"""Values that a run does not show, such as those past a limit, filled in so that the runs stay smooth."""

import numpy as np
from scipy import linalg, special

from stilt_bayes.ensemble.gaps import Gaps, RunValues
from stilt_bayes.views.screening import ScreeningGP

_ORDER = 8  # of a recurrence
_LONGEST = 2000  # gap that is bridged along time
_STEPS = 50  # of a recurrence over the whole record, so that its lags span a feature
# For each weight; and the share of the largest direction that is noise.
_CASES, _SINGULAR = 10, 1e-4


def along(y: RunValues, gaps: Gaps, degree: int) -> tuple[RunValues, Gaps]:
    """Each run continued from its own values, whose columns are sorted; and the gaps that remain.

    At an end the continuation is a polynomial of that degree, and between values it is a spline.
    """
    y, left = y.copy(), gaps.copy()
    stencil = special.comb(degree + 1, np.arange(degree + 2)) * (-1) ** np.arange(degree + 2)
    for run in np.flatnonzero(gaps.any(axis=1) & ((~gaps).sum(axis=1) > degree + 1)):
        edges = np.flatnonzero(np.diff(np.r_[False, gaps[run], False])).reshape(-1, 2)
        for start, end in edges[np.diff(edges)[:, 0] <= _LONGEST]:
            window = np.arange(max(start - degree - 1, 0), min(end + degree + 1, y.shape[1]))
            unknown = gaps[run, window]
            if (~unknown).sum() <= degree:
                continue
            differences = linalg.convolution_matrix(stencil, len(window), "valid")
            wanted = -differences[:, ~unknown] @ y[run, window[~unknown]]
            continued = linalg.lstsq(differences[:, unknown], wanted, lapack_driver="gelsy")[0]
            y[run, start:end] = continued[np.isin(window[unknown], np.arange(start, end))]
            left[run, start:end] = False
    return y, left


def across(y: RunValues, gaps: Gaps, gp: ScreeningGP) -> RunValues:
    """Gaps filled from the other runs."""
    return np.where(gaps, gp.predict(y, gaps), y)


def _forward(y: RunValues, gaps: Gaps) -> RunValues:
    stride = max(y.shape[1] // _STEPS, 1)
    lags = stride * np.arange(1, _ORDER + 1)
    at = np.arange(lags[-1], y.shape[1], stride)
    whole = ~gaps[:, at] & ~gaps[:, at[:, None] - lags].any(axis=-1)
    past, next_ = y[:, at[:, None] - lags][whole], y[:, at][whole]
    if len(next_) < _CASES * _ORDER:
        return y
    weights = np.linalg.lstsq(past[:, 1:] - past[:, :1], next_ - past[:, 0], rcond=_SINGULAR)[0]
    weights = np.r_[1 - weights.sum(), weights]  # they sum to 1, so that a level stays
    y, ahead = y.copy(), gaps & (np.cumsum(~gaps, axis=1) > lags[-1])
    low, high = y.min() - np.ptp(y) / 2, y.max() + np.ptp(y) / 2
    for column in np.flatnonzero(ahead.any(axis=0)):
        runs = ahead[:, column]
        y[runs, column] = np.clip(y[:, column - lags][runs] @ weights, low, high)
    return y


def recurring(y: RunValues, gaps: Gaps) -> RunValues:
    """Each run continued past both its ends, by the linear recurrence that fits all runs best."""
    return _forward(_forward(y, gaps)[:, ::-1], gaps[:, ::-1])[:, ::-1]
