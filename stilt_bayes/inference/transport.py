"""A triangular transport map that straightens curved ridges and opens funnels.

Each coordinate is regressed on polynomials of those before it, in its mean and in the logarithm of
its sd. Its standardised residual is the new coordinate. Moves are then proposed among the residuals,
as in Parno and Marzouk (2018).
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from stilt_bayes.support.arrays import SMALL

Population = Float[np.ndarray, "point coordinate"]
_MOST_CURVED = 8  # coordinates that enter curved terms, whose number grows as their square
_MOST_TERMS = 12  # of one regression, beside its linear ones
# A term must lower twice the negative log-likelihood by this much, which chance seldom does.
_EVIDENCE = 14.0
# Curved terms stop growing at so many sds, so that no residual explodes far from the points.
_REACH = 4.0
_SPREAD_STEPS = 4  # of Fisher scoring for the sd, which need not converge
_REWEIGHTINGS = 3  # fits of the mean and the sd in turn, of which the same holds
_DEPENDENT = 1e-8  # what is left of a term's squared length, if the chosen ones span it


@functools.cache
def _monomials(count: int) -> Int[np.ndarray, "term 4"]:
    """The factors of each curved term: xy, x²y and x⁴. -1 stands for no factor.

    Those of fewer coordinates come first.
    """
    some = range(min(count, _MOST_CURVED))
    factors = [(i, j, -1, -1) for i in some for j in some if i <= j]
    factors += [(i, i, j, -1) for i in some for j in some] + [(i, i, i, i) for i in some]
    return np.array(sorted(factors, key=max), dtype=int).reshape(-1, 4)


def _curved(earlier: Population, monomials: np.ndarray) -> Float[np.ndarray, "point term"]:
    factors = np.vstack([np.clip(earlier.T, -_REACH, _REACH), np.ones(len(earlier))])
    return functools.reduce(np.multiply, (factors[which] for which in monomials.T)).T


def _linear(earlier: Population) -> Float[np.ndarray, "point term"]:
    return np.column_stack([np.ones(len(earlier)), earlier])


def _chosen(given: np.ndarray, candidates: np.ndarray, y: np.ndarray, distinct: int) -> list[int]:
    """Forward selection: the candidate terms that clearly explain y, beyond the `given` ones."""
    basis = np.linalg.qr(given)[0]
    lengths = np.einsum("pt,pt->t", candidates, candidates)
    left = lengths - np.sum((basis.T @ candidates) ** 2, axis=0)
    y, chosen = y - basis @ (basis.T @ y), list[int]()
    while len(chosen) < min(_MOST_TERMS, len(left)):
        gains = (y @ candidates) ** 2 / np.where(left > _DEPENDENT * lengths, left, np.inf)
        best = int(gains.argmax())
        if gains[best] <= (y @ y) * -np.expm1(-_EVIDENCE / distinct):
            break
        new = candidates[:, best] - basis @ (basis.T @ candidates[:, best])
        new /= np.linalg.norm(new)
        basis, y = np.column_stack([basis, new]), y - new * (new @ y)
        left = left - (new @ candidates) ** 2
        chosen.append(best)
    return chosen


def _order(points: Population, distinct: int, random: np.random.Generator) -> np.ndarray:
    """The coordinates, led by those that tell more of the others' means and sds than they are told.

    Where the difference may be chance, the order is random.
    """
    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + SMALL)
    gains = np.zeros((points.shape[1],) * 2)
    for i, x in enumerate(scaled.T):
        basis = np.linalg.qr(np.vander(np.clip(x, -_REACH, _REACH), 5))[0]
        left = scaled - basis @ (basis.T @ scaled)
        logs = np.log(left**2 + _DEPENDENT)
        explained = np.sum((basis.T @ (logs - logs.mean(axis=0))) ** 2, axis=0) / len(x)
        gains[i] = explained / 2 - np.log(left.var(axis=0) + _DEPENDENT)
    noise = _EVIDENCE / distinct * random.standard_normal(len(gains))
    return np.argsort(gains.sum(axis=0) - gains.sum(axis=1) + noise)


def _log_sd(linear: np.ndarray, residuals: np.ndarray, distinct: int) -> np.ndarray:
    """The coefficients of the log of the residuals' sd, on those terms that clearly change it."""
    squares = residuals**2
    squares += _DEPENDENT * squares.mean() + SMALL
    used = [0, *(i + 1 for i in _chosen(linear[:, :1], linear[:, 1:], squares**0.25, distinct))]
    coefficients = np.zeros(linear.shape[1])
    if len(used) > 1:
        inverse = np.linalg.pinv(linear[:, used])
        coefficients[used] = inverse @ np.log(squares) / 2
        for _ in range(_SPREAD_STEPS):
            ratios = squares * np.exp(-2 * linear @ coefficients)
            coefficients[used] += inverse @ (ratios / ratios.mean() - 1) / 4
    coefficients[0] += np.log(np.mean(squares * np.exp(-2 * linear @ coefficients))) / 2
    return coefficients


@dataclass(frozen=True)
class _Regression:
    """One coordinate's mean and sd, given the residuals of those before it."""

    monomials: Int[np.ndarray, "curved 4"]
    mean: Float[np.ndarray, " linear+curved"]
    log_sd: Float[np.ndarray, " linear"]

    @classmethod
    def fit(cls, earlier: Population, curved: np.ndarray, y: np.ndarray, distinct: int) -> Self:
        linear, monomials = _linear(earlier), _monomials(earlier.shape[1])
        chosen = _chosen(linear, curved, y, distinct)
        terms = np.hstack([linear, curved[:, chosen]])
        linear, log_sd = np.clip(linear, -_REACH, _REACH), np.zeros(linear.shape[1])
        # Weighted least squares, since in a funnel's neck the mean must be as precise as the sd.
        for _ in range(_REWEIGHTINGS):
            weights = np.exp(-linear @ log_sd)
            mean = np.linalg.lstsq(terms * weights[:, None], y * weights)[0]
            log_sd = _log_sd(linear, y - terms @ mean, distinct)
            if not log_sd[1:].any():
                break
        return cls(monomials[chosen], mean, log_sd)

    def __call__(self, earlier: Population) -> tuple[np.ndarray, np.ndarray]:
        count, log_sd = earlier.shape[1] + 1, self.log_sd[0]
        mean = earlier @ self.mean[1:count] + self.mean[0]
        if len(self.monomials):
            mean += _curved(earlier, self.monomials) @ self.mean[count:]
        if self.varies:
            log_sd = log_sd + earlier.clip(-_REACH, _REACH) @ self.log_sd[1:]
        return mean, log_sd

    @functools.cached_property
    def varies(self) -> bool:
        """Whether the sd does."""
        return bool(self.log_sd[1:].any())


@dataclass(frozen=True)
class Transport:
    """An invertible map, under which some points are closer to a standard normal."""

    order: Int[np.ndarray, " coordinate"]
    regressions: tuple[_Regression, ...]

    @classmethod
    def fit(cls, points: Population, distinct: int, random: np.random.Generator) -> Self:
        """To points that are worth so many `distinct` ones."""
        order, regressions = _order(points, distinct, random), []
        residuals, known = np.empty(points.shape), 0
        curved = np.empty((len(points), len(_monomials(len(order)))), order="F")
        for i, y in enumerate(points.T[order]):
            earlier, monomials = residuals[:, :i], _monomials(i)
            curved[:, known : len(monomials)] = _curved(earlier, monomials[known:])
            known = len(monomials)
            regressions.append(_Regression.fit(earlier, curved[:, :known], y, distinct))
            mean, log_sd = regressions[-1](earlier)
            residuals[:, i] = (y - mean) * np.exp(-log_sd)
        return cls(order, tuple(regressions))

    def forward(self, points: Population) -> tuple[Population, np.ndarray]:
        """The residuals, and the log of the map's Jacobian."""
        residuals, log_jacobian = np.empty(points.shape), np.zeros(len(points))
        for i, (y, regression) in enumerate(zip(points.T[self.order], self.regressions)):
            mean, log_sd = regression(residuals[:, :i])
            residuals[:, i] = (y - mean) * np.exp(-log_sd)
            log_jacobian -= log_sd
        return residuals, log_jacobian

    def back(self, residuals: Population) -> tuple[Population, np.ndarray]:
        """The inverse of `forward`, with the same Jacobian."""
        points, log_jacobian = np.empty(residuals.shape), np.zeros(len(residuals))
        for i, (at, regression) in enumerate(zip(self.order, self.regressions)):
            mean, log_sd = regression(residuals[:, :i])
            points[:, at] = mean + np.exp(log_sd) * residuals[:, i]
            log_jacobian -= log_sd
        return points, log_jacobian
