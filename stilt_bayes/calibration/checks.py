"""Signs that observations and an emulator do not belong together. Each names a cause and a remedy.

The limits are set far from what sound data gives, since a needless warning is a fault too.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from stilt_bayes.calibration.survey import Survey
from stilt_bayes.emulator.core import Emulator
from stilt_bayes.ensemble.observations import Observations
from stilt_bayes.ensemble.prior import InputPrior
from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.model import Model
from stilt_bayes.support.errors import listing
from stilt_bayes.support.notes import by_variable

_FAR = 6.0  # sds beyond every series of the survey, after their own range, that make an outlier
_MANY, _STRAY = 200, 0.05
_STRAINED = 3.0  # times its held-out sd, by which an emulator would have to err
_EDGE, _STEEP = 0.08, 1.12


def _tolerance(seen: Observations, survey: Survey) -> np.ndarray:
    """How far a sound observation may lie from the best series: an sd for each."""
    noise = seen.sd
    if noise is None:
        bends = np.abs(seen.bends())
        noise = np.full(
            len(seen.value), 0.6 * np.median(bends) if len(bends) >= 5 else survey.spread / 3
        )
    variance = seen.noise_variance(noise) + np.mean(survey.sd**2, axis=0)
    if seen.position is not None:  # a field's cells differ in size, and each has its own slack
        variance = variance + survey.mean.var(axis=0) + (0.1 * survey.mean.mean(axis=0)) ** 2
    return np.sqrt(variance + (0.1 * survey.spread) ** 2 + 1e-300)


def for_each(
    check: Callable[[Emulator, Observations, Survey], list[str]],
    emulator: Emulator,
    seen: Observations,
    survey: Survey,
) -> list[str]:
    """A check of each observed variable. Among several, a message starts with the name."""
    found = {part[0].ensemble.variable.name: check(*part) for part in survey.each(seen, emulator)}
    names = emulator.ensemble.variables
    return by_variable(names, [found.get(name, []) for name in names])


def misfits(
    emulator: Emulator, seen: Observations, survey: Survey, scaled: bool = False
) -> list[str]:
    """`before_sampling`, for each variable."""
    return for_each(
        lambda own, some, part: before_sampling(some, part, own.ensemble, scaled),
        emulator,
        seen,
        survey,
    )


def before_sampling(
    seen: Observations, survey: Survey, runs: Runs, scaled: bool = False
) -> list[str]:
    """Values far outside every run, and misfits that no inputs can mend.

    `scaled` says that a factor on the simulator is estimated, so that a factor is no misfit.
    """
    tolerance, mean = _tolerance(seen, survey), survey.mean
    if scaled:
        mean = mean * np.maximum(_factors(seen.value, mean, tolerance), 0)[:, None]
    low, high = mean.min(axis=0), mean.max(axis=0)
    beyond = np.maximum(low - seen.value, seen.value - high)
    far = beyond > _FAR * tolerance + np.maximum(high - low, 2 * survey.spread)
    if seen.position is not None and len(far) > _MANY and far.mean() <= _STRAY:
        # Any large map has a few cells that no run matches. The rest must speak for itself.
        seen, mean, tolerance = seen.take(~far), mean[:, ~far], tolerance[~far]
    elif 0 < far.mean() <= 0.25:
        at = np.flatnonzero(far)[0]
        return [
            f"Row {listing(np.asarray(seen.row)[far])} of the observations lies far outside every "
            f"run: {seen.value[at]:.6g}, against {low[at]:.4g} to {high[at]:.4g}. If it is a fill "
            "value, declare it with missing=. Otherwise correct it or leave it out."
        ]
    misfit = _misfit(seen, mean, tolerance, survey.spread, runs.variable.unit)
    return [misfit] if misfit else []


def _factors(value: np.ndarray, mean: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """For each series, the factor that brings it nearest to the values."""
    return mean @ (value / tolerance**2) / np.maximum(mean**2 @ tolerance**-2, 1e-300)


def _misfit(
    seen: Observations, mean: np.ndarray, tolerance: np.ndarray, spread: float, unit: str
) -> str | None:
    def distances(series: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(((seen.value - series) / tolerance) ** 2, axis=1))

    # A sound series lies about as far from the nearest of the survey as these do from each other.
    some = (mean / tolerance)[:, :: -(-len(tolerance) // 200)]
    apart = np.partition(cdist(some[:256], some, "sqeuclidean"), 1, axis=1)[:, 1] / some.shape[1]
    usual = np.sqrt(np.quantile(apart, 0.99) + 1 + 10 / len(tolerance))
    plain = distances(mean)
    if plain.min() < 1.5 * usual:
        return None
    offsets = (seen.value - mean) @ tolerance**-2 / np.sum(tolerance**-2)
    factors = _factors(seen.value, mean, tolerance)
    shifted = distances(mean + offsets[:, None])
    stretched = distances(mean * factors[:, None]) / np.maximum(np.abs(factors), 1)
    size = np.sqrt(np.mean((seen.value - mean[plain.argmin()]) ** 2))
    gross = plain.min() > 2 * usual and size > spread
    steady = len(tolerance) >= 4 and shifted.min() < min(plain.min() / 2, usual)
    if steady and seen.baseline is None:
        offset = offsets[shifted.argmin()]
        kelvin = abs(abs(offset) / 273.15 - 1) < 0.15
        cause = (
            "That is the gap between kelvin and °C: convert them. If"
            if kelvin
            else "Check their unit. If"
        )
        return (
            f"The observations lie a steady offset of about {f'{offset:.3g} {unit}'.strip()} from the "
            f"runs, which no inputs within their range explain. {cause} they are anomalies, or "
            "their level is not comparable, give the reference period with baseline=."
        )
    if not gross:
        return None
    text = (
        f"The observations do not match the runs: the nearest series misses them by {size:.3g}, where "
        f"the runs differ by {spread:.3g}. No result from them can be trusted."
    )
    factor = _factors(seen.value, mean.mean(axis=0)[None], tolerance)[0]
    if stretched.min() < 2 * usual and not 0.5 < factor < 2:
        return (
            f"{text} They are about {factor:.2g} times the runs, so check their unit and sign. A "
            'unit in the header, as in "value (mm)", is converted.'
        )
    return (
        f"{text} Check their unit, their times, and that they are of this variable; give baseline= "
        "for anomalies. If all is right, the simulator needs wider ranges of its inputs."
    )


def unexplained(seen: Observations, mean: np.ndarray, sd: np.ndarray) -> list[str]:
    """Without a discrepancy: whether even the best fit misses by more than the errors allow."""
    if seen.sd is None:
        return []
    variance = seen.noise_variance(seen.sd) + 4 * sd**2
    used = variance > 0
    ratio = np.sqrt(np.sum((seen.value - mean)[used] ** 2 / variance[used]) / max(used.sum(), 1))
    return [] if ratio < 1.5 + 3 / np.sqrt(len(mean)) else [_missed(ratio, "their error")]


def strained(factors: np.ndarray) -> list[str]:
    """Without a discrepancy: whether the fit needs emulator errors far beyond their usual size."""
    if np.quantile(factors, 0.05) < _STRAINED**2:
        return []
    return [_missed(np.sqrt(np.median(factors)), "the emulator's usual error")]


def _missed(ratio: float, yardstick: str) -> str:
    return (
        f"The best fit misses the observations by {ratio:.1f} times {yardstick}, so the posterior may "
        "be too narrow and lie in the wrong place. Allow for the simulator's own error with "
        "discrepancy=True, or check the sd."
    )


def piled(
    law: InputPrior, posterior: Float[np.ndarray, "draw input"], best: np.ndarray
) -> list[str]:
    """The inputs that the observations push against an end of their range.

    A truth that merely lies near an end leaves a half-normal there, whose mean distance from the
    end is 1.32 sds. One beyond it leaves an exponential, for which that is 1.
    """
    found = []
    for i in (i for i in law.free if i not in law.levels):
        width = law.upper[i] - law.lower[i]
        ordinary = np.quantile(law.sample(512, 0)[:, i], [0.2, 0.8])
        for side, end, edge in zip(("lower", "upper"), (law.lower[i], law.upper[i]), ordinary):
            distance = np.abs(posterior[:, i] - end)
            near = np.median(distance) < min(_EDGE * width, 0.4 * abs(edge - end))
            peaked = abs(best[i] - end) < 1e-3 * width
            if near and peaked and distance.mean() < _STEEP * distance.std():
                found.append(f"{law.space.names[i]} ({side}, {end:.4g})")
    if not found:
        return []
    return [
        f"The posterior piles up against the bound of {listing(found)}. The observations ask for a "
        "value beyond it, so the bound sets the answer and the intervals are too narrow. Add runs "
        "beyond it, or widen the prior; or the simulator has an error that this input makes up for."
    ]


def too_poor(model: Model, outcome: str) -> str:
    """The warning that the emulator, and not the observations, is what limits an answer."""
    return (
        f"The emulator is too poor to tell inputs apart: {outcome}. {model.if_narrow} If the "
        "simulator is noisy, average its output over time or over repeated runs."
    )


def uninformed(seen: Observations, survey: Survey, narrowest: float, model: Model) -> list[str]:
    """Whether a calibration learnt next to nothing, for which the emulator's error is to blame."""
    error = np.median(np.sqrt(np.mean(survey.sd**2, axis=1)))
    noise = np.sqrt(np.mean(seen.sd**2)) if seen.sd is not None else seen.roughness() or 0.0
    if narrowest < 0.75 or error < max(2 * noise, 0.5 * survey.spread):
        return []
    outcome = (
        f"its error at the observations is {error:.3g}, where the inputs move the output by "
        f"{survey.spread:.3g}, and so the posterior is little more than the prior"
    )
    return [too_poor(model, outcome)]
