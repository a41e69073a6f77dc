"""Observations of a period's maximum, minimum or median, as weights on the output's times in it.

Where every run peaks at the same time, the maximum is simply the value then. Otherwise the runs show
which weighted sum stands for it, by ridge regression, and left-out runs show the error of that.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import sparse

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.arrays import ROUNDING, TINY
from stilt_bayes.support.errors import InputError

STATISTICS: dict[str, Callable[..., np.ndarray]] = {
    "mean": np.mean,
    "maximum": np.max,
    "minimum": np.min,
    "median": np.median,
}
# Penalties, as shares of the largest variance. Less would let the weights magnify an emulator's errors.
_RIDGES = 10.0 ** np.arange(-5, 2)
# The error, over the statistic's sd among the runs: that is too large to go on with, and that may
# be ignored where the noise has no sd to add it to.
_TOO_ROUGH, _NEGLIGIBLE = 0.2, 0.02


def _standing_for(
    series: Float[np.ndarray, "run time"], statistic: str
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " run"]]:
    """Weights that sum to one, so that an offset passes through them; and each run's held-out error."""
    values = STATISTICS[statistic](series, axis=1)
    distances = np.abs(series - values[:, None])
    nearest = distances <= distances.min(axis=1, keepdims=True) + ROUNDING * np.ptp(series)
    usual = (nearest / nearest.sum(axis=1, keepdims=True)).mean(axis=0)
    left = values - series @ usual
    vectors, sizes, axes = np.linalg.svd(series - series.mean(axis=1, keepdims=True), False)
    fits = [(usual, left)]
    for ridge in _RIDGES * sizes[0] ** 2 + TINY:
        kept, along = sizes**2 / (sizes**2 + ridge), vectors.T @ left
        errors = (left - vectors @ (kept * along)) / (1 - vectors**2 @ kept + ROUNDING)
        fits.append((usual + (sizes / (sizes**2 + ridge) * along) @ axes, errors))
    return min(fits, key=lambda fit: float(np.sum(fit[1] ** 2)))


def as_statistic(
    seen: Observations, runs: Runs, members: Sequence[np.ndarray], statistic: str, notes: list[str]
) -> Observations:
    """Means over periods as another statistic. `members` are the times in each one's period."""
    times, places = runs.variable.shape
    y, rows, errors, values = runs.y.reshape(len(runs), times, places), [], [], []
    for i, at in enumerate(members):
        of_mean = seen.weights[[i]]
        place = np.bincount(of_mean.indices % places, of_mean.data, places)
        cells = np.flatnonzero(place)
        series = y[:, at[:, None], cells] @ place[cells]
        weights, error = _standing_for(series, statistic)
        entries = np.outer(weights, place[cells]).ravel(), (at[:, None] * places + cells).ravel()
        rows.append(sparse.csr_array((*entries, [0, len(entries[0])]), of_mean.shape))
        errors.append(error)
        values.append(STATISTICS[statistic](series, axis=1))
    sd = np.sqrt(np.mean(np.square(errors), axis=1))
    share = float(np.linalg.norm(sd) / (np.linalg.norm(np.std(values, axis=1)) + TINY))
    noise = seen.noise
    additive = not noise.positive and noise.sd is not None
    if share > (_TOO_ROUGH if additive else _NEGLIGIBLE):
        raise InputError(
            f"The observations are each period's {statistic}, whose time differs so much among the runs "
            f"that this emulator would misstate it by {share:.0%} of their sd. Fit an emulator of the "
            f'{statistic} itself, as in ensemble.derive(lambda y: y.resample(time="MS").'
            f"{STATISTICS[statistic].__name__}())."
        )
    if additive and share > ROUNDING:
        # Errors that go together do not average out, so each counts as many times as they agree.
        sd = sd * np.linalg.norm(errors / (sd[:, None] + TINY), 2) / np.sqrt(len(runs))
        covariance = None if noise.covariance is None else noise.covariance + np.diag(sd**2)
        noise = replace(noise, sd=np.hypot(noise.sd, sd), covariance=covariance)  # type: ignore[arg-type]
    allowed = f", to within {share:.1%} of the runs' sd" if share > ROUNDING else ""
    notes.append(f"Each observation is compared with the {statistic} over its period{allowed}.")
    weights = sparse.csr_array(sparse.vstack(rows))
    weights.data[np.abs(weights.data) < ROUNDING] = 0
    weights.eliminate_zeros()
    return replace(seen, weights=weights, noise=noise)
