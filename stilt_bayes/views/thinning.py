"""Of very many runs, an even sample that a model can be conditioned on."""

import numpy as np
from jaxtyping import Float, Int

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.views import scales
from stilt_bayes.views.pilot import Pilot


def spread_out(points: Float[np.ndarray, "point feature"], count: int) -> Int[np.ndarray, " kept"]:
    """The positions of at most so many points, each as far as can be from those before it."""
    points = points - points.mean(axis=0)
    squares, chosen = np.sum(points**2, axis=1), [0]
    distance = np.full(len(points), np.inf)
    while len(chosen) < count:
        last = chosen[-1]
        distance = np.minimum(distance, squares + squares[last] - 2 * points @ points[last])
        if distance.max() <= 1e-12 * squares.max():
            break
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def thinned(runs: Runs, count: int) -> Int[np.ndarray, " kept"]:
    """So many runs, spread out most along the inputs that matter most. Repeats fill any room."""
    z = scales.features(runs, scales.first_origins(runs, None))[0]
    relevance = Pilot.start(z, None).fitted(runs.compared(runs.y)).relevance
    chosen = spread_out(z * np.sqrt(np.maximum(relevance, 0.01 * relevance.max())), count)
    rest = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(len(runs)), chosen))
    return np.sort(np.r_[chosen, rest][:count])
