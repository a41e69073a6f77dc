"""Reduce observations to the few linear summaries that a calibration can learn from.

The likelihood of the summaries is exact, so nothing is overstated; a long record then costs no
more than a short one. The summaries span the directions in which the emulator's mean, its errors
and the discrepancy vary most, measured against the noise.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space, solve_triangular

from stilt_bayes.calibration.survey import Survey
from stilt_bayes.ensemble.observations import Observations

SUMMARIES = 40
_SIZES = (16, 24)
_FAINT = 0.3  # of the noise: a direction that varies less says next to nothing


def reduce(
    seen: Observations, survey: Survey, patterns: np.ndarray, floor: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """At most so many summaries' weights (r, o), under which the noise is white; and `CalibrationData.rest`.

    `patterns` (k, o) are typical errors and discrepancies, and `floor` is the least sd of any observation.
    """
    count = len(seen.value)
    if seen.covariance is not None:
        values, vectors = np.linalg.eigh(seen.covariance)
        factor = vectors * np.sqrt(np.maximum(values, floor**2))
        root = np.transpose(np.linalg.qr(factor.T, mode="r"))
    else:
        sd = np.ones(count) if seen.sd is None else np.maximum(seen.sd, floor)

    def whiten(rows: np.ndarray, transposed: bool = False) -> np.ndarray:
        if seen.covariance is None:
            return rows / sd
        return solve_triangular(root, rows.T, lower=True, trans=int(transposed)).T

    # Where a group's own mean was taken off, no summary may depend on its level.
    levels = np.linalg.qr(whiten(seen.levels()).T)[0]
    if count <= most:
        directions = null_space(levels.T).T if levels.size else np.eye(count)
        return whiten(directions, transposed=True), np.array([0.0, 0.0, floor**2])
    centre, means = survey.mean.mean(axis=0), survey.mean[:256]
    rows = whiten(
        np.vstack([(means - centre) / np.sqrt(len(means)), patterns, centre, seen.value - centre])
    )
    rows -= rows @ levels @ levels.T
    _, sizes, directions = np.linalg.svd(rows[:-1], full_matrices=False)
    # Directions of no size are arbitrary, and could lie along a level.
    needed = most if seen.sd is None else np.sum(sizes > _FAINT)
    # Few sizes are used, since each is compiled.
    kept = min(next((n for n in _SIZES if n >= needed), most), most, count - levels.shape[1])
    both = np.linalg.qr(np.hstack([levels, directions[:kept].T]))[0]
    directions, error = both[:, levels.shape[1] :].T, rows[-1]
    squares = np.sum((error - error @ directions.T @ directions) ** 2)
    left = count - levels.shape[1] - kept
    least = np.sum(sizes[kept:] ** 2) / max(left, 1) + floor**2
    return whiten(directions, transposed=True), np.array([left, squares, least])


def series_maps(
    seen: Observations, weights: np.ndarray
) -> Float[np.ndarray, "setting summary column"]:
    """The summaries (summary, observation) as maps of the simulator's series."""
    settings, group = seen.groups()
    return np.stack([(weights * (group == g)) @ seen.weights for g in range(len(settings))])
