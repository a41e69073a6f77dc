"""Taking some of many values, and working through many values in pieces."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "point input"]  # each a value of every input

# Guards against dividing by zero, too small to change any other result. The second may be squared.
TINY, SMALL = 1e-300, 1e-100
ROUNDING = 1e-9  # a relative difference that a few sums can leave, and that no data could show
_SAME = 1e-12  # a squared distance, over the greatest, at which two points are one


def spaced(total: int, count: int) -> np.ndarray:
    """At most `count` evenly spaced positions among `total`."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // (2 * count)


def strided(total: int, most: int) -> slice:
    """Every nth of `total` positions, so that no more than `most` are taken."""
    return slice(None, None, math.ceil(total / most))


def pieces(total: int, size: int) -> Iterator[slice]:
    """Slices of `size` positions that cover `total`. The last may be shorter."""
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def power_of_two(value: float, least: int = 1, most: float = math.inf) -> int:
    """The greatest power of two up to `value`, within limits. Few sizes mean few compilations."""
    return 2 ** int(math.log2(min(max(value, least), most)))


def spread_out(points: Float[np.ndarray, "point feature"], count: int) -> Int[np.ndarray, " kept"]:
    """The positions of at most so many points, each as far as can be from those before it.

    This is farthest-point sampling (Gonzalez 1985).
    """
    points = points - points.mean(axis=0)
    squares, chosen = np.sum(points**2, axis=1), [0]
    distance = np.full(len(points), np.inf)
    while len(chosen) < count:
        last = chosen[-1]
        distance = np.minimum(distance, squares + squares[last] - 2 * points @ points[last])
        if distance.max() <= _SAME * squares.max():
            break
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def mean_deviation(table: np.ndarray) -> np.ndarray:
    """Each column's mean absolute deviation from its median: a spread that outliers hardly move."""
    return np.mean(np.abs(table - np.median(table, axis=0)), axis=0)


def stratified(count: int, random: np.random.Generator) -> np.ndarray:
    """Uniform variates, one from the middle of each of `count` equal strata, in a random order."""
    return (random.permutation(count) + 0.5) / count


def resampled(weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """Positions that are repeated in proportion to some weights: systematic resampling."""
    sums = np.cumsum(weights)
    return np.searchsorted(sums[:-1], (np.arange(count) + offset) / count * sums[-1])


def nearest_among(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted number, the position of the nearest among some that are known, in any order."""
    order = np.argsort(known)
    return order[np.searchsorted((known[order][1:] + known[order][:-1]) / 2, wanted)]
