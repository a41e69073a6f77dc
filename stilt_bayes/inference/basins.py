"""The separate modes among a posterior's draws, and the top of each."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from stilt_bayes.inference.map import Search, descend
from stilt_bayes.inference.transport import Population
from stilt_bayes.support.arrays import TINY

LogDensity = Callable[[Population], np.ndarray]  # the logarithm of one, for many points
_POINTS, _NEIGHBOURS = 384, 6  # enough that a mode of 1% has several
_VALLEY = 3.0  # the dip in log-density that separates two draws
_STEP = 1e-3  # of a finite difference, in the posterior's sds
_APART = 1e3  # in sds, between draws of different kinds, which are never joined
_LEAST_SD, _CLIMB = 1e-6, Search(1e-7, 60)  # the climb starts near the top, so it is short


def basins(density: LogDensity, z: Population, kinds: np.ndarray) -> Int[np.ndarray, " point"]:
    """A label for each draw: those of one kind share it, if no valley lies between them."""
    scaled = np.column_stack([z / (z.std(axis=0) + TINY), _APART * kinds])
    some = np.linspace(0, len(z) - 1, min(len(z), _POINTS)).astype(int)
    distances, lp = cdist(scaled[some], scaled[some]), density(z[some])
    labels = np.arange(len(some))
    # First each draw's nearest neighbours, and then the nearest in any other group.
    for _ in range(3):
        apart = np.where(labels[:, None] == labels, np.inf, distances)
        ends = np.argsort(apart, axis=1)[:, : _NEIGHBOURS // 2]
        a, b = np.repeat(np.arange(len(some)), ends.shape[1]), ends.ravel()
        a, b = a[apart[a, b] < _APART / 2], b[apart[a, b] < _APART / 2]
        if not a.size:
            break
        joined = density((z[some[a]] + z[some[b]]) / 2) > np.minimum(lp[a], lp[b]) - _VALLEY
        edges = (np.ones(joined.sum()), (labels[a[joined]], labels[b[joined]]))
        labels = connected_components(sparse.coo_array(edges, distances.shape), False)[1][labels]
    return np.unique(labels[cdist(scaled, scaled[some]).argmin(axis=1)], return_inverse=True)[1]


def summit(density: LogDensity, z: Population, held: np.ndarray) -> tuple[np.ndarray, float]:
    """The top that MAP reaches from the highest of some draws, and its height.

    `held` masks the coordinates that stay.
    """
    start = z[density(z).argmax()]
    steps = np.diag(np.maximum(z.std(axis=0), _LEAST_SD))[~held]

    if held.all():
        return start, density(start[None])[0]

    def objective(w: np.ndarray) -> tuple[float, np.ndarray]:
        nudges = _STEP * np.vstack([0 * start, steps, -steps])
        heights = -density(start + w @ steps + nudges)
        with np.errstate(invalid="ignore"):
            return heights[0], np.subtract(*np.split(heights[1:], 2)) / (2 * _STEP)

    top = descend(objective, np.zeros(len(steps)), 1.0, _CLIMB)
    return start + top.x @ steps, -top.fun
