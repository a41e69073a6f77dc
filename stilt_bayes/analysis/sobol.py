"""Sobol indices and main effects, for inputs that are independent.

First-order indices follow Saltelli et al. (2010), and total ones Jansen (1999). Each comes from
several scrambled Sobol sequences, whose scatter gives its Monte Carlo error.
"""

import math
from collections.abc import Callable

import numpy as np

from stilt_bayes.analysis.decomposition import LEVELS, Decomposition
from stilt_bayes.ensemble.prior import InputPrior
from stilt_bayes.ensemble.region import sobol_points
from stilt_bayes.support.errors import InputError
from stilt_bayes.support.progress import task

_REPLICATES = 8  # whose scatter gives the error to about a quarter
_BACKGROUND = 128  # points that are averaged at each value of a main effect
_BATCH = 2_000_000  # predicted values that are held at once
# A stated distribution's draws beyond this share are noise, so curves stop there.
_OUTERMOST = 0.005


def decompose(
    mean: Callable[[np.ndarray], np.ndarray],
    prior: InputPrior,
    samples: int,
    seed: int,
    background: int = 0,
) -> Decomposition:
    """For a function from points to output, with so many base points and background points."""
    if not (count := len(prior.free)):
        raise InputError("Every input is held at one value. Leave at least one uncertain.")

    def simulate(u: np.ndarray) -> np.ndarray:
        return mean(prior.transform(u))

    others = sobol_points(count, background or _BACKGROUND, (seed, _REPLICATES))
    centre, each, sums = simulate(others).mean(axis=0), samples // _REPLICATES, []
    with task("Sensitivity", _REPLICATES) as advance:
        for replicate in range(_REPLICATES):
            cube = sobol_points(2 * count, each, (seed, replicate))
            parts = np.array_split(cube, min(math.ceil(each * len(centre) / _BATCH), each))
            sums.append(sum(_sums(simulate, part, centre) for part in parts))
            advance(1)
    first_order, total, square, offset = np.stack(sums, axis=1) / each
    values, effects = np.empty((count, LEVELS)), np.empty((count, LEVELS, len(centre)))
    for i, own in enumerate(prior.marginals[i] for i in prior.free):
        edge = 0.0 if own.table is None else _OUTERMOST
        shares = np.clip(np.linspace(0, 1, LEVELS), edge, 1 - edge)
        values[i], held = own.quantile(shares), np.arange(count) == i
        effects[i] = [simulate(np.where(held, share, others)).mean(axis=0) for share in shares]
    owed = {"first_order": first_order, "total": total}
    return Decomposition(
        inputs=prior.free, owed=owed, variance=square - offset**2, values=values, effects=effects
    )


def _sums(
    simulate: Callable[[np.ndarray], np.ndarray], cube: np.ndarray, centre: np.ndarray
) -> np.ndarray:
    """Sums over base points (4, input, time): for both indices, of squares, and of values."""
    a, b = np.split(cube, 2, axis=1)
    at_a, at_b = simulate(a) - centre, simulate(b) - centre
    sums = np.empty((4, a.shape[1], len(centre)))
    sums[2], sums[3] = np.sum(at_a**2 + at_b**2, axis=0) / 2, np.sum(at_a + at_b, axis=0) / 2
    for i in range(a.shape[1]):
        change = simulate(np.where(np.arange(a.shape[1]) == i, b, a)) - centre - at_a
        sums[0, i], sums[1, i] = np.sum(at_b * change, axis=0), np.sum(change**2, axis=0) / 2
    return sums
