"""The part of the input space around a posterior, in which a local emulator may be trusted.

It is a union of equal ellipsoids around some of the posterior's draws, as nested sampling builds
them (Buchner 2019). So it follows a curved ridge, and holds each of several modes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from stilt_bayes.ensemble.inputs.marginal import Marginal
from stilt_bayes.support.arrays import TINY, Points

_CENTRES = (
    128  # enough to trace a ridge. Every point that a sampler tries is compared with them all
)
# The radius, over the least that would hold every draw. The rest is room for a posterior to move.
_MARGIN = 1.5
_LEAST_RADIUS = 1.5  # in sds of the draws, so that the gaps between their tails are covered
_THINNEST = 1e-6  # of an input's range: draws that keep an equality have no width across it
_DISCRETE_SD = 0.5  # which keeps the next whole number within reach


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The points within a distance of 1 from any centre. An `InputPrior` keeps it as a relation."""

    text: ClassVar[str] = "to the neighbourhood of the posterior that the emulator was fitted near"
    kind: ClassVar[str] = "near"
    stated: ClassVar[bool] = True

    inputs: Int[np.ndarray, " used"]  # the positions of those that the posterior is of
    logged: Bool[np.ndarray, " used"]
    origin: Float[np.ndarray, " used"]
    whitening: Float[np.ndarray, "used used"]
    centres: Float[np.ndarray, "centre used"]
    # How far each variable ranges at the observations, over the whole prior. Priors of the
    # discrepancy and the noise are measured by it, and must not shrink with the neighbourhood.
    spreads: Mapping[str, float]

    @classmethod
    def around(
        cls,
        draws: Points,
        inputs: np.ndarray,
        marginals: Sequence[Marginal],
        spreads: Mapping[str, float],
    ) -> Self:
        """One that holds all the draws, with room to spare. `marginals` are of all inputs."""
        used = [marginals[i] for i in inputs]
        logged = np.array(
            [
                marginal.log or (marginal.table is not None and marginal.lower > 0)
                for marginal in used
            ]
        )
        x = _scaled(draws[:, inputs], logged)
        widths = np.ptp(
            _scaled(np.array([(marginal.lower, marginal.upper) for marginal in used]).T, logged), 0
        )
        discrete = np.array([marginal.whole or marginal.levels is not None for marginal in used])
        least = np.where(discrete & ~logged, _DISCRETE_SD, _THINNEST * widths + TINY)
        origin, covariance = x.mean(axis=0), np.atleast_2d(np.cov(x.T)) + np.diag(least**2)
        whitening = linalg.inv(linalg.cholesky(covariance))
        centres, reach = _farthest_first((x - origin) @ whitening)
        radius = max(_MARGIN * reach, _LEAST_RADIUS)
        return cls(inputs, logged, origin, whitening / radius, centres / radius, dict(spreads))

    def coordinates(self, x: Points) -> Float[np.ndarray, "point used"]:
        """Points on the scale on which the ellipsoids are unit balls, in NumPy or JAX."""
        return (_scaled(x[:, self.inputs], self.logged) - self.origin) @ self.whitening

    def distance(self, x: Points) -> Float[np.ndarray, " point"]:
        """That to the nearest centre."""
        z = self.coordinates(x)
        products = z @ (-2 * self.centres.T)
        products += np.sum(self.centres**2, axis=1)
        return abs(products.min(axis=1) + (z**2).sum(axis=1)) ** 0.5

    def excess(self, x: Points, _: object = None) -> np.ndarray:
        """As for a `Relation`: not above 0 inside."""
        return self.distance(x) - 1

    def to_arrays(self) -> dict[str, np.ndarray]:
        """As a file holds it."""
        arrays = {member.name: getattr(self, member.name) for member in fields(self)}
        return arrays | {
            "logged": self.logged.astype(np.int8),
            "variables": np.array(list(self.spreads), dtype=str),
            "spreads": np.array(list(self.spreads.values())),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        spreads = dict(zip(map(str, arrays["variables"]), map(float, arrays["spreads"])))
        plain = {name: arrays[name] for name in ("inputs", "origin", "whitening", "centres")}
        return cls(logged=arrays["logged"] > 0, spreads=spreads, **plain)


def _scaled(x: np.ndarray, logged: np.ndarray) -> np.ndarray:
    xp = x.__array_namespace__()
    return xp.where(logged, xp.log(xp.maximum(x, TINY)), x) if logged.any() else x


def _farthest_first(z: np.ndarray) -> tuple[np.ndarray, float]:
    """Centres among some points, and the farthest that any point is from them (Gonzalez 1985)."""
    chosen, distance = [], np.full(len(z), np.inf)
    for _ in range(_CENTRES):
        chosen.append(z[distance.argmax()])
        distance = np.minimum(distance, np.linalg.norm(z - chosen[-1], axis=1))
    return np.array(chosen), float(distance.max())
