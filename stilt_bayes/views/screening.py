"""The screening GP: a simple Gaussian process, quick enough to be fitted to every view that is tried.

Its inverse ranges give each input's automatic relevance determination, or ARD (Neal 1996), and it
predicts left-out runs in closed form (Dubrule 1983). It is in NumPy, so that a search compiles nothing.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import minimize

from stilt_bayes.gp import lapack
from stilt_bayes.gp.kernels import FADED, SMOOTH_REACH
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.pca import principal_components
from stilt_bayes.support.threads import one_blas_thread

_MOST_RUNS = 128  # to which its parameters are fitted
_KNOWN = 800  # runs, at most, from which it predicts
_LEAST_SHARE = 0.1  # of those, that even a small regime may use

_NEGLIGIBLE = 1e-10  # of the variance: a smaller component is rounding
# Components are weighted by this power of their variance, and count as at most so many columns.
_COMPONENTS, _POWER, _MOST_WEIGHT = 8, 0.25, 3.0
_OWN = np.array([-7.0, -1.0, 0.0])  # logs of the nugget, the trend, and the odds of roughness
# Wide enough that each part can vanish or rule.
_OWN_BOUNDS = [(-20.0, 3.0), (-8.0, 6.0), (-9.0, 5.0)]
_RANGE_BOUNDS = (-9.0, 4.0)  # likewise, for the log of an inverse range
FAINT = 0.01  # of the greatest relevance: an input with less has next to no effect
_JITTER = 1e-13  # of the diagonal, for each run
_SEARCH = {"maxiter": 60, "ftol": 1e-4, "maxls": 8}  # rough, since only the ranking of views counts


def _covariance(z: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, ...]:
    """K, and what its gradient needs: its slope in d², in the odds, the trend's part, and the places."""
    place, (nugget, trend, odds) = z * np.exp(logs[:-3]), np.exp(logs[-3:])
    inner, share = place @ place.T, odds / (1 + odds)
    d2 = np.maximum(inner.diagonal()[:, None] + inner.diagonal() - 2 * inner, 0.0)
    r = np.sqrt(5 * d2)
    decay, smooth = np.exp(-np.minimum(r, FADED)), np.exp(-np.minimum(SMOOTH_REACH * d2, FADED))
    gap = (1 + r + r * r / 3) * decay - smooth
    matrix = 1 + smooth + share * gap + trend * inner
    matrix[np.diag_indices(len(z))] += nugget + _JITTER * len(z) * matrix.diagonal()
    slope = -share * 5 / 6 * (1 + r) * decay - (1 - share) * SMOOTH_REACH * smooth
    return matrix, slope, share * (1 - share) * gap, place


def _loss(
    logs: np.ndarray, z: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The negative log posterior, with each component's variance profiled out; and its gradient."""
    matrix, slope, by_odds, place = _covariance(z, logs)
    inverse, log_det = lapack.inverse(matrix)
    solved = inverse @ scores
    squares = np.maximum(np.sum(scores * solved, axis=0), TINY)
    value = (len(z) * weights @ np.log(squares) + weights.sum() * log_det) / 2
    pull = (weights.sum() * inverse - len(z) * (solved * weights / squares) @ solved.T) / 2
    sloped, (nugget, trend) = pull * slope, np.exp(logs[-3:-1])
    by_trend = trend * np.sum(place * (pull @ place), axis=0)
    by_range = 4 * (sloped.sum(axis=0) @ place**2 - np.sum(place * (sloped @ place), axis=0))
    by_variances = [nugget * np.trace(pull), by_trend.sum(), np.sum(pull * by_odds)]
    # An exponential prior on the inverse ranges lets those of idle inputs go to zero.
    rates = np.exp(logs[:-3])
    gradient = np.r_[by_range + 2 * by_trend + rates, by_variances]
    return (value + rates.sum()) / len(z), gradient / len(z)


def leading(y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The runs' leading principal components (run, k), each of length 1, and their shares of variance."""
    anomalies = y - y.mean(axis=0)
    components = principal_components(anomalies, count, quick=True)
    shares = components.sizes**2 / (np.sum(anomalies**2) + TINY)
    kept = max(np.sum(shares > _NEGLIGIBLE), 1)
    return components.vectors[:, :kept], np.maximum(shares[:kept], _NEGLIGIBLE)


@dataclass(frozen=True, eq=False)
class ScreeningGP:
    """A kernel over the runs' features, which predicts every run from the `trusted` ones."""

    z: Float[np.ndarray, "run feature"]
    groups: np.ndarray | None  # runs with one label are left out together
    trusted: Bool[np.ndarray, " run"]
    logs: np.ndarray  # of each feature's inverse range, and then as in `_OWN`

    @classmethod
    def start(cls, z: np.ndarray, groups: np.ndarray | None) -> Self:
        """With parameters that are not yet fitted."""
        logs = np.r_[np.full(z.shape[1], -0.5 * np.log(z.shape[1])), _OWN]
        return cls(z, groups, np.ones(len(z), dtype=bool), logs)

    @property
    def relevance(self) -> Float[np.ndarray, " feature"]:
        """The inverse ranges."""
        return np.exp(self.logs[:-3])

    @property
    def stretch(self) -> Float[np.ndarray, " feature"]:
        """A factor on each feature, under which distances follow the output, yet none is lost."""
        return np.sqrt(np.maximum(self.relevance, FAINT * self.relevance.max()))

    def fitted(self, y: Float[np.ndarray, "run column"]) -> Self:
        """With the parameters that suit some output, sought from its own."""
        most = max(_MOST_RUNS, 4 * self.z.shape[1])
        some = self._order[:most]
        scores, shares = leading(y[some], _COMPONENTS)
        weights = (shares / shares[0]) ** _POWER
        weights *= min(_MOST_WEIGHT / weights.sum(), 1)
        # An input that one view found idle gets a fair start in the next.
        start = np.r_[np.maximum(self.logs[:-3], self.logs[:-3].max() - 3), self.logs[-3:]]
        bounds = [_RANGE_BOUNDS] * self.z.shape[1] + _OWN_BOUNDS
        given = self.z[some], scores, weights
        with one_blas_thread():
            optimum = minimize(
                _loss, start, given, "L-BFGS-B", True, bounds=bounds, options=_SEARCH
            )
        return replace(self, logs=optimum.x)

    @cached_property
    def _anchors(self) -> tuple[Bool[np.ndarray, " run"], np.ndarray, np.ndarray]:
        """The runs from which it predicts; every run's covariance with them; and its own variance."""
        # A regime gets its share of them, or else any split of many runs would seem to help.
        most = math.ceil(_KNOWN * max(self.trusted.mean(), _LEAST_SHARE))
        known = np.isin(range(len(self.z)), self._order[:most])
        if len(self.z) <= _KNOWN:
            matrix = _covariance(self.z, self.logs)[0]
            return known, matrix[:, known], matrix.diagonal()
        links, variances, count = (
            np.empty((len(self.z), known.sum())),
            np.empty(len(self.z)),
            known.sum(),
        )
        for rest in np.array_split(np.flatnonzero(~known), math.ceil(len(self.z) / _KNOWN)):
            rows = np.r_[np.flatnonzero(known), rest]
            matrix = _covariance(self.z[rows], self.logs)[0]
            links[rows], variances[rows] = matrix[:, :count], matrix.diagonal()
        return known, links, variances

    @property
    def _order(self) -> np.ndarray:
        return np.random.default_rng(0).permutation(np.flatnonzero(self.trusted))

    def variances(self) -> Float[np.ndarray, " run"]:
        """The variance of each run's prediction, up to a factor."""
        known, links, prior_variances = self._anchors
        precision = lapack.inverse(links[known])[0]
        variances = prior_variances - np.sum(links @ precision * links, axis=1)
        variances[known] = 1 / precision.diagonal()
        return np.maximum(variances, variances[known].min())

    def predict(
        self, y: np.ndarray, gaps: Bool[np.ndarray, "run column"] | None = None
    ) -> np.ndarray:
        """Each run's output from the other runs; in each column, from those that have no gap there."""
        anchors, links, _ = self._anchors
        if gaps is None:
            return self._from(links, y, anchors)
        predicted = y.copy()
        _, first, kind = np.unique(np.packbits(gaps, axis=0), True, True, axis=1)
        for i, column in enumerate(first):
            same, known = kind.ravel() == i, anchors & ~gaps[:, column]
            if known.any():
                predicted[:, same] = self._from(links[:, known[anchors]], y[:, same], known)
        return predicted

    def _from(self, links: np.ndarray, y: np.ndarray, known: np.ndarray) -> np.ndarray:
        predicted, centre = np.empty_like(y), y[known].mean(axis=0)
        precision = lapack.inverse(links[known])[0]
        solved = precision @ (y[known] - centre)
        predicted[~known] = centre + links[~known] @ solved
        if self.groups is None:
            predicted[known] = y[known] - solved / precision.diagonal()[:, None]
        else:
            together = self.groups[known, None] == self.groups[known]
            predicted[known] = y[known] - np.linalg.solve(precision * together, solved)
        return predicted
