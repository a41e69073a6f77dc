"""Trials of the output: transforms, floors and ceilings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stilt_bayes.ensemble.gaps import filled
from stilt_bayes.gp.link import TRANSFORMS, Link, make_link
from stilt_bayes.support.arrays import ROUNDING, strided
from stilt_bayes.views import filling
from stilt_bayes.views.options import NO_LIMITS, defined
from stilt_bayes.views.trial import Trial

_LEAST_TIES = 3  # runs at one extreme: two may be chance, or a copy
_LEAST_WHOLE = 10  # runs without gaps, from which the others are continued
_KNEES = (30.0, 1000.0)  # times below the largest value, which try a mild and a strong transform
_BELOW_ZERO = 0.005  # the share of held-out predictions that shows a floor at zero to matter
_LOW, _APART = 0.02, 10  # the quantile of a third knee, which must lie so many times below those
# That are searched for ties; and with fewer distinct ones, output is a code.
_MOST_VALUES, _CODES = 500_000, 10
_OUTER = 0.1  # output levels off if more than this share of it lies in this share of its range
# An asymptote is tried as far beyond an extreme as these shares of the values lie within it.
_MARGINS = (0.002, 0.02, 0.1)


def _varying(y: np.ndarray) -> np.ndarray:
    """The columns in which the runs differ."""
    return y[:, np.ptp(y, axis=0) > 0]


def _sample(y: np.ndarray) -> np.ndarray:
    """Evenly spaced columns, which hold about `_MOST_VALUES` at most."""
    return y[:, strided(y.size, _MOST_VALUES)]


def reached(y: np.ndarray) -> tuple[float, float]:
    """The floor and the ceiling at which runs stay: extremes that are far commoner than other values."""
    varying = _varying(y)
    values, counts = np.unique(_sample(varying), return_counts=True)
    if len(values) < _CODES:
        return NO_LIMITS
    least = max(_LEAST_TIES, 2 * int(counts[1:-1].max()))

    def holds(end: float, count: int) -> bool:
        return count >= least and int(np.any(varying == end, axis=1).sum()) >= _LEAST_TIES

    low, high = y.min(), y.max()
    return low if holds(low, counts[0]) else -np.inf, high if holds(high, counts[-1]) else np.inf


def limits_of(untransformed: Trial) -> tuple[float, float]:
    """The limits that runs reach; or zero, where they press on it and the screening GP crosses it."""
    y = untransformed.runs.y
    varies, (low, high) = np.ptp(y, axis=0) > 0, reached(y)
    predicted = untransformed.gp.predict(y[:, varies])
    if y.min() >= 0 and np.mean(predicted < 0) > _BELOW_ZERO:
        low = max(low, 0.0)
    if y.max() <= 0 and np.mean(predicted > 0) > _BELOW_ZERO:
        high = min(high, 0.0)
    return low, high


def _knees(sizes: np.ndarray, largest: float) -> list[float]:
    """Where asinh may turn from linear to logarithmic: far below the largest value, or near the least."""
    knees, low = [largest / ratio for ratio in _KNEES], float(np.quantile(sizes.ravel()[::7], _LOW))
    return [*knees, low] if 0 < low < knees[-1] / _APART else knees


def _asymptotes(y: np.ndarray) -> Iterator[tuple[float, float]]:
    """Where an output that levels off at both ends may do so: a little beyond its extremes."""
    values, low, high = _sample(_varying(y)), y.min(), y.max()
    values = values[(low < values) & (values < high)]
    if values.size < _CODES:
        return

    def margins(share: float) -> np.ndarray:
        return np.abs(np.quantile(values, [share, 1 - share]) - [low, high])

    if margins(_OUTER).max() < _OUTER * (high - low):
        for share in _MARGINS:
            below, above = np.maximum(margins(share), ROUNDING * (high - low))
            yield low - below, high + above


def links(y: np.ndarray, limits: tuple[float, float], forced: str | None) -> Iterator[Link]:
    """The transforms that are worth a try, or the one that is asked for."""
    largest, sizes = np.abs(y).max(), np.abs(_varying(y))
    wide = largest > 2 * sizes.min()  # over a narrow range, every transform is nearly linear
    for name in TRANSFORMS:
        if name == forced or (
            forced is None and defined(name, y).all() and (wide or name == "logit")
        ):
            scales = _knees(sizes, largest) if name == "asinh" else [1.0]
            yield from (make_link(y, name, scale, limits) for scale in scales)
    if forced is None:
        for low, high in _asymptotes(y):
            link = make_link(y, "logit", high - low, limits, low)
            yield replace(link, limits=np.array(limits))  # a guess at the ends is no limit


def linked(trial: Trial, link: Link) -> Trial:
    """The trial through another link."""
    series, gaps = link.forward(trial.runs.y), trial.runs.gaps
    series = series if gaps is None or link.transform is None else filled(series, gaps)
    return trial.refitted(link=link, series=series, table=series)


def continued(trial: Trial) -> Iterator[Trial]:
    """Trials in which the runs go on past their limits, so that they have no kink there."""
    y, order, link = trial.runs.y, trial.runs.variable.order, trial.link
    sides = ((y >= link.limits[1]).astype(int) - (y <= link.limits[0])) * (np.ptp(y, axis=0) > 0)
    if np.any(sides, axis=1).sum() < _LEAST_TIES or trial.runs.variable.is_field:
        return
    # A time at which all runs have arrived at a limit is as hidden as one at which some have.
    arrived = (np.cumsum(sides.any(axis=0)[order]) > 0)[np.argsort(order)]
    stays = arrived & (np.ptp(y, axis=0) == 0) & np.isin(y[0], link.limits)
    sides = np.where(stays, np.where(y[0] == link.limits[1], 1, -1), sides)
    depth = 3 * np.ptp(trial.series)

    def past(beyond: np.ndarray) -> np.ndarray:
        return trial.series + sides * np.clip(sides * (beyond - trial.series), 0, depth)

    for degree in (1, 2) if len(order) > 3 else (1,):
        beyond, gaps = (
            x[:, np.argsort(order)]
            for x in filling.along(trial.series[:, order], sides[:, order] != 0, degree)
        )
        extended = trial.refitted(series=past(beyond), table=past(beyond))
        whole = trial.gp.trusted & ~gaps.any(axis=1)
        if gaps.any() and whole.sum() >= _LEAST_WHOLE:
            # The other runs still have their kink, which would make the screening GP rough.
            smooth = replace(extended.gp, trusted=whole).fitted(extended.table)
            extended = replace(extended, gp=replace(extended.gp, logs=smooth.logs))
        for _ in range(2 * gaps.any()):
            beyond = past(filling.across(extended.table, gaps, extended.gp))
            extended = extended.refitted(series=beyond, table=beyond)
        yield replace(extended, gaps=gaps if gaps.any() else None)
