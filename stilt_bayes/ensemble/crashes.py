"""Runs that have failed though they hold numbers: they blow up, or stop dead where the others go on.

A run that tips or collapses is real, so each sign here is one that physics hardly gives. Gaps are NaN.
"""

import numpy as np
from jaxtyping import Bool, Float

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.gaps import LEAST_RUNS

RunValues = Float[np.ndarray, "run column"]
RunMask = Bool[np.ndarray, " run"]

# Times the largest value of the other runs. An outbreak may pass the first, so there a run must also
# be exploding at its end, or have leapt in one step. Nothing plausible passes the second.
_HUGE, _ABSURD = 1e3, 1e6
_EXPLODING = 2.0  # the growth in the last step
_ABRUPT = 3.0  # a fall to zero, over its own step before it, and over the usual step there
_STILL_MOVING = 0.25  # of its usual step: a run that has converged ends in far smaller ones
_AT_A_LIMIT = 0.02  # of how far a run has moved: one that rests so near a floor has come down on it
_RECENT = 3  # steps before a stop, that show how a run was moving
_FEW = 0.25  # of the runs. What more of them do is a habit of the simulator
FEW_COUNTS = 10  # of whole numbers, so few may die out by chance, and steps so small may cease


def _by_time(y: RunValues, variable: Variable) -> Float[np.ndarray, "run time place"]:
    values = y.reshape(len(y), *variable.shape)
    return values if variable.axis is None else values[:, variable.axis.order]


def _largest(values: np.ndarray) -> np.ndarray:
    """The greatest size along the last axis, or NaN where all are."""
    return np.fmax.reduce(np.abs(values), axis=-1)


def blown_up(y: RunValues, variable: Variable) -> RunMask:
    """The runs that pass all others by more decades than those span among themselves."""
    sizes = _largest(_by_time(y, variable))
    peaks = np.nan_to_num(_largest(sizes))
    ordered = np.sort(peaks[peaks > 0])
    for first in range(max(len(ordered) // 2 + 1, LEAST_RUNS), len(ordered)):
        usual = ordered[first - 1]
        if ordered[first] / usual > max(_HUGE, usual / ordered[first // 10]):
            before, after = np.fmax(sizes[:, :-1], usual), sizes[:, 1:]
            leaps = (after / _HUGE > before).any(axis=1)
            explodes = (after[:, -1:] / _EXPLODING > before[:, -1:]).any(axis=1)
            return (peaks > usual) & (leaps | explodes | (peaks / _ABSURD > usual))
    return np.zeros(len(y), dtype=bool)


def _tail(holds: Bool[np.ndarray, "run time"]) -> np.ndarray:
    """For each run, at how many times in a row something holds at its end."""
    return np.logical_and.accumulate(holds[:, ::-1], axis=1).sum(axis=1)


def ends_in_zeros(y: RunValues, variable: Variable) -> RunMask:
    """The runs that drop to exactly zero and stay there, where no other is near it."""
    values = _by_time(y, variable)
    sizes, ended = _largest(values), np.zeros(len(y), dtype=bool)
    times, length = sizes.shape[1], _tail(sizes == 0)
    going_on = (length == 0) & ~np.isnan(sizes).all(axis=1)
    if times < 2 or going_on.sum() < LEAST_RUNS or not length.any():
        return ended
    steps = np.nan_to_num(_largest(np.diff(values, axis=1)))
    for run in np.flatnonzero(length):
        stop = times - length[run]
        # Any run may start from zero.
        others = sizes[going_on, max(stop, 1) :]
        if (others == 0).any():
            continue
        if stop == 0 or not _largest(sizes[run]):  # it never began
            low, high = np.fmin.reduce(others), np.fmax.reduce(others)
            ended[run] = np.mean(low > high - low) > 0.5
            continue
        usual = max(steps[run, : stop - 1][-1:].sum(), np.median(steps[going_on, stop - 1]))
        ended[run] = sizes[run, stop - 1] > _ABRUPT * usual or _was_rising(sizes[run, :stop])
    return ended


def _was_rising(sizes: np.ndarray) -> bool:
    """Whether a run had been moving away from zero, at every one of its last steps."""
    return len(sizes) > 1 and bool((np.diff(sizes[-_RECENT - 1 :]) > 0).all())


def ends_frozen(y: RunValues, variable: Variable) -> RunMask:
    """The runs that stop in full motion and repeat their last value, where no other ever rests."""
    values, frozen = _by_time(y, variable), np.zeros(len(y), dtype=bool)
    if values.shape[1] <= _RECENT:
        return frozen
    steps = _largest(np.diff(values, axis=1))
    length = _tail(steps == 0)
    going_on = (length == 0) & ~np.isnan(steps).all(axis=1)
    if going_on.sum() < LEAST_RUNS:
        return frozen
    ends = np.fmin.reduce(y, axis=None), np.fmax.reduce(y, axis=None), 0.0
    for run in np.flatnonzero((length > 1) & (length < steps.shape[1] - 1)):
        stop = steps.shape[1] - length[run]
        before = steps[run, max(stop - _RECENT, 0) : stop]
        beside = _AT_A_LIMIT * np.nanmax(np.abs(values[run] - values[run, -1]))
        at_a_limit = (np.abs(values[run, -1, :, None] - ends).min(axis=1) <= beside).all()
        others_rest = (steps[going_on, stop:] == 0).any()
        moving = before.min() > _STILL_MOVING * np.nanmedian(steps[run, :stop])
        frozen[run] = moving and not at_a_limit and not others_rest
    return frozen


def _may_stop_by_chance(y: RunValues, variable: Variable) -> RunMask:
    """The runs of counts whose last change is small, as that of an outbreak which dies out."""
    if (np.nan_to_num(y) % 1).any():
        return np.zeros(len(y), dtype=bool)
    values = np.nan_to_num(_by_time(y, variable))
    steps = np.abs(np.diff(values, axis=1, prepend=0)).max(axis=2)
    last = np.maximum(steps.shape[1] - 1 - _tail(steps == 0), 0)
    return steps[np.arange(len(y)), last] <= FEW_COUNTS


def crashes(y: RunValues, variable: Variable) -> dict[str, RunMask]:
    """The runs that have failed, by what they do."""
    signs = {"blows up": blown_up(y, variable)}
    y = np.where(signs["blows up"][:, None], np.nan, y) if signs["blows up"].any() else y
    stops = {
        "ends in zeros, where the others go on": ends_in_zeros(y, variable),
        "repeats its last value to the end, where the others go on": ends_frozen(y, variable),
    }
    if any(runs.any() for runs in stops.values()):
        by_chance = _may_stop_by_chance(y, variable)
        signs |= {sign: runs & ~by_chance for sign, runs in stops.items() if runs.mean() <= _FEW}
    return {sign: runs for sign, runs in signs.items() if runs.any()}
