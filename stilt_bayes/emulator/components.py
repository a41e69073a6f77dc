"""Quantiles, densities and scores of equal-weight mixtures of normal or Student-t components.

Components lie along the first axis of `means` and `variances`. A `dof` of None means normal.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from stilt_bayes.gp.runtime import Array, Numeric
from stilt_bayes.support.errors import InputError

_TINY = 1e-300


def check_quantiles(q: ArrayLike) -> np.ndarray:
    """One probability or several, as a vector."""
    levels = np.atleast_1d(np.asarray(q, dtype=float))
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"Quantiles must lie between 0 and 1, such as 0.05, not {q!r}.")
    return levels


def _scales(variances: np.ndarray, dof: float | None) -> np.ndarray:
    return np.maximum(np.sqrt(variances if dof is None else variances * (dof - 2) / dof), _TINY)


def _standardise(errors: Array, scales: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.clip(errors / scales, -1e100, 1e100)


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


def log_density(errors: np.ndarray, variances: np.ndarray, dof: float | None) -> np.ndarray:
    """Each component's own log-density; zero where it has no variance."""
    scales = _scales(variances, dof)
    density = _log_pdf(_standardise(errors, scales), dof) - np.log(scales)
    return np.where(variances > 0, density, 0.0)


def cdf(means: np.ndarray, variances: np.ndarray, dof: float | None, x: np.ndarray) -> np.ndarray:
    """The mixture's distribution function."""
    return _cdf(_standardise(x - means, _scales(variances, dof)), dof).mean(axis=0)


def quantile(means: np.ndarray, variances: np.ndarray, dof: float | None, q: float) -> np.ndarray:
    """The mixture's quantile, by Newton steps inside a bracket."""
    shape = means.shape[1:]
    means, variances = means.reshape(len(means), -1), variances.reshape(len(means), -1)
    own = means + standard_quantile(q, dof) * np.sqrt(variances)
    if len(own) == 1:
        return own.reshape(shape)
    # The mixture's quantile lies between its components'.
    low, high = own.min(axis=0), own.max(axis=0)
    x = np.clip(own.mean(axis=0), low, high)
    scales = _scales(variances, dof)
    width = scales.mean(axis=0)
    todo = np.flatnonzero(high - low > 1e-9 * width)
    for _ in range(60):
        if not todo.size:
            break
        columns = slice(None) if todo.size == x.size else todo
        at, s = x[todo], scales[:, columns]
        z = _standardise(at - means[:, columns], s)
        excess = _cdf(z, dof).mean(axis=0) - q
        slope = np.mean(np.exp(_log_pdf(z, dof)) / s, axis=0)
        low[todo], high[todo] = np.where(excess < 0, (at, high[todo]), (low[todo], at))
        with np.errstate(over="ignore"):
            newton = at - excess / np.maximum(slope, _TINY)
        inside = (newton >= low[todo]) & (newton <= high[todo])
        x[todo] = np.where(inside, newton, (low[todo] + high[todo]) / 2)
        # Newton's error after a step is of the order of that step squared.
        todo = todo[np.abs(x[todo] - at) > np.where(inside, 1e-5, 1e-9) * width[todo]]
    return x.reshape(shape)


def chance(
    means: np.ndarray, variances: np.ndarray, dof: float | None, above: Numeric, below: Numeric
) -> np.ndarray:
    """The mixture's probability of lying strictly between two values."""
    scales = _scales(variances, dof)
    low, high = _standardise(above - means, scales), _standardise(below - means, scales)
    # From the nearer tail, so that a tiny probability is not lost to rounding.
    inside = np.where(low > 0, _cdf(-low, dof) - _cdf(-high, dof), _cdf(high, dof) - _cdf(low, dof))
    return np.where(variances > 0, inside, (above < means) & (means < below)).mean(axis=0)


def _mean_distance(errors: np.ndarray, variances: np.ndarray, dof: float | None) -> np.ndarray:
    """E|error + X|, for a centred component X."""
    scales = _scales(variances, dof)
    z = _standardise(errors, scales)
    tail = 1.0 if dof is None else (dof + z**2) / (dof - 1)
    return errors * (2 * _cdf(z, dof) - 1) + 2 * scales * tail * np.exp(_log_pdf(z, dof))


def crps(
    means: np.ndarray, variances: np.ndarray, dof: float | None, truth: np.ndarray
) -> np.ndarray:
    """The continuous ranked probability score, E|X − y| − ½ E|X − X′|.

    It is exact for one component. Otherwise the distance between two components is averaged over
    one pairing of them, as for normals.
    """
    score = _mean_distance(truth - means, variances, dof).mean(axis=0)
    normal = np.sqrt(variances).mean(axis=0) / np.sqrt(np.pi)
    own = normal
    if dof is not None:
        log_ratio = special.betaln(0.5, dof - 0.5) - 2 * special.betaln(0.5, dof / 2)
        own = (
            _scales(variances, dof).mean(axis=0) * 2 * np.sqrt(dof) * np.exp(log_ratio) / (dof - 1)
        )
    if len(means) == 1:
        return score - own
    other = np.roll(np.arange(len(means)), len(means) // 2)
    apart = _mean_distance(means - means[other], variances + variances[other], None).mean(axis=0)
    return score - own - (apart / 2 - normal) * (1 - 1 / len(means))
