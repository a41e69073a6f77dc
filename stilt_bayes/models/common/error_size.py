"""How large an emulator's error is, by time and by point: learnt from held-out errors.

log sd = a level for each time + a linear function of three covariates: the model's own variance, the
errors of runs whose predicted series look alike, and the predicted series' slope.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from stilt_bayes.gp.runtime import Array, Numeric, module_of, picked, pytree
from stilt_bayes.models.common.narrowing import Narrowing, padded
from stilt_bayes.support.arrays import ROUNDING, SMALL, strided
from stilt_bayes.support.pca import principal_components

_AXES = 8  # of the space in which series are alike
_MOST_RUNS = 1000  # from which that space is found
_NEIGHBOURS = 0.05  # the share of the runs that count as alike
_PRIOR = np.array([1.0, 0.0, 0.0])  # trust the model's variance, until the errors say otherwise
_PRIOR_WEIGHT = 2.0  # as much as one run
_MOST_POWER = 1.5  # of a covariate: a little more than in proportion to it
# Added to the last two, so that neither can promise no error.
_LEAST_ALIKE, _LEAST_SLOPE = 0.15, 0.1
_LEAST_WIDTH = 1e-6  # of the mean squared distance, where many runs predict the same
_FLOOR = 1e-3  # of the mean slope or error: what is smaller is rounding
# That give the powers; and over which levels may be smoothed.
_MOST_COLUMNS, _WIDTHS = 500, 3 ** np.arange(8)


@pytree
class ErrorSize:
    """The fitted size of errors, in units of the standardised output."""

    axes: Float[Array, "axis column"]
    anchors: Float[Array, "run axis"]  # the runs' predicted series, on those axes
    bandwidth: Numeric
    relative: Float[Array, "run column"]  # each run's error over that time's mean error
    trusted: Bool[Array, " run"]
    drift: Float[Array, " column"]  # the runs' mean series
    neighbours: Int[Array, "2 column"]  # the times before and after each time
    steepness: Float[Array, " column"]  # the typical slope
    coefficients: Float[Array, " 3"]
    level: Float[Array, " column"]

    def at(self, columns: np.ndarray) -> Self:
        """The sizes of some columns alone. They still follow from whole series."""
        kept = ("relative", "neighbours", "steepness", "level")
        return replace(self, **{name: getattr(self, name)[..., columns] for name in kept})

    def narrowed(self, narrowing: Narrowing) -> Self:
        """For series that keep the `neighbours`, and their products with the `axes`."""
        return replace(
            self,
            axes=narrowing.series(self.axes),
            drift=narrowing.series(self.drift),
            neighbours=narrowing.positions(self.neighbours),
        )

    def padded(self) -> Self:
        """With further runs, which count for nothing."""
        return replace(
            self,
            anchors=padded(self.anchors, -2),
            relative=padded(self.relative, -2),
            trusted=padded(self.trusted, -1),
        )

    def covariates(self, series: Array, spread: Array, allowed: Numeric) -> list[Array]:
        """Three of (q, n), for series (q, n), relative variances (q,) or (q, n), and usable runs (q, p)."""
        xp, place = module_of(series), series @ self.axes.T
        d2 = xp.sum(place**2, axis=1, keepdims=True) + xp.sum(self.anchors**2, axis=1)
        near = 1 / (1 + xp.maximum(d2 - 2 * place @ self.anchors.T, 0.0) / self.bandwidth)
        weights = allowed * self.trusted * near * near * near
        alike = (weights @ self.relative + SMALL) / (weights.sum(axis=1, keepdims=True) + SMALL)
        slope = _slope(series, self.drift, self.neighbours) / self.steepness
        log_sd = xp.broadcast_to(0.5 * xp.log(spread).reshape(len(series), -1), slope.shape)
        return [log_sd, xp.log(alike + _LEAST_ALIKE), 0.5 * xp.log(slope**2 + _LEAST_SLOPE)]

    def __call__(self, series: Array, spread: Array, allowed: Numeric) -> Array:
        """The size, (q, n)."""
        log_sd, alike, slope = self.covariates(series, spread, allowed)
        a, b, c = self.coefficients
        return self.level * module_of(series).exp(a * log_sd + b * alike + c * slope)


def _slope(series: Array, drift: Array, neighbours: Array) -> Array:
    before, after = neighbours
    return picked(series, after) - picked(series, before) + (drift[after] - drift[before])


def learn(
    predicted: np.ndarray,
    errors: np.ndarray,
    spread: np.ndarray,
    trusted: np.ndarray,
    drift: np.ndarray,
    order: np.ndarray,
    groups: np.ndarray | None = None,
) -> tuple[ErrorSize, np.ndarray, np.ndarray]:
    """Fit the sizes to held-out predictions and errors (p, n), whose times `order` sorts.

    Runs of one of the `groups` say nothing of each other. The size is that of the mean absolute
    error. Also returns the sorted columns in which runs differ, and the trusted runs' errors there
    over what the covariates alone make of them.
    """
    runs, times = errors.shape
    relative = np.abs(errors) * trusted[:, None]
    typical = relative[trusted].mean(axis=0)
    live = order[typical[order] > 0]  # the times at which runs differ, sorted
    relative[:, live] /= typical[live]
    relative[:, typical == 0] = 1

    some = predicted[trusted][strided(trusted.sum(), _MOST_RUNS)]
    axes = principal_components(some, _AXES, quick=True).axes
    anchors = predicted @ axes.T
    d2 = np.sort(cdist(some @ axes.T, some @ axes.T, "sqeuclidean"), axis=1)
    near = min(max(3, int(_NEIGHBOURS * len(d2))) + 1, len(d2) - 1)
    bandwidth = np.median(d2[:, near]) + _LEAST_WIDTH * d2.mean() + SMALL
    rank = np.argsort(order)
    neighbours = order[np.clip([rank - 1, rank + 1], 0, times - 1)]
    steepness = np.sqrt(np.mean(_slope(predicted[trusted], drift, neighbours) ** 2, axis=0))
    # Where all runs have levelled off, a slope is mere rounding and must not count.
    steepness += _FLOOR * steepness.mean() + ROUNDING
    size = ErrorSize(
        axes,
        anchors,
        bandwidth,
        relative,
        trusted,
        drift,
        neighbours,
        steepness,
        coefficients=_PRIOR,
        level=typical,
    )

    groups = np.arange(runs) if groups is None else groups
    covariates = size.covariates(predicted, spread, groups[:, None] != groups)
    kept, sample = np.ix_(trusted, live), np.ix_(trusted, live[strided(len(live), _MOST_COLUMNS)])
    coefficients = _coefficients(
        np.stack([covariate[sample] for covariate in covariates], -1), relative[sample]
    )
    scaled = errors[kept]
    for coefficient in coefficients:
        scaled *= np.exp(-coefficient * covariates.pop(0)[kept])
    level = np.zeros(times)
    level[live] = _levels(np.abs(scaled))
    return replace(size, coefficients=coefficients, level=level), live, scaled


def _coefficients(covariates: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """Maximise a Laplace likelihood, in which each run counts once and each time has its level."""
    covariates, runs = covariates - covariates.mean(axis=0), len(covariates)

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        scaled = relative * np.exp(-covariates @ coefficients)
        level, offset = scaled.mean(axis=0), coefficients - _PRIOR
        slope = -np.einsum("pn,pnk->k", scaled / level, covariates) / scaled.size
        value = 2 * runs * np.log(level).mean() + _PRIOR_WEIGHT * offset @ offset
        return value, 2 * runs * slope + 2 * _PRIOR_WEIGHT * offset

    return minimize(
        loss, _PRIOR, jac=True, method="L-BFGS-B", bounds=[(0, _MOST_POWER)] * len(_PRIOR)
    ).x


def _levels(sizes: np.ndarray) -> np.ndarray:
    """Each time's mean error, smoothed along time as far as that predicts a left-out run better."""
    runs, times = sizes.shape
    others = (sizes.sum(axis=0) - sizes) / (runs - 1)
    others = np.maximum(others, _FLOOR * sizes.mean(axis=0))

    def smooth(values: np.ndarray, width: int) -> np.ndarray:
        return np.exp(uniform_filter1d(np.log(values), width, mode="reflect"))

    def loss(width: int) -> float:
        level = smooth(others, width)
        return float(np.mean(np.log(level) + sizes / level))

    widths = _WIDTHS[2 * times > _WIDTHS]
    return smooth(sizes.mean(axis=0), min(widths, key=loss))
