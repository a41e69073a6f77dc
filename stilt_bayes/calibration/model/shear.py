"""Coordinates in which the sizes of the white and the remembered error are easy to sample.

A record fixes their joint variance from one observation to the next, and leaves open how they share it. In
the priors' normal scores that is a thin ridge with a right angle, on whose arms a sampler sticks. So the
sampler moves in the joint size and in their ratio. The change keeps volumes, so it needs no Jacobian.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
import numpyro.distributions as dist

from stilt_bayes.calibration.model.errors.memory import Memory
from stilt_bayes.calibration.model.errors.variability import Variability
from stilt_bayes.calibration.model.latent import Latent
from stilt_bayes.gp.runtime import Array, module_of
from stilt_bayes.inference.sites import Site

_NARROWER = 0.6  # on the ratio, to keep it as well within the sampler's reach as a normal score


class _Coordinate(NamedTuple):
    """That of a parameter whose logarithm is centre + spread × its normal score."""

    position: int
    centre: float
    spread: float

    def logarithm(self, scores: Array) -> Array:
        return self.centre + self.spread * scores[:, self.position]

    def set(self, scores: Array, column: Array) -> Array:
        is_its = np.arange(scores.shape[1]) == self.position
        return module_of(scores).where(is_its, column[:, None], scores)


def _coordinates(sites: Mapping[str, Site], i: int) -> dict[str, _Coordinate]:
    """Those of a variable's parameters that are sampled under a log-normal prior."""
    by_name, start = {}, 0
    for name, site in sites.items():
        free, prior = np.isnan(site.held).ravel(), site.prior
        if isinstance(prior, dist.LogNormal) and i < len(free) and free[i]:
            centre, spread = (np.resize(x, len(free))[i] for x in (prior.loc, prior.scale))
            by_name[name] = _Coordinate(start + free[:i].sum(), centre, spread)
        start += free.sum()
    return by_name


class Shear(NamedTuple):
    """That of one variable. It acts on the normal scores (point, parameter) of the model's own parameters."""

    white: _Coordinate
    memory: _Coordinate
    range: _Coordinate
    gap: float  # the usual time between observations
    unit: float  # of both new coordinates

    @classmethod
    def all_of(cls, sites: Mapping[str, Site], latent: Latent | None) -> Iterator[Self]:
        """One for each variable that has those three parameters."""
        if latent is None:
            return
        owners, gaps = np.asarray(latent.chains.owners), np.asarray(latent.chains.gaps)
        for i in np.unique(owners[gaps > 0]):
            each = _coordinates(sites, i)
            white = each.get(Variability.size, each.get("noise_sd"))
            if white is not None and {Memory.size, "memory_range"} <= each.keys():
                gap = float(np.median(gaps[(owners == i) & (gaps > 0)]))
                three = white, each[Memory.size], each["memory_range"]
                # The unit is large enough for any stated priors, however far apart.
                apart = abs(white.centre - each[Memory.size].centre) / 2
                yield cls(*three, gap, max(apart, *(one.spread for one in three)))

    def _fresh(self, scores: Array) -> Array:
        """The logarithm of the share of the memory's sd that is new at each observation."""
        xp = module_of(scores)
        return xp.log(-xp.expm1(-2 * self.gap * xp.exp(-self.range.logarithm(scores)))) / 2

    def forward(self, scores: Array) -> Array:
        """From the priors' scores to the sampler's."""
        white = self.white.logarithm(scores)
        memory = self.memory.logarithm(scores) + self._fresh(scores)
        joint = np.logaddexp(2 * white, 2 * memory) / 2
        moved = self.white.set(scores, (joint - self.white.centre) / self.unit)
        return self.memory.set(moved, _NARROWER * (memory - white) / self.unit)

    def back(self, moved: Array) -> Array:
        """The inverse of `forward`, in NumPy or JAX."""
        joint = self.white.centre + self.unit * moved[:, self.white.position]
        ratio = self.unit * moved[:, self.memory.position] / _NARROWER
        white = joint - module_of(moved).logaddexp(0, 2 * ratio) / 2
        memory = white + ratio - self._fresh(moved)
        for one, logarithm in ((self.white, white), (self.memory, memory)):
            moved = one.set(moved, (logarithm - one.centre) / one.spread)
        return moved
