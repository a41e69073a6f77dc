"""Whether the residuals plainly contradict the kind of noise, and which kind fits them.

Any smooth misfit is taken off first, since that is the discrepancy's. Each kind then gets the
parameters that suit it best, and their likelihoods are compared.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.spatial.distance import cdist

from stilt_bayes.calibration.posterior.learnt_error import ErrorSizes
from stilt_bayes.calibration.prior_predictive import Comparison, PriorPredictive
from stilt_bayes.observations.noise import NormalNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.arrays import ROUNDING, SMALL, spaced

POINTS = 32  # that fit well, and show how uncertain the fit is
LEAST, _MOST = 10, 500  # observations: fewer show no shape, and more would only take longer
# Gains in log-likelihood. Sound noise gives the first once in some thousands of cases. The second is
# over the stated kind with any sd, so that a wrong size is not taken for a wrong kind.
_PLAIN, _BEYOND_SIZE = 8.0, 2.0
_IF_SUSPECT = 3.0, 0.0
_NEIGHBOURS = (4, 10, 30)  # the numbers of them whose median is tried as the smooth misfit
_MEDIAN_VARIANCE = 3.5  # of a median of k values: so many squared median deviations over k
# The emulator's errors have heavy tails: factors on their variance for all at once, and for each.
_OVERALL, _EACH = np.array([0.1, 1, 10]), {1.0: 0.9, 9.0: 0.08, 100.0: 0.02}
_RESOLVED = 3.0  # sds by which a true value must be above zero, to be judged by its logarithm
_LEAST_MEAN = 0.05  # of a count, since a fit cannot vouch for a mean that is nearer to zero
_FACTORS = 2 ** np.linspace(-4, 4, 33)  # on an sd
_LOG_SDS, _DISPERSIONS, _DOFS = np.geomspace(0.005, 2, 33), np.geomspace(1e-3, 3, 17), (2.0, 5.0)
# What a kind must gain beyond the others. Whole numbers are evidence for counts by themselves.
_HANDICAPS = {"poisson": 0, "negative_binomial": 2, "lognormal": 5, "normal": 5, "student": 6}
_RIVALS = {
    "normal": ("student", "lognormal", "poisson", "negative_binomial"),
    "student": ("lognormal", "poisson", "negative_binomial"),
    "lognormal": ("normal", "student", "poisson", "negative_binomial"),
    "poisson": ("negative_binomial",),
    "negative_binomial": (),
}
_SIGNS = {
    "normal": ("They are about as large at low values as at high ones", ", with sd= in their unit"),
    "student": ("They have outliers", ""),
    "lognormal": ("They grow in proportion to the value", ", with the sd of the natural logarithm"),
    "poisson": ("They scatter as counts do", ", without sd="),
    "negative_binomial": ("They scatter as counts do, and more than Poisson's", ", without sd="),
}


def warning(stated: str, fitting: str) -> str:
    """The advice in words."""
    sign, how = _SIGNS[fitting]
    return f'The residuals contradict {stated} noise. {sign}: pass noise="{fitting}"{how}.'


def warnings(fits: PriorPredictive, learnt: Mapping[int, ErrorSizes]) -> list[str]:
    """The advice for each variable, from the emulator at some points that fit well.

    Where the error is `learnt` its size follows the output, so only outliers can call for another kind.
    """
    errors, owners = fits.expected.errors(fits.x), fits.expected.seen.owners

    def check(comparison: Comparison) -> list[str]:
        i, seen = comparison.discrepancy.index, comparison.seen
        if (sizes := learnt.get(i)) is None:
            kind = fitting_kind(comparison, errors[:, owners == i])
        elif isinstance(seen.noise, NormalNoise):
            sd = seen.noise.sd if sizes.noise is None else sizes.noise
            noise = replace(seen.noise, sd=None if sd is None else np.hypot(sd, sizes.variability))
            comparison = replace(comparison, seen=replace(seen, noise=noise))
            kind = fitting_kind(
                comparison, errors[:, owners == i], sizes.lasting**2, rivals=["student"]
            )
        else:
            kind = None
        if kind is None:
            return []
        return [
            f"{warning(comparison.seen.noise.kind, kind)} As it is, the posterior may be wrong."
        ]

    return fits.check(check)


@dataclass(frozen=True)
class _Residuals:
    """Observations beside their true values, as far as a fit and the neighbours tell those."""

    value: np.ndarray
    true: np.ndarray
    variances: Float[np.ndarray, "overall each 1 observation"]  # of the true values
    step: np.ndarray  # one count, if they are counts

    def log_densities(self, kind: str, sizes: np.ndarray, dof: float = 0.0) -> np.ndarray:
        """(overall, size, observation), for sds or dispersions (size, observation)."""
        value, true, variances = self.value, self.true, self.variances
        if kind in ("poisson", "negative_binomial"):
            count, mean = np.round(value / self.step), np.maximum(true / self.step, _LEAST_MEAN)
            size = 1 / (sizes + variances / (self.step * mean) ** 2 + ROUNDING)
            logs = -special.betaln(count + 1, size) - np.log((count + size) * self.step)
            logs -= count * np.log1p(size / mean) + size * np.log1p(mean / size)
        elif kind == "lognormal":
            true = np.maximum(true, SMALL)
            total = sizes**2 + np.log1p(variances / true**2)
            logs = -0.5 * (np.log(value / true) ** 2 / total + np.log(2 * np.pi * total * value**2))
        else:
            total = sizes**2 + variances + SMALL
            squares = (value - true) ** 2 / total
            logs = -0.5 * (squares + np.log(2 * np.pi * total))
            if kind == "student":
                logs = -(dof + 1) / 2 * np.log1p(squares / dof) - 0.5 * np.log(dof * total)
                logs -= special.betaln(0.5, dof / 2)
        return np.logaddexp.reduce(logs + np.log([*_EACH.values()])[:, None, None], axis=1)


def _nearest_others(seen: Observations) -> np.ndarray:
    """Each observation's neighbours in time and place, (observation, other), from the nearest on."""
    position = np.zeros((len(seen), 0)) if seen.position is None else seen.position
    points = np.column_stack([seen.elapsed / (np.ptp(seen.elapsed) or 1), position])
    group = seen.groups()[1]
    distance = cdist(points, points) + 4 * (group[:, None] != group)  # beyond any within a group
    np.fill_diagonal(distance, np.inf)
    return np.argsort(distance, axis=1, kind="stable")[:, :-1]


def _residuals(
    seen: Observations, fits: np.ndarray, errors: np.ndarray, fine: np.ndarray, allowed: np.ndarray
) -> _Residuals:
    """`fits` and the emulator's `errors` are (point, observation), and `fine` is a further sd of it."""
    true, others = np.median(fits, axis=0), _nearest_others(seen)
    misses, errors = seen.value - true, np.stack([errors, fits - true])
    best, local, rough = true, 0.0, errors
    for near in (others[:, :count] for count in _NEIGHBOURS):
        smooth = np.median(misses[near], axis=1)
        if np.abs(misses - smooth).sum() < np.abs(seen.value - best).sum():
            spread = np.median(np.abs(misses[near] - smooth[:, None]), axis=1)
            best, local = true + smooth, _MEDIAN_VARIANCE * spread**2 / near.shape[1]
            rough = errors - np.median(errors[..., near], axis=-1)
    of_emulator, of_fit = np.mean(rough**2, axis=1)
    variances = np.multiply.outer(np.outer(_OVERALL, list(_EACH)), of_emulator + fine**2)
    variances += of_fit + local + allowed
    step = seen.noise.step if seen.noise.counted else seen.scale
    return _Residuals(
        seen.value, best, variances[:, :, None], np.ones(len(seen)) if step is None else step
    )


def fitting_kind(
    comparison: Comparison,
    errors: np.ndarray,
    allowed: np.ndarray | float = 0.0,
    suspect: bool = False,
    rivals: Sequence[str] | None = None,
) -> str | None:
    """The kind of noise that fits far better than the stated one, if there is any.

    `comparison` is at some points that fit well, and `errors` is a sample of the emulator's there. `allowed`
    is the variance of any further misfit that was stated. Less evidence is asked for if the noise is
    `suspect` already.
    """
    exact = np.flatnonzero(~comparison.seen.bounded)
    if len(exact) < LEAST or comparison.seen.noise.covariance is not None:
        return None
    if comparison.predictive.mostly_scatter:  # then so are the residuals, of whatever kind
        return None
    keep = np.isin(range(len(comparison.seen)), exact[spaced(len(exact), _MOST)])
    fine = comparison.seen.weights @ comparison.discrepancy.fine_sd(comparison.typical_sd)
    seen, allowed = comparison.seen.take(keep), np.broadcast_to(allowed, len(keep))[keep]
    residuals = _residuals(seen, comparison.mean[:, keep], errors[:, keep], fine[keep], allowed)
    noise, (plain, beyond_size) = seen.noise, _IF_SUSPECT if suspect else (_PLAIN, _BEYOND_SIZE)
    sd = noise.sd
    if sd is None or noise.positive:
        sd = np.full(len(seen), np.abs(seen.value - residuals.true).mean())
    grids = {
        "normal": np.outer(_FACTORS, sd),
        "student": np.outer(_FACTORS, sd),
        "lognormal": _LOG_SDS[:, None],
        "poisson": np.zeros((1, 1)),
        "negative_binomial": _DISPERSIONS[:, None],
    }
    if noise.kind == "lognormal" and noise.sd is not None:
        grids["lognormal"] = np.outer(_FACTORS, noise.sd)

    def best(kind: str, rows: np.ndarray, sizes: slice = slice(None)) -> float:
        each = (
            residuals.log_densities(kind, grids[kind][sizes], dof)
            for dof in _DOFS[: 1 + (kind == "student")]
        )
        return max(float(logs[..., rows].sum(axis=-1).max()) for logs in each)

    counts = seen.value / residuals.step
    whole = (counts >= 0).all() and np.allclose(counts, np.round(counts), ROUNDING)
    possible = {"lognormal": (seen.value > 0).all(), "poisson": whole, "negative_binomial": whole}
    resolved = residuals.true > _RESOLVED * np.sqrt(residuals.variances[1, 0, 0])
    # An sd that was stated may be too large, which does no harm.
    as_stated = slice(None if noise.sd is None else np.searchsorted(_FACTORS, 1) + 1)
    gains = {}
    for kind in (kind for kind in rivals or _RIVALS[noise.kind] if possible.get(kind, True)):
        rows = resolved | ("lognormal" not in (kind, noise.kind))
        rival = best(kind, rows)
        gain = rival - best(noise.kind, rows)
        if gain > beyond_size and rival - best(noise.kind, rows, as_stated) > plain:
            gains[kind] = gain - _HANDICAPS[kind]
    return max(gains, key=gains.__getitem__, default=None)
