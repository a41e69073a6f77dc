"""One observation's likelihood, averaged over a normal belief about its true value.

That product is expectation propagation's tilted distribution (Minka 2001). Its integrals are taken
by quadrature, in a window that suits a belief which is far narrower or far wider than the noise.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Float

from stilt_bayes.gp.runtime import Array, Numeric, pytree, static
from stilt_bayes.support.arrays import SMALL, TINY

_LARGEST = 200.0  # an exponent that cannot overflow, even in a gradient
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_DROP = 11.0  # of the log-density at a window's ends, which leaves out a few parts in a million
_OPEN = 40.0  # sds that stand for an open end: beyond them a normal's tail is zero as a float
_SHARES = ((np.arange(16) + 0.5) / 16)[:, None]  # of the window, for a Student-t's precision
_FARTHEST = 30.0  # sds, up to which a normal's tail is well within a float's range
_NODES = 16  # of Gauss-Legendre quadrature over a window; an interval has two windows
_PLACES, _WEIGHTS = (x[:, None] / 2 for x in np.polynomial.legendre.leggauss(_NODES))
_LEAST = 1e-8  # of an observation: a true value of zero or less counts as this, to stay finite
_NARROWEST = 1e-9  # of an interval, in sds
_POISSON = (
    1e-7  # a dispersion at which the negative binomial is the Poisson, for all practical counts
)
_CENTRAL = 1e-3  # sds from the mean, within which r* would cancel and its limit takes over


@pytree
class LikeObservations:
    """Observations that have one kind of noise, and are all exact or all bounds.

    Counts are in their own unit. An open end holds some finite number, which counts for nothing.
    """

    lower: Float[Array, " row"]
    upper: Float[Array, " row"]
    has_lower: Array
    has_upper: Array
    kind: str = static()
    bounded: bool = static()
    intervals: bool = static()  # whether any bound has both ends


class Tilted(NamedTuple):
    """A mass, and the first two moments of the true value's normal score under it."""

    log_mass: Array
    first: Array
    second: Array

    def weighted(self, log_weight: Array) -> "Tilted":
        """With its mass multiplied by a weight."""
        return Tilted(self.log_mass + log_weight, self.first, self.second)


def _log1p(x: Array) -> Array:
    """log(1 + x) for x ≥ 0, and quicker than XLA's. The lower bound serves for tiny x."""
    return jnp.maximum(jnp.log(1 + x), x / (1 + x))


def _summed(part: Tilted, top: Array, factors: Numeric = 1.0) -> Tilted:
    """Over the first axis, with masses times `factors`. `top` is roughly their greatest logarithm."""
    top = jax.lax.stop_gradient(top)
    weights = factors * jnp.exp(jnp.minimum(part.log_mass - top, _LARGEST))
    # XLA takes one pass over the nodes for this, where three sums would take several.
    terms, zero = (weights, weights * part.first, weights * part.second), np.zeros(())
    mass, first, second = jax.lax.reduce(
        terms, (zero,) * 3, lambda a, b: tuple(map(jnp.add, a, b)), (0,)
    )
    return Tilted(top + jnp.log(mass + SMALL), first / (mass + SMALL), second / (mass + SMALL))


def _together(*parts: Tilted) -> Tilted:
    stacked = Tilted(*map(jnp.stack, zip(*parts)))
    return _summed(stacked, stacked.log_mass.max(axis=0))


def _closed(low: Array, high: Array, has_low: Numeric, has_high: Numeric) -> tuple[Array, Array]:
    """Normal scores with numbers for the open ends, and some room between them."""
    low = jnp.where(has_low, low, jnp.minimum(high, 0) - _OPEN)
    return low, jnp.where(
        has_high, jnp.maximum(high, low + _NARROWEST), jnp.maximum(low, 0) + _OPEN
    )


def _log_chance(high: Array, low: Array | None = None) -> Array:
    """That of a standard normal under one score, and perhaps over another."""
    if low is not None:  # the lower tail is the precise one, so an interval above zero is mirrored
        high, low = jnp.minimum(high, -low), jnp.minimum(low, -high)
    # Beyond a float's reach the tail goes on as the density does.
    near = jnp.maximum(high, -_FARTHEST)
    chance = special.erfc(-near / np.sqrt(2))
    if low is not None:
        chance -= special.erfc((high - low - near) / np.sqrt(2))
    ratio = jnp.minimum(near, -_FARTHEST) / jnp.minimum(high, -_FARTHEST)
    return jnp.log(ratio * chance / 2 + TINY) + (near - high) * (near + high) / 2


def _between(low: Array, high: Array, has_low: Numeric, has_high: Numeric) -> Tilted:
    """A standard normal between two ends, either of which may be open."""
    low, high = _closed(low, high, has_low, has_high)
    log_mass = _log_chance(high, low)
    at_low, at_high = (
        jnp.exp(jnp.minimum(-0.5 * z**2 - _LOG_ROOT_2PI - log_mass, _LARGEST)) for z in (low, high)
    )
    # Far out in a tail these cancel, and all the mass is at the nearer end.
    nearest = jnp.clip(0.0, low, high)
    far = jnp.abs(nearest) > _FARTHEST
    first = jnp.where(far, nearest, at_low - at_high)
    return Tilted(log_mass, first, jnp.where(far, nearest**2, 1 + low * at_low - high * at_high))


def with_normal_noise(
    rows: LikeObservations, mean: Array, sd: Array, precision: Array
) -> tuple[Tilted, Numeric]:
    """For an observation of that precision in all. A factor of the mass stays apart, to save a log."""
    root = jnp.sqrt(precision)
    low, high = (rows.lower - mean) * root, (rows.upper - mean) * root
    of_observation, share = Tilted(-0.5 * low**2 - _LOG_ROOT_2PI, low, low**2), sd * root
    if rows.bounded:
        of_observation = _between(low, high, rows.has_lower, rows.has_upper)
    of_true_value = Tilted(
        of_observation.log_mass,
        share * of_observation.first,
        1 + share**2 * (of_observation.second - 1),
    )
    return of_true_value, 1.0 if rows.bounded else root


def with_student_noise(
    rows: LikeObservations, mean: Array, sd: Array, scale: Array, dof: Array
) -> Tilted:
    """A Student-t is a normal whose precision has a gamma distribution. Its logarithm is integrated."""
    below, above = rows.has_lower * (rows.lower - mean), rows.has_upper * (mean - rows.upper)
    squared = (jnp.maximum(jnp.maximum(below, above), 0) / scale) ** 2
    half, belief = dof / 2, (sd / scale) ** 2
    # The window runs from the precision that would explain the miss as an outlier, up to the usual
    # ones. Either end is cut where the other explanation is so much likelier that it cannot count.
    reach = _DROP / half
    outlying = jnp.log((dof + 1) / (dof + 1 + jnp.maximum(squared - belief, 0)))
    afforded = reach + squared / (1 + belief) / dof
    left = jnp.maximum(
        outlying - jnp.sqrt(2 * reach) - reach / 3, -jnp.sqrt(2 * afforded) - afforded
    )
    allowed = (dof + 1) * jnp.log1p(squared / dof) + 1 + 2 * _DROP
    usual = 1 + jnp.sqrt(2 * reach) + 2 * reach / 3
    right = -jnp.log(jnp.maximum(squared / allowed - belief, 1 / usual))
    logs = left + (right - left) * _SHARES
    precision = jnp.exp(logs)
    constant = half * jnp.log(half) - special.gammaln(half) + jnp.log((right - left) / len(_SHARES))
    each, factors = with_normal_noise(rows, mean, sd, precision / (precision * sd**2 + scale**2))
    each = each.weighted(half * (logs - precision) + constant)
    return _summed(each, -0.5 * jnp.minimum(allowed, squared / (1 + belief)), factors)


@dataclass(frozen=True)
class ByFactor:
    """Log-normal noise."""

    sd: Array
    shift: ClassVar = 0.0  # the noise is nearly normal in log(true value + shift)

    def width(self, value: Array) -> Array:
        """Its sd on that scale."""
        return self.sd

    def log_density(self, value: Array, true: Array, shifted: Array) -> Array:
        """`shifted` is log(true + shift), which is at hand."""
        z = self.score(value, true, shifted)
        return -0.5 * z**2 - jnp.log(value * self.sd) - _LOG_ROOT_2PI

    def score(self, value: Array, true: Array, shifted: Array) -> Array:
        """The normal score of the chance of observing at most a value."""
        return (jnp.log(value) - shifted) / self.sd


@dataclass(frozen=True)
class ByCounting:
    """As `ByFactor`. The variance is mean + dispersion × mean²; None is the Poisson."""

    dispersion: Array | None
    shift: ClassVar = 1.0

    def width(self, value: Array) -> Array:
        extra = 0.0 if self.dispersion is None else self.dispersion
        return jnp.sqrt(1 / (value + 1) + extra) + 4 * extra**2  # the last is for its heavy tail

    def log_density(self, value: Array, true: Array, shifted: Array) -> Array:
        log_mass = value * jnp.log(true) - special.gammaln(value + 1)
        if self.dispersion is None:
            return log_mass - true
        size = 1 / jnp.maximum(self.dispersion, _POISSON)
        log_mass += special.gammaln(value + size) - special.gammaln(size) - value * jnp.log(size)
        return log_mass - (value + size) * _log1p(true / size)

    def score(self, value: Array, true: Array, shifted: Array) -> Array:
        """The chance is an incomplete beta function.

        JAX's own is slow and lacks gradients, so this is the saddlepoint approximation r*
        (Barndorff-Nielsen 1986). It is within 2% up to a dispersion of 1, far into the tails.
        """
        size = 1 / jnp.maximum(0.0 if self.dispersion is None else self.dispersion, _POISSON)
        more = value + 1
        spread = jnp.sqrt(size * more / (size + more))

        def wald(true: Array) -> Array:
            return size * (more - true) / ((size + true) * spread)

        central = jnp.abs(wald(true)) < _CENTRAL
        limit = wald(true) + (more - size) / (3 * (size + more) * spread)
        true = jnp.where(central, more / 2, true)
        log_ratio = jnp.log1p((true - more) / (size + more))
        deviance = 2 * ((size + more) * log_ratio - more * jnp.log(true / more))
        root = jnp.sign(more - true) * jnp.sqrt(deviance)
        return jnp.where(central, limit, root + jnp.log(wald(true) / root) / root)


def _window(
    value: Array, mean: Array, sd: Array, noise: ByFactor | ByCounting
) -> tuple[Array, Array]:
    """The ends between which both the belief and an observation of `value` allow the true value."""
    shift, width, least = noise.shift, noise.width(value), _LEAST * (value + noise.shift)

    def cost_of_noise(true: Array) -> Array:
        return (jnp.log((jnp.maximum(true, least) + shift) / (value + shift)) / width) ** 2

    def cost_of_belief(true: Array) -> Array:
        return ((jnp.maximum(true, least) - mean) / sd) ** 2

    compromise = mean + (value - mean) / (1 + (width * (value + shift) / sd) ** 2)
    guesses = jnp.stack([mean, value, compromise])
    best = jnp.min(cost_of_noise(guesses) + cost_of_belief(guesses), axis=0)
    # Either cost may use up what the other leaves at its least, within the window so far.
    low, high = mean + jnp.outer(np.array([-1, 1]), jnp.sqrt(best + 2 * _DROP)) * sd
    spare = jnp.maximum(best - cost_of_noise(jnp.clip(value, low, high)), 0) + 2 * _DROP
    low, high = mean - sd * jnp.sqrt(spare), mean + sd * jnp.sqrt(spare)
    spare = jnp.maximum(best - cost_of_belief(mean), 0) + 2 * _DROP
    factor = jnp.exp(jnp.minimum(width * jnp.sqrt(spare), _OPEN))
    low = jnp.maximum(jnp.maximum(low, (value + shift) / factor - shift), least)
    return low, jnp.maximum(jnp.minimum(high, (value + shift) * factor - shift), low)


def with_positive_noise(
    rows: LikeObservations, mean: Array, sd: Array, noise: ByFactor | ByCounting
) -> Tilted:
    """Quadrature where the likelihood changes, and a closed form where it is flat."""
    shift, least = noise.shift, _LEAST * (rows.upper + noise.shift)
    below = jnp.maximum(rows.lower - shift, 0)  # the greatest observation under the lower bound

    def log_likelihood(true: Array, shifted: Array) -> Array:
        if not rows.bounded:
            return noise.log_density(rows.lower, true, shifted)
        if rows.intervals:
            low, high = (noise.score(end, true, shifted) for end in (below, rows.upper))
            low, high = _closed(low, high, rows.has_lower, rows.has_upper)
            return _log_chance(high, low)
        score = noise.score(jnp.where(rows.has_upper, rows.upper, below), true, shifted)
        return _log_chance(jnp.where(rows.has_upper, score, -score))

    def panel(low: Array, high: Array) -> Tilted:
        origin = jnp.log(low + shift)
        length = _log1p(jnp.maximum(high - low, _NARROWEST * sd) / (low + shift))
        measure = jnp.log(length / sd) - _LOG_ROOT_2PI

        def at(logs: Array) -> Tilted:
            true, shifted = low + (low + shift) * (jnp.exp(logs) - 1), origin + logs
            z = (true - mean) / sd
            return Tilted(log_likelihood(true, shifted) + measure + shifted - 0.5 * z**2, z, z**2)

        return _summed(at(length * (0.5 + _PLACES)), at(length / 2).log_mass, _WEIGHTS)

    def flat(low: Array, high: Array, has_low: Numeric, has_high: Numeric) -> Tilted:
        within = _between((low - mean) / sd, (high - mean) / sd, has_low, has_high)
        at = jnp.clip(mean, jnp.where(has_low, low, least), jnp.where(has_high, high, jnp.inf))
        return within.weighted(log_likelihood(at, jnp.log(at + shift)))

    start, end = _window(rows.lower, mean, sd, noise)
    if not rows.bounded:
        return _together(panel(start, end), flat(least, least, False, True))
    if not rows.intervals:
        return _together(panel(start, end), flat(end, start, rows.has_lower, rows.has_upper))
    # A window around each end, cut where they overlap. Between them the likelihood is flat.
    second, last = _window(rows.upper, mean, sd, noise)
    middle = (end + second) / 2
    end, second = jnp.minimum(end, middle), jnp.maximum(second, middle)
    low, high = jnp.where(rows.has_upper, end, last), jnp.where(rows.has_lower, second, start)
    between = flat(low, high, rows.has_lower, rows.has_upper)
    return _together(panel(start, end), between, panel(second, last))
