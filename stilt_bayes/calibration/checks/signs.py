"""Signs that observations and an emulator do not belong together. Each names a cause and a remedy.

They are prior and posterior predictive checks (Box 1980; Gelman, Meng and Stern 1996). The limits
are set far from what sound data gives, since a needless warning is a fault too.
"""

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from stilt_bayes.calibration.posterior.best_run import efficiency
from stilt_bayes.calibration.posterior.learnt_error import ErrorSizes
from stilt_bayes.calibration.prior_predictive import Comparison, PriorPredictive
from stilt_bayes.ensemble.inputs.neighbourhood import Neighbourhood
from stilt_bayes.ensemble.inputs.prior import InputPrior
from stilt_bayes.observations.noise import NegativeBinomialNoise
from stilt_bayes.observations.observed import Observations
from stilt_bayes.predictive.predictive import Predictive
from stilt_bayes.support.arrays import TINY, strided
from stilt_bayes.support.errors import listing
from stilt_bayes.support.notes import Kind, Note

_MAD_TO_SD = 1.47  # for a normal variable, about its sd over its median size
_UNKNOWN_NOISE = 1 / 3  # of the output's spread, where nothing shows the noise
_ALLOWED = 0.1  # of the output's spread: the least misfit that any sound simulator is allowed
# Tolerances beyond every point of the prior, after their own range, that make an outlier.
_FAR = 6.0
_OUTLIERS = 0.25  # where a larger share lies so far out, the whole misfits, and not some rows
_MANY = 200  # observations, among which a few may stray, and by which a misfit is judged
_NEIGHBOURS = 256  # points, whose distances from their nearest neighbours show what is usual
_USUAL = 0.99  # the share of those distances that counts as usual
_CHANCE = 10  # over the number of observations: what chance may add to a mean squared misfit
_SUSPECT, _GROSS = 1.5, 2.0  # times the usual distance
_LEAST_STEADY = 4  # observations that show an offset to be steady
_KELVIN, _NEAR_KELVIN = 273.15, 0.15  # an offset within this share of it is taken for that
_FACTOR = 2.0  # a smaller factor, up or down, points to no unit
_HEAVY_TAILS = 2  # the emulator's sd counts so many times, before a best fit is said to miss
_MISSED, _MISSED_BY_CHANCE = 1.5, 3  # sds; and further ones, over the root of the observations
# The emulator's error is strained at so many times its held-out sd, by quantile of the posterior. The
# median shows it where a rough discrepancy explains the misfit in the other draws.
_STRAINED = {0.05: 3.0, 0.5: 5.0}
# A posterior that piles up has its median within this share of the range from the end, and within
# this share of the way to the prior's nearer fifth; and its mode within this share of the range.
_EDGE, _NEARER, _AT_END = 0.08, 0.4, 1e-3
# Mean distance from the end in sds: between an exponential's 1 and a half-normal's 1.32.
_STEEP = 1.12
# The draws that a neighbourhood is built on lie within 2/3 of its radius. A posterior is cut off by it
# if more than such a share lies beyond this much.
_RIM, _ON_RIM = 0.85, 0.01
_LEAST_JUDGED = 10  # observations, whose variation can be told from their noise
_LEAST_EFFICIENCY = 0.1  # the share of that variation under which a fit explains next to none
_UNNARROWED = 0.75  # a posterior whose every sd is above this share of the prior's learnt little


def _tolerance(comparison: Comparison) -> np.ndarray:
    """How far a sound observation may lie from the best point: an sd for each."""
    seen, noise = comparison.seen, comparison.seen.noise.sd
    if noise is None:
        bends = np.abs(seen.bends())
        sd = _MAD_TO_SD * np.median(bends) if bends.size else _UNKNOWN_NOISE * comparison.spread
        noise = np.full(len(seen), sd)
    variance = seen.noise_variance(noise) + np.mean(comparison.sd**2, axis=0)
    variance += comparison.discrepancy.slack(comparison.mean) + (_ALLOWED * comparison.spread) ** 2
    return np.sqrt(variance + TINY)


def misfits(given: Comparison, scaled: bool = False) -> list[str]:
    """Values far outside every run, and misfits that no inputs can mend.

    `scaled` says that a factor on the simulator is estimated, so that a factor is no misfit.
    """
    if (comparison := given.as_normal()) is None:
        return []
    seen, tolerance, mean = comparison.seen, _tolerance(comparison), comparison.mean
    if scaled:
        mean = mean * np.maximum(_factors(seen.value, mean, tolerance), 0)[:, None]
    low, high = mean.min(axis=0), mean.max(axis=0)
    beyond = np.maximum(low - seen.value, seen.value - high)
    far = beyond > _FAR * tolerance + np.maximum(high - low, 2 * comparison.spread)
    if len(far) > _MANY and far.mean() <= comparison.discrepancy.stray:
        seen, mean, tolerance = seen.take(~far), mean[:, ~far], tolerance[~far]
    elif 0 < far.mean() <= _OUTLIERS:
        at = np.flatnonzero(far)[0]
        return [
            f"Row {listing(seen.row[far])} of the observations lies far outside every "
            f"run: {seen.value[at]:.6g}, against {low[at]:.4g} to {high[at]:.4g}. If it is a fill "
            "value, declare it with missing=, and if it is a slip, correct it. If it is real, the "
            'simulator misses that event: pass noise="student", so that it does not pull the inputs.'
        ]
    misfit = _misfit(seen, mean, tolerance, comparison.spread, comparison.discrepancy.variable.unit)
    return [misfit] if misfit else []


def _factors(value: np.ndarray, mean: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """For each point, the factor that brings it nearest to the values."""
    return mean @ (value / tolerance**2) / np.maximum(mean**2 @ tolerance**-2, TINY)


def _misfit(
    seen: Observations, mean: np.ndarray, tolerance: np.ndarray, spread: float, unit: str
) -> str | None:
    def distances(series: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(((seen.value - series) / tolerance) ** 2, axis=1))

    # Sound data lies about as far from the nearest of the points as these do from each other.
    some = (mean / tolerance)[:, strided(len(tolerance), _MANY)]
    apart = (
        np.partition(cdist(some[:_NEIGHBOURS], some, "sqeuclidean"), 1, axis=1)[:, 1]
        / some.shape[1]
    )
    usual = np.sqrt(np.quantile(apart, _USUAL) + 1 + _CHANCE / len(tolerance))
    as_given = distances(mean)
    if as_given.min() < _SUSPECT * usual:
        return None
    offsets = (seen.value - mean) @ tolerance**-2 / np.sum(tolerance**-2)
    factors = _factors(seen.value, mean, tolerance)
    shifted = distances(mean + offsets[:, None])
    stretched = distances(mean * factors[:, None]) / np.maximum(np.abs(factors), 1)
    size = np.sqrt(np.mean((seen.value - mean[as_given.argmin()]) ** 2))
    gross = as_given.min() > _GROSS * usual and size > spread
    steady = len(tolerance) >= _LEAST_STEADY and shifted.min() < min(as_given.min() / 2, usual)
    if steady and seen.baseline is None:
        offset = offsets[shifted.argmin()]
        kelvin = abs(abs(offset) / _KELVIN - 1) < _NEAR_KELVIN
        cause = (
            "That is the gap between kelvin and °C: convert them" if kelvin else "Check their unit"
        )
        return (
            f"The observations lie a steady offset of about {f'{offset:.3g} {unit}'.strip()} from the "
            f"runs, which no inputs within their range explain. {cause}. If they are anomalies, or "
            "their level is not comparable, give the reference period with baseline=."
        )
    if not gross:
        return None
    text = (
        f"The observations do not match the runs: the nearest series misses them by {size:.3g}, where "
        f"the runs differ by {spread:.3g}. No result from them can be trusted."
    )
    factor = _factors(seen.value, mean.mean(axis=0)[None], tolerance)[0]
    if stretched.min() < _GROSS * usual and not 1 / _FACTOR < factor < _FACTOR:
        remedy = (
            f"They are about {factor:.2g} times the runs, so check their unit and sign. A unit in the "
            'header, as in "value (mm)", is converted.'
        )
    else:
        remedy = (
            "Check their unit, their times, and that they are of this variable; give baseline= for "
            "anomalies. If all is right, the simulator needs wider ranges of its inputs."
        )
    return Note(f"{text} {remedy}", Kind.UNMATCHED)


def unexplained(given: Comparison) -> list[str]:
    """Without a discrepancy: whether even the best fit misses by more than the errors allow."""
    best = given.as_normal()
    if (
        best is None
        or best.seen.noise.sd is None
        or isinstance(given.seen.noise, NegativeBinomialNoise)
    ):
        return []  # noise that is estimated takes up any misfit
    seen = best.seen
    variance = seen.noise_variance(best.seen.noise.sd) + (_HEAVY_TAILS * best.sd[0]) ** 2
    used, misses = variance > 0, seen.value - best.mean[0]
    ratio = np.sqrt(np.sum(misses[used] ** 2 / variance[used]) / max(used.sum(), 1))
    allowed = _MISSED + _MISSED_BY_CHANCE / np.sqrt(len(seen))
    return [] if ratio < allowed else [_missed(ratio, "their error")]


def unskilled(given: Comparison, sizes: ErrorSizes | None) -> list[str]:
    """With a learnt error: whether that is all that fits, where the simulator does no better than a mean."""
    fits = given.as_normal()
    if sizes is None or fits is None or len(fits.seen) < _LEAST_JUDGED:
        return []
    seen, noise = fits.seen, fits.seen.noise.sd if sizes.noise is None else sizes.noise
    if noise is None:  # for which a field's scatter stands in
        return []
    misses = seen.value - np.median(fits.mean, axis=0)
    rmse, known = np.sqrt(np.mean(misses**2)), np.sqrt(np.mean(noise**2) + np.mean(fits.sd**2))
    if rmse < _HEAVY_TAILS * known or not efficiency(misses, seen.value) < _LEAST_EFFICIENCY:
        return []
    size = f"{rmse:.3g} {given.discrepancy.variable.unit}".strip()
    return [
        f"The calibrated simulator misses the observations by {size}, and explains next to none of their "
        "variation. Its learnt error does the fitting, so the inputs may mean little. Check the "
        "observations' unit and times, and whether the inputs need wider ranges."
    ]


def strained(factors: np.ndarray, checked: PriorPredictive) -> list[str]:
    """Without a discrepancy: whether the fit needs emulator errors far beyond their usual size."""
    if all(np.quantile(factors, share) < most**2 for share, most in _STRAINED.items()):
        return []
    has_sd = any(part.seen.noise.sd is not None for part in checked.parts.values())
    return [_missed(np.sqrt(np.median(factors)), "the emulator's usual error", has_sd)]


def _missed(ratio: float, yardstick: str, has_sd: bool = True) -> str:
    return (
        f"The best fit misses the observations by {ratio:.1f} times {yardstick}, so the posterior may "
        "be too narrow and lie in the wrong place. Allow for the simulator's own error with "
        f"discrepancy=True{', or check the sd' * has_sd}."
    )


def piled(
    prior: InputPrior, posterior: Float[np.ndarray, "draw input"], best: np.ndarray
) -> list[str]:
    """The inputs that the observations push against an end of their range.

    A truth that merely lies near an end leaves a half-normal there. One beyond it leaves an
    exponential.
    """
    pressed = []
    for i in (i for i in prior.free if i not in prior.levels):
        marginal = prior.marginals[i]
        width, fifths = marginal.upper - marginal.lower, marginal.quantile(np.array([1, 4]) / 5)
        for side, end, fifth in zip(("lower", "upper"), (marginal.lower, marginal.upper), fifths):
            distance = np.abs(posterior[:, i] - end)
            near = np.median(distance) < min(_EDGE * width, _NEARER * abs(fifth - end))
            peaked = abs(best[i] - end) < _AT_END * width
            if near and peaked and distance.mean() < _STEEP * distance.std():
                pressed.append(f"{prior.space.names[i]} ({side}, {end:.4g})")
    if not pressed:
        return []
    return [
        f"The posterior piles up against the bound of {listing(pressed)}. The observations favour a "
        "value at that bound or beyond it. Unless no value beyond it is possible, the bound makes "
        "the intervals too narrow: add runs beyond it, or widen the prior. The simulator may also "
        "have an error that this input makes up for."
    ]


def presses(near: Neighbourhood | None, posterior: Float[np.ndarray, "draw input"]) -> bool:
    """Whether a posterior reaches the edge of the neighbourhood that its emulator is confined to."""
    return near is not None and bool(np.mean(near.distance(posterior) > _RIM) > _ON_RIM)


def confined(prior: InputPrior, posterior: Float[np.ndarray, "draw input"]) -> list[str]:
    """The warning that it does."""
    return [
        "The posterior reaches the edge of the region that this emulator was fitted near, so it is "
        "cut off there and too narrow. Fit all the runs without within=, or add a batch of runs."
    ] * presses(prior.near, posterior)


def too_poor(predictive: Predictive, outcome: str) -> str:
    """The warning that the emulator, and not the observations, is what limits an answer."""
    return (
        f"The emulator is too poor to tell inputs apart: {outcome}. {predictive.remedy} If the "
        "simulator is stochastic, repeat a few runs, so that its scatter can be told from that error."
    )


def uninformed(comparison: Comparison, narrowest: float) -> list[str]:
    """Whether a calibration learnt next to nothing, for which the emulator's error is to blame.

    It is, where that error is twice the noise and half of all that the inputs do.
    """
    comparison = comparison.as_normal() or comparison
    error, sd = np.median(np.sqrt(np.mean(comparison.sd**2, axis=1))), comparison.seen.noise.sd
    noise = comparison.seen.roughness() or 0.0 if sd is None else np.sqrt(np.mean(sd**2))
    if comparison.predictive.mostly_scatter:  # for which no emulator is to blame
        return []
    if narrowest < _UNNARROWED or error < max(2 * noise, comparison.spread / 2):
        return []
    outcome = (
        f"its error at the observations is {error:.3g}, where the inputs move the output by "
        f"{comparison.spread:.3g}, and so the posterior is little more than the prior"
    )
    return [too_poor(comparison.predictive, outcome)]
