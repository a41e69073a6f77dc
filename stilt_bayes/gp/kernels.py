"""Covariances between runs."""

from collections.abc import Callable
from typing import Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from stilt_bayes.gp.runtime import Array, Either, Numeric, module_of, picked, pytree, static, total
from stilt_bayes.support.arrays import TINY, pieces

_JITTER = 1e-15  # of the signal, for each run: about what rounding adds up to
_ROWS = 128  # that NumPy takes at once, so that its temporary arrays stay small
_UNROLLED = 24  # features, up to which a sum term by term compiles quickly
FADED = 230.0  # exp(−230) is 1e-100. Correlations stop there, since subnormal numbers are slow
# The factor on d² that gives a squared exponential about the reach of Matérn 5/2.
SMOOTH_REACH = 0.7


class Kernel(Protocol):
    """A covariance between rows of features: a smooth part, and noise that each run has alone."""

    def between(self, a: Array, b: Array) -> Array:
        """The smooth part, (len(a), len(b))."""

    def signal(self, a: Array) -> Array:
        """The diagonal of `between(a, a)`."""

    def noise(self, a: Array) -> Array:
        """The nugget at each row."""


def covariance(kernel: Kernel, z: Array) -> Array:
    """K, (p, p), with the nugget and with just enough jitter to outweigh rounding."""
    diagonal = kernel.noise(z) + _JITTER * len(z) * kernel.signal(z)
    if module_of(diagonal, z, *jax.tree.leaves(kernel)) is jnp:
        return kernel.between(z, z) + jnp.where(jnp.eye(len(z), dtype=bool), diagonal, 0.0)
    matrix = np.diag(diagonal)
    for rows in pieces(len(z), _ROWS):
        matrix[rows] += kernel.between(z[rows], z)
    return matrix


@jax.custom_jvp
def squared_distance(a: Array, b: Array) -> Array:
    """|aᵢ − bⱼ|², (len(a), len(b)). Summed term by term, so that equal rows give exactly 0."""
    if a.shape[1] > _UNROLLED:
        return jnp.sum((a[:, None] - b[None]) ** 2, axis=-1)
    return total((u[:, None] - v[None]) ** 2 for u, v in zip(a.T, b.T))


@squared_distance.defjvp
def _squared_distance_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # As matrix products, whose transposes never form a (p, p, c) array.
    (a, b), (da, db) = primals, tangents
    along_self = jnp.sum(a * da, axis=1)[:, None] + jnp.sum(b * db, axis=1)[None]
    return squared_distance(a, b), 2 * (along_self - da @ b.T - a @ db.T)


def squared_exponential(d2: Array) -> Array:
    """exp(−d²)."""
    xp = module_of(d2)
    return xp.exp(-xp.minimum(d2, FADED))


@jax.custom_jvp
def matern52(d2: Array) -> Array:
    """The Matérn 5/2 correlation, as a function of the squared distance."""
    xp = module_of(d2)
    r = xp.minimum(xp.sqrt(5 * d2), FADED)
    return (1 + r + r**2 / 3) * xp.exp(-r)


@matern52.defjvp
def _matern52_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Written out, since the square root has no derivative at zero though the correlation has.
    r = jnp.minimum(jnp.sqrt(5 * primals[0] + TINY), FADED)
    decay = jnp.exp(-r)
    return (1 + r + r**2 / 3) * decay, -5 / 6 * (1 + r) * decay * tangents[0]


CORRELATIONS: dict[str, Callable[[Array], Array]] = {
    "squared_exponential": squared_exponential,
    "matern52": matern52,
}


@pytree
class Stationary:
    """variance × correlation(Σ (a − b)² / ranges²), with a nugget."""

    variance: Numeric
    ranges: Array
    nugget: Numeric
    family: str = static(default="squared_exponential")

    def between(self, a: Array, b: Array) -> Array:
        d2 = squared_distance(a / self.ranges, b / self.ranges)
        return self.variance * CORRELATIONS[self.family](d2)

    def signal(self, a: Array) -> Array:
        return jnp.full(len(a), self.variance)

    def noise(self, a: Array) -> Array:
        return jnp.full(len(a), self.nugget)


@pytree
class Features:
    """Maps m inputs to c features: [−½, ½] for a number, and a column for each category.

    Two runs of different categories are as far apart as the two ends of a numeric range.
    """

    owner: Int[Array, " feature"]  # the input of each feature
    text: Bool[Array, " feature"]
    centre: Float[Array, " feature"]  # the middle of the range, or the category's code
    width: Float[Array, " input"]  # the range; 1 for text

    @classmethod
    def spanning(cls, x: np.ndarray, text: np.ndarray) -> Self:
        """The features of a design (p, m), given a mask of its text inputs."""
        middle = (x.min(axis=0) + x.max(axis=0)) / 2
        centres = [np.unique(x[:, i]) if text[i] else middle[i : i + 1] for i in range(len(text))]
        owner = np.repeat(np.arange(len(text)), [len(centre) for centre in centres])
        width = np.where(text, 1.0, np.ptp(x, axis=0))
        return cls(owner, text[owner], np.concatenate(centres), width)

    def __call__(self, x: Either) -> Either:
        """(q, m) to (q, c), for NumPy and for JAX arrays alike."""
        offset = picked(x, self.owner) - self.centre
        chosen = (offset**2 < 1 / 4) * np.sqrt(1 / 2)
        return cast(Either, self.text * chosen + ~self.text * offset / self.width[self.owner])

    def ranges(self, phi: Array) -> Array:
        """Ranges in the inputs' units, (m,), as ranges of the features, (c,)."""
        return (phi / self.width)[self.owner]
