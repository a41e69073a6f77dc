"""Reduce observations to the few linear summaries that a calibration can learn from.

The likelihood of the summaries is exact, so nothing is overstated; a long record then costs no
more than a short one. The summaries span the directions in which the emulator's mean, its errors
and the discrepancy vary most, measured against the noise: as in Higdon et al. (2008), they are
principal components.
"""

import numpy as np
from scipy.linalg import null_space

from stilt_bayes.calibration.model.kennedy_ohagan import Remainder
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.pca import principal_components

SUMMARIES = 40  # the most of one variable. The likelihood's cost grows as their cube
_SIZES = (16, 24)  # the smaller numbers that are used: few, since each is compiled
_FAINT = 0.3  # of the noise: a direction that varies less says next to nothing
_POINTS = 256  # of the prior, which show the directions in which the mean varies


def reduce(
    seen: Observations, means: np.ndarray, patterns: np.ndarray, floor: float, most: int
) -> tuple[np.ndarray, Remainder]:
    """The weights (summary, observation) of summaries whose noise is white, and what they leave out.

    `means` are the emulator's over the prior, and `patterns` are typical errors and discrepancies.
    `floor` is the least sd of any observation.
    """
    count, whiten = len(seen), seen.normal_noise.whitener(floor)
    # Where a group's own mean was taken off, no summary may depend on its level.
    levels = np.linalg.qr(whiten(seen.levels()).T)[0]
    if count <= most:
        directions = null_space(levels.T).T if levels.size else np.eye(count)
        return whiten(directions, transposed=True), Remainder(0.0, 0.0, floor**2)
    centre, means = means.mean(axis=0), means[:_POINTS]
    rows = whiten(
        np.vstack([(means - centre) / np.sqrt(len(means)), patterns, centre, seen.value - centre])
    )
    rows -= rows @ levels @ levels.T
    leading = principal_components(rows[:-1])
    sizes, directions = leading.sizes, leading.axes
    needed = most if seen.noise.sd is None else np.sum(sizes > _FAINT)
    kept = min(next((n for n in _SIZES if n >= needed), most), most, count - levels.shape[1])
    # Directions of no size are arbitrary, and could lie along a level.
    both = np.linalg.qr(np.hstack([levels, directions[:kept].T]))[0]
    directions, error = both[:, levels.shape[1] :].T, rows[-1]
    squares = np.sum((error - error @ directions.T @ directions) ** 2)
    left = count - levels.shape[1] - kept
    least = np.sum(sizes[kept:] ** 2) / max(left, 1) + floor**2
    return whiten(directions, transposed=True), Remainder(left, squares, least)
