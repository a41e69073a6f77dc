"""Of very many runs, an even sample that a model can be conditioned on."""

import numpy as np
from jaxtyping import Int

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.support.arrays import spread_out
from stilt_bayes.views import scales
from stilt_bayes.views.screening import ScreeningGP


def thinned(runs: Runs, count: int) -> Int[np.ndarray, " kept"]:
    """So many runs, spread out most along the inputs that matter most. Repeats fill any room."""
    z = scales.features(runs, scales.first_origins(runs, None))[0]
    chosen = spread_out(z * ScreeningGP.start(z, None).fitted(runs.compared(runs.y)).stretch, count)
    rest = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(len(runs)), chosen))
    return np.sort(np.r_[chosen, rest][:count])
