"""A Gaussian-process classifier of the inputs, by expectation propagation (Minka 2001).

Its cavities are each run's prediction from the others, so it scores itself on held-out runs.
"""

import itertools
from dataclasses import replace
from types import ModuleType
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Bool, Float
from scipy import linalg, special

from stilt_bayes.gp.runtime import Array, Either, pytree
from stilt_bayes.support.arrays import TINY, strided

_SWEEPS, _DAMPING = 40, 0.7  # all sites move at once, which oscillates unless it is damped
_SHARPNESS = (3.0, 3000.0)  # the prior variance of the log odds: labels that are noisy, or exact
_BENDS = ((0.003, 0.0), (0.1, 0.0), (0.1, 0.01), (0.1, 1.0))  # of the quadratic and the free part
_MOST_RUNS, _KEPT_RUNS = 200, 800  # on which kernels are compared, and from which it predicts
_SETTLED = 0.01  # the largest change of a site's precision, relative to the posterior's
_LEAST = 1e-12  # variance or precision, which rounding could take below zero


def _kernel(a: Either, b: Array, sizes: Array, xp: ModuleType) -> Either:
    """Linear, quadratic and squared-exponential parts, for features (q, c) and (p, c)."""
    inner = a @ b.T
    d2 = xp.sum(a**2, axis=1)[:, None] + xp.sum(b**2, axis=1) - 2 * inner
    return sizes[0] * (1 + inner + sizes[1] * inner**2 + sizes[2] * xp.exp(-d2))


def _propagate(kernel: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weights (p,), a root (p, p) of what the runs explain, and each run's held-out probit.

    A run whose sign is zero has no label.
    """
    precision, shift = np.zeros(len(signs)), np.zeros(len(signs))
    for _ in range(_SWEEPS):
        half = np.sqrt(precision)
        lower = linalg.cholesky(np.eye(len(half)) + half[:, None] * kernel * half, lower=True)
        root = linalg.solve_triangular(lower, np.diag(half), lower=True)
        weights = shift - root.T @ (root @ (kernel @ shift))
        variance = np.maximum(kernel.diagonal() - np.sum((root @ kernel) ** 2, axis=0), _LEAST)
        cavity = 1 / np.maximum(1 / variance - precision, _LEAST)
        centre = cavity * (kernel @ weights / variance - shift)
        probit = centre / np.sqrt(1 + cavity)
        pull = np.exp(-(probit**2) / 2 - special.log_ndtr(signs * probit)) / np.sqrt(2 * np.pi)
        bend = signs**2 * pull * (signs * probit + pull) / (1 + cavity)
        wanted = bend / (1 - cavity * bend)
        moved = (signs * pull / np.sqrt(1 + cavity) + centre * bend) / (1 - cavity * bend)
        if np.max(np.abs(wanted - precision) * variance) < _SETTLED:
            break
        precision += _DAMPING * (wanted - precision)
        shift += _DAMPING * (moved - shift)
    return weights, root, probit


@pytree
class Classifier:
    """The chance that a point has a label."""

    stretch: Float[Array, " feature"]  # how much each feature counts
    runs: Float[Array, "kept feature"]
    sizes: Float[Array, " 3"]
    weights: Float[Array, " kept"]
    root: Float[Array, "kept kept"]
    held_out: Float[Array, " run"]  # each run's chance, from the others

    @classmethod
    def fit(
        cls, z: np.ndarray, labels: Bool[np.ndarray, " run"], stretch: np.ndarray, used: np.ndarray
    ) -> Self:
        """To the `used` runs, with the kernel under which held-out labels are likeliest."""
        signs, some = (2.0 * labels - 1) * used, strided(len(z), _MOST_RUNS)
        stretch = stretch / np.sqrt(np.sum(stretch**2 * z.var(axis=0)) + TINY)
        runs = z[some] * stretch

        def loss(sizes: np.ndarray) -> float:
            probit = _propagate(_kernel(runs, runs, sizes, np), signs[some])[2]
            return -float(special.log_ndtr(signs[some] * probit).sum())

        choices = (
            np.array([size, *bends]) for size, bends in itertools.product(_SHARPNESS, _BENDS)
        )
        sizes = min(choices, key=loss)
        kept = np.arange(len(z))[some if len(z) > _KEPT_RUNS else slice(None)]
        classifier = cls._through(stretch, z, sizes, signs, kept)
        if len(kept) < len(z):  # the rest of the room goes to the runs that are least clear
            doubt = np.where(used, 0, 2) + np.abs(classifier.held_out - (signs < 0))
            doubt[kept] = -1
            kept = np.sort(np.argsort(doubt)[:_KEPT_RUNS])
            classifier = cls._through(stretch, z, sizes, signs, kept)
        return classifier

    @classmethod
    def _through(
        cls,
        stretch: np.ndarray,
        z: np.ndarray,
        sizes: np.ndarray,
        signs: np.ndarray,
        kept: np.ndarray,
    ) -> Self:
        runs = z[kept] * stretch
        weights, root, probit = _propagate(_kernel(runs, runs, sizes, np), signs[kept])
        classifier = cls(stretch, runs, sizes, weights, root, probit)
        chances = np.array(classifier(z, np))
        chances[kept] = special.ndtr(probit)
        return replace(classifier, held_out=chances)

    def __call__(
        self, z: Float[Array, "point feature"], xp: ModuleType = jnp
    ) -> Float[Array, " point"]:
        """The chance at new points."""
        at = z * self.stretch
        link, squares = _kernel(at, self.runs, self.sizes, xp), xp.sum(at**2, axis=1)
        prior = self.sizes[0] * (1 + squares + self.sizes[1] * squares**2 + self.sizes[2])
        variance = xp.maximum(prior - xp.sum((link @ self.root.T) ** 2, axis=1), 0.0)
        return (ndtr if xp is jnp else special.ndtr)(link @ self.weights / xp.sqrt(1 + variance))


def chances(steps: Float[Array, "step point"], xp: ModuleType) -> Float[Array, "step+1 point"]:
    """Each class's probability, from that of each but the last given that no earlier one holds."""
    ones = xp.ones_like(steps[:1])
    return xp.vstack([steps, ones]) * xp.cumprod(xp.vstack([ones, 1 - steps]), axis=0)
