"""Lanes: what keeps the fine detail of a long record from outvoting its levels.

Where errors are remembered over many observations, their likelihood is nearly that of the steps from one
to the next. A real simulator's steps are wrong in ways that no autoregression describes, such as a peak
that comes a day late. Hundreds of them then pull the inputs far from any that fit the levels (Evin et al.
2014). So such a record is dealt out in turn to several lanes, within which neighbours are less alike. Each
lane's likelihood is exact, and their geometric mean is used: a composite likelihood (Varin, Reid and Firth
2011). Every observation counts, and the posterior is as wide as one lane would make it.
"""

import numpy as np
from scipy import stats

from stilt_bayes.calibration.model.errors.memory import Chains
from stilt_bayes.observations.discrepancy import Locations

_LEAST = 50  # observations in a lane: from fewer, the errors' own parameters are poorly learnt
# Neighbours count as alike if their rank correlation is above this, and beyond so many standard errors.
_ALIKE, _BY_CHANCE = 0.1, 2.0


def lanes_of(residuals: np.ndarray, white: np.ndarray, at: Locations) -> int:
    """For one variable, from the residuals that no summary explains.

    `white` is what the summaries leave of some samples of white noise, which is not white itself.
    """
    chains = Chains.of(at)
    chain, lanes = np.cumsum(~chains.follows), 1
    shares = stats.rankdata(np.vstack([residuals, white])[:, chains.order], axis=1) / (
        len(chain) + 1
    )
    ranks = np.sqrt(12) * (shares - 1 / 2)  # of variance one
    alike = max(_ALIKE, _BY_CHANCE / np.sqrt(len(chain)))
    while lanes < np.bincount(chain).max() // _LEAST:
        products = (ranks[:, lanes:] * ranks[:, :-lanes])[:, chain[lanes:] == chain[:-lanes]]
        if products[0].mean() - products[1:].mean() <= alike:
            break
        lanes += 1
    return lanes
