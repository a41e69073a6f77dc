"""The way from the scale on which a model sees the output back to the user's."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from stilt_bayes.gp.runtime import Array, Numeric, pytree, static
from stilt_bayes.support.arrays import TINY

TRANSFORMS = ("log", "sqrt", "asinh", "logit")
_NODES = 15  # of Gauss-Hermite quadrature, which reach the cut-off tails below
_TAIL = 5.1e-4  # moments cut each tail off here, since the exponential of a Student-t has none


def _curve(name: str, u: Array, xp: ModuleType) -> tuple[Array, Array]:
    """A transform's inverse, and its slope."""
    if name == "log":
        value = xp.exp(u)
        return value, value
    if name == "sqrt":
        return u * xp.abs(u), 2 * xp.abs(u)
    if name == "asinh":
        grown = xp.exp(u)
        return (grown - 1 / grown) / 2, (grown + 1 / grown) / 2
    value = 1 / (1 + xp.exp(-u))
    return value, value * (1 - value)


def _transform(name: str, y: np.ndarray) -> np.ndarray:
    if name == "sqrt":
        return np.sign(y) * np.sqrt(np.abs(y))
    return {"log": np.log, "asinh": np.arcsinh, "logit": special.logit}[name](y)


@functools.cache
def nodes(dof: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Places and weights that integrate over a normal or a Student-t of unit variance."""
    places, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    levels, merged = np.unique(np.clip(special.ndtr(places), _TAIL, 1 - _TAIL), return_inverse=True)
    weights = np.bincount(merged, weights) / weights.sum()
    if dof is None:
        return special.ndtri(levels), weights
    return special.stdtrit(dof, levels) * np.sqrt((dof - 2) / dof), weights


@pytree
class Link:
    """output = clip(offset + scale × curve(u), floor, ceiling), where the model sees u.

    Outside `reach` the curve goes on straight, so that no tail explodes far beyond the runs.
    """

    limits: Float[Array, " 2"]  # infinite where there is none
    offset: Numeric
    scale: Numeric
    reach: Float[Array, " 2"]
    transform: str | None = static()

    def curved(self, u: Array, xp: ModuleType = np) -> Array:
        """The output, before it is clipped."""
        if self.transform is None:
            return u
        inside = xp.clip(u, *self.reach)
        value, slope = _curve(self.transform, inside, xp)
        return self.offset + self.scale * (value + slope * (u - inside))

    def back(self, u: Array, xp: ModuleType = np) -> Array:
        """The output."""
        return xp.clip(self.curved(u, xp), *self.limits)

    def slope(self, u: np.ndarray) -> np.ndarray:
        """The derivative of `curved`."""
        if self.transform is None:
            return np.ones_like(u)
        return np.asarray(self.scale * _curve(self.transform, np.clip(u, *self.reach), np)[1])

    def forward(self, y: Array) -> np.ndarray:
        """The inverse of `curved`."""
        if self.transform is None:
            return np.asarray(y)
        inside = np.clip(y, *self.curved(np.asarray(self.reach)))
        u = _transform(self.transform, (inside - self.offset) / self.scale)
        with np.errstate(over="ignore"):
            return np.asarray(u + (y - inside) / np.maximum(self.slope(u), TINY))

    def threshold(self, y: np.ndarray, inclusive: bool) -> np.ndarray:
        """The u under which the output is below y, or with `inclusive` at most y."""
        floor, ceiling = self.limits
        never, always = (y < floor, y >= ceiling) if inclusive else (y <= floor, y > ceiling)
        return np.where(never, -np.inf, np.where(always, np.inf, self.forward(y)))

    def moments(
        self, mean: Array, variance: Array, dof: float | None, xp: ModuleType = jnp
    ) -> tuple[Array, Array]:
        """The output's mean and variance, from those of a normal or Student-t u."""
        sd = xp.sqrt(xp.where(variance > 0, variance, 1.0)) * (variance > 0)
        median = self.back(mean, xp)
        first, second = xp.zeros_like(median), xp.zeros_like(median)
        # JAX takes all nodes at once, which compiles fastest. NumPy takes one, which needs least memory.
        for places, weights in zip(*(np.split(x, 1 if xp is jnp else len(x)) for x in nodes(dof))):
            offsets = self.back(mean[..., None] + places * sd[..., None], xp) - median[..., None]
            first, second = first + offsets @ weights, second + offsets**2 @ weights
        return median + first, xp.maximum(second - first**2, 0.0)


def make_link(
    y: np.ndarray,
    transform: str | None = None,
    scale: float = 1.0,
    limits: tuple[float, float] = (-np.inf, np.inf),
    offset: float = 0.0,
) -> Link:
    """The link for some runs' output, which must lie where the transform is defined."""
    reach = np.array([-np.inf, np.inf])
    if transform is not None:
        ends = _transform(transform, (np.array([y.min(), y.max()]) - offset) / scale)
        reach = ends * [1, 2] + [-ends[1], 0] if transform == "sqrt" else ends + [-1, 1]
    floor = max(limits[0], offset) if transform in ("log", "sqrt", "logit") else limits[0]
    ceiling = min(limits[1], offset + scale) if transform == "logit" else limits[1]
    bounds = np.array([floor, ceiling], dtype=float)
    return Link(bounds, np.float64(offset), np.float64(scale), reach, transform)


@pytree
class Links:
    """The links of several variables, each for its own stretch of the columns."""

    parts: tuple[Link | None, ...]
    sizes: tuple[int, ...] = static()

    def _each(
        self, method: str, arrays: tuple[Array, ...], xp: ModuleType, *more: object
    ) -> list[Any]:
        pieces = (xp.split(x, np.cumsum(self.sizes)[:-1], axis=-1) for x in arrays)
        return [
            (arrays if len(arrays) > 1 else arrays[0])
            if link is None
            else getattr(link, method)(*arrays, *more)
            for link, *arrays in zip(self.parts, *pieces)
        ]

    def back(self, u: Array, xp: ModuleType = np) -> Array:
        """As `Link.back`."""
        return xp.concatenate(self._each("back", (u,), xp, xp), axis=-1)

    def threshold(self, y: np.ndarray, inclusive: bool) -> np.ndarray:
        """As `Link.threshold`."""
        return np.concatenate(self._each("threshold", (y,), np, inclusive), axis=-1)

    def moments(
        self, mean: Array, variance: Array, dof: float | None, xp: ModuleType = jnp
    ) -> tuple[Array, Array]:
        """As `Link.moments`."""
        means, variances = zip(*self._each("moments", (mean, variance), xp, dof, xp))
        return xp.concatenate(means, axis=-1), xp.concatenate(variances, axis=-1)


def joined_links(parts: Sequence[Link | None], sizes: Sequence[int]) -> Link | Links | None:
    """One link for the columns of all the variables, where any of them has one."""
    if len(parts) == 1 or all(part is None for part in parts):
        return parts[0]
    return Links(tuple(parts), tuple(map(int, sizes)))
