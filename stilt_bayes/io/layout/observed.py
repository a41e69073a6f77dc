"""Which columns of a table of observations are the time, the value and its sd."""

import calendar
import itertools
import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stilt_bayes.ensemble.columns import Variable
from stilt_bayes.ensemble.frames import Table, as_numbers
from stilt_bayes.ensemble.labels import spelling
from stilt_bayes.ensemble.labels.roles import Role
from stilt_bayes.io.layout.columns import is_text
from stilt_bayes.io.layout.error_columns import error_kind
from stilt_bayes.support.errors import InputError, listing

# A multiple of the sd, or an end of an interval, must not pass for the sd.
_NOT_ONE_SD = re.compile(
    r"\b([2-9]|\d\d+|two|ci|lower|upper|low|high|rel|relative|percent)\b", re.I
)
CLOCK = r"^\s*(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?\s*$"
_PARTS = (Role.YEAR, Role.MONTH, Role.DAY, Role.START, Role.END)


@dataclass
class Roles:
    """The headers of a table of observations, by what they hold."""

    times: dict[str, Hashable]  # under "time", or under some of the names of `_PARTS`
    value: Hashable
    sd: Hashable
    bounds: dict[str, Hashable]  # under "lower" and "upper". Without values, `value` is one of them
    lone_end: bool  # whether the values were guessed to be in a column that is named as a bound
    others: list[Hashable]


def _time_columns(names: list[Hashable], time: Hashable) -> dict[str, Hashable]:
    parts = {
        role.name.lower(): candidates[0] for role in _PARTS if (candidates := role.among(names))
    }
    dates = {key: parts[key] for key in itertools.takewhile(parts.get, ("year", "month", "day"))}
    if time is not None:
        named = names[spelling.position("column, for the time, named", time, names)]
        return dates if named == dates.get("year") else {"time": named}
    if "start" in parts and "end" in parts:
        return {"start": parts["start"], "end": parts["end"]}
    candidates = [name for name in names if Role.TIME.match(name) and name != dates.get("year")]
    if dates and (len(dates) > 1 or not candidates):
        return dates
    candidates = candidates or Role.WEAK_TIME.among(names)
    if not candidates:
        raise InputError(f"None of the columns ({listing(names)}) is the time. Name it with time=.")
    return {"time": candidates[0]}


def _value_column(names: list[Hashable], output: str) -> Hashable:
    if not names:
        raise InputError("No column holds the observed values. Add one, and call it value.")
    like_output = [name for name in names if spelling.locate(name, [output]) == 0]
    values = [name for name in names if not Role.SD.match(name) and not error_kind(name)]
    likely = like_output or Role.VALUE.among(values)
    if len(likely or values) != 1:
        raise InputError(
            f"It is not clear which column is the value: {listing(names)}. Name it with variable=."
        )
    return (likely or values)[0]


def error_of(name: Hashable, value: Hashable) -> bool:
    """Whether a header is that of a value's error, as "mass uncertainty" is."""
    kind, match = error_kind(name), Role.SD.match(name)
    stem = kind.subject if kind else match and (match["before"] or match["after"] or "")
    return bool(stem) and str(stem).casefold() == spelling.split_unit(value)[0].casefold()


def _sd_column(names: list[Hashable], value: Hashable) -> Hashable:
    """The value's own error is a bare "sd", or is named after it, as in "mass uncertainty"."""
    kinds = {name: kind for name in names if (kind := error_kind(name))}
    matches = {name: Role.SD.match(name) for name in names if name not in kinds}
    stems = {name: m["before"] or m["after"] or "" for name, m in matches.items() if m}
    stem = spelling.split_unit(value)[0].casefold()
    of_value = [name for name, text in stems.items() if text.casefold() in ("", stem)]
    others = [name for name, kind in kinds.items() if kind.subject.casefold() in ("", stem)]
    if others and not of_value:
        return others[0]
    stems |= {} if of_value else {name: f"two {kind.subject}" for name, kind in kinds.items()}
    doubtful = any(_NOT_ONE_SD.search(text.replace("_", " ")) for text in stems.values())
    if stems and len(of_value) != 1 and (len(names) > 1 or doubtful):
        raise InputError(
            f"It is not clear which column is one standard deviation: {listing(stems)}. Name it "
            "with sd=, or give the numbers there."
        )
    return next(iter(of_value or stems), None)


def find_roles(
    names: list[Hashable], output: Variable, time: Hashable, variable: Hashable, sd: Table
) -> Roles:
    """The roles of headers. `sd` is a column's name, None to look for one, or the numbers."""
    named = {
        role: names[spelling.position(f"column, for the {role}, named", name, names)]
        for role, name in (("value", variable), ("sd", sd))
        if isinstance(name, str)
    }
    rest = [name for name in names if name not in named.values()]
    times = {} if output.axis is None else _time_columns(rest, time)
    rest = [name for name in rest if name not in times.values() and not Role.ROW_NAMES.match(name)]
    free = [name for name in rest if not Role.TIME.match(name)]
    free = [name for name in free if not Role.ID.match(name) or Role.PLURAL.match(name)]
    ends = [name for name in free if spelling.locate(name, [output.name]) is None]
    bounds = {
        r.name.lower(): headers_of_end[0]
        for r in (Role.LOWER, Role.UPPER)
        if (headers_of_end := r.among(ends))
    }
    free = [name for name in free if name not in bounds.values()]
    lone_end = False
    if "value" in named:
        value = named["value"]
    elif bounds and all(Role.SD.match(name) or error_kind(name) for name in free):
        value = next(iter(bounds.values()))
        if lone_end := len(bounds) == 1:
            bounds = {}
    else:
        value = _value_column(free, output.name)
    error = _sd_column([n for n in free if n != value], value) if sd is None else named.get("sd")
    used = value, error, *bounds.values()
    return Roles(times, value, error, bounds, lone_end, [name for name in rest if name not in used])


def whole_numbers(column: pd.Series, part: str, most: int | None = None) -> np.ndarray:
    if part == "month" and is_text(column):
        words = [name.lower() for name in calendar.month_abbr]
        column = column.map(
            lambda word: words.index(w) if (w := str(word)[:3].lower()) in words else word
        )
    values = as_numbers(column, "The table")
    wrong = (values % 1 != 0) | ((values < 1) | (values > most) if most else False)
    if wrong.any():
        raise InputError(
            f"Row {column.index[wrong][0] + 1} has the {part} {values[wrong][0]:g}. Correct it, or "
            "name one column of times with time=."
        )
    return values.astype(int)
