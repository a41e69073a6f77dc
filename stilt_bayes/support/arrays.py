"""Taking some of many values, and working through many values in pieces."""

import math
from collections.abc import Iterator

import numpy as np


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
