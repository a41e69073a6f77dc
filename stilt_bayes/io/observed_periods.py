"""The moment or the period that each observation is for, and whether it is a mean or a total there."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from stilt_bayes.ensemble.axes import periods, zones
from stilt_bayes.ensemble.axes.dates import calendar_fields, parse_times
from stilt_bayes.ensemble.axes.time import TimeAxis
from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.frames import as_numbers
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout import clocks
from stilt_bayes.io.layout.columns import is_text
from stilt_bayes.io.layout.observed import CLOCK, Roles, whole_numbers
from stilt_bayes.observations.statistics import STATISTICS
from stilt_bayes.support.errors import InputError, check_choice, listing

_ONE_STEP = 0.15  # of the output's step: observations so near to one step apart are of single steps
_MONTHS = {"monthly": 1, "annual": 12, "yearly": 12}
_LEAST_PERIODS = 3  # fewer dates may fall on the turn of a month by chance
_MUCH_FINER = 0.5  # of a period: with a longer step, its mean and a moment differ little
_NEEDS_PERIOD = (
    "needs its period, and a time alone does not say whether that starts or ends then. Give the "
    "columns start and end, or year and month."
)


@dataclass(frozen=True)
class Timing:
    """What the user and the file say of the observations' times, beside their columns."""

    average: bool | None
    total: bool | None
    statistic: str | None
    date_format: str | None
    zones: np.ndarray | None  # of each row


@dataclass(frozen=True)
class Periods:
    """What some rows say of time."""

    weights: sparse.csr_array  # (row, time), of the mean over each one's period
    middle: np.ndarray
    ends: periods.Pair
    dated: bool
    amounts: np.ndarray  # that turn each mean into what was stated: 1, or more for a total
    unit: str  # of what was stated
    statistic: str = "mean"
    span_steps: bool = False  # they are periods that hold several of the output's times


def is_finer_than_days(axis: TimeAxis) -> bool:
    """Whether the time of day matters to the output."""
    return axis.calendar.known and 0 < axis.step < periods.ENOUGH * axis.calendar.year / 366


def _methods(frame: pd.DataFrame, roles: Roles) -> list[str]:
    """What the file's `cell_methods` says was taken over time."""
    return frame.attrs.get("methods", {}).get(spelling.split_unit(roles.value)[0], [])


def _are_days(column: pd.Series, stamps: np.ndarray, axis: TimeAxis, average: bool | None) -> bool:
    """Whether dates stand for their whole days, where the output has several times in each."""
    if not is_finer_than_days(axis) or not clocks.is_midnight(stamps) or average is False:
        return False
    if average or clocks.has_no_clock(column):
        return True
    if isinstance(column.iloc[0], str) or len(np.unique(stamps)) == 1:
        return False
    raise InputError(
        "Every observation is at midnight, and the output is finer than daily. Is each for its whole "
        "day, as a mean is? If so, pass average=True; if it is the value at midnight, average=False."
    )


def _months_named(stamps: np.ndarray, axis: TimeAxis) -> int:
    """1 or 12, if dates could each stand for a month or a year of finer output; or else 0.

    That is how tables of such means are usually dated: by the first day of each, or by the last.
    """
    (months, days), calendar = calendar_fields(stamps), axis.calendar
    if not calendar.known or (days % 1).any() or len(np.unique(months)) < _LEAST_PERIODS:
        return 0
    to_next = calendar.of_months(months + 1) - calendar.of_days(months, days)
    if not days.any():
        yearly = not (months % 12).any()
    elif (to_next < 1.5 * calendar.year / 366).all() and (days > 0).all():
        yearly = (months % 12 == 11).all()
    else:
        return 0
    length = 12 if yearly else 1
    return length * (0 < axis.step < _MUCH_FINER * length * calendar.year / 12)


def _months_of(stamps: np.ndarray, roles: Roles, axis: TimeAxis, average: bool | None) -> int:
    """The number of months that each date stands for: 1, 12, or 0 if it is no such period."""
    named, months = Role.PERIOD.match(roles.value), calendar_fields(stamps)[0]
    if average is False:
        return 0
    if named:
        length = _MONTHS.get(named["word"].lower(), 0)
        each_once = length and 1 < len(np.unique(months // length)) == len(np.unique(stamps))
        return length * bool(each_once)
    if (length := _months_named(stamps, axis)) and not average:
        period = "month" if length == 1 else "year"
        raise InputError(
            f"Every observation is dated at the turn of a {period}, and the output is finer. Is each "
            f"for its whole {period}, as a mean is? If so, pass average=True; if it is the value on "
            "that day, average=False."
        )
    return length


def _of_one_column(
    frame: pd.DataFrame, roles: Roles, axis: TimeAxis, timing: Timing, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, bool]:
    ((role, header),), date_format = roles.times.items(), timing.date_format
    stamps, unit = frame[header], spelling.split_unit(header)[1]
    if is_text(stamps) and stamps.astype(str).str.match(CLOCK).all():
        raise InputError("The times are times of day, with no date. Add a column `date`.")
    parsed = parse_times(stamps, date_format)
    start, dated = axis.place(parsed, unit=unit), parsed.dtype.kind in "MO"
    years = parsed.dtype.kind in "iuf" and (parsed % 1 == 0).all() and " since " not in unit
    years = years and (role == "year" or axis.dated) and axis.reads_as_years(parsed, unit)
    if years or all(re.fullmatch(r"\d{4}[-/]\d\d?", str(stamp).strip()) for stamp in stamps):
        return start, periods.through(axis, stamps, date_format, unit), dated
    if not dated or frame.attrs.get("clocked") or _methods(frame, roles) == ["point"]:
        return start, start, dated
    named, (months, days) = Role.PERIOD.match(roles.value), calendar_fields(parsed)
    word, calendar = named["word"].lower() if named else "", axis.calendar
    if length := _months_of(parsed, roles, axis, timing.average):
        period, first = "month" if length == 1 else "year", months // length * length
        notes.append(f"Each date stands for its whole {period} (average=False makes it a moment).")
        return calendar.of_months(first), calendar.of_months(first + length), True
    daily = word == "daily" and is_finer_than_days(axis) and timing.average is not False
    if daily or _are_days(stamps, parsed, axis, timing.average):
        notes.append("Each date stands for its whole day (average=False makes it a moment).")
        start = calendar.of_days(months, np.floor(days))
        return start, start + calendar.year / 366, True
    return start, start, True


def _stated(
    frame: pd.DataFrame, roles: Roles, axis: TimeAxis, timing: Timing, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each row's period [start, end), which may be a moment; and whether it was given as a date."""
    times = roles.times
    column, date_format = {role: frame[name] for role, name in times.items()}, timing.date_format
    unit = {role: spelling.split_unit(name)[1] for role, name in times.items()}
    if "start" in column:
        start, end = (axis.place(column[key], date_format, unit[key]) for key in ("start", "end"))
        if (backward := end < start).any():
            raise InputError(
                f"Row {frame.index[backward][0] + 1} ends before it starts. Correct it."
            )
        # Where one period's end is the next one's start, it belongs to the next alone.
        if not frame.attrs.get("half_open") and not np.isin(end[end > start], start).any():
            end = periods.through(axis, column["end"], date_format, unit["end"])
        return start, end, True
    if "month" not in column:
        return _of_one_column(frame, roles, axis, timing, notes)
    years = as_numbers(column["year"], "The table") // 1  # a decimal year may stand beside a month
    months = 12 * years.astype(int) + whole_numbers(column["month"], "month", 12) - 1
    if "day" not in column:
        return axis.calendar.of_months(months), axis.calendar.of_months(months + 1), True
    start = axis.calendar.of_days(months, whole_numbers(column["day"], "day", 31) - 1.0)
    return start, start + axis.calendar.year / 366, True


def _zone_shift(
    start: np.ndarray, stated: np.ndarray, axis: TimeAxis, notes: list[str]
) -> np.ndarray:
    """What takes each row from its own zone to the output's, on the scale of `start`."""
    target, calendar = axis.clock, axis.calendar
    if not (names := sorted(set(stated) - {target})):
        return 0 * start
    if "" in names:
        raise InputError("Some rows have a time zone, and others have none. Give each one.")
    origin = np.array(["2000-01-01"], dtype="datetime64[s]")
    day = np.ptp(calendar.of_dates(np.r_[origin, origin + np.timedelta64(1, "D")]))
    seconds = np.round((start - calendar.of_dates(origin)) / day * 86400)
    clock = origin + seconds.astype("timedelta64[s]")
    notes.append(f"Converted the times from {listing(names)} to the output's time zone, {target}.")
    return (zones.shifted(clock, stated, target) - clock) / np.timedelta64(1, "D") * day


def _statistic(frame: pd.DataFrame, roles: Roles, output: Variable, timing: Timing) -> str:
    """Of periods that hold several of the output's times: as the user or else the file says."""
    if timing.statistic is not None:
        check_choice("statistic", timing.statistic, STATISTICS)
        return timing.statistic
    methods = _methods(frame, roles)
    within_days = len(methods) > 1 and output.axis is not None and is_finer_than_days(output.axis)
    if methods and (methods[-1] not in (*STATISTICS, "average", "sum", "point") or within_days):
        raise InputError(
            f"By their cell_methods, the observations are the {' of the '.join(methods[::-1])} over "
            "time. Fit an emulator of that quantity, with Ensemble.derive. If the output is that "
            'already, pass statistic="mean".'
        )
    if methods:
        return methods[-1] if methods[-1] in STATISTICS else "mean"
    named = Role.STATISTIC.match(roles.value)
    if named and not Role.STATISTIC.match(output.name):
        word = next(word for word, text in named.groupdict().items() if text)
        raise InputError(
            f"Is each value of {roles.value!r} the {word} over its period? If so, pass "
            f'statistic="{word}". If it is a mean, statistic="mean".'
        )
    return "mean"


def _are_single_steps(start: np.ndarray, axis: TimeAxis) -> bool:
    gaps = np.diff(np.unique(start))
    return bool(gaps.size and abs(np.median(gaps) - axis.step) <= _ONE_STEP * axis.step)


def periods_of(
    frame: pd.DataFrame,
    roles: Roles,
    output: Variable,
    timing: Timing,
    notes: list[str],
    doubts: list[str],
) -> Periods:
    """Of the rows of a table. The output's own stamps stand for its own periods."""
    ones = np.ones(len(frame))
    if (axis := output.axis) is None:
        if timing.total:
            raise InputError("The output has no times to add up. Leave out total=.")
        zero = 0 * ones
        return Periods(
            sparse.csr_array(ones[:, None]), zero, (zero, zero), False, ones, output.unit
        )
    start, end, dated = _stated(frame, roles, axis, timing, notes)
    if timing.zones is not None and dated and is_finer_than_days(axis):
        shift = _zone_shift(start, timing.zones[frame.index], axis, notes)
        start, end = start + shift, end + shift
    elif axis.zone == zones.CONVERTED and is_finer_than_days(axis) and not frame.attrs["labelled"]:
        raise InputError(
            "Which time zone are the observations in? The runs state theirs, and it is not UTC. Put it "
            'in the header, as in "time (UTC-5)" or "time (UTC)".'
        )
    cells, stamps = periods.bounds(axis), axis.elapsed(axis.labels)
    if cells is not None and (start == end).all() and np.isin(start, stamps).all():
        at = pd.Index(stamps).get_indexer(start)
        if (stamps == cells[1]).all() and not frame.attrs["labelled"]:
            doubts.append(
                "The observations' times are the output's own stamps, which mark the end of each "
                "period, so each is compared with the period that ends then. If they mark a start, "
                "give the columns year and month, or start and end."
            )
        start, end = cells[0][at], cells[1][at]
    weights, middle = periods.weights(axis, start, end), (start + end) / 2
    if cells is None:
        long = (end - start >= periods.ENOUGH * axis.step) & (weights.sum(axis=1) > 0)
        middle = np.where(long, weights @ stamps, middle)
    result = Periods(weights, middle, (start, end), dated, ones, output.unit)
    several_steps = any(len(columns) > 1 for columns in periods.members(axis, start, end))
    if several_steps and (end > start).any():
        statistic = _statistic(frame, roles, output, timing)
        result = replace(result, statistic=statistic, span_steps=True)
    elif (start == end).all() and not _are_single_steps(start, axis):
        methods = _methods(frame, roles)
        if (statistic := timing.statistic or "".join(methods[-1:])) in set(STATISTICS) - {"mean"}:
            raise InputError(f"A {statistic} {_NEEDS_PERIOD}")
    total = frame.attrs.get("total") or None if timing.total is None else timing.total
    named_total = Role.TOTAL.match(roles.value) and not Role.TOTAL.match(output.name)
    if total is None and named_total and (np.diff(weights.indptr) > 2).any():
        raise InputError(
            f"Is each value of {roles.value!r} a total over its period? If so, pass total=True. If it "
            "is a mean, total=False."
        )
    return _as_totals(result, axis, notes) if total else result


def _as_totals(means: Periods, axis: TimeAxis, notes: list[str]) -> Periods:
    if means.statistic != "mean":
        raise InputError(f"A {means.statistic} is no total. Leave out total=, or statistic=.")
    start, end = means.ends
    if (moments := start == end).any():
        if not _are_single_steps(start, axis):
            raise InputError(f"A total {_NEEDS_PERIOD}")
        start, end = start - moments * axis.step / 4, end + moments * axis.step / 4
    totals = periods.totals(axis, means.unit, start, end)
    notes.append(f"Each observation is a total: {totals.how} (total=False takes it for a mean).")
    sums = totals.weights.sum(axis=1)
    sums = np.where(sums > 0, sums, 1.0)
    weights = sparse.csr_array(totals.weights / sums[:, None])
    # A moment was given half a step, so that it takes in no neighbour, and stands for a whole one.
    return replace(means, weights=weights, amounts=sums * (1 + moments), unit=totals.unit)
