"""Moments and periods, as weights on the columns of a series: so that like is compared with like."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from stilt_bayes.ensemble.axes.calendars import days_since_1970, is_years
from stilt_bayes.ensemble.axes.dates import calendar_fields, parse_times
from stilt_bayes.ensemble.axes.time import LEAST_YEAR, TimeAxis
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.ensemble.labels import units
from stilt_bayes.support import limits
from stilt_bayes.support.arrays import TINY
from stilt_bayes.support.errors import InputError

ENOUGH = 0.9  # of a period, to stand for the whole of it

Pair = tuple[np.ndarray, np.ndarray]
INSTANT = 1e-6  # of a step: times that are nearer than this are the same
_PRINTED = 0.05  # the same for numbers, since decimal years are rounded in print
_YEARLY = 0.01  # a step within this share of a year is one, leap days and all
_MONTHLY = 0.12  # steps that differ by less are months, from 28 to 31 days, and count as equals
_UDUNITS_MONTH = 365.242198781 / 12  # days
_DIGITS = 12  # of an interpolation's weights, so that a time on the axis has no neighbour


def interpolation(grid: np.ndarray, at: np.ndarray, digits: int | None = None) -> sparse.csr_array:
    """Linear interpolation from a grid in any order, (at, grid).

    Weights may be rounded to some `digits`.
    """
    order = np.argsort(grid)
    place = np.interp(at, grid[order], np.arange(len(grid)))
    place = place if digits is None else np.round(place, digits)
    left = np.floor(place).astype(int)
    columns = order[np.r_[left, np.minimum(left + 1, len(grid) - 1)]]
    rows, shares = np.tile(np.arange(len(at)), 2), np.r_[1 - place + left, place - left]
    weights = sparse.csr_array((shares, (rows, columns)), (len(at), len(grid)))
    weights.eliminate_zeros()
    return weights


def bounds(axis: TimeAxis) -> Pair | None:
    """The periods over which the output is a mean, if its file says so."""
    if axis.offsets is None:
        return None
    start, end = axis.elapsed(axis.labels) + np.sort(axis.offsets, axis=1).T
    return start, end


def calendar_years(axis: TimeAxis) -> Pair | None:
    """For yearly output, the calendar year of each time."""
    if not axis.calendar.known or abs(axis.step / axis.calendar.year - 1) > _YEARLY:
        return None
    origin = axis.calendar.of_months(np.array([12 * 2000]))
    near = 2000 + np.round((axis.elapsed(axis.labels) - origin) / axis.calendar.year).astype(int)
    early = axis.calendar.of_months(12 * near) > axis.elapsed(axis.labels) + INSTANT * axis.step
    years = near - early
    return axis.calendar.of_months(12 * years), axis.calendar.of_months(12 * years + 12)


def weights(axis: TimeAxis, start: np.ndarray, end: np.ndarray) -> sparse.csr_array:
    """The output's mean over each period [start, end), which may be a moment; (period, column).

    A period that the record does not cover gets a row of zeros.
    """
    times, cells = axis.elapsed(axis.labels), bounds(axis)
    middle, long = (start + end) / 2, end - start >= max(ENOUGH * axis.step, TINY)
    if cells is None:
        slack = INSTANT * np.ptp(times)
        inside = (middle >= times.min() - slack) & (middle <= times.max() + slack)
        moments = _rows(inside) @ interpolation(times, middle)
        if _regular(axis):
            means = _mean_of_samples(axis, start, end)
            # A period that holds none of the record's times is its middle.
            long &= (means.sum(axis=1) > 0) | (start < times.min()) | (end > times.max())
        else:
            means, long = _mean_of_uneven(axis, start, end), end > start
    else:
        moments = _overlaps(cells, middle, middle + INSTANT * axis.step)
        means = _overlaps(cells, start, end)
        long = end > start
    matrix = sparse.csr_array(_rows(long) @ means + _rows(~long) @ moments)
    matrix.eliminate_zeros()
    return matrix


class Totals(NamedTuple):
    """The output's total over some periods."""

    weights: sparse.csr_array  # (period, column)
    unit: str
    how: str  # in words


def totals(axis: TimeAxis, unit: str, start: np.ndarray, end: np.ndarray) -> Totals:
    """A rate is integrated over time. Other output is added up, by duration where steps are uneven."""
    means, sizes = weights(axis, start, end), _durations(axis)
    whole = (end - start >= ENOUGH * axis.step) & (axis.offsets is None) & _regular(axis)
    members = sparse.csr_array((means != 0) * 1.0)
    rate, time_unit = (
        units.per_time(unit),
        "day" if axis.dated else axis.unit.partition(" since ")[0],
    )
    time_unit = "s" if axis.labels.dtype.kind == "m" else time_unit
    if axis.summed or (rate is None and _regular(axis)):
        parts = _rows(end - start) @ means @ _rows(1 / sizes)
        matrix = _rows(whole) @ members + _rows(~whole) @ parts
        return Totals(sparse.csr_array(matrix), unit, "the output's values added up")
    monthly = axis.dated and _regular(axis) and round(axis.calendar.year / axis.step) == 12
    if monthly and axis.offsets is None:
        months = calendar_fields(axis.labels)[0]
        sizes = axis.calendar.of_months(months + 1) - axis.calendar.of_months(months)
    matrix = _rows(whole) @ members @ _rows(sizes) + _rows(~whole * (end - start)) @ means
    if rate is None:
        how = f"each value times its duration{time_unit and f' in {time_unit}'}, since the steps are uneven"
        return Totals(sparse.csr_array(matrix), unit and time_unit and f"{unit} {time_unit}", how)
    if not time_unit:
        length, how = 1.0, f", taking the times to be in units of a {rate[1]}"
    elif rate[1] in ("year", "month") and axis.calendar.known:
        length, how = axis.calendar.year / (12 if rate[1] == "month" else 1), ""
    else:
        refusal = (
            f"The output is in {unit}, but its times are in {time_unit}. Correct one with units=."
        )
        length, how = (
            units.factor(rate[1], "year" if is_years(time_unit) else time_unit, refusal),
            "",
        )
    return Totals(sparse.csr_array(matrix / length), rate[0], f"the rate integrated over time{how}")


def _rows(factors: np.ndarray) -> sparse.dia_array:
    return sparse.diags_array(factors.astype(float))


def _ranges(first: np.ndarray, stop: np.ndarray) -> Pair:
    """Each position of the ranges [first, stop), and the range that it belongs to."""
    counts = np.maximum(stop - first, 0)
    limits.check_values([counts.sum()], "The table of periods", "Use fewer observations.")
    rows = np.repeat(np.arange(len(first)), counts)
    return first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows], rows


def _normalised(
    sizes: np.ndarray, rows: np.ndarray, columns: np.ndarray, least: np.ndarray, width: int
) -> sparse.csr_array:
    sums = np.bincount(rows, sizes, len(least))
    shares = sizes * (sums >= least)[rows] / np.maximum(sums, TINY)[rows]
    return sparse.csr_array((shares, (rows, columns)), (len(least), width))


def _durations(axis: TimeAxis) -> Float[np.ndarray, " column"]:
    """The time that each value stands for."""
    if axis.offsets is not None:
        return np.ptp(axis.offsets, axis=1)
    times = axis.elapsed(axis.labels)[axis.order]
    return (np.gradient(times) if len(times) > 1 else np.ones(1))[np.argsort(axis.order)]


def _regular(axis: TimeAxis) -> bool:
    return bool(np.ptp(_durations(axis)) < _MONTHLY * axis.step) or len(axis) == 1


def _held(axis: TimeAxis, start: np.ndarray, end: np.ndarray) -> Pair:
    """The sorted times that each period holds, as positions [first, stop)."""
    times = axis.elapsed(axis.labels)[axis.order]
    return np.searchsorted(times, start - _slack(axis)), np.searchsorted(times, end - _slack(axis))


def _slack(axis: TimeAxis) -> float:
    """By how much a time may be off."""
    if not _regular(axis):
        return INSTANT * np.diff(np.sort(axis.elapsed(axis.labels))).min()
    return axis.step * (INSTANT if axis.dated else _PRINTED)


def _mean_of_samples(axis: TimeAxis, start: np.ndarray, end: np.ndarray) -> sparse.csr_array:
    """Of even times: the plain mean of those in each period."""
    order, slack = axis.order, _slack(axis)
    times, (at, rows) = axis.elapsed(axis.labels)[order], _ranges(*_held(axis, start, end))
    within = (start >= times[0] - slack) & (end <= times[-1] + 3 * slack)
    least = np.where(within, 0.0, end - start - 0.5 * axis.step)
    sizes = np.full(len(at), _durations(axis).mean())
    return _normalised(sizes, rows, order[at], least, len(times))


def _named_length(axis: TimeAxis) -> float:
    """The year or the day that each label names, if all are whole ones; or else 0."""
    if axis.dated:
        months, days = calendar_fields(axis.labels)
        return 0.0 if (days % 1).any() else 1.0 if days.any() or (months % 12).any() else 365.0
    whole = axis.labels.dtype.kind in "iuf" and not (axis.labels % 1).any()
    return 1.0 * (whole and " since " not in axis.unit and axis.reads_as_years(axis.labels))


def _mean_of_uneven(axis: TimeAxis, start: np.ndarray, end: np.ndarray) -> sparse.csr_array:
    """The mean of the straight lines between the times, by the trapezoidal rule.

    A stretch of even times that fills a period has its plain mean, as on an even axis.
    """
    times, named = axis.elapsed(axis.labels)[axis.order], _named_length(axis)
    reach = np.minimum(np.diff(times)[[0, -1]], axis.step) / 2  # beyond the record's ends
    first, stop = _held(axis, start, end)
    rows, knots, shares = [np.arange(0)], [np.empty(0)], [np.empty(0)]
    for row in np.flatnonzero(end > start):
        at = times[first[row] : stop[row]]
        gaps = np.diff(at)
        if gaps.size and np.allclose(
            np.r_[gaps, end[row] - start[row] - gaps.sum()], gaps.mean(), _MONTHLY, 0
        ):
            sizes = np.ones(len(at))
        else:
            # The years 2000 to 2050 end in 2051, and the value for the last stands at 2050.
            low, high = start[row], max(end[row] - named, start[row])
            if low < times[0] - reach[0] or high > times[-1] + reach[1]:
                continue
            at = np.clip(np.r_[low, at[at < high], high], times[0], times[-1])
            halves = np.maximum(np.diff(at), TINY) / 2
            sizes = np.r_[halves, 0] + np.r_[0, halves]
        rows.append(np.full(len(at), row))
        knots.append(at)
        shares.append(sizes / sizes.sum())
    at = np.concatenate(knots)
    entries = np.concatenate(shares), (np.concatenate(rows), np.arange(len(at)))
    to_knots = interpolation(axis.elapsed(axis.labels), at, _DIGITS)
    return sparse.csr_array(entries, (len(start), len(at))) @ to_knots


def members(axis: TimeAxis, start: np.ndarray, end: np.ndarray) -> list[np.ndarray]:
    """The columns that lie in each period; or in one that holds none, those beside it."""
    means = weights(axis, start, end)
    used = np.split(means.indices, means.indptr[1:-1])
    if axis.offsets is not None:
        return used
    held = (axis.order[first:stop] for first, stop in zip(*_held(axis, start, end)))
    return [inside if inside.size and any_.size else any_ for inside, any_ in zip(held, used)]


def _month_lengths(axis: TimeAxis, start: np.ndarray, end: np.ndarray, real: bool) -> np.ndarray:
    """The length of the months that each period lies in, over that of the average month.

    They are of the axis's own calendar, unless they are `real`.
    """
    calendar = axis.calendar
    origin = calendar.of_months(np.array([12 * 2000]))
    ends = 12 * 2000 + 12 * (np.array([start.min(), end.max()]) - origin) / calendar.year
    months = np.arange(int(ends[0]) - 2, int(ends[1]) + 3)
    edges, slack = calendar.of_months(months), INSTANT * calendar.year
    first = np.searchsorted(edges, start + slack) - 1
    stop = np.maximum(np.searchsorted(edges, end - slack), first + 1)
    days = edges if axis.dated and not real else days_since_1970(months)
    return (days[stop] - days[first]) / (stop - first) / _UDUNITS_MONTH


def rate_factors(axis: TimeAxis, observed: Pair | None, source: str, target: str) -> np.ndarray:
    """What a conversion of rates lacks, if just one of them is for a month: that month's length.

    It is for some periods that were observed, or else for each of the axis's own times.
    """
    period = observed or bounds(axis) or (axis.elapsed(axis.labels),) * 2
    by_month = [(units.per_time(unit) or ("", ""))[1] == "month" for unit in (source, target)]
    counts = not axis.dated and " since " not in axis.unit and axis.labels.min() < LEAST_YEAR
    if not (source and target and axis.calendar.known) or counts or by_month[0] == by_month[1]:
        return np.ones(len(period[0]))
    lengths = _month_lengths(axis, *period, real=by_month[0] and observed is not None)
    return 1 / lengths if by_month[0] else lengths


def _overlaps(cells: Pair, start: np.ndarray, end: np.ndarray) -> sparse.csr_array:
    order = np.argsort(cells[0])
    low, high = cells[0][order], cells[1][order]
    at, rows = _ranges(np.searchsorted(high, start, "right"), np.searchsorted(low, end))
    sizes = np.minimum(high[at], end[rows]) - np.maximum(low[at], start[rows])
    return _normalised(sizes, rows, order[at], ENOUGH * (end - start), len(low))


def through(
    axis: TimeAxis, labels: Table, date_format: str | None = None, unit: str = ""
) -> np.ndarray:
    """The ends of periods that include these times: a whole year, month or day, as it is spelled."""
    times = parse_times(labels, date_format)
    placed, calendar = axis.place(times, unit=unit), axis.calendar
    if times.dtype.kind in "iuf" and (times % 1 == 0).all() and axis.reads_as_years(times, unit):
        return calendar.of_years(times + 1)
    if times.dtype.kind in "MO":
        months, days = calendar_fields(times)
        if all(re.fullmatch(r"\d{4}[-/]\d\d?", str(label).strip()) for label in np.ravel(labels)):
            return calendar.of_months(months + 1)
        if (days % 1 == 0).all():
            return placed + calendar.year / 366
    return placed + 2 * _slack(axis)


def ends(axis: TimeAxis, period: Table, what: str) -> Pair:
    """A period (first, last), both included, as [start, end). None stands for the record's end."""
    if isinstance(period, slice):
        period = period.start, period.stop
    if isinstance(period, str) or np.shape(period) != (2,):
        raise InputError(
            f"{what} needs the first and the last time of a period, such as 1961 and 1990."
        )
    (first, last), (low, high) = period, bounds(axis) or [axis.elapsed(axis.labels)] * 2
    start = np.array([low.min()]) if first is None else axis.place([first])
    slack = (axis.offsets is None) * (
        2 * _PRINTED * axis.step if _regular(axis) else _named_length(axis) or 2 * _slack(axis)
    )
    end = np.array([high.max() + slack]) if last is None else through(axis, [last])
    if not start[0] < end[0]:
        raise InputError(f"{what} ends before it starts. Give its first time, and then its last.")
    return start, end


def span(axis: TimeAxis, period: Table, what: str) -> Float[np.ndarray, " column"]:
    """The weights of the mean over a period (first, last)."""
    shares = weights(axis, *ends(axis, period, what)).toarray()[0]
    if not shares.any():
        raise InputError(f"{what} reaches outside the record. Choose from {axis.span}.")
    return shares


def moment(axis: TimeAxis, time: Hashable) -> Float[np.ndarray, " column"]:
    """The weights of one time: of the period that holds it, or else between the record's own."""
    at = axis.place([time])
    shares = weights(axis, at, at).toarray()[0]
    shares = shares if shares.any() else weights(replace(axis, offsets=None), at, at).toarray()[0]
    if not shares.any():
        raise InputError(f"The time {time} is outside the record. Choose from {axis.span}.")
    return shares
