"""Whether intervals hold as they claim, also in each quarter of the record."""

import numpy as np
from scipy import special

from stilt_bayes.ensemble.runs import Runs
from stilt_bayes.models.common.model import Model
from stilt_bayes.support.errors import listing

# A difference in coverage, and a ratio of widths, that a user would mind.
_UNEVEN, _LOPSIDED = 0.07, 2.5
# A shortfall that matters, and a p-value that is beyond chance: for the coverage of all values, and
# for the worst of several quantities.
_NARROW, _FALSE_ALARM = 0.05, 0.01
_SHORT, _CHANCE = 0.1, 0.002
# Neighbouring runs predict each other, so they miss together. So many count as one: on draws from
# Gaussian processes, a statistic of their errors varies 1.1 to 2.4 times as much as if independent.
DESIGN_EFFECT = 2


def quarters(runs: Runs) -> list[np.ndarray]:
    """The columns in each quarter of the times at which runs differ; none if these are too few."""
    order = runs.variable.series
    kept = order[np.ptp(runs.y, axis=0)[order] > 0]
    return np.array_split(kept, 4) if len(kept) >= 4 else []


def _p_value(coverage: float, level: float, runs: float) -> float:
    """The binomial chance that sound intervals hold so little.

    A run's errors are correlated in time, so only runs count as independent cases.
    """
    return special.betainc(runs * (1 - coverage), runs * coverage + 1, 1 - level)


def too_narrow(coverage: float, level: float, runs: int, among: int = 1) -> bool:
    """Whether the coverage of one among so many variables is short by more than chance, and matters."""
    return coverage < level - _NARROW and _p_value(coverage, level, runs) < _FALSE_ALARM / among


def uneven_intervals(
    standardised: np.ndarray,
    inside: np.ndarray,
    parts: list[np.ndarray],
    level: float,
    model: Model,
) -> str | None:
    """Say so, if intervals for (run, time) are far too narrow or wide in a part of the record."""
    if not parts:
        return None
    coverage = np.array([inside[:, part].mean() for part in parts])
    size = np.array([np.abs(standardised[:, part]).mean() for part in parts])
    lopsided = model.one_variance and size.max() > _LOPSIDED * size.min() > 0
    short = min(level, coverage.max()) - coverage.min() > _UNEVEN
    short &= too_narrow(coverage.min(), level, len(inside), among=len(parts))
    if not (lopsided or short):
        return None
    covers = (
        f"the {level * 100:g}% interval covers {listing(f'{share:.0%}' for share in coverage)} in the four "
        "quarters of the record"
    )
    ratio = f"{size.max() / size.min():.0f}" if lopsided else ""
    if short:
        text = f"The intervals do not hold evenly along time: {covers}."
        text += (
            f" Relative to the errors, it is {ratio} times wider in one than in another."
            * bool(ratio)
        )
    else:
        text = (
            f"The intervals do not follow the errors along time: relative to those, they are {ratio} times "
            f"wider in one quarter than in another. Even so, {covers}."
        )
    return f"{text} {model.if_uneven}"


def falls_short(coverage: float, level: float, runs: int, among: int = 1) -> bool:
    """Whether the coverage of one of several quantities is short by more than chance, and matters."""
    p_value = _p_value(coverage, level, runs / DESIGN_EFFECT)
    return coverage < level - _SHORT and p_value < _CHANCE / among
