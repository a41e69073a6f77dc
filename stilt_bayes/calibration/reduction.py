"""Reduce observations to the few linear summaries that a calibration can learn from.

The likelihood of the summaries is exact, so nothing is overstated; a long record then costs no
more than a short one. The summaries span the directions in which the emulator's mean, its errors
and the discrepancy vary most, measured against the noise.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.linalg import null_space, solve_triangular

from stilt_bayes.calibration.survey import Survey
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble import periods
from stilt_bayes.ensemble.observations import Observations

SUMMARIES = 40
_KNOTS = 40  # times at which the discrepancy is defined; it is linear between them


def control_features(emulator: Emulator, seen: Observations, settings: np.ndarray) -> np.ndarray:
    """Settings of the controls as features whose range is 1, with a column for each category."""
    space, columns = emulator.ensemble.space, [np.empty((len(settings), 0))]
    for i, values in zip(seen.controls, settings.T):
        if space.text[i]:
            columns.append((values[:, None] == np.arange(space.upper[i] + 1)) * 0.5**0.5)
        else:
            columns.append(
                (values[:, None] - space.lower[i]) / (space.upper[i] - space.lower[i] or 1.0)
            )
    return np.hstack(columns)


def discrepancy_knots(
    emulator: Emulator, seen: Observations
) -> tuple[np.ndarray, sparse.csr_array]:
    """The knots (s, 1 + control), and the weights (o, s) that interpolate between them."""
    times, (settings, group) = np.unique(seen.elapsed), seen.groups()
    if len(times) > _KNOTS:
        times = np.linspace(times[0], times[-1], _KNOTS)
    rows, where, weights = sparse.find(periods.interpolation(times, seen.elapsed))
    used, columns = np.unique(group[rows] * len(times) + where, return_inverse=True)
    matrix = sparse.csr_array((weights, (rows, columns)), (len(group), len(used)))
    controls = control_features(emulator, seen, settings)[used // len(times)]
    return np.column_stack([times[used % len(times)], controls]), matrix


def reduce(
    seen: Observations, survey: Survey, patterns: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The summaries' weights (r, o), under which the noise is white; and `CalibrationData.rest`.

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
    if count <= SUMMARIES:
        directions = null_space(levels.T).T if levels.size else np.eye(count)
        return whiten(directions, transposed=True), np.array([0.0, 0.0, floor**2])
    centre, means = survey.mean.mean(axis=0), survey.mean[:256]
    rows = whiten(
        np.vstack([(means - centre) / np.sqrt(len(means)), patterns, centre, seen.value - centre])
    )
    rows -= rows @ levels @ levels.T
    _, sizes, directions = np.linalg.svd(rows[:-1], full_matrices=False)
    # Directions of no size are arbitrary, and could lie along a level.
    kept = min(SUMMARIES, count - levels.shape[1])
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
