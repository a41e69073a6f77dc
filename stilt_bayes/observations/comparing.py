"""Make observations like the output: as means over its periods, and as anomalies."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from stilt_bayes.ensemble.axes import periods
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.observations.observed import Observations
from stilt_bayes.support.errors import InputError, counted
from stilt_bayes.support.notes import left_out

_FINER = 3.5  # observations in one of the output's periods, from which on they are averaged
_CYCLE = 1e-4  # the p-value at which the observations have a cycle within those periods
# Observations are regular if this share of their gaps lie so near the usual.
_STEADY, _REGULAR = 0.25, 0.75
_EARLY = 1e-3  # of a gap: a stamp that rounding put so far before a period still belongs to it


def _has_cycle(seen: Observations, cell: np.ndarray, phase: np.ndarray) -> bool:
    """Whether the values repeat within the periods, beyond each period's mean and a trend."""
    angle = 2 * np.pi * phase
    table = np.column_stack([seen.value, phase, np.cos(angle), np.sin(angle)])
    table -= pd.DataFrame(table).groupby(cell).transform("mean").to_numpy()
    left = [
        np.sum((table[:, 0] - terms @ np.linalg.lstsq(terms, table[:, 0])[0]) ** 2)
        for terms in (table[:, 1:2], table[:, 1:])
    ]
    spare = len(cell) - len(set(cell)) - 3
    return spare > 0 and left[1] < min(0.5, _CYCLE ** (2 / spare)) * left[0]


def averaged(
    seen: Observations,
    place: np.ndarray,
    axis: TimeAxis,
    average: bool | None,
    dated: bool,
    notes: list[str],
) -> Observations:
    """Observations that are much finer than the output, as their means over its periods.

    Yearly output whose file gives no bounds may hold means or moments. It counts as means where
    the observations come by date, or have a seasonal cycle. `place` numbers each one's place.
    """
    stated = periods.bounds(axis)
    cells = stated or periods.calendar_years(axis)
    if average and cells is None:
        raise InputError(
            "average=True needs output that is yearly, or whose file has time bounds. Average the "
            "observations yourself, and give the columns start and end."
        )
    gaps = np.diff(np.unique(seen.elapsed))
    if cells is None or average is False or not gaps.size:
        return seen
    gap, order = np.median(gaps), np.argsort(cells[0])
    regular = np.mean(np.abs(gaps / gap - 1) < _STEADY) > _REGULAR
    if not average and not (regular and _FINER * gap < axis.step):
        return seen
    column = order[np.maximum(np.searchsorted(cells[0][order], seen.elapsed + _EARLY * gap) - 1, 0)]
    start, end = cells[0][column], cells[1][column]
    phase = (seen.elapsed - start + _EARLY * gap) / (end - start)
    series = seen.groups()[1] * (place.max() + 1) + place
    key = pd.Series(series * len(axis) + column).where((phase >= 0) & (phase < 1))
    distinct = pd.Series(seen.elapsed).groupby(key).transform("nunique").to_numpy()
    whole = distinct * gap >= (0 if average else periods.ENOUGH * (end - start))
    certain = average or stated is not None or dated
    cyclic = whole.any() and _has_cycle(seen.take(whole), key[whole].to_numpy(), phase[whole])
    # A mean of normal values is normal, and a sum of counts is a count. No other kind is kept.
    summable = seen.noise.summable and not seen.bounded.any()
    if not summable and (average or cyclic):
        what = "bounds" if seen.bounded.any() else f'values with noise="{seen.noise.kind}"'
        raise InputError(
            f"The observations would have to be averaged over the output's periods, which {what} "
            "cannot be. Average them yourself, or pass average=False to compare them one by one."
        )
    if not (whole.any() and summable and (certain or cyclic)):
        way = " (average=True takes their mean over each of its periods)" * summable
        notes.append(
            f"The observations are finer than the output, and are compared with it one by one{way}."
        )
        return seen
    _, first, cell = np.unique(key[whole], True, True)
    shares = 1 / np.broadcast_to(seen.noise.unit, len(seen))[whole]
    matrix = sparse.csr_array(
        (shares / np.bincount(cell, shares)[cell], (cell, np.flatnonzero(whole))),
        (len(first), len(whole)),
    )
    period = "year" if stated is None else "period"
    notes.append(
        f"The observations are averaged over each of {counted(len(first), period)} of the output, "
        "which is taken to be a mean too (average=False compares them one by one)."
    )
    if lost := int((~whole & key.notna()).sum()):
        notes.append(
            left_out(f"{counted(lost, 'observation')} in a {period} that they do not cover")
        )
    to_periods = sparse.eye_array(len(axis), format="csr")[column[whole][first]]
    return replace(seen.mixed(matrix), weights=to_periods)


def as_anomalies(
    seen: Observations, axis: TimeAxis | None, baseline: Table, notes: list[str]
) -> Observations:
    """Both sides less their mean over a baseline period.

    Where observations lie in it, both sides lose their mean at those very times. Others are taken
    to be anomalies from the baseline already.
    """
    if axis is None:
        raise InputError("The output is scalar, so it has no baseline period. Leave out baseline=.")
    mean = periods.span(axis, baseline, "baseline=")
    start, end = periods.ends(axis, baseline, "baseline=")
    group = seen.groups()[1]
    within = (seen.elapsed >= start - periods.INSTANT * axis.step) & (
        seen.elapsed < end - periods.INSTANT * axis.step
    )
    counts = np.bincount(group, within)
    anchor = within / np.maximum(counts, 1)[group]
    members = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
    shares = sparse.csr_array(members.T * anchor)
    reference = shares @ seen.weights + sparse.csr_array(np.outer(counts == 0, mean))
    if (counts > 0).all() and len(group) == len(counts):
        raise InputError("One observation less its own mean says nothing. Leave out baseline=.")
    first, last = axis.take(mean > 0).span.split(" to ")
    less_own_mean = f"less the mean of the {counted(int(within.sum()), 'observation')} in it"
    how = (
        less_own_mean
        if within.any()
        else "taken to be such anomalies already, since none lies in it"
    )
    notes.append(f"Both sides are anomalies from {first} to {last}. The observations are {how}.")
    level = members @ (shares @ seen.value)
    names = [name for name in ("value", "lower", "upper") if getattr(seen, name) is not None]
    moved = {name: getattr(seen, name) - level for name in names}
    weights = sparse.csr_array(seen.weights - members @ reference)
    return replace(seen, **moved, weights=weights, baseline=mean, anchor=anchor, taken_off=level)
