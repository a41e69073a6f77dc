"""A density that is fitted to points of the unit cube, and moves that preserve it.

Points are held as normal scores z, so that the cube's faces are infinitely far away. A ridge that
ends on a face is straighter in the cube itself, so a fit may take some coordinates as they are there.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Bool
from scipy import special

from stilt_bayes.inference.normals import Normals
from stilt_bayes.inference.transport import Population, Transport

FARTHEST = 8.0  # normal score: beyond it, a float cannot tell a point from the cube's upper face


def log_normal_density(z: np.ndarray) -> np.ndarray:
    """That of a standard normal, summed over the last axis."""
    return -0.5 * np.sum(z**2 + np.log(2 * np.pi), axis=-1)


@dataclass(frozen=True)
class Proposal:
    """A mixture of normals behind a transport map. Metropolis steps correct what it gets wrong."""

    in_cube: Bool[np.ndarray, " coordinate"]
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
        straighten: bool = True,
    ) -> Self:
        """With at most so many parts, to points that are worth so many `distinct` ones."""
        points = np.where(in_cube, special.ndtr(z), z)
        transport = Transport.identity(len(in_cube))
        if straighten:
            transport = Transport.fit(points, distinct, random)
        return cls(in_cube, transport, Normals.fit(transport.forward(points)[0], parts, random))

    def _residuals(self, z: Population) -> tuple[Population, np.ndarray]:
        found, log_jacobian = self.transport.forward(np.where(self.in_cube, special.ndtr(z), z))
        return found, log_jacobian + log_normal_density(z[:, self.in_cube])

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
        moved = np.where(self.in_cube, special.ndtri(points), points)
        inside = np.abs(moved).max(axis=1) < FARTHEST
        moved = np.where(inside[:, None], moved, z)
        after += log_normal_density(moved[:, self.in_cube])
        return moved, np.where(inside, factor + before - after, -np.inf)

    def sample(self, count: int, random: np.random.Generator) -> tuple[Population, np.ndarray]:
        """Draws, and a mask of those that lie in the cube."""
        z, factor = self.move(np.zeros((count, len(self.in_cube))), np.ones(count), random)
        return z, np.isfinite(factor)
