"""The particles' recent states, from which moves learn the posterior's shape.

A few hundred particles show it poorly, and just after they are resampled half of them are copies. Their
states at earlier powers of the likelihood serve too, once they are weighted for the present one.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import special

from stilt_bayes.inference.transport import Population
from stilt_bayes.support.arrays import resampled

_REMEMBERED = 24  # states. Particles have forgotten their start two or three times in so many
_RECALLED = 4  # points for each particle. More take longer to fit to than they save


class _State(NamedTuple):
    z: Population
    likelihood: np.ndarray  # its logarithm
    beta: float


class History:
    """Each half of a population has its own."""

    def __init__(self) -> None:
        self.states: deque[_State] = deque(maxlen=_REMEMBERED)

    def add(self, z: Population, likelihood: np.ndarray, beta: float) -> None:
        """Remember a state, and forget the oldest."""
        self.states.append(_State(z, likelihood.copy(), beta))

    @property
    def latest(self) -> _State:
        return self.states[-1]

    def recalled(self, half: int) -> Population:
        """A sample for the latest power. Each state counts by its effective number of particles."""
        points, weights = [], []
        for z, likelihood, beta in self.states:
            shares = special.softmax((self.latest.beta - beta) * np.split(likelihood, 2)[half])
            points.append(np.split(z, 2)[half])
            weights.append(shares / (shares @ shares))
        # In order of a coordinate, copies lie side by side, and so are thinned first.
        order = np.argsort(np.vstack(points)[:, -1], kind="stable")
        chosen = resampled(np.concatenate(weights)[order], _RECALLED * len(points[-1]))
        return np.vstack(points)[order[chosen]]
