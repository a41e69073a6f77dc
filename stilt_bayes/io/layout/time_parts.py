"""A table of output whose time lies in several columns: a date in parts, or a counter beside the time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.axes.dates import parse_times
from stilt_bayes.ensemble.frames import has_header
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout import clocks
from stilt_bayes.io.layout.columns import is_text, numbers_in
from stilt_bayes.io.layout.hints import Hints

_MONTHS, _DAYS, _DAYS_A_YEAR = 12, 31, 366


def with_one_time(frame: pd.DataFrame, hints: Hints, run: int | None = None) -> pd.DataFrame:
    """With one column for the time. `run` is the position of any ids, in a table of many runs."""
    named = hints.time_name
    is_other = named is not None and not (Role.YEAR.match(named) or Role.DATE.match(named))
    if hints.timeless or is_other or not frame.columns.is_unique:
        return frame
    keys = [] if run is None else [frame.columns[run]]
    if keys and frame[keys[0]].is_unique:  # a row for each run, which has no column of times
        return frame
    given = frame if has_header(frame) or keys else _with_named_parts(frame)
    joined = _with_joined_date(given, hints, keys)
    if joined is not given:
        hints.time = None if named else hints.time
        others = [name for name in joined if name not in (*keys, "time")]
        frame = joined[[*keys, "time", *others]]
    return without_counter(frame, hints.notes, keys, hints.variable)


def _varies(frame: pd.DataFrame, name: Hashable, keys: list[Hashable]) -> bool:
    """Within a run, as no input does."""
    return len(frame[[*keys, name]].drop_duplicates()) > (frame[keys[0]].nunique() if keys else 1)


def _with_joined_date(frame: pd.DataFrame, hints: Hints, keys: list[Hashable]) -> pd.DataFrame:
    """Where the year alone tells the rows apart, a column such as `day` is output."""
    whole = Role.DATE.among(frame) or Role.YEAR.among(frame)
    if not whole or not (len(frame) == 1 or frame.duplicated([*keys, whole[0]]).any()):
        return frame
    held = [name for name in frame if keys and not _varies(frame, name, keys)]
    parts = [*Role.MONTH.among(frame), *Role.DAY.among(frame), *Role.DAY_OF_YEAR.among(frame)]
    clock = [*Role.CLOCK.among(frame), *Role.HOUR.among(frame)]
    if not any(name not in held and name != hints.variable for name in parts + clock):
        return frame
    if any(_is_whole_time(frame, name, keys) for name in frame if name != whole[0]):
        return frame
    dated = clocks.with_day_of_year(frame)
    clocked = clocks.with_clock(dated, hints.date_format, hints.notes)
    if clocked is not dated and "time" in clocked:
        return clocked
    names = [role.among(dated)[:1] for role in (Role.YEAR, Role.MONTH, Role.DAY)]
    if not (names[0] and names[1]) or "time" in dated:
        return frame
    used = [name for name_or_none in names for name in name_or_none]
    hints.notes.append("Joined the parts of the date into one time.")
    return dated.drop(columns=used).assign(time=parse_times(clocks.spelt_dates(dated[used])))


def _is_whole_time(frame: pd.DataFrame, name: Hashable, keys: list[Hashable]) -> bool:
    """Whether a column is a time already, beside which the parts of the date say nothing more."""
    if not Role.TIME.match(name) or Role.STEP.match(name) or frame.duplicated([*keys, name]).any():
        return False
    return not is_text(frame[name]) or clocks.holds_dates(frame[name])


def _with_named_parts(frame: pd.DataFrame) -> pd.DataFrame:
    """Without a header, first columns that run as a calendar does are named for that."""
    columns = [numbers_in(frame.iloc[:, i]) for i in range(min(frame.shape[1] - 1, 3))]
    if len(columns) < 2 or frame.iloc[:, 0].is_unique:
        return frame
    for names, most in (
        (["year", "month", "day"], [_MONTHS, _DAYS]),
        (["year", "month"], [_MONTHS]),
        (["year", "doy"], [_DAYS_A_YEAR]),
    ):
        parts = columns[: len(names)]
        in_range = all(np.isin(x, range(1, top + 1)).all() for x, top in zip(parts[1:], most))
        if len(parts) == len(names) and in_range and not (parts[0] % 1).any():
            rising = pd.MultiIndex.from_arrays(parts)
            coarser = pd.MultiIndex.from_arrays(parts[:-1])
            if rising.is_unique and rising.is_monotonic_increasing and not coarser.is_unique:
                rest = [f"output_{label}" for label in frame.columns[len(names) :]]
                return frame.set_axis([*names, *(rest if len(rest) > 1 else ["output"])], axis=1)
    return frame


def _counts_steps(
    frame: pd.DataFrame, name: Hashable, time: Hashable, keys: list[Hashable]
) -> bool:
    """Whether a column has whole numbers that rise evenly. If it is named for steps, either will do."""
    rows = frame[[*keys, time, name]].drop_duplicates()
    values = pd.Series(numbers_in(rows[name]))
    if (values % 1 != 0).any() or rows.duplicated([*keys, name]).any():
        return False
    rises = (values.groupby(rows[keys[0]].to_numpy()) if keys else values).diff().dropna() > 0
    is_even = len(np.unique(np.diff(np.unique(values)))) == 1
    return bool(rises.all() or is_even) if Role.STEP.match(name) else bool(rises.all() and is_even)


def without_counter(
    frame: pd.DataFrame, notes: list[str], keys: list[Hashable], variable: Hashable = None
) -> pd.DataFrame:
    """Without a column that counts the steps, where another holds the time."""

    def varying(*roles: Role) -> list[Hashable]:
        names = dict.fromkeys(name for role in roles for name in role.among(frame))
        return [name for name in names if name != variable and _varies(frame, name, keys)]

    named = varying(Role.STEP, Role.WEAK_STEP)
    times = [name for name in varying(Role.TIME, Role.ELAPSED) if name not in named]
    counters = [name for name in named if times and _counts_steps(frame, name, times[0], keys)]
    if not counters:
        return frame
    notes.append(
        f"The time is {times[0]!r}, and {counters[0]!r} only counts the steps (time= overrides)."
    )
    frame = frame.drop(columns=counters)
    if Role.TIME.match(times[0]):
        return frame
    return frame.rename(
        columns={times[0]: spelling.with_unit("time", spelling.split_unit(times[0])[1])}
    )
