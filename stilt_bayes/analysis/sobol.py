"""Sobol indices and main effects, for inputs that are independent.

First-order indices follow Saltelli et al. (2010), total ones Jansen (1999), and those of pairs
Saltelli (2002). Each comes from several scrambled Sobol sequences, whose scatter gives its
Monte Carlo error.
"""

import math
from collections.abc import Callable

import numpy as np

from stilt_bayes.analysis.decomposition import LEVELS, Decomposition, InputGroups, membership
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.ensemble.inputs.region import sobol_points
from stilt_bayes.support.progress import task

REPLICATES = 8  # whose scatter gives the error to about a quarter
_BACKGROUND = 128  # points that are averaged at each value of a main effect
_BATCH = 2_000_000  # predicted values that are held at once
# A stated distribution's draws beyond this share are noise, so curves stop there.
_OUTERMOST = 0.005


def decompose(
    mean: Callable[[np.ndarray], np.ndarray],
    prior: InputPrior,
    groups: InputGroups,
    second_order: bool,
    samples: int,
    seed: int,
    background: int = 0,
) -> Decomposition:
    """For a function from points to output, with so many base points and background points."""
    count, masks = len(prior.free), membership(groups, prior.free)

    def simulate(u: np.ndarray) -> np.ndarray:
        return mean(prior.transform(u))

    others = sobol_points(count, background or _BACKGROUND, (seed, REPLICATES))
    centre, each, sums = simulate(others).mean(axis=0), samples // REPLICATES, []
    with task("Finding which inputs matter", REPLICATES) as advance:
        for replicate in range(REPLICATES):
            cube = sobol_points(2 * count, each, (seed, replicate))
            held = len(centre) * (len(masks) if second_order else 1)
            parts = np.array_split(cube, min(math.ceil(each * held / _BATCH), each))
            sums.append(sum(_sums(simulate, part, centre, masks, second_order) for part in parts))
            advance(1)
    first_order, total, square, offset, *others_of_pairs = np.stack(sums, axis=1) / each
    pairs = None
    if second_order:
        pairs = np.stack(others_of_pairs, axis=2)
        pairs = (pairs + pairs.swapaxes(1, 2)) / 2 * ~np.eye(len(masks), dtype=bool)[..., None]
    values, effects = np.empty((count, LEVELS)), np.empty((count, LEVELS, len(centre)))
    for i, marginal in enumerate(prior.marginals[i] for i in prior.free):
        edge = 0.0 if marginal.table is None else _OUTERMOST
        shares = np.clip(np.linspace(0, 1, LEVELS), edge, 1 - edge)
        values[i], held = marginal.quantile(shares), np.arange(count) == i
        effects[i] = [simulate(np.where(held, share, others)).mean(axis=0) for share in shares]
    owed = {"first_order": first_order, "total": total}
    return Decomposition(
        inputs=prior.free,
        groups=groups,
        owed=owed,
        variance=square - offset**2,
        values=values,
        effects=effects,
        pairs=pairs,
    )


def _sums(
    simulate: Callable[[np.ndarray], np.ndarray],
    cube: np.ndarray,
    centre: np.ndarray,
    masks: np.ndarray,
    second_order: bool,
) -> np.ndarray:
    """Sums over base points (·, group, column): for both indices, of squares, and of values.

    With `second_order`, those for the interaction with each group follow.
    """
    a, b = np.split(cube, 2, axis=1)
    at_a, at_b = simulate(a) - centre, simulate(b) - centre
    sums, changes = np.empty((4 + second_order * len(masks), len(masks), len(centre))), []
    sums[2], sums[3] = np.sum(at_a**2 + at_b**2, axis=0) / 2, np.sum(at_a + at_b, axis=0) / 2
    for i, mask in enumerate(masks):
        change = simulate(np.where(mask, b, a)) - centre - at_a
        sums[0, i], sums[1, i] = np.sum(at_b * change, axis=0), np.sum(change**2, axis=0) / 2
        changes += [change] * second_order
    # The product of two changes, one from each side, leaves only what the pair does together.
    for j, mask in enumerate(masks if second_order else ()):
        back = simulate(np.where(mask, a, b)) - centre - at_b
        sums[4 + j] = [np.sum(change * back, axis=0) for change in changes]
    return sums
