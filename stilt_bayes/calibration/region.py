"""Find the part of the unit cube in which a function stays under a cutoff."""

from collections.abc import Callable

import numpy as np

from stilt_bayes.ensemble.prior import sobol_points
from stilt_bayes.support.progress import task

_SURVEY = 16_384  # points spread over the whole space
_STAGES, _MOVES = 10, 6  # of the search for a region too small for the survey


def explore(
    measure: Callable[[np.ndarray], np.ndarray],
    dimension: int,
    cutoff: float,
    count: int,
    seed: int,
    most: int = 2**30,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray, float, float]:
    """Points of the unit cube under the cutoff, their share of it, and the least value found.

    The survey takes about `most` points at most. A region too small for it is reached by subset
    simulation (Au and Beck 2001): keep the best tenth, spread them out again under that level, and repeat.

    `start` holds points of a part of the cube, outside which the function is infinite. The share is
    then of that part.
    """
    random, moved = np.random.default_rng(seed), int(np.clip(most // 8, 1024, 4096))
    with task("History matching", _STAGES) as advance:
        if start is None:
            cube = sobol_points(dimension, max(min(_SURVEY, max(most, 2048)), count), seed)
            values = measure(cube)
        else:
            cube = np.resize(start, (moved, dimension))
            cube, values = _spread_out(measure, cube, measure(cube), np.finfo(float).max, random)
        fraction = 1.0
        for _ in range(_STAGES):
            advance(1)
            level = max(cutoff, float(np.quantile(values, 0.1)))
            if np.sum(values <= cutoff) >= 200:
                level = cutoff
            keep = values <= level
            fraction *= float(keep.mean())
            cube, values = cube[keep], values[keep]
            if level == cutoff and len(cube) >= count:
                break
            picks = np.resize(random.permutation(len(cube)), count if level == cutoff else moved)
            cube, values = _spread_out(measure, cube[picks], values[picks], level, random)
            if level == cutoff:
                break
    least = float(values.min())
    if level > cutoff:
        fraction, cube = fraction * float(np.mean(values <= cutoff)), cube[values <= cutoff]
    return cube[:count], fraction, least


def _spread_out(
    measure: Callable[[np.ndarray], np.ndarray],
    cube: np.ndarray,
    values: np.ndarray,
    level: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Metropolis moves that keep points uniform under `level`, sized by the points' own spread."""
    step = 1.2 / np.sqrt(cube.shape[1])
    for _ in range(_MOVES):
        a, b = cube[random.permutation(len(cube))], cube[random.permutation(len(cube))]
        trial = cube + step * random.uniform(0.1, 1, (len(cube), 1)) * (a - b)
        inside = ((trial >= 0) & (trial <= 1)).all(axis=1)
        found = measure(np.clip(trial, 0, 1))
        moved = inside & (found <= level)
        cube[moved], values[moved] = trial[moved], found[moved]
        step *= np.exp(2 * (moved.mean() - 0.4))
    return cube, values
