"""The adaptive model's kernel: warped inputs, two smoothnesses, and a trend with main effects."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from scipy.spatial.distance import cdist

from stilt_bayes.gp.kernels import SMOOTH_REACH, matern52, squared_distance, squared_exponential
from stilt_bayes.gp.runtime import Array, module_of, pytree

GUIDES = 2  # the predicted leading components that later blocks take as inputs
IGNORED = 1e6  # the nugget that takes a run out of a fit
_WAVES = np.arange(2, 7)  # half-periods of the cosines that make up a main effect
# The coefficients (order, power) of the polynomials that give cos j θ from cos θ.
_CHEBYSHEV = np.array(
    [np.pad(np.polynomial.chebyshev.cheb2poly(np.eye(7)[j]), (0, 6 - j)) for j in range(7)]
)
_DECAY = 1.5  # the power by which finer terms of a main effect are smaller
# A squared distance at which no correlation is left; and see `Flexible.noise`.
_FAR, _FLOOR = 1e4, 1e-11
_BY_PRODUCT = 12  # coordinates, from which a matrix product gives distances fastest


def rows(z: Array, guides: Array, ignored: Array) -> Array:
    """What `Flexible` takes: features (q, c), guides (q, GUIDES), and a mask of ignored runs."""
    return module_of(z, guides, ignored).concatenate(
        [z, guides, IGNORED * ignored[:, None]], axis=1
    )


def _terms(u: Float[Array, "row c"]) -> Float[Array, "row 6*c"]:
    """The trend's terms: the inputs themselves, and then cos j π (u + ½) for each j of `_WAVES`.

    That is Chebyshev's polynomial of one cosine. The cosines are repeated by a matrix product,
    since after any other way XLA would work each out anew.
    """
    xp, count, orders = module_of(u), u.shape[1], np.r_[1, _WAVES]
    repeat = np.kron(np.stack([orders == 1, orders > 1]), np.eye(count))
    repeated = xp.hstack([u, xp.cos(np.pi * (u + 0.5))]) @ repeat
    powers = np.repeat(_CHEBYSHEV[orders].T, count, axis=1)
    return functools.reduce(lambda total, coefficient: total * repeated + coefficient, powers[::-1])


class _Parts(NamedTuple):
    """What the kernel makes of some rows."""

    place: Float[Array, "row coordinate"]  # scaled by the ranges
    terms: Float[Array, "row term"]  # of the trend, beside its constant
    sizes: Float[Array, " term"]  # their variances
    amplitude: Float[Array, " row"]


class Anchors(NamedTuple):
    """The same of the runs, laid out once for the many predictions that read it."""

    place: Float[Array, "coordinate run"]
    terms: Float[Array, "term run"]  # times their variances
    amplitude: Float[Array, " run"]


def _squared_distances(a: Float[Array, "row c"], b: Float[Array, "c run"]) -> Array:
    if module_of(a, b) is np:
        return cdist(a, b.T, "sqeuclidean")
    if len(b) < _BY_PRODUCT:
        return squared_distance(a, b.T)
    return jnp.abs(jnp.sum(a**2, axis=1, keepdims=True) + jnp.sum(b**2, axis=0) - 2 * a @ b)


def _own_forward(parts: _Parts, share: Array) -> tuple[Array, PyTree]:
    place, terms, sizes, amplitude = parts
    norms, ones = jnp.sum(place**2, axis=1, keepdims=True), jnp.ones((len(place), 1))
    d2 = jnp.hstack([norms, ones, -2 * place]) @ jnp.hstack([ones, norms, place]).T
    r = jnp.sqrt(5 * jnp.clip(d2, 0.0, _FAR))
    decay, smooth = jnp.exp(-r), squared_exponential(SMOOTH_REACH * jnp.abs(d2))
    blend = smooth + share * ((1 + r + r * r * (1 / 3)) * decay - smooth)
    matrix = blend * amplitude[:, None] * amplitude + (1 + (terms * sizes) @ terms.T)
    return matrix, (parts, share, r, decay, smooth)


def _own_backward(kept: PyTree, bar: Array) -> tuple[_Parts, Array]:
    (place, terms, sizes, amplitude), share, r, decay, smooth = kept
    bar = bar + bar.T
    gap = bar * ((1 + r + r * r * (1 / 3)) * decay - smooth) @ amplitude
    slope = bar * (share * 5 / 6 * (1 + r) * decay + (1 - share) * SMOOTH_REACH * smooth)
    pulled = amplitude[:, None] * (
        slope @ jnp.hstack([amplitude[:, None], amplitude[:, None] * place])
    )
    by_place = 2 * (pulled[:, 1:] - pulled[:, :1] * place)
    by_terms, by_amplitude = bar @ terms, (bar * smooth) @ amplitude + share * gap
    by_sizes = jnp.sum(terms * by_terms, axis=0) / 2
    return _Parts(by_place, by_terms * sizes, by_sizes, by_amplitude), amplitude @ gap / 2


@jax.custom_vjp
def _own_covariance(parts: _Parts, share: Array) -> Array:
    """`Flexible.between` of runs with themselves, as few passes over the matrix as will do."""
    return _own_forward(parts, share)[0]


_own_covariance.defvjp(_own_forward, _own_backward)


@pytree
class Flexible:
    """A covariance over features z in [−½, ½] and the guides. Arrays are (c,) unless marked."""

    variance: Float[Array, ""]
    ranges: Array
    guide_ranges: Float[Array, " guide"]
    roughness: Float[Array, ""]  # the odds of Matérn 5/2 against the squared exponential
    nugget: Float[Array, ""]
    warp: Array  # stretches one end of an input's range and squeezes the other
    directions: Float[Array, "combination feature"]  # of inputs, along which distance also counts
    growth: Float[Array, " feature+guide"]  # of the log of the local amplitude
    linear: Array  # the variance of the trend's slopes
    additive: Array  # the variance of each input's main effect
    noise_growth: Array  # of the log of the noise's sd

    def _parts(self, a: Array) -> _Parts:
        return (_parts if module_of(a, self.ranges) is np else _traced_parts)(self, a)

    @property
    def _share(self) -> Array:
        """That of Matérn 5/2."""
        return self.roughness / (1 + self.roughness)

    def anchors(self, runs: Array) -> Anchors:
        """For `towards`."""
        place, terms, sizes, amplitude = self._parts(runs)
        return Anchors(place.T, (terms * sizes).T, amplitude)

    def towards(self, a: Array, runs: Anchors) -> Array:
        """The covariances of some rows with some runs."""
        parts = self._parts(a)
        d2 = _squared_distances(parts.place, runs.place)
        rough = matern52.fun(d2) if module_of(d2) is np else matern52(d2)
        smooth = squared_exponential(SMOOTH_REACH * d2)
        blend = smooth + self._share * (rough - smooth)
        return blend * parts.amplitude[:, None] * runs.amplitude + (1 + parts.terms @ runs.terms)

    def between(self, a: Array, b: Array) -> Array:
        if b is a and module_of(a, self.ranges) is jnp:
            return _own_covariance(self._parts(a), self._share)
        return self.towards(a, self.anchors(b))

    def signal(self, a: Array) -> Array:
        parts = self._parts(a)
        return parts.amplitude**2 + 1 + parts.terms**2 @ parts.sizes

    def noise(self, a: Array) -> Array:
        growth = module_of(a, self.ranges).exp(2 * a[:, : len(self.ranges)] @ self.noise_growth)
        # The floor keeps noiseless output clear of rounding, so that its likelihood stays smooth.
        return self.nugget * growth + _FLOOR * self.signal(a) + a[:, -1]


def _parts(kernel: Flexible, a: Array) -> _Parts:
    xp, count = module_of(a, kernel.ranges), len(kernel.ranges)
    z, guides = a[:, :count], a[:, count:-1]
    # (exp(w z) − 1) / w to fifth order: increasing, smooth at w = 0, and tame outside the box.
    s = kernel.warp * z
    u = z * (1 + s / 2 * (1 + s / 3 * (1 + s / 4 * (1 + s / 5)))) / (1 + kernel.warp**2 / 24)
    place = xp.hstack([u / kernel.ranges, u @ kernel.directions.T, guides / kernel.guide_ranges])
    # Finer waves are ever smaller.
    waves = kernel.additive * (_WAVES[:, None] - 1.0) ** (-2 * _DECAY)
    sizes = xp.vstack([12 * kernel.linear, waves]).ravel()
    return _Parts(
        place, _terms(u), sizes, xp.sqrt(kernel.variance) * xp.exp(a[:, :-1] @ kernel.growth)
    )


_traced_parts = jax.jit(_parts)  # so that it is traced once for all its uses
