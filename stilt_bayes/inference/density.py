"""A posterior as the calibration's sampler takes it.

A point has two forms. The sampler holds normal scores z, which are standard normal under independent
priors. The posterior's own functions take a *place*, which has the same scores; but where a prior is a
range, it has the share of that range, from 0 to 1. A simulator is smooth in those shares, and so the ridges
of a posterior are straightest there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from stilt_bayes.gp.runtime import Array
from stilt_bayes.inference.proposal import log_normal_density
from stilt_bayes.inference.transport import Population

_FEW_INPUTS = 10


class Differentiable(Protocol):
    """A pytree with a smooth version of the posterior. It only steers moves, so it need not be exact."""

    def __call__(self, place: Float[Array, " coordinate"]) -> tuple[Array, Array]:
        """As `Density.log_prior` and `Density.log_likelihood`, at one place."""


@dataclass(frozen=True)
class Density:
    """Its functions take places (point, coordinate)."""

    log_prior: Callable[[np.ndarray], np.ndarray]  # over that of independent coordinates
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    start: Callable[[int, int], np.ndarray]  # so many draws from the prior, by a seed
    smooth: Differentiable
    bounded: Bool[np.ndarray, " coordinate"]  # those that are the share of a range
    discrete: Bool[np.ndarray, " coordinate"]  # those that stand for one of a few values
    searched: Bool[np.ndarray, " coordinate"]  # those in which separate modes are looked for
    # From normal scores to what is reported of them, in which the chains must agree.
    reported: Callable[[Population], Population] = np.asarray
    batch: int = 64  # of points, whose gradients are taken at once

    @property
    def has_many_inputs(self) -> bool:
        """Whether gradients pay from the start. They take seconds to compile."""
        return np.sum(self.searched & ~self.discrete) > _FEW_INPUTS

    def places(self, z: Population) -> Population:
        """Those of normal scores."""
        return np.where(self.bounded, special.ndtr(z), z)

    def scores(self, places: Population) -> Population:
        """The inverse of `places`."""
        return np.where(self.bounded, special.ndtri(places), places)

    def parts(self, z: Population) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and the log-likelihood of normal scores."""
        places, likelihood = self.places(z), np.full(len(z), -np.inf)
        prior = self.log_prior(places) + log_normal_density(z)
        if (possible := np.isfinite(prior)).any():
            likelihood[possible] = self.log_likelihood(places[possible])
        return prior, np.where(np.isfinite(likelihood), likelihood, -np.inf)

    def __call__(self, z: Population) -> np.ndarray:
        """Their log-density."""
        return np.add(*self.parts(z))
