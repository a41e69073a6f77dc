"""A density that is fitted to points of the unit cube, and moves that preserve it.

Points are held as normal scores z, so that the cube's faces are infinitely far away. A ridge that
ends on a face is straighter in the cube itself, so a fit may take some coordinates as they are there.
Or it may take the skew out of each score, which suits a posterior that is cut off on one side.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from stilt_bayes.inference.normals import Normals
from stilt_bayes.inference.transport import Population, Transport
from stilt_bayes.support.arrays import SMALL

FARTHEST = 8.0  # normal score: beyond it, a float cannot tell a point from the cube's upper face
_TAIL = 0.07  # the share of the points beyond the quantiles that show a skew: 1.5 sds of a normal
_SKEW_RATE = 0.8  # of the log ratio of the two tails' lengths, which then come out about alike


def log_normal_density(z: np.ndarray) -> np.ndarray:
    """That of a standard normal, summed over the last axis."""
    return -0.5 * np.sum(z**2 + np.log(2 * np.pi), axis=-1)


@dataclass(frozen=True)
class _Skew:
    """A hyperbola for each coordinate, which shortens its longer tail: x − bend √(1 + x²)."""

    centre: Float[np.ndarray, " coordinate"]
    scale: Float[np.ndarray, " coordinate"]
    bend: Float[np.ndarray, " coordinate"]  # between −1 and 1

    @classmethod
    def fit(cls, points: Population) -> Self:
        low, centre, high = np.quantile(points, [_TAIL, 0.5, 1 - _TAIL], axis=0)
        ratio = np.log((high - centre + SMALL) / (centre - low + SMALL))
        return cls(centre, points.std(axis=0) + SMALL, np.tanh(_SKEW_RATE * np.clip(ratio, -1, 1)))

    @classmethod
    def none(cls, dimension: int) -> Self:
        return cls(np.zeros(dimension), np.ones(dimension), np.zeros(dimension))

    def _log_jacobian(self, x: Population) -> np.ndarray:
        return np.log((1 - self.bend * x / np.sqrt(1 + x * x)) / self.scale).sum(axis=1)

    def forward(self, points: Population) -> tuple[Population, np.ndarray]:
        x = (points - self.centre) / self.scale
        return x - self.bend * np.sqrt(1 + x * x), self._log_jacobian(x)

    def back(self, y: Population) -> tuple[Population, np.ndarray]:
        rest = 1 - self.bend**2
        x = (y + self.bend * np.sqrt(y * y + rest)) / rest
        return self.centre + self.scale * x, self._log_jacobian(x)


@dataclass(frozen=True)
class Proposal:
    """A mixture of normals behind a transport map. Metropolis steps correct what it gets wrong."""

    in_cube: Bool[np.ndarray, " coordinate"]
    skew: _Skew
    transport: Transport
    normals: Normals

    @classmethod
    def fitted_to(
        cls,
        z: Population,
        in_cube: np.ndarray,
        parts: int,
        distinct: int,
        random: np.random.Generator,
        unskew: bool = False,
    ) -> Self:
        """With at most so many parts, to points that are worth so many `distinct` ones."""
        points = np.where(in_cube, special.ndtr(z), z)
        skew = _Skew.fit(points) if unskew else _Skew.none(len(in_cube))
        points = skew.forward(points)[0]
        transport = Transport.fit(points, distinct, random)
        return cls(
            in_cube,
            skew,
            transport,
            Normals.fit(transport.forward(points)[0], parts, distinct, random),
        )

    def _residuals(self, z: Population) -> tuple[Population, np.ndarray]:
        points, by_skew = self.skew.forward(self._in_cube(special.ndtr, z))
        residuals, log_jacobian = self.transport.forward(points)
        return residuals, log_jacobian + by_skew + log_normal_density(z[:, self.in_cube])

    def _in_cube(self, function: np.ufunc, points: Population) -> Population:
        return np.where(self.in_cube, function(points), points) if self.in_cube.any() else points

    def log_density(self, z: Population) -> np.ndarray:
        """That of normal scores, up to a constant that all fits of one dimension share."""
        residuals, log_jacobian = self._residuals(z)
        return self.normals.belonging(residuals)[0] + log_jacobian

    def move(
        self, z: Population, reach: np.ndarray, random: np.random.Generator
    ) -> tuple[Population, np.ndarray]:
        """As `Normals.move`. A proposal outside the cube has a factor of zero."""
        residuals, before = self._residuals(z)
        residuals, factor = self.normals.move(residuals, reach, random)
        points, after = self.transport.back(residuals)
        points, by_skew = self.skew.back(points)
        moved = self._in_cube(special.ndtri, points)
        inside = np.abs(moved).max(axis=1) < FARTHEST
        moved = np.where(inside[:, None], moved, z)
        after += by_skew + log_normal_density(moved[:, self.in_cube])
        return moved, np.where(inside, factor + before - after, -np.inf)

    def sample(self, count: int, random: np.random.Generator) -> tuple[Population, np.ndarray]:
        """Draws, and a mask of those that lie in the cube."""
        z, factor = self.move(np.zeros((count, len(self.in_cube))), np.ones(count), random)
        return z, np.isfinite(factor)
