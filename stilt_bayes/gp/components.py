"""Quantiles, probabilities and scores of mixtures of transformed normals or Student-t's.

A `dof` of None means normal.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from stilt_bayes.gp.forecast import total_moments
from stilt_bayes.gp.link import Link, Links
from stilt_bayes.gp.runtime import Array
from stilt_bayes.support.arrays import ROUNDING, SMALL, TINY
from stilt_bayes.support.errors import InputError

_SCORED = (np.arange(40) + 0.5) / 40  # the quantiles that give a CRPS which has no closed form
# Enough for bisection alone; and a step whose square is rounding.
_NEWTON_STEPS, _LAST_STEP = 60, 1e-5


def check_quantiles(q: ArrayLike) -> np.ndarray:
    """One probability or several, as a vector."""
    levels = np.atleast_1d(np.asarray(q, dtype=float))
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"Quantiles must lie between 0 and 1, such as 0.05, not {q!r}.")
    return levels


def _scales(variances: np.ndarray, dof: float | None) -> np.ndarray:
    return np.maximum(np.sqrt(variances if dof is None else variances * (dof - 2) / dof), TINY)


def _standardise(errors: Array, scales: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.clip(errors / scales, -1 / SMALL, 1 / SMALL)


def _cdf(z: np.ndarray, dof: float | None) -> np.ndarray:
    return special.ndtr(z) if dof is None else special.stdtr(dof, z)


def _log_pdf(z: np.ndarray, dof: float | None) -> np.ndarray:
    if dof is None:
        return -0.5 * (z**2 + np.log(2 * np.pi))
    return -(dof + 1) / 2 * np.log1p(z**2 / dof) - 0.5 * np.log(dof) - special.betaln(0.5, dof / 2)


def standard_quantile(q: float, dof: float | None) -> float:
    """The quantile of one component, in standard deviations from its mean."""
    if dof is None:
        return float(special.ndtri(q))
    return float(special.stdtrit(dof, q) * np.sqrt((dof - 2) / dof))


def tail_factors(
    dof: float | None, size: tuple[int, ...], random: np.random.Generator
) -> np.ndarray:
    """Random factors that turn normal numbers into Student-t ones of the same variance."""
    return np.ones(size) if dof is None else np.sqrt((dof - 2) / random.chisquare(dof, size))


def log_density(errors: np.ndarray, variances: np.ndarray, dof: float | None) -> np.ndarray:
    """Each component's own log-density; zero where it has no variance."""
    scales = _scales(variances, dof)
    density = _log_pdf(_standardise(errors, scales), dof) - np.log(scales)
    return np.where(variances > 0, density, 0.0)


def _quantile(
    means: np.ndarray, variances: np.ndarray, shares: np.ndarray, dof: float | None, q: float
) -> np.ndarray:
    """A mixture's quantile, by Newton steps inside a bracket."""
    shape = means.shape[1:]
    means, variances, shares = (x.reshape(len(means), -1) for x in (means, variances, shares))
    of_each = means + standard_quantile(q, dof) * np.sqrt(variances)
    if len(of_each) == 1:
        return of_each.reshape(shape)
    # The mixture's quantile lies between its components'.
    low, high = of_each.min(axis=0), of_each.max(axis=0)
    x = np.clip(np.mean(shares * of_each, axis=0), low, high)
    scales = _scales(variances, dof)
    width = np.mean(shares * scales, axis=0)
    todo = np.flatnonzero(high - low > ROUNDING * width)
    for _ in range(_NEWTON_STEPS):
        if not todo.size:
            break
        columns = slice(None) if todo.size == x.size else todo
        at, s = x[todo], scales[:, columns]
        z = _standardise(at - means[:, columns], s)
        excess = np.mean(shares[:, columns] * _cdf(z, dof), axis=0) - q
        slope = np.mean(shares[:, columns] * np.exp(_log_pdf(z, dof)) / s, axis=0)
        low[todo], high[todo] = np.where(excess < 0, (at, high[todo]), (low[todo], at))
        with np.errstate(over="ignore"):
            newton = at - excess / np.maximum(slope, TINY)
        inside = (newton >= low[todo]) & (newton <= high[todo])
        x[todo] = np.where(inside, newton, (low[todo] + high[todo]) / 2)
        # Newton's error after a step is of the order of that step squared.
        todo = todo[np.abs(x[todo] - at) > np.where(inside, _LAST_STEP, ROUNDING) * width[todo]]
    return x.reshape(shape)


def _mean_distance(errors: np.ndarray, variances: np.ndarray, dof: float | None) -> np.ndarray:
    """E|error + X|, for a centred component X."""
    scales = _scales(variances, dof)
    z = _standardise(errors, scales)
    tail = 1.0 if dof is None else (dof + z**2) / (dof - 1)
    return errors * (2 * _cdf(z, dof) - 1) + 2 * scales * tail * np.exp(_log_pdf(z, dof))


def _crps(
    means: np.ndarray, variances: np.ndarray, dof: float | None, truth: np.ndarray
) -> np.ndarray:
    """The CRPS of an equal mixture, E|X − y| − ½ E|X − X′|.

    It is exact for one component. Otherwise the distance between two components is averaged over
    one pairing of them, as for normals.
    """
    score = _mean_distance(truth - means, variances, dof).mean(axis=0)
    normal = np.sqrt(variances).mean(axis=0) / np.sqrt(np.pi)
    spread_term = normal
    if dof is not None:
        log_ratio = special.betaln(0.5, dof - 0.5) - 2 * special.betaln(0.5, dof / 2)
        spread_term = (
            _scales(variances, dof).mean(axis=0) * 2 * np.sqrt(dof) * np.exp(log_ratio) / (dof - 1)
        )
    if len(means) == 1:
        return score - spread_term
    other = np.roll(np.arange(len(means)), len(means) // 2)
    apart = _mean_distance(means - means[other], variances + variances[other], None).mean(axis=0)
    return score - spread_term - (apart / 2 - normal) * (1 - 1 / len(means))


@dataclass(frozen=True)
class Components:
    """A mixture for each value. The components are each draw's regimes in turn."""

    means: Float[np.ndarray, "component ... column"]
    variances: Float[np.ndarray, "component ... column"]
    dof: float | None = None
    weights: Float[np.ndarray, "component ..."] | None = None  # with a mean of 1; by default equal
    link: Link | Links | None = None  # from the scale of `means` to the user's

    @property
    def _shares(self) -> np.ndarray:
        weights = 1.0 if self.weights is None else self.weights[..., None]
        return np.broadcast_to(weights, self.means.shape)

    def at(self, columns: slice) -> Self:
        """The mixtures of some columns."""
        return replace(self, means=self.means[..., columns], variances=self.variances[..., columns])

    def of_regime(self, regime: int, regimes: int) -> Self:
        """The mixture, given that one of the regimes holds."""
        of_regime = slice(regime, None, regimes)
        return replace(
            self, means=self.means[of_regime], variances=self.variances[of_regime], weights=None
        )

    def each(self) -> tuple[np.ndarray, np.ndarray]:
        """Each component's mean and variance."""
        if self.link is None:
            return self.means, self.variances
        mean, variance = self.link.moments(self.means, self.variances, self.dof, np)
        return np.asarray(mean), np.asarray(variance)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance."""
        return total_moments(*self.each(), self.weights)

    def back(self, values: np.ndarray) -> np.ndarray:
        """Values on the scale of `means`, on the user's."""
        return values if self.link is None else np.asarray(self.link.back(values))

    def quantile(self, q: float) -> np.ndarray:
        """The quantile, which is exact through any link."""
        return self.back(_quantile(self.means, self.variances, self._shares, self.dof, q))

    def chance(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """The probability of lying strictly between two values."""
        if self.link is not None:
            above, below = self.link.threshold(above, True), self.link.threshold(below, False)
        means, dof, scales = self.means, self.dof, _scales(self.variances, self.dof)
        low, high = _standardise(above - means, scales), _standardise(below - means, scales)
        # From the nearer tail, so that a tiny probability is not lost to rounding.
        upper, lower = _cdf(-low, dof) - _cdf(-high, dof), _cdf(high, dof) - _cdf(low, dof)
        inside = np.maximum(np.where(low > 0, upper, lower), 0)
        inside = np.where(self.variances > 0, inside, (above < means) & (means < below))
        return np.mean(self._shares * inside, axis=0)

    def pit(self, truth: np.ndarray) -> np.ndarray:
        """The distribution function. On a point mass, it is anywhere within that mass, at random."""

        def below(x: np.ndarray) -> np.ndarray:
            z = _standardise(x - self.means, _scales(self.variances, self.dof))
            return np.mean(self._shares * _cdf(z, self.dof), axis=0)

        if self.link is None:
            return below(truth)
        low, high = (below(self.link.threshold(truth, flag)) for flag in (False, True))
        return low + (high - low) * np.random.default_rng(0).random(truth.shape)

    def crps(self, truth: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score."""
        if self.link is None and self.weights is None:
            return _crps(self.means, self.variances, self.dof, truth)
        score = np.zeros(truth.shape)
        for level in _SCORED:
            excess = self.quantile(level) - truth
            score += 2 * ((excess > 0) - level) * excess / len(_SCORED)
        return score

    def picked(self, uniform: Float[np.ndarray, "*lead"]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of one component for each point, chosen by uniform variates."""
        ends = np.cumsum(self._shares[..., 0], axis=0)[:-1] / len(self.means)
        chosen = np.sum(uniform[..., None, :] >= ends, axis=-2), np.arange(uniform.shape[-1])
        return self.means[chosen], self.variances[chosen]


@dataclass(frozen=True)
class Empirical:
    """A distribution for each column that is known by a sample. Its methods are those of `Components`."""

    ordered: Float[np.ndarray, "sample column"]
    mean: Float[np.ndarray, " column"]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.ordered.var(axis=0)

    def quantile(self, q: float) -> np.ndarray:
        """One of the sample's own values, so that a count's is a whole number."""
        return self.ordered[int(q * len(self.ordered))]

    def chance(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return np.mean((above < self.ordered) & (self.ordered < below), axis=0)
