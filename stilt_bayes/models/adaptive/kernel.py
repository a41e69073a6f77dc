"""The adaptive model's kernel: warped inputs, two smoothnesses, and a trend with main effects."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from stilt_bayes.gp.kernels import SMOOTH_REACH, matern52, squared_distance, squared_exponential
from stilt_bayes.gp.runtime import Array, pytree

GUIDES = 2  # the predicted leading components that later blocks take as inputs
IGNORED = 1e6  # the nugget that takes a run out of a fit
_WAVES = np.arange(2, 7)  # half-periods of the cosines that make up a main effect
_DECAY = 1.5  # the power by which finer terms of a main effect are smaller
# A squared distance at which no correlation is left; and see `Flexible.noise`.
_FAR, _FLOOR = 1e4, 1e-11


def rows(z: Array, guides: Array, ignored: Array) -> Array:
    """What `Flexible` takes: features (q, c), guides (q, GUIDES), and a mask of ignored runs."""
    xp = np if isinstance(guides, np.ndarray) else jnp
    return xp.concatenate([z, guides, IGNORED * ignored[:, None]], axis=1)


def _harmonics(u: Array) -> tuple[Array, Array]:
    """cos and sin of j π (u + ½) for the j of `_WAVES`, from one of each by adding angles."""
    cos, sin = jax.lax.optimization_barrier(
        (jnp.cos(np.pi * (u + 0.5)), jnp.sin(np.pi * (u + 0.5)))
    )
    pairs = [(cos, sin)]
    for _ in _WAVES:
        pairs.append(
            (pairs[-1][0] * cos - pairs[-1][1] * sin, pairs[-1][1] * cos + pairs[-1][0] * sin)
        )
    cosines, sines = zip(*pairs[1:])
    return jnp.stack(cosines, -1), jnp.stack(sines, -1)


@jax.custom_jvp
def _waves(u: Array) -> Array:
    """The terms of each input's main effect, (q, c, wave), ever smaller as they get finer."""
    return _harmonics(u)[0] / (_WAVES - 1) ** _DECAY


@_waves.defjvp
def _waves_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    cos, sin = _harmonics(primals[0])
    sizes = (_WAVES - 1) ** -_DECAY
    return cos * sizes, -np.pi * _WAVES * sizes * sin * tangents[0][..., None]


def _correlations(d2: Array) -> tuple[Array, Array]:
    """Matérn 5/2, and a squared exponential of about the same reach."""
    return matern52(d2), squared_exponential(SMOOTH_REACH * d2)


def _own_forward(
    place: Array, terms: Array, amplitude: Array, share: Array
) -> tuple[Array, PyTree]:
    norms, ones = jnp.sum(place**2, axis=1, keepdims=True), jnp.ones((len(place), 1))
    d2 = jnp.hstack([norms, ones, -2 * place]) @ jnp.hstack([ones, norms, place]).T
    r = jnp.sqrt(5 * jnp.clip(d2, 0.0, _FAR))
    # Without the barrier the compiler repeats the exponentials in every use of them.
    r, decay, smooth = jax.lax.optimization_barrier(
        (r, jnp.exp(-r), squared_exponential(SMOOTH_REACH * jnp.abs(d2)))
    )
    blend = smooth + share * ((1 + r + r * r * (1 / 3)) * decay - smooth)
    matrix = blend * amplitude[:, None] * amplitude + terms @ terms.T
    return matrix, (place, terms, amplitude, share, r, decay, smooth)


def _own_backward(kept: PyTree, bar: Array) -> tuple[Array, ...]:
    place, terms, amplitude, share, r, decay, smooth = kept
    bar = bar + bar.T
    gap = bar * ((1 + r + r * r * (1 / 3)) * decay - smooth) @ amplitude
    slope = bar * (share * 5 / 6 * (1 + r) * decay + (1 - share) * SMOOTH_REACH * smooth)
    pulled = amplitude[:, None] * (
        slope @ jnp.hstack([amplitude[:, None], amplitude[:, None] * place])
    )
    by_place = 2 * (pulled[:, 1:] - pulled[:, :1] * place)
    return by_place, bar @ terms, (bar * smooth) @ amplitude + share * gap, amplitude @ gap / 2


@jax.custom_vjp
def _own_covariance(place: Array, terms: Array, amplitude: Array, share: Array) -> Array:
    """`Flexible.between` of runs with themselves, as few passes over the matrix as will do."""
    return _own_forward(place, terms, amplitude, share)[0]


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
    direction: Array  # a combination of inputs along which distance also counts
    growth: Float[Array, " feature+guide"]  # of the log of the local amplitude
    linear: Array  # the variance of the trend's slopes
    additive: Array  # the variance of each input's main effect
    noise_growth: Array  # of the log of the noise's sd

    @jax.jit  # so that it is traced once for all its uses
    def _parts(self, a: Array) -> tuple[Array, Array, Array]:
        """Scaled coordinates, the trend's terms, and the amplitude."""
        z, guides = a[:, : len(self.ranges)], a[:, len(self.ranges) : -1]
        # (exp(w z) − 1) / w to fifth order: increasing, smooth at w = 0, and tame outside the box.
        s = self.warp * z
        u = z * (1 + s / 2 * (1 + s / 3 * (1 + s / 4 * (1 + s / 5)))) / (1 + self.warp**2 / 24)
        place = jnp.hstack(
            [u / self.ranges, u @ self.direction[:, None], guides / self.guide_ranges]
        )
        waves = (_waves(u) * jnp.sqrt(self.additive)[:, None]).reshape(len(a), -1)
        terms = jnp.hstack([jnp.ones((len(a), 1)), u * jnp.sqrt(12 * self.linear), waves])
        return place, terms, jnp.sqrt(self.variance) * jnp.exp(a[:, :-1] @ self.growth)

    def between(self, a: Array, b: Array) -> Array:
        first = self._parts(a)
        second = first if b is a else self._parts(b)
        share = self.roughness / (1 + self.roughness)
        if b is a:
            return _own_covariance(*first, share)
        rough, smooth = _correlations(squared_distance(first[0], second[0]))
        blend = smooth + share * (rough - smooth)
        return blend * first[2][:, None] * second[2] + first[1] @ second[1].T

    def signal(self, a: Array) -> Array:
        _, terms, amplitude = self._parts(a)
        return amplitude**2 + jnp.sum(terms**2, axis=1)

    def noise(self, a: Array) -> Array:
        growth = jnp.exp(2 * a[:, : len(self.ranges)] @ self.noise_growth)
        # The floor keeps noiseless output clear of rounding, so that its likelihood stays smooth.
        return self.nugget * growth + _FLOOR * self.signal(a) + a[:, -1]
