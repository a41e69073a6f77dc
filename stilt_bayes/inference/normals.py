"""A mixture of normals that is fitted to a population of points, and moves that preserve it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from stilt_bayes.inference.transport import Population
from stilt_bayes.support.arrays import ROUNDING, TINY

_POINTS_A_COORDINATE = 4  # a part needs so many points to show its covariance
_ROUNDS = 6  # of expectation maximisation, which need not converge
_BROAD, _BROAD_SHARE = 2.0, 0.05  # one part is this much wider than all the points
_JITTER, _LEAST_VARIANCE = 1e-6, 1e-20  # relative and absolute, for points that have collapsed
# A part's least share of the whole covariance; and a margin on its own, which few points widen.
_LEAST_SHAPE, _WIDER = 1e-4, 1.1


def _clusters(z: Population, count: int, random: np.random.Generator) -> np.ndarray:
    """Each point's nearest of some seeds, which are drawn as in k-means++ (Arthur and Vassilvitskii 2007).

    So a small, remote mode gets a part of its own. Without one its particles cannot move, and die out.
    """
    distances, nearest = np.empty((count, len(z))), np.ones(len(z))
    for i in range(count):
        seed = z[random.choice(len(z), p=(nearest + TINY) / (nearest + TINY).sum())]
        distances[i] = np.sum((z - seed) ** 2, axis=1)
        nearest = distances[: i + 1].min(axis=0)
    return distances.argmin(axis=0)


@dataclass(frozen=True)
class Normals:
    """A mixture of normals, of which one is broad so that no tail is missing."""

    shares: Float[np.ndarray, " part"]
    centres: Float[np.ndarray, "part coordinate"]
    roots: Float[np.ndarray, "part coordinate coordinate"]

    @classmethod
    def fit(cls, z: Population, parts: int, distinct: int, random: np.random.Generator) -> Self:
        """By expectation maximisation, from at most so many parts around points that lie far apart.

        The points are worth so many `distinct` ones.
        """
        dimension = z.shape[1]
        whole = np.atleast_2d(np.cov(z.T))
        whole += np.diag(_JITTER * whole.diagonal() + _LEAST_VARIANCE)
        root = np.linalg.cholesky(whole)
        parts = int(np.clip(distinct // (_POINTS_A_COORDINATE * (dimension + 1)), 1, parts))
        belonging = np.eye(parts)[_clusters(z / np.sqrt(whole.diagonal()), parts, random)].T
        for _ in range(_ROUNDS):
            mixture = cls._of(z, belonging, whole, distinct)
            belonging = mixture.belonging(z)[1]
        return cls(
            np.r_[(1 - _BROAD_SHARE) * mixture.shares, _BROAD_SHARE],
            np.vstack([mixture.centres, z.mean(axis=0)]),
            np.concatenate([mixture.roots, _BROAD * root[None]]),
        )

    @classmethod
    def _of(cls, z: Population, belonging: np.ndarray, whole: np.ndarray, distinct: int) -> Self:
        counts = belonging.sum(axis=1) + ROUNDING
        centres = belonging @ z / counts[:, None]
        offsets = z - centres[:, None]
        scatter = (offsets * belonging[..., None]).mT @ offsets
        # A part with few points borrows the shape that all parts have in common.
        common, borrowed = scatter.sum(axis=0) / len(z) + _LEAST_SHAPE * whole, z.shape[1] + 2
        covariances = (scatter + borrowed * common) / (counts + borrowed)[:, None, None]
        margin = _WIDER + z.shape[1] / (2 * distinct)
        return cls(counts / counts.sum(), centres, np.linalg.cholesky(margin * covariances))

    def belonging(self, z: Population) -> tuple[np.ndarray, Float[np.ndarray, "part point"]]:
        """The log-density up to a constant, and each part's share in it."""
        white = (z - self.centres[:, None]) @ np.linalg.inv(self.roots).mT
        heights = np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        logs = heights[:, None] - np.einsum("kpi,kpi->kp", white, white) / 2
        top = logs.max(axis=0)
        terms = np.exp(logs - top)
        return top + np.log(terms.sum(axis=0)), terms / terms.sum(axis=0)

    def move(
        self, z: Population, reach: np.ndarray, random: np.random.Generator
    ) -> tuple[Population, np.ndarray]:
        """Proposals, and the log of their factor in the acceptance ratio.

        A `reach` of 1 draws afresh. Less takes a Crank-Nicolson step within a point's own part.
        """
        before, belonging = self.belonging(z)
        chances = np.where(reach < 1, belonging, self.shares[:, None])
        part = np.sum(random.random(len(z)) > np.cumsum(chances, axis=0)[:-1], axis=0)
        noise = np.einsum("pij,pj->pi", self.roots[part], random.standard_normal(z.shape))
        kept = np.sqrt(1 - reach**2)[:, None] * (z - self.centres[part])
        moved = self.centres[part] + kept + reach[:, None] * noise
        return moved, before - self.belonging(moved)[0]
